"""The optimality residual, on which `solve` stops."""

import jax.numpy as jnp
from jax import Array

from vrjax._tree import Node
from vrjax._types import AnyState
from vrjax.methods import Method
from vrjax.newton.goal import default_tolerance
from vrjax.problems.base import Problem
from vrjax.problems.constants import positive

SLACK = 4  # The curvature may fall this many times before the residual's standard follows it.


class Gauge(Node):
    """Measures the gradient mapping, which is ∇f when there is no penalty.

    Each coordinate is divided by the root of its curvature, and the norm by its value at the
    problem's default start. So the residual does not change when the objective or a feature is
    rescaled, and a warm start is held to the same standard as a cold one.
    """

    scales: Array
    steps: Array
    unit: Array
    gradient: Array  # At the default start.

    @classmethod
    def of(cls, problem: Problem, x0: Array | None = None) -> "Gauge":
        scales = positive(problem.scales())
        g = problem.df(problem.start)
        gauge = cls(scales, 1 / (scales if problem.separable else scales.max()), scales[0], g)
        unit = gauge.norm(gauge.mapping(problem, problem.start, g))
        unit += gauge.floor * (gauge.norm(g) + problem.gradient_noise(problem.start, scales))
        if x0 is not None:  # For when the default start is itself the minimiser.
            unit = jnp.where(unit > 0, unit, gauge.norm(scales * (x0 - problem.start)))
        return gauge.replace(unit=unit)

    @property
    def floor(self) -> float:
        """The weight that puts the gradient's rounding error at the default tolerance."""
        return 4 * float(jnp.finfo(self.scales.dtype).eps) / default_tolerance(self.scales.dtype)

    def norm(self, gradient: Array) -> Array:
        return jnp.linalg.norm(gradient / jnp.sqrt(self.scales))

    def mapping(self, problem: Problem, v: Array, g: Array) -> Array:
        moved = (v - problem.prox_h(v - self.steps * g, self.steps)) / self.steps
        return jnp.where(problem.penalised, moved, g)

    def measure(self, problem: Problem, method: Method, state: AnyState) -> tuple[Array, Array]:
        """The residual, and its size before it was made relative.

        A loss with a kink is judged by its relative duality gap.
        """
        bound = method.gap_bound(problem, state) if problem.lacks("gradient") else None
        if bound is not None:
            gap = jnp.maximum(bound, 0) / problem.F(problem.start)
            return gap, gap
        v, g = problem.flat(state.x), method.gradient_at(problem, state)
        size = self.norm(self.mapping(problem, v, g))
        unit = self.unit + self.floor * self.norm(self.scales * v)
        if problem.lacks("smoothness"):
            unit = jnp.minimum(unit, self._local_unit(problem, v))
        return jnp.where(size == 0, 0, size / unit), size

    def _local_unit(self, problem: Problem, v: Array) -> Array:
        """The gradient that the curvature at `v` would give over the distance travelled.

        From far up a steep wall, any gradient is small beside the first one.
        """
        here = jnp.maximum(problem.local_curvature(v), problem.local_curvature(v, self.gradient))
        ratio = SLACK * here / problem.local_curvature(problem.start)
        reach = self.norm(self.scales * (v - problem.start))
        unit = ratio * (reach + self.floor * self.norm(self.scales * v))
        unit += self.floor * problem.gradient_noise(v, self.scales)
        return jnp.where(ratio < 1, unit, jnp.inf)
