"""A step as an affine map of one vector, where the method's code shows that it is one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax import _xla
from vrjax._errors import UnsupportedError
from vrjax._tree import Layout, is_float, ravel
from vrjax._types import AnyState, Draw
from vrjax.methods import Method
from vrjax.methods.parts import inspection
from vrjax.methods.parts.base import settled
from vrjax.problems.base import Problem
from vrjax.tracing.degree import Fact, facts, shared_number
from vrjax.tracing.walker import Code

MAX_WORK = 2e10  # Outcomes × (numbers in the vector)³, for one step.
# So far out, a map's constant term is lost in rounding. A difference there gives its linear part
# to full precision, whatever rules for derivatives the code has.
FAR = 2.0**200
Read = Callable[[AnyState], Array]


class Roles(NamedTuple):
    """Places among a state's leaves. The other leaves never change, or nothing reads them."""

    variables: tuple[int, ...]  # A step is affine in these.
    clocks: tuple[int, ...]  # Its coefficients may follow these, which no draw affects.
    size: int  # The numbers in the variables.


class Stepping:
    """A method's step on the leaves of a state, with none of the tricks for XLA."""

    def __init__(self, problem: Problem, method: Method, state: AnyState) -> None:
        self.problem, self.method = problem, method
        with _xla.placing("read"):
            leaves, self.structure = jax.tree.flatten(settled(state))
        self.leaves = [jnp.asarray(leaf) for leaf in leaves]

    def step(self, leaves: list[Array], draw: Draw) -> list[Array]:
        with _xla.placing("read"):
            state = self.method.update(
                self.problem, jax.tree.unflatten(self.structure, leaves), draw
            )
            return jax.tree.leaves(settled(state))

    def read(self, read: Read, leaves: list[Array]) -> Array:
        with _xla.placing("read"):
            return read(jax.tree.unflatten(self.structure, leaves))

    def roles(self, read: Read, degree: int, outcomes: int, steady: bool = False) -> Roles:
        """The roles of the leaves, for a `read` that must be a polynomial of at most `degree`.

        A `steady` step must be one affine map at every k. Any other need only be affine in what
        the draws affect.
        """
        draw, places = inspection.shape_of_draw(self.problem, self.method), range(len(self.leaves))
        step = Code(jax.make_jaxpr(self.step)(self.leaves, draw))
        reading = Code(jax.make_jaxpr(lambda leaves: self.read(read, leaves))(self.leaves))
        chance = 1 << len(self.leaves)
        drawn = [Fact(sources=chance * (outcomes > 1))] * len(jax.tree.leaves(draw))

        def given(fixed: set[int], variables: set[int]) -> list[Fact]:
            numbers = {k: shared_number(self.leaves[k]) for k in fixed}
            return [Fact(int(k in variables), 1 << k, numbers.get(k), 1 << k) for k in places]

        after = facts(step, given(set(), set()) + drawn)
        fixed = {k for k in places if after[k].same_as == 1 << k}
        after = facts(step, given(fixed, set()) + drawn)
        (seen,) = facts(reading, given(fixed, set()))
        needed = {k for k in places if _upstream(seen.sources, after) >> k & 1} - fixed
        variables = {k for k in needed if steady or _upstream(1 << k, after) & chance}
        name, whole = self.method.describe(), {k for k in variables if not is_float(self.leaves[k])}
        after = facts(step, given(fixed, variables - whole) + drawn)
        (seen,) = facts(reading, given(fixed, variables - whole))
        if steady and whole:
            raise UnsupportedError(
                f"{name} is not one affine map at every step: its step reads a counter or a flag"
            )
        if whole or seen.degree > degree or any(after[k].degree > 1 for k in variables):
            fault = "one affine map at every step" if steady else "affine in its state"
            raise UnsupportedError(
                f"the update of {name} is not {fault} here. That takes a quadratic or "
                "least-squares problem, and a step with no clipping, norm or test of the iterates. "
                "Otherwise, sample with vr.sweep"
            )
        size = sum(self.leaves[k].size for k in variables)
        if outcomes * size**3 > MAX_WORK:
            raise UnsupportedError(
                f"{outcomes} outcomes and a state of {size} numbers are too many "
                f"for an exact curve: outcomes × numbers³ may be at most {MAX_WORK:g}"
            )
        return Roles(tuple(sorted(variables)), tuple(sorted(needed - variables)), size)


def _upstream(flags: int, after: list[Fact]) -> int:
    """`flags`, and those of all that their leaves depend on, over any number of steps."""
    while True:
        before = flags
        for k, fact in enumerate(after):
            flags |= fact.sources * (flags >> k & 1)
        if flags == before:
            return flags


class AffineMap:
    """The step on z, the variables as one vector, and on the clocks."""

    def __init__(self, stepping: Stepping, roles: Roles) -> None:
        self.stepping, self.roles = stepping, roles
        self.layout = Layout.of([stepping.leaves[k] for k in roles.variables])
        self.first = self._split(stepping.leaves)

    def _split(self, leaves: list[Array]) -> tuple[Array, list[Array]]:
        z = ravel([np.zeros(0), *(leaves[k] for k in self.roles.variables)])
        return z, [leaves[k] for k in self.roles.clocks]

    def _joined(self, z: Array, clocks: list[Array]) -> list[Array]:
        places = self.roles.variables + self.roles.clocks
        new = dict(zip(places, self.layout.shaped(z) + clocks, strict=True))
        return [new.get(k, leaf) for k, leaf in enumerate(self.stepping.leaves)]

    def read(self, read: Read, z: Array, clocks: list[Array]) -> Array:
        return self.stepping.read(read, self._joined(z, clocks))

    def step(
        self, z: Array, rows: Array, clocks: list[Array], draw: Draw
    ) -> tuple[Array, Array, list[Array]]:
        """z after the step, the step's linear part applied to each of `rows`, and the clocks."""

        def step(z: Array) -> tuple[Array, list[Array]]:
            return self._split(self.stepping.step(self._joined(z, clocks), draw))

        return linearised(step, z, rows)


def linearised(
    function: Callable[[Array], tuple[Array, list[Array]]], z: Array, rows: Array
) -> tuple[Array, Array, list[Array]]:
    """An affine function at z, its linear part on each of `rows`, and its other results."""
    sizes = jnp.abs(rows).max(1, keepdims=True, initial=0)
    far = rows / jnp.where(sizes > 0, sizes, 1) * FAR
    values, others = jax.vmap(function)(jnp.vstack([z, jnp.zeros_like(z), far]))
    return values[0], (values[2:] - values[1]) / FAR * sizes, [other[0] for other in others]
