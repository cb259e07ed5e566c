"""A problem's penalty, as Newton's method uses it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax._tree import cast
from vrjax.newton.hessians import Face
from vrjax.problems.arrays import Array, epsilon, module_of, norm
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearModel
from vrjax.problems.penalties import Penalty
from vrjax.problems.penalties.separable import Separable, Terms, clipped, l1_norm, soft


class Entrywise(NamedTuple):
    """h(u) = Σ l1ⱼ·|uⱼ| within bounds. None stands for no such part."""

    l1: Array | None
    bounds: tuple[Array, Array] | None

    @property
    def absent(self) -> bool:
        return self.l1 is None and self.bounds is None

    def take(self, indices: Array) -> "Entrywise":
        bounds = self.bounds and (self.bounds[0][indices], self.bounds[1][indices])
        return Entrywise(None if self.l1 is None else self.l1[indices], bounds)

    def value(self, u: Array) -> Array:
        return 0 if self.l1 is None else l1_norm(u, self.l1)

    def change(self, u: Array, to: Array) -> Array:
        """h(to) − h(u), or a little more."""
        return 0 if self.l1 is None else self.l1 @ (abs(to) - abs(u))

    def steps(self, t: Array) -> Array:
        return t

    def _shrunk(self, u: Array, g: Array, t: Array) -> Array:
        if self.l1 is None:
            return t * g
        return clipped(u, t * (g - self.l1), t * (g + self.l1))

    def residual(self, u: Array, g: Array, t: Array) -> Array:
        """u − prox(u − t·g), in a form that keeps a step far smaller than u."""
        r = self._shrunk(u, g, t)
        return clipped(r, u - self.bounds[1], u - self.bounds[0]) if self.bounds else r

    def landing(self, u: Array, g: Array, t: Array) -> Array:
        return self._within(u - self._shrunk(u, g, t))

    def _within(self, u: Array) -> Array:
        return clipped(u, *self.bounds) if self.bounds else u

    def prox(self, t: Array) -> Callable[[Array], Array]:
        threshold = t * (0 if self.l1 is None else self.l1)
        if isinstance(t, np.ndarray) and not self.bounds:  # It is called some dozens of times.
            least = -threshold
            return lambda v: v - np.minimum(np.maximum(v, least), threshold)
        return lambda v: self._within(soft(v, threshold))

    def pattern(self, u: Array, g: Array, t: Array) -> Array:
        """0 where the step lands on a kink, and otherwise which side of it."""
        xp, r = module_of(u), self._shrunk(u, g, t)
        side = xp.ones_like(u) if self.l1 is None else xp.where(self.l1 > 0, xp.sign(u - r), 1)
        if self.bounds:
            return xp.where((r > u - self.bounds[1]) & (r < u - self.bounds[0]), side, 0)
        return side

    def smooth_at(self, u: Array) -> Array:
        """The coordinates that lie on no kink."""
        inside = (u > self.bounds[0]) & (u < self.bounds[1]) if self.bounds else True
        return inside if self.l1 is None else inside & ((u != 0) | (self.l1 == 0))

    def face(self, u: Array, g: Array, t: Array) -> Face:
        return Face(self.pattern(u, g, t) != 0)

    def straight(self, u: Array, move: Array) -> Array:
        """How many times `move` can be taken from u before h bends."""
        xp = module_of(u)
        if self.l1 is None or self.bounds:
            return xp.asarray(1 if self.bounds else np.inf, u.dtype)
        towards = (u * move < 0) & (self.l1 > 0)
        return xp.where(towards, -u / xp.where(towards, move, 1), np.inf).min()

    def resists(self, way: Array) -> Array:
        """The coordinates on which h grows without end along `way`."""
        xp = module_of(way)
        held = xp.zeros(way.shape, bool) if self.l1 is None else self.l1 > 0
        return held | xp.isfinite(xp.where(way > 0, *self.bounds[::-1])) if self.bounds else held


class Coupled(NamedTuple):
    """Any other penalty, plus l1·‖u‖₁, on the first `size` entries, through its proximal map.

    That is written in JAX. From NumPy it is called as small programs, which no data enters.
    """

    penalty: Penalty
    l1: Array
    size: int

    @property
    def absent(self) -> bool:
        return False

    def _call(self, program: Callable[..., Array], u: Array, *rest: Array) -> Array:
        found = program(*self, u, *rest)
        return np.asarray(found) if module_of(u) is np else found

    def value(self, u: Array) -> Array:
        return self._call(_value, u)[()]

    def change(self, u: Array, to: Array) -> Array:
        before, after = self.value(u), self.value(to)
        return after - before + 4 * epsilon(u) * (abs(before) + abs(after))

    def steps(self, t: Array) -> Array:
        if self.penalty.takes_steps:
            return t
        return module_of(t).where(self.resists(t), t[: self.size].min(), t)

    def prox(self, t: Array) -> Callable[[Array], Array]:
        return lambda v: self._call(_prox, v, t)[0]

    def landing(self, u: Array, g: Array, t: Array) -> Array:
        return self.prox(t)(u - t * g)

    def residual(self, u: Array, g: Array, t: Array) -> Array:
        """u − prox(u − t·g), as the difference of whichever two terms are smaller."""
        point, move = self._call(_prox, u - t * g, t)
        return module_of(u).where(abs(t * g) > abs(u) + abs(point), u - point, t * g + move)

    def face(self, u: Array, g: Array, t: Array) -> Face:
        v = u - t * g
        if module_of(u) is np:
            return Face(None, lambda ways: self._call(_derivative, v, t, ways), t)
        return Face(None, _jacobian(*self, v, t), t)

    def straight(self, u: Array, move: Array) -> Array:
        return u.dtype.type(1)

    def resists(self, way: Array) -> Array:
        return module_of(way).arange(len(way), dtype="i4") < self.size


@functools.partial(jax.jit, static_argnums=2)
def _value(penalty: Penalty, l1: Array, size: int, u: Array) -> Array:
    return l1_norm(u[:size], l1) + penalty.h(u[:size])


@functools.partial(jax.jit, static_argnums=2)
def _prox(penalty: Penalty, l1: Array, size: int, v: Array, t: Array) -> Array:
    """The proximal point u, above v − u."""
    limit = t[:size] * l1
    taken = jnp.where(jnp.abs(v[:size]) < limit, v[:size], jnp.sign(v[:size]) * limit)
    u, move = penalty.scaled_prox(v[:size] - taken, t[:size])
    return jnp.stack([jnp.append(u, v[size:]), jnp.append(move + taken, 0 * v[size:])])


def linearised(fn: Callable[[Array], Array], v: Array) -> Callable[[Array], Array]:
    """The derivative of `fn` at `v`, by differences where JAX cannot take it."""
    try:
        return jax.linearize(fn, v)[1]
    except (TypeError, ValueError, NotImplementedError):

        def secant(way: Array) -> Array:
            length = jnp.maximum(norm(way), 1e-18) / (epsilon(v) ** 0.25 * (1 + norm(v)))
            return (fn(v + way / length) - fn(v - way / length)) * (length / 2)

        return secant


def _jacobian(penalty: Penalty, l1: Array, size: int, v: Array, t: Array) -> Callable[..., Array]:
    """The proximal map's, as a function of one direction or of rows of them."""
    move = linearised(lambda v: _prox(penalty, l1, size, v, t)[1], v)
    return lambda ways: ways - (jax.vmap(move) if ways.ndim > 1 else move)(ways)


@functools.partial(jax.jit, static_argnums=2)
def _derivative(penalty: Penalty, l1: Array, size: int, v: Array, t: Array, ways: Array) -> Array:
    return _jacobian(penalty, l1, size, v, t)(ways)


Regulariser = Entrywise | Coupled


def is_separable(problem: Problem) -> bool:
    return problem.penalty is None or isinstance(problem.penalty, Separable)


def regulariser(problem: Problem, like: Array) -> tuple[Regulariser, Array]:
    """The problem's h, and the l2 weight of each coordinate, in arrays such as `like`."""
    xp, penalty, own, size = module_of(like), problem.penalty, Terms(), problem.d
    if isinstance(problem, LinearModel):
        own, size = Terms(problem.l1, problem.l2), problem.penalised_size

    def spread(level: Array, rest: float = 0) -> Array:
        level = xp.asarray(level, like.dtype)
        head = level[:size] if level.ndim else xp.full(size, level)
        return xp.concatenate([head, xp.full(problem.d - size, rest, like.dtype)])

    l1, l2, bounds = spread(own.l1), spread(own.l2), None
    if isinstance(penalty, Separable):
        terms = penalty.terms()
        l1, l2 = l1 + spread(terms.l1), l2 + spread(terms.l2)
        bounds = terms.bounds and (
            spread(terms.bounds[0], -np.inf),
            spread(terms.bounds[1], np.inf),
        )
    elif penalty is not None:
        penalty = cast(jax.device_get(penalty), float) if xp is np else penalty
        return Coupled(penalty, l1[:size], size), l2
    return Entrywise(None if xp is np and not l1.any() else l1, bounds), l2
