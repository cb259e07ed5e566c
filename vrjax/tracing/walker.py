"""The one walker of a jaxpr.

`Code` takes a jaxpr apart into calls, branches, loops and plain operations, so that nothing else
needs to know how JAX spells them. A `Walker` then runs it on values of its own kind: arrays,
symbols, or facts about the arrays.
"""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from vrjax import _xla

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

V = TypeVar("V")
Variable: TypeAlias = Any  # A jaxpr's variable or literal, whose `aval` has its shape and type.
Turn: TypeAlias = Callable[[list[V], list[V]], tuple[list[V], list[V]]]

_CALLS = ("jit", "pjit", "closed_call", "call", "checkpoint", "remat", "remat2")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")


@dataclasses.dataclass(eq=False)
class Step:
    """One equation, with the code that it holds."""

    equation: "JaxprEqn"
    kind: str  # "call", "cond", "while", "scan" or "operation".
    bodies: list["Code"]  # A cond's branches, or a while's test and then its body.

    @property
    def name(self) -> str:
        """The primitive's, or for a compiled call the function's."""
        name = self.equation.primitive.name
        return self.equation.params["name"] if name == "jit" else name

    @property
    def has_own_rules(self) -> bool:
        """Whether it is a call that is not its body under `grad` or `vmap`."""
        return self.equation.primitive.name in _CUSTOM_CALLS

    def bind(self, inputs: Sequence[Any]) -> list[Any]:
        """The equation itself, on arrays."""
        primitive = self.equation.primitive
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(self.equation.params))
        return list(outputs) if primitive.multiple_results else [outputs]


class Code:
    """A jaxpr. If `wanted` marks some of its results, what they do not depend on is left out."""

    def __init__(self, closed: "ClosedJaxpr | Jaxpr", wanted: Sequence[bool] | None = None) -> None:
        jaxpr: Any = getattr(closed, "jaxpr", closed)
        self.constants = dict(itertools.zip_longest(jaxpr.constvars, getattr(closed, "consts", ())))
        self.inputs: list[Variable] = jaxpr.invars
        self.outputs: list[Variable] = jaxpr.outvars
        self.wanted = [True] * len(self.outputs) if wanted is None else wanted
        live = _variables([v for v, keep in zip(self.outputs, self.wanted, strict=True) if keep])
        self.steps: list[Step] = []
        for equation in reversed(jaxpr.eqns):
            used = None if wanted is None else [v in live for v in equation.outvars]
            if used is None or any(used):
                live |= _variables(equation.invars)
                self.steps.append(_step(equation, used))
        self.steps.reverse()

    def every_step(self) -> Iterator[Step]:
        """The steps at any depth."""
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.every_step()


def _variables(atoms: Sequence[Variable]) -> set[Variable]:
    return {atom for atom in atoms if not _xla.is_literal(atom)}


def _step(equation: "JaxprEqn", used: list[bool] | None) -> Step:
    name, params = equation.primitive.name, equation.params

    def whole(closed: "ClosedJaxpr") -> Code:
        return Code(closed, None if used is None else [True] * len(closed.jaxpr.outvars))

    if name in _CALLS or name in _CUSTOM_CALLS:
        key = next(key for key in ("jaxpr", "call_jaxpr", "call") if key in params)
        return Step(equation, "call", [Code(params[key], used)])
    if name == "cond":
        return Step(equation, name, [Code(branch, used) for branch in params["branches"]])
    if name == "while":
        return Step(equation, name, [whole(params["cond_jaxpr"]), whole(params["body_jaxpr"])])
    if name == "scan":
        return Step(equation, name, [whole(params["jaxpr"])])
    return Step(equation, "operation", [Code(body) for body in _xla.bodies(equation)])


class Walker(abc.ABC, Generic[V]):
    """Runs code on values of type V. A subclass says what each kind of step does to them."""

    def run(self, code: Code, inputs: Sequence[V]) -> list[V]:
        known = {v: self.constant(value, v) for v, value in code.constants.items()}
        known.update(zip(code.inputs, inputs, strict=True))

        def read(v: Variable) -> V:
            return self.constant(v.val, v) if _xla.is_literal(v) else known[v]

        for step in code.steps:
            results = self.take(step, [read(v) for v in step.equation.invars])
            known.update(zip(step.equation.outvars, results, strict=True))
        pairs = zip(code.outputs, code.wanted, strict=True)
        return [read(v) if wanted else self.unused() for v, wanted in pairs]

    def take(self, step: Step, inputs: list[V]) -> list[V]:
        """The results of one step."""
        if step.kind == "call":
            return self.run(step.bodies[0], inputs)
        if step.kind == "cond":
            return self.cond(inputs[0], step.bodies, inputs[1:])
        if step.kind == "while":
            return self._while(step, inputs)
        return self._scan(step, inputs) if step.kind == "scan" else self.operation(step, inputs)

    def _while(self, step: Step, inputs: list[V]) -> list[V]:
        (test, body), first = step.bodies, step.equation.params["cond_nconsts"]
        second = first + step.equation.params["body_nconsts"]
        return self.loop(
            lambda carry: self.run(test, inputs[:first] + carry)[0],
            lambda carry: self.run(body, inputs[first:second] + carry),
            inputs[second:],
        )

    def _scan(self, step: Step, inputs: list[V]) -> list[V]:
        # What is scanned over, or stacked, has one more axis outside the body than inside it.
        def unsliced(outer: Sequence[Variable], inner: Sequence[Variable]) -> int:
            return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

        body = step.bodies[0]
        whole = unsliced(step.equation.invars, body.inputs)
        carried = unsliced(step.equation.outvars, body.outputs)

        def turn(carry: list[V], row: list[V]) -> tuple[list[V], list[V]]:
            results = self.run(body, inputs[: whole - carried] + carry + row)
            return results[:carried], results[carried:]

        return self.scan(step, turn, inputs[whole - carried : whole], inputs[whole:])

    def unused(self) -> V:
        """What stands for a result that was not wanted."""
        return None  # type: ignore[return-value]

    @abc.abstractmethod
    def constant(self, value: Any, variable: Variable) -> V:
        """A number or an array that the code holds."""

    @abc.abstractmethod
    def operation(self, step: Step, inputs: list[V]) -> list[V]:
        """The results of a step that is no call, branch or loop."""

    @abc.abstractmethod
    def cond(self, which: V, branches: list[Code], inputs: list[V]) -> list[V]:
        """The results of the branch with the number `which`."""

    @abc.abstractmethod
    def loop(
        self, test: Callable[[list[V]], V], body: Callable[[list[V]], list[V]], carry: list[V]
    ) -> list[V]:
        """The carry, after `body` has been applied to it for as long as it passes `test`."""

    @abc.abstractmethod
    def scan(self, step: Step, turn: Turn[V], carry: list[V], stacks: list[V]) -> list[V]:
        """The last carry and then the stacked outputs, where `turn(carry, row)` gives both.

        The equation's `length` and `reverse` say which rows of `stacks` are taken.
        """


class Analysis(Walker[V]):
    """A walker of facts that hold whichever branch is taken, and however often a loop turns."""

    @abc.abstractmethod
    def either(self, first: V, second: V) -> V:
        """What holds of a value that may be either. Repeating this must come to rest."""

    @abc.abstractmethod
    def chosen(self, by: V, value: V) -> V:
        """What holds of a value whose branch, or number of turns, was decided `by` another."""

    def cond(self, which: V, branches: list[Code], inputs: list[V]) -> list[V]:
        results, *others = (self.run(branch, inputs) for branch in branches)
        for other in others:
            results = list(map(self.either, results, other))
        return [self.chosen(which, result) for result in results]

    def loop(
        self, test: Callable[[list[V]], V], body: Callable[[list[V]], list[V]], carry: list[V]
    ) -> list[V]:
        carry = self._settled(body, carry)
        turns = test(carry)
        return [self.chosen(turns, value) for value in carry]

    def scan(self, step: Step, turn: Turn[V], carry: list[V], stacks: list[V]) -> list[V]:
        carry = self._settled(lambda carry: turn(carry, stacks)[0], carry)
        return carry + turn(carry, stacks)[1]

    def _settled(self, body: Callable[[list[V]], list[V]], carry: list[V]) -> list[V]:
        while (after := list(map(self.either, carry, body(carry)))) != carry:
            carry = after
        return after
