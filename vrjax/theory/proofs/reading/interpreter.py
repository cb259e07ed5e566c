"""Running a jaxpr in NumPy, with its calls to the oracles answered by symbols."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Primitive

from vrjax.theory.proofs.reading import coordinates
from vrjax.theory.proofs.reading.primitives import either, rule_for, stored
from vrjax.theory.proofs.reading.symbols import Entry, Unknown, first_unknown

MAX_TURNS = 10_000  # Of a while loop.
_SEARCHES = "loops until a test on the iterates passes, as a line search does"
_CALLS = ("jit", "pjit", "closed_call", "call", "checkpoint", "remat", "remat2")
_CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")

# Takes a vector, the number of a function and a step. It is only ever traced, and then read here.
question_p = Primitive("question")
question_p.def_abstract_eval(lambda v, *_, kind: v.update(shape=()) if kind == "value" else v)


class Answers(Protocol):
    def answer(self, kind: str, point: Entry, function: int, step: float) -> Entry: ...


Step = Callable[[Answers, list[np.ndarray]], Sequence[Any]]


class Program:
    """A jaxpr, less what its wanted results do not depend on."""

    def __init__(self, closed: Any, wanted: Sequence[bool] | None = None) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        self.constants = {variable: stored(value, variable.aval) for variable, value in constants}
        self.inputs = jaxpr.invars
        wanted = wanted or [True] * len(jaxpr.outvars)
        self.outputs = [v if keep else None for v, keep in zip(jaxpr.outvars, wanted, strict=True)]
        live = {v for v in self.outputs if not isinstance(v, Literal)}
        self.steps: list[tuple[JaxprEqn, Step]] = []
        for equation in reversed(jaxpr.eqns):
            if any(used := [v in live for v in equation.outvars]):
                live.update(v for v in equation.invars if not isinstance(v, Literal))
                self.steps.append((equation, _step(equation, used)))
        self.steps.reverse()

    def __call__(self, answers: Answers, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        known = self.constants | dict(zip(self.inputs, arrays, strict=True))

        def read(v: Any) -> Any:
            return stored(v.val, v.aval) if isinstance(v, Literal) else known.get(v, 0)

        for equation, step in self.steps:
            results = step(answers, [read(v) for v in equation.invars])
            for v, result in zip(equation.outvars, results, strict=True):
                known[v] = stored(result, v.aval)
        return [Unknown("is unused") if v is None else read(v) for v in self.outputs]  # type: ignore[misc]


def _step(equation: JaxprEqn, used: list[bool]) -> Step:
    name, settings = equation.primitive.name, equation.params
    if name in _CALLS or name in _CUSTOM_CALLS:
        key = next(key for key in ("jaxpr", "call_jaxpr", "call") if key in settings)
        return Program(settings[key], used)
    if name == "question":
        return lambda answers, arrays: [_ask(answers, settings["kind"], *arrays)]
    if name == "cond":
        return _cond([Program(branch, used) for branch in settings["branches"]])
    if name in ("while", "scan"):
        return _while(equation) if name == "while" else _scan(equation)
    rule = rule_for(equation)
    return lambda _, arrays: rule(*arrays)


def _ask(answers: Answers, kind: str, v: np.ndarray, i: np.ndarray, step: np.ndarray) -> Entry:
    if cause := first_unknown(v, i, step):
        return cause
    if step.dtype == object:
        return Unknown("takes a proximal step whose size depends on the iterates")
    return answers.answer(kind, v.item(), int(i), float(step.item()))


def _cond(branches: list[Program]) -> Step:
    def step(answers: Answers, arrays: list[np.ndarray]) -> Sequence[Any]:
        which, *operands = arrays
        if cause := first_unknown(which):
            each = zip(*(branch(answers, operands) for branch in branches), strict=True)
            return [either(options, cause) for options in each]
        return branches[int(np.clip(which, 0, len(branches) - 1))](answers, operands)

    return step


def _while(equation: JaxprEqn) -> Step:
    settings = equation.params
    test, body = Program(settings["cond_jaxpr"]), Program(settings["body_jaxpr"])
    first, second = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]

    def step(answers: Answers, arrays: list[np.ndarray]) -> Sequence[Any]:
        carry = arrays[second:]
        for _ in range(MAX_TURNS):
            (again,) = test(answers, arrays[:first] + carry)
            if cause := first_unknown(again):
                return [cause if "step" in cause.cause else Unknown(_SEARCHES)] * len(carry)
            if not again.any():
                return carry
            after = body(answers, arrays[first:second] + carry)
            # Under `vmap`, a lane whose condition has failed keeps its value.
            carry = (
                after
                if not again.ndim
                else [
                    np.where(again.reshape(again.shape + (1,) * (new.ndim - again.ndim)), new, old)
                    for new, old in zip(after, carry, strict=True)
                ]
            )
        return [Unknown(f"loops more than {MAX_TURNS} times")] * len(carry)

    return step


def _scan(equation: JaxprEqn) -> Step:
    body, length = Program(equation.params["jaxpr"]), equation.params["length"]

    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    whole, carried = (
        unsliced(equation.invars, body.inputs),
        unsliced(equation.outvars, body.outputs),
    )

    def step(answers: Answers, arrays: list[np.ndarray]) -> Sequence[Any]:
        if coordinates.collapsed(length) is not length:
            return [Unknown("loops over the coordinates")] * len(equation.outvars)
        fixed, carry, rows = arrays[: whole - carried], arrays[whole - carried : whole], {}
        for k in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = body(answers, fixed + carry + [array[k, ...] for array in arrays[whole:]])
            carry, rows[k] = results[:carried], results[carried:]
        stacks = range(len(equation.outvars) - carried)
        return carry + [
            np.stack([rows[k][j] for k in range(length)]) if length else 0 for j in stacks
        ]

    return step
