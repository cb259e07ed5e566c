"""What the examples share: a method made of one function, a claim, and their list."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr

L, MU, STEPS = 3.0, 0.3, 4
SMOOTH = ("smoothness", "no penalty")
COMPOSITE = ("smoothness",)
Posed = tuple[vr.Theorem, dict[str, Any]]  # A claim, and the arguments of `vr.worst_case`.


class Example(NamedTuple):
    """`pose` takes the same `arguments` as PEPit's function, and leaves out the claim's factor."""

    name: str
    pose: Callable[..., Posed]
    arguments: dict[str, Any]
    shift: float  # What turns PEPit's value into that factor.


EXAMPLES: dict[str, Example] = {}


def example(name: str, shift: float = 0.0, **arguments: Any) -> Callable[[Any], Any]:
    """Lists an example under its module's name in `PEPit.examples`."""

    def listed(pose: Callable[..., Posed]) -> Callable[..., Posed]:
        EXAMPLES[name] = Example(name, pose, arguments, shift)
        return pose

    return listed


class State(NamedTuple):
    x: jax.Array
    rest: tuple[jax.Array, ...]
    k: jax.Array


class Recursion:
    """The method (x, *rest) ← step(problem, k, x, *rest), from (x, *rest) = first(x₀)."""

    def __init__(self, step: Callable[..., Any], first: Callable[..., Any] = lambda x: (x,)):
        self.step, self.first = step, first

    def init(self, problem: vr.Problem, x0: jax.Array) -> State:
        x, *rest = self.first(x0)
        return State(x, tuple(rest), jnp.zeros((), int))

    def update(self, problem: vr.Problem, state: State) -> State:
        x, *rest = self.step(problem, state.k, state.x, *state.rest)
        return State(x, tuple(rest), state.k + 1)


def twice(x0: jax.Array) -> tuple[jax.Array, ...]:
    return x0, x0


def apart(x0: jax.Array) -> tuple[jax.Array, ...]:
    """Any two points: a class holds every shift of its functions, so the origin is anywhere."""
    return x0, jnp.zeros_like(x0)


def descent(*sizes: float) -> Recursion:
    """Gradient descent, through these step sizes in turn."""
    return Recursion(lambda problem, k, x: (x - entry(sizes, k % len(sizes)) * problem.grad(x),))


def entry(values: Sequence[float], k: jax.Array) -> jax.Array:
    return jnp.asarray(values)[k]


def squared(v: jax.Array) -> jax.Array:
    return (v**2).sum()


def gap(s: Any, state: Any) -> jax.Array:
    return s.gap(state.x)


def distance(s: Any, state: Any) -> jax.Array:
    return s.distance(state.x)


def gradient(s: Any, state: Any) -> jax.Array:
    return squared(s.problem.grad(state.x))


def separation(s: Any, state: State) -> jax.Array:
    """The squared distance between two runs, of which the state holds both."""
    return squared(state.x - state.rest[0])


def after(
    steps: int,
    method: Any,
    quantity: Callable[[Any, Any], jax.Array],
    start: Callable[[Any, Any], jax.Array] = distance,
    needs: tuple[str, ...] = SMOOTH,
    best: bool = False,
    **functions: Any,
) -> Posed:
    """That `quantity` after so many steps is at most `start` at the first state, on `functions`."""

    def bound(s: Any, k: jax.Array) -> jax.Array:
        return jnp.where(k == steps, start(s, s.initial), jnp.inf)

    theorem = vr.Theorem("example", method, quantity, bound, needs=needs, best=best)
    return theorem, {"steps": steps, **functions}
