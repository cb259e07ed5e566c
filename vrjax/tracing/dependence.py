"""Which of a traced function's values depend on which of its inputs."""

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from vrjax.tracing.walker import Analysis, Code, Step, Variable

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

_GENERATORS = ("random_bits", "random_gamma", "threefry2x32", "random_words")  # The last is ours.


class Spread(NamedTuple):
    """For each value, the union of the bit flags of the inputs that it may depend on."""

    outputs: list[int]
    keys: list[int]  # For each key from which random numbers are made.


class _Dependence(Analysis[int]):
    def __init__(self) -> None:
        self.keys: dict[Step, int] = {}

    def constant(self, value: object, variable: Variable) -> int:
        return 0

    def take(self, step: Step, inputs: list[int]) -> list[int]:
        if step.name in _GENERATORS:
            self.keys[step] = inputs[0]  # In a loop, the last visit knows the most.
        return super().take(step, inputs)

    def operation(self, step: Step, inputs: list[int]) -> list[int]:
        union = functools.reduce(operator.or_, inputs, 0)
        for body in step.bodies:
            self.run(body, [union] * len(body.inputs))
        return [union] * len(step.equation.outvars)

    def either(self, first: int, second: int) -> int:
        return first | second

    def chosen(self, by: int, value: int) -> int:
        return by | value


def spread(closed: "ClosedJaxpr", flags: Sequence[int]) -> Spread:
    """Where the bit `flags` of a traced function's inputs reach."""
    walker = _Dependence()
    return Spread(walker.run(Code(closed), flags), list(walker.keys.values()))
