"""Real functions of a class through given points, as problems that every driver takes.

Each is in its class whatever its fields are, so errors in the points can never take it out.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax._tree import Layout, static
from vrjax._types import Data, Scalar, Vector
from vrjax.drivers.solving.reference import Reference
from vrjax.problems.base import Problem
from vrjax.problems.penalties import L1, Penalty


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


class Witnessed(Problem):
    """fᵢ(x) = heightᵢ + ⟨tiltᵢ, y⟩ + a function of y = x − x* that is least at 0."""

    _: dataclasses.KW_ONLY
    L: Array
    mu: Array
    x_star: Array
    heights: Array
    tilts: Array
    G: Array | None = None
    lacking: tuple[str, ...] = static(default=())

    def __repr__(self) -> str:
        name = type(self).__name__
        return f"{name}(n={self.n}, d={self.d}, L={self.L}, mu={self.mu}, {self.dtype})"

    @property
    def n(self) -> int:
        return len(self.tilts)

    def lacks(self, feature: str) -> str | None:
        if feature in self.lacking:
            return f"this function is not known to meet the need {feature!r}"
        has = feature in ("samples", "lipschitz gradient")
        return (
            None
            if has or (feature == "lipschitz" and self.G is not None)
            else super().lacks(feature)
        )

    def sample_mu(self) -> Array:
        return self.mu

    def compute(self, constant: str) -> Any:
        shape = {"L_samples": (self.n,), "L_coordinates": (self.d,)}.get(constant, ())
        own: dict[str, Any] = {"mu": self.mu, "G": self.G}
        return jnp.full(shape, own.get(constant, self.L))

    def _tilt(self, index: Array) -> Vector:
        """∇fᵢ(x*). Their mean cancels the penalty's tilt, however the stored ones were rounded."""
        own = self.tilts[index] - self.tilts.mean(0)
        return own - self.penalty.tilt if isinstance(self.penalty, Polyhedral) else own

    @abc.abstractmethod
    def _curved(self, y: Vector, index: Array) -> Array: ...

    @abc.abstractmethod
    def _pulled(self, y: Vector, index: Array, step: Scalar) -> Vector:
        """The prox of `_curved`."""

    def f_i(self, v: Vector, index: Array) -> Array:
        y = v - self.x_star
        return self.heights[index] + self._tilt(index) @ y + self._curved(y, index)

    def f(self, v: Vector) -> Array:
        return jax.vmap(self.f_i, (None, 0))(v, jnp.arange(self.n)).mean()

    def prox_i(self, v: Vector, index: Array, step: Scalar) -> Vector:
        return self.x_star + self._pulled(v - self.x_star - step * self._tilt(index), index, step)


class Interpolated(Witnessed):
    """(m/2)‖y‖² + (L − m)·u(y), where m is μ, or −L for a function that need not be convex.

    u(y), the least of ½‖y − Zᵀa‖² + c·a over the simplex, is convex and 1-smooth.
    """

    _: dataclasses.KW_ONLY
    centres: Array  # Each sample's Z.
    costs: Array  # Each sample's c.
    least: Array | None = None

    @property
    def size(self) -> int:
        return self.centres.size * self.centres.shape[1] ** 2

    @property
    def _least(self) -> Array:
        return self.mu if self.least is None else self.least

    def _curved(self, y: Vector, index: Array) -> Array:
        (centre, cost), m = _nearest(self.centres[index], self.costs[index], y), self._least
        return m / 2 * (y @ y) + (self.L - m) * (((y - centre) ** 2).sum() / 2 + cost)

    def _pulled(self, y: Vector, index: Array, step: Scalar) -> Vector:
        y, pull = (v / (1 + step * self._least) for v in (y, step * (self.L - self._least)))
        centre, _ = _nearest(self.centres[index], (1 + pull) * self.costs[index], y)
        return (y + pull * centre) / (1 + pull)


class Kinked(Witnessed):
    """(μ/2)‖y‖² + the largest of ⟨slopeⱼ, y⟩ − depthⱼ."""

    _: dataclasses.KW_ONLY
    slopes: Array
    depths: Array

    def _curved(self, y: Vector, index: Array) -> Array:
        return self.mu / 2 * (y @ y) + (self.slopes[index] @ y - self.depths[index]).max()

    def _pulled(self, y: Vector, index: Array, step: Scalar) -> Vector:
        y, step = y / (1 + step * self.mu), step / (1 + step * self.mu)
        return y - _nearest(step * self.slopes[index], step * self.depths[index], y)[0]


class Quadratic(Witnessed):
    """½⟨y, Hy⟩, with one H for all samples."""

    _: dataclasses.KW_ONLY
    hessian: Array
    M: Array | None = None

    @property
    def quadratic(self) -> bool:
        return True

    def compute(self, constant: str) -> Any:
        given = constant == "L_coordinates" and self.M is not None
        return self.M if given else super().compute(constant)

    def variance(self, _: Vector) -> Array:
        return ((self.tilts - self.tilts.mean(0)) ** 2).sum(1).mean()

    def _curved(self, y: Vector, index: Array) -> Array:
        return y @ self.hessian @ y / 2

    def _pulled(self, y: Vector, index: Array, step: Scalar) -> Vector:
        return jnp.linalg.solve(jnp.eye(len(y)) + step * self.hessian, y)


def interpolated(
    x0: Data, penalty: dict[str, Data] | None = None, lacking: Any = (), **fields: Data
) -> Witnessed:
    """The problem with these fields, in JAX's default precision. An `l1` needs x* = 0."""
    start = jnp.asarray(x0, float)
    arrays: dict[str, Any] = {name: jnp.asarray(array, float) for name, array in fields.items()}
    own = {name: jnp.asarray(array, float) for name, array in (penalty or {}).items()}
    h: Penalty | None = Polyhedral(arrays["x_star"], **own) if own else None
    if "l1" in arrays:
        h = L1(arrays.pop("l1"))
    kind = Quadratic if "hessian" in fields else Kinked if "slopes" in fields else Interpolated
    problem = kind(
        layout=Layout.of(start), start=start, penalty=h, lacking=tuple(lacking), **arrays
    )
    # Where `reference` keeps its answer. With μ = 0 it could find another minimiser than the one
    # from which the worst case is measured.
    x_star, heights = (np.asarray(arrays[name], float) for name in ("x_star", "heights"))
    error = 8 * np.finfo(float).eps * np.abs(heights).max()
    vars(problem)["_reference"] = Reference(x_star, heights.mean(), error, 0.0, True)
    return problem


def code(fields: dict[str, Any]) -> str:
    """Python that builds `problem` and `x0` from the arguments of `interpolated`."""
    plain = jax.tree.map(lambda array: np.asarray(array).tolist(), fields)
    arguments = "".join(f"    {name}={plain[name]!r},\n" for name in fields)
    call = f"problem = interpolated(\n{arguments})"
    return f"from {__name__} import interpolated\n\n{call}\nx0 = problem.x0\n"
