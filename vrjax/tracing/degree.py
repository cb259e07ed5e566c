"""Whether a traced function is a polynomial in some of its inputs, and of what degree.

The answer holds at every point, in exact arithmetic. It errs on one side only: a function may be
a polynomial in a way that these rules do not see.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from vrjax.tracing.walker import Analysis, Code, Step, Variable

MORE = 3  # Stands for any degree above 2, and for what is no polynomial.

# These only move entries about, so they keep a number that all the entries share.
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "tile"}
_REARRANGING |= {"dynamic_slice", "split", "unstack"}
_SAME = {"copy", "stop_gradient", "name"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "stack", "pad"}
_LINEAR |= {"select_n", "gather", "dynamic_update_slice", "scatter", "scatter-add", "scatter_add"}
_LINEAR |= {"convert_element_type", "optimization_barrier", "device_put"} | _REARRANGING
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    name: getattr(operator, name) for name in ("neg", "eq", "ne", "lt", "le", "gt", "ge")
}


@dataclasses.dataclass(frozen=True)
class Fact:
    """What is known of an array."""

    degree: int = 0
    sources: int = 0  # The union of the bit flags of the inputs that it may depend on.
    number: float | None = None  # The value of all its entries.
    same_as: int | None = None  # The bit flag of the input that it is.
    # Enough to see that a norm's square is quadratic, and that a threshold of 0 does nothing.
    root_of: "Fact | None" = dataclasses.field(default=None, compare=False)
    sign_of: "Fact | None" = dataclasses.field(default=None, compare=False)  # It is `sign_of > 0`.
    nonnegative: bool = False


def shared_number(value: Any) -> float | None:
    """The number that all the entries of an array are, if there is one."""
    try:
        entries = np.asarray(value, float).ravel()
    except TypeError:  # A key, or a traced array.
        return None
    return float(entries[0]) if entries.size and (entries == entries[0]).all() else None


def _from(inputs: Sequence[Fact], degree: int) -> Fact:
    return Fact(min(degree, MORE), functools.reduce(operator.or_, (a.sources for a in inputs), 0))


class _Degrees(Analysis[Fact]):
    def constant(self, value: Any, variable: Variable) -> Fact:
        return Fact(number=shared_number(value))

    def either(self, first: Fact, second: Fact) -> Fact:
        return dataclasses.replace(
            _from([first, second], max(first.degree, second.degree)),
            number=first.number if first.number == second.number else None,
            same_as=first.same_as if first.same_as == second.same_as else None,
        )

    def chosen(self, by: Fact, value: Fact) -> Fact:
        if value.same_as is not None or value.number is not None:
            return value
        return _from([by, value], MORE if by.degree else value.degree)

    def cond(self, which: Fact, branches: list[Code], inputs: list[Fact]) -> list[Fact]:
        if which.number is not None:
            return self.run(branches[int(which.number)], inputs)
        return super().cond(which, branches, inputs)

    def operation(self, step: Step, inputs: list[Fact]) -> list[Fact]:
        fact = self._simplified(step, inputs) or _from(inputs, self._degree(step, inputs))
        # An index or a flag that follows the variables is no polynomial, nor is a rounded number.
        rounded = _from(inputs, MORE) if 0 < fact.degree < MORE else fact
        kinds: list[Any] = [v.aval for v in step.equation.outvars]
        return [fact if kind.dtype == jnp.float64 else rounded for kind in kinds]

    def _simplified(self, step: Step, inputs: list[Fact]) -> Fact | None:
        """The result, where something is known of it beyond its degree."""
        name, numbers = step.name, [a.number for a in inputs]
        if not inputs:
            return None
        first, power = inputs[0], _power(step, inputs)
        if name == "convert_element_type":
            old: Any = step.equation.invars[0].aval
            if old.dtype == step.equation.params["new_dtype"] or first.number in (0, 1):
                return first
        if name in _SAME or (name in _REARRANGING and first.number is not None):
            return first
        if (name in _PRODUCTS | {"and"} and 0 in numbers) or (name == "div" and numbers[0] == 0):
            return Fact(number=0)
        if name in _ON_NUMBERS and None not in numbers:
            return Fact(number=float(_ON_NUMBERS[name](*numbers)))
        if name == "is_finite" and 0 < first.degree < MORE:
            return Fact(number=1)
        if name in ("reduce_and", "reduce_or", "and", "or") and set(numbers) in ({0}, {1}):
            return first
        if name in ("sqrt", "abs") and first.degree:
            square = _from(inputs, first.degree * (2 if name == "abs" else 1))
            return dataclasses.replace(_from(inputs, MORE), root_of=square)
        if power == 2 and first.root_of:
            return first.root_of
        if name == "gt" and numbers[1] == 0:
            return dataclasses.replace(_from(inputs, MORE * bool(first.degree)), sign_of=first)
        if name == "lt" and numbers[1] == 0 and first.nonnegative:
            return Fact(number=0)
        return self._selected(first, inputs[1:]) if name == "select_n" else None

    def _selected(self, which: Fact, cases: list[Fact]) -> Fact:
        if which.number is not None:
            return cases[int(which.number)]
        fact = self.chosen(which, functools.reduce(self.either, cases))
        nonnegative = cases[0].number == 0 and which.sign_of is cases[-1]
        return dataclasses.replace(fact, nonnegative=nonnegative)

    def _degree(self, step: Step, inputs: list[Fact]) -> int:
        name, degrees, params = step.name, [a.degree for a in inputs], step.equation.params
        if not any(degrees) or name in _LINEAR:
            return max(degrees, default=0)
        if name in _PRODUCTS:
            return sum(degrees)
        if (power := _power(step, inputs)) in (0, 1, 2):
            return int(power) * degrees[0]
        if (name == "div" and not degrees[1]) or (name == "triangular_solve" and not degrees[0]):
            return max(degrees)
        if name == "custom_linear_solve":
            sizes = params["const_lengths"]
            given = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve] + inputs[sum(sizes) :]
            return max(a.degree for a in self.run(Code(params["jaxprs"].solve), given))
        return MORE


def _power(step: Step, inputs: list[Fact]) -> float | None:
    """The exponent, if the step raises its first input to a known one."""
    if step.name == "pow":
        return inputs[1].number
    if step.name == "integer_pow":
        return step.equation.params["y"]
    return 2 if step.name == "square" else None


def facts(code: Code, inputs: Sequence[Fact]) -> list[Fact]:
    """What is known of the code's results, from what is known of its inputs."""
    return _Degrees().run(code, inputs)
