"""Running a jaxpr in NumPy, with its calls to the oracles answered by symbols."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jax.extend.core import Primitive

from vrjax._tree import along
from vrjax.theory.proofs.reading import coordinates
from vrjax.theory.proofs.reading.primitives import either, rule_for, stored
from vrjax.theory.proofs.reading.symbols import Entry, Unknown, first_unknown
from vrjax.tracing.walker import Code, Step, Turn, Variable, Walker

MAX_TURNS = 10_000  # Of a while loop.
_SEARCHES = "loops until a test on the iterates passes, as a line search does"

# Takes a vector, the number of a function and a step. It is only ever traced, and then read here.
question_p = Primitive("question")
question_p.def_abstract_eval(lambda v, *_, kind: v.update(shape=()) if kind == "value" else v)


class Answers(Protocol):
    def answer(self, kind: str, point: Entry, function: int, step: float) -> Entry: ...


class Program:
    """A jaxpr, less what its wanted results do not depend on."""

    def __init__(self, closed: Any, wanted: Sequence[bool] | None = None) -> None:
        self.code = Code(closed, wanted or [True] * len(getattr(closed, "jaxpr", closed).outvars))
        self.rule = functools.cache(lambda step: rule_for(step.equation))

    def __call__(self, answers: Answers, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return _Reading(answers, self.rule).run(self.code, arrays)


def _ask(answers: Answers, kind: str, v: np.ndarray, i: np.ndarray, step: np.ndarray) -> Entry:
    if cause := first_unknown(v, i, step):
        return cause
    if step.dtype == object:
        return Unknown("takes a proximal step whose size depends on the iterates")
    return answers.answer(kind, v.item(), int(i), float(step.item()))


class _Reading(Walker[Any]):
    """Follows the branches that known numbers pick, and unrolls the loops."""

    def __init__(self, answers: Answers, rule: Callable[[Step], Any]) -> None:
        self.answers, self.rule = answers, rule

    def constant(self, value: Any, variable: Variable) -> np.ndarray:
        return stored(value, variable.aval)

    def unused(self) -> Unknown:
        return Unknown("is unused")

    def take(self, step: Step, inputs: list[Any]) -> list[Any]:
        results = zip(super().take(step, inputs), step.equation.outvars, strict=True)
        return [stored(result, v.aval) for result, v in results]

    def operation(self, step: Step, inputs: list[Any]) -> list[Any]:
        if step.name == "question":
            return [_ask(self.answers, step.equation.params["kind"], *inputs)]
        return self.rule(step)(*inputs)

    def cond(self, which: Any, branches: list[Code], inputs: list[Any]) -> list[Any]:
        if cause := first_unknown(which):
            each = zip(*(self.run(branch, inputs) for branch in branches), strict=True)
            return [either(options, cause) for options in each]
        return self.run(branches[int(np.clip(which, 0, len(branches) - 1))], inputs)

    def loop(self, test: Callable[..., Any], body: Callable[..., Any], carry: list[Any]) -> Any:
        for _ in range(MAX_TURNS):
            again = test(carry)
            if cause := first_unknown(again):
                return [cause if "step" in cause.cause else Unknown(_SEARCHES)] * len(carry)
            if not again.any():
                return carry
            after = body(carry)
            if again.ndim:  # Under `vmap`, a lane whose condition has failed keeps its value.
                pairs = zip(after, carry, strict=True)
                after = [np.where(along(again, new), new, old) for new, old in pairs]
            carry = after
        return [Unknown(f"loops more than {MAX_TURNS} times")] * len(carry)

    def scan(self, step: Step, turn: Turn[Any], carry: list[Any], stacks: list[Any]) -> list[Any]:
        length, results = step.equation.params["length"], len(step.equation.outvars)
        if coordinates.collapsed(length) is not length:
            return [Unknown("loops over the coordinates")] * results
        rows = {}
        for k in range(length)[:: -1 if step.equation.params["reverse"] else 1]:
            carry, rows[k] = turn(carry, [stack[k, ...] for stack in stacks])
        return carry + [
            np.stack([rows[k][j] for k in range(length)]) if length else 0
            for j in range(results - len(carry))
        ]
