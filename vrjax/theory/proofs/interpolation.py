"""Real functions of a class through given points, as problems that every driver takes.

Each convex, 1-smooth piece is u(v) = min over the simplex of ½‖v − Zᵀa‖² + c·a. That is convex and
1-smooth for any Z and c, so errors in the points can never take a function out of its class.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax._tree import Layout
from vrjax._types import Data, Scalar, Vector
from vrjax.drivers.solving.reference import Reference
from vrjax.problems.base import Problem
from vrjax.problems.penalties import Penalty
from vrjax.theory.proofs.reading.oracle import Oracle


@jax.jit
def _weights(Z: Array, c: Array, v: Vector) -> Array:
    """The a in the simplex that minimises ½‖v − Zᵀa‖² + c·a, by an active-set method."""
    count, eps, squares = len(c), jnp.finfo(v.dtype).eps, (Z**2).sum(1)

    def slopes(a: Array) -> tuple[Array, Array]:
        """Each weight's derivative less their mean, and the rounding in that."""
        slope = Z @ (a @ Z - v) + c
        size = jnp.abs(Z) @ (a @ jnp.abs(Z) + jnp.abs(v)) + jnp.abs(c)
        return slope - a @ slope, 4 * eps * (size + a @ size)

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        a, _, turns = carry
        slope, noise = slopes(a)
        return (jnp.where(a > 0, jnp.abs(slope), -slope) > noise).any() & (turns < 10 * count + 10)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, cut, turns = carry
        (slope, noise), places = slopes(a), jnp.arange(count)
        enters = (places == jnp.where(a > 0, jnp.inf, slope + noise).argmin()) & (slope < -noise)
        # The largest weight takes up the others' changes, which keeps the sum at 1.
        first = a.argmax()
        free = ((a > 0) | (enters & ~cut)) & (places != first)
        edges = jnp.where(free[:, None], Z - Z[first], 0)
        # Along a flat direction the damping makes the step very long, and the simplex cuts it.
        damping = 16 * eps * (edges**2).sum(1) + eps**2 * (squares + squares[first] + jnp.abs(c))
        curvature = edges @ edges.T + jnp.diag(jnp.where(free & (damping > 0), damping, 1))
        way = jnp.linalg.solve(curvature, jnp.where(free, slope[first] - slope, 0))
        way = jnp.where(places == first, -way.sum(), way)
        room = jnp.where(way < 0, a / jnp.where(way < 0, -way, 1), jnp.inf)
        length = jnp.minimum(room.min(), 1)
        a = jnp.where(room <= length, 0, jnp.maximum(a + length * way, 0))
        return a / a.sum(), length < 1, turns + 1

    start = jax.nn.one_hot((squares / 2 - Z @ v + c).argmin(), count, dtype=v.dtype)
    return lax.while_loop(unfinished, newton, (start, jnp.bool_(False), jnp.int32(0)))[0]


def _nearest(Z: Array, c: Array, v: Vector) -> tuple[Vector, Array]:
    """Zᵀa and c·a at the minimum. By the envelope theorem, a has no part in a first derivative."""
    a = _weights(*lax.stop_gradient((Z, c, v)))
    return a @ Z, a @ c


class Polyhedral(Penalty):
    """h(x) = ⟨tilt, x − x*⟩ + the largest of ⟨slopeⱼ, x − x*⟩ − depthⱼ."""

    x_star: Array
    tilt: Array
    slopes: Array
    depths: Array
    follows_l1: ClassVar[bool] = False

    def fitted(self, size: int, dtype: Any) -> "Polyhedral":
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), self)

    def h(self, v: Vector) -> Array:
        v = v - self.x_star
        return self.tilt @ v + (self.slopes @ v - self.depths).max()

    def prox_h(self, v: Vector, step: Any) -> Vector:
        v = v - step * self.tilt
        return v - _nearest(step * self.slopes, step * self.depths, v - self.x_star)[0]


class Interpolated(Problem):
    """fᵢ(x) = heightᵢ + ⟨tiltᵢ, y⟩ + (μ/2)‖y‖² + (L − μ)·uᵢ(y), with y = x − x*."""

    _: dataclasses.KW_ONLY
    L: Array
    mu: Array
    x_star: Array
    heights: Array
    tilts: Array
    centres: Array  # Each sample's Z.
    costs: Array  # Each sample's c.

    def __repr__(self) -> str:
        return f"Interpolated(n={self.n}, d={self.d}, L={self.L}, mu={self.mu}, {self.dtype})"

    @property
    def n(self) -> int:
        return len(self.tilts)

    @property
    def size(self) -> int:
        return self.centres.size * self.centres.shape[1] ** 2

    def lacks(self, feature: str) -> str | None:
        return None if feature == "samples" else super().lacks(feature)

    def sample_mu(self) -> Array:
        return self.mu

    def compute(self, constant: str) -> Any:
        shape = {"L_samples": (self.n,), "L_coordinates": (self.d,)}.get(constant, ())
        return jnp.full(shape, self.mu if constant == "mu" else self.L)

    def _tilt(self, index: Array) -> Vector:
        """∇fᵢ(x*). Their mean cancels the penalty's tilt, however the stored ones were rounded."""
        own = self.tilts[index] - self.tilts.mean(0)
        return own - self.penalty.tilt if isinstance(self.penalty, Polyhedral) else own

    def f_i(self, v: Vector, index: Array) -> Array:
        y = v - self.x_star
        centre, cost = _nearest(self.centres[index], self.costs[index], y)
        curved = self.mu / 2 * (y @ y) + (self.L - self.mu) * (((y - centre) ** 2).sum() / 2 + cost)
        return self.heights[index] + self._tilt(index) @ y + curved

    def f(self, v: Vector) -> Array:
        return jax.vmap(self.f_i, (None, 0))(v, jnp.arange(self.n)).mean()

    def prox_i(self, v: Vector, index: Array, step: Scalar) -> Vector:
        y = (v - self.x_star - step * self._tilt(index)) / (1 + step * self.mu)
        pull = step * (self.L - self.mu) / (1 + step * self.mu)
        centre, _ = _nearest(self.centres[index], (1 + pull) * self.costs[index], y)
        return self.x_star + (y + pull * centre) / (1 + pull)


def interpolated(x0: Data, penalty: dict[str, Data] | None = None, **fields: Data) -> Interpolated:
    """The problem with these fields, in JAX's default precision."""
    start = jnp.asarray(x0, float)
    arrays: dict[str, Any] = {name: jnp.asarray(array, float) for name, array in fields.items()}
    own = {name: jnp.asarray(array, float) for name, array in (penalty or {}).items()}
    h = Polyhedral(arrays["x_star"], **own) if own else None
    problem = Interpolated(layout=Layout.of(start), start=start, penalty=h, **arrays)
    # Where `reference` keeps its answer. With μ = 0 it could find another minimiser than the one
    # from which the worst case is measured.
    x_star, heights = (np.asarray(arrays[name], float) for name in ("x_star", "heights"))
    error = 8 * np.finfo(float).eps * np.abs(heights).max()
    vars(problem)["_reference"] = Reference(x_star, heights.mean(), error, 0.0, True)
    return problem


def through(
    oracle: Oracle, x0: np.ndarray, vectors: np.ndarray, values: np.ndarray
) -> dict[str, Any]:
    """The arguments of `interpolated`, for an oracle of a narrow class and its unknowns' values."""
    L, n = oracle.functions.L, oracle.functions.samples
    most = max(len(points) for points in oracle.points[:n])

    def real(points: list[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, g, f = map(np.array, zip(*points, strict=True))
        return x @ vectors, g @ vectors, f @ values

    # The first point is x*, and repeating it changes nothing. Costs and depths that are not
    # negative keep it the exact minimiser.
    each = [real(points + points[:1] * (most - len(points))) for points in oracle.points[:n]]
    tilts, heights = L * np.array(oracle.stars) @ vectors, L * np.array(oracle.heights) @ values
    fields = {
        "x0": x0 @ vectors,
        "L": L,
        "mu": oracle.functions.mu,
        "x_star": oracle.x_star @ vectors,
        "heights": heights[:n] + heights[n],
        "tilts": tilts[:n],
        "centres": np.array([x - g for x, g, _ in each]),
        "costs": np.array([np.maximum(f - (g**2).sum(1) / 2, 0) for _, g, f in each]),
    }
    if oracle.functions.penalty:
        x, g, f = real(oracle.points[n])
        depths = L * np.maximum((x * g).sum(1) - f, 0)
        fields["penalty"] = {"tilt": tilts[n], "slopes": L * g, "depths": depths}
    return fields


def code(fields: dict[str, Any]) -> str:
    """Python that builds `problem` and `x0` from `through`'s result."""
    plain = jax.tree.map(lambda array: np.asarray(array).tolist(), fields)
    arguments = "".join(f"    {name}={plain[name]!r},\n" for name in fields)
    call = f"problem = interpolated(\n{arguments})"
    return f"from {__name__} import interpolated\n\n{call}\nx0 = problem.x0\n"
