"""The passes that a user's method takes, counted from the branches and loops that really ran.

`update` is traced on a problem whose oracles each leave a tag in the trace. The trace is then
evaluated without the tags, with a count carried through every branch and loop that had one.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax import _xla
from vrjax._tree import Boxed, Node
from vrjax._types import AnyMethod, AnyState, Draw, Params, PRNGKey, Scalar
from vrjax.drivers.running import protocol, stepping
from vrjax.problems.base import Problem

if TYPE_CHECKING:
    from jax.extend import core

Counts = tuple[Scalar, ...]  # Calls on all the data, on one sample, and along one coordinate.
Evaluated = tuple[Counts, list[Array]]
Settings = dict[str, Any]  # Those of one equation of a trace.
UNITS = {"vrjax_pass": 0, "vrjax_sample": 1, "vrjax_coordinate": 2}
ORACLES = dict.fromkeys(("value", "grad"), "vrjax_pass") | {"partial": "vrjax_coordinate"}
ORACLES |= dict.fromkeys(protocol.SAMPLE_ORACLES, "vrjax_sample")
_inside_oracle = contextvars.ContextVar("inside_oracle", default=False)


@functools.cache
def _tag(unit: str) -> Callable[..., Array]:
    """A named call with one output entry for each oracle call, also under the user's `vmap`."""

    def tag(index: Array, *arguments: Array) -> Array:
        seen = [jnp.any(argument != 0) for argument in arguments]
        return functools.reduce(jnp.logical_or, seen, index != 0)

    tag.__name__ = unit
    return jax.jit(tag)


@functools.cache
def _tagging(kind: type[Problem]) -> type[Problem]:
    """A subclass, and not a proxy, so that it passes through the user's `jit` and `cond`."""

    def tagged(name: str) -> Callable[..., Params]:
        def oracle(self: Problem, x: Params, *rest: Scalar, **named: Scalar) -> Params:
            if not _inside_oracle.get():
                index = named.get("index", rest[0] if rest else 0)
                steps = (named["step"],) if "step" in named else rest[1:]
                leaves = map(jnp.asarray, [index, *jax.tree.leaves((x, steps))])
                _tag(ORACLES[name])(*map(lax.stop_gradient, leaves))
            token = _inside_oracle.set(True)
            try:
                return getattr(kind, name)(self, x, *rest, **named)
            finally:
                _inside_oracle.reset(token)

        return oracle

    return type(kind.__name__, (kind,), {name: tagged(name) for name in ORACLES})


def _traced(
    problem: Problem, method: AnyMethod, state: AnyState, draw: Draw
) -> tuple["core.ClosedJaxpr", AnyState]:
    tagging = object.__new__(_tagging(type(problem)))
    vars(tagging).update(vars(problem))
    step = functools.partial(protocol.update, tagging, method)
    with jax.disable_jit(False):
        return jax.make_jaxpr(step, return_shape=True)(state, draw)


def _plus(first: Counts, second: Counts, times: int = 1) -> Counts:
    return tuple(a + times * b for a, b in zip(first, second, strict=True))


def _fixed(equations: Sequence["core.JaxprEqn"]) -> Counts | None:
    """The calls that the equations make, or None if that depends on their inputs."""
    total: Counts = (0, 0, 0)
    for equation in equations:
        name, params = equation.primitive.name, equation.params
        if name == "jit" and params["name"] in UNITS:
            size = int(np.prod(equation.outvars[0].aval.shape))  # type: ignore[attr-defined]
            total = _plus(total, tuple(k == UNITS[params["name"]] for k in range(3)), size)
            continue
        inner = {_fixed(jaxpr.eqns) for jaxpr in _xla.bodies(equation)} or {(0, 0, 0)}
        each = inner.pop()
        if inner or each is None or (name == "while" and any(each)):
            return None
        total = _plus(total, each, params["length"] if name == "scan" else 1)
    return total


def _evaluate(closed: "core.ClosedJaxpr", counts: Counts, arguments: Sequence[Array]) -> Evaluated:
    """`counts` plus the calls that are made, and the outputs."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(var: Any) -> Array:
        return var.val if _xla.is_literal(var) else known[var]

    for equation in jaxpr.eqns:
        name, params, calls = equation.primitive.name, equation.params, _fixed([equation])
        inputs = list(map(read, equation.invars))
        if name in _CONTROL and calls != (0, 0, 0) and params.get("name") not in UNITS:
            ranks = [var.aval.ndim for var in equation.outvars]  # type: ignore[attr-defined]
            counts, outputs = _CONTROL[name](params | {"out_ranks": ranks}, counts, inputs)
        else:
            counts = _plus(counts, calls or (0, 0, 0))
            if params.get("name") in UNITS:
                continue
            primitive = equation.primitive
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
            outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return counts, list(map(read, jaxpr.outvars))


def _cond(params: Settings, counts: Counts, inputs: list[Array]) -> Evaluated:
    branches = [functools.partial(_evaluate, branch) for branch in params["branches"]]
    return lax.switch(inputs[0], branches, counts, inputs[1:])


def _while(params: Settings, counts: Counts, inputs: list[Array]) -> Evaluated:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(counts: Counts, carry: list[Array]) -> tuple[Array, Counts, list[Array]]:
        counts, (goes_on,) = _evaluate(params["cond_jaxpr"], counts, inputs[:first] + carry)
        return goes_on, counts, carry

    def turn(loop: tuple[Array, Counts, list[Array]]) -> tuple[Array, Counts, list[Array]]:
        return tested(*_evaluate(params["body_jaxpr"], loop[1], inputs[first:second] + loop[2]))

    return lax.while_loop(lambda loop: loop[0], turn, tested(counts, inputs[second:]))[1:]


def _scan(params: Settings, counts: Counts, inputs: list[Array]) -> Evaluated:
    # What is scanned over, or stacked, has one more axis outside the body than inside it.
    body, outer = params["jaxpr"], params["out_ranks"]
    shared = sum(jnp.ndim(a) == aval.ndim for a, aval in zip(inputs, body.in_avals, strict=True))
    carried = sum(rank == aval.ndim for rank, aval in zip(outer, body.out_avals, strict=True))
    first = shared - carried

    def turn(loop: Evaluated, entries: list[Array]) -> tuple[Evaluated, list[Array]]:
        counts, outputs = _evaluate(body, loop[0], inputs[:first] + loop[1] + entries)
        return (counts, outputs[:carried]), outputs[carried:]

    (counts, carry), stacked = lax.scan(
        turn, (counts, inputs[first:shared]), inputs[shared:], params["length"], params["reverse"]
    )
    return counts, carry + stacked


def _call(params: Settings, counts: Counts, inputs: list[Array]) -> Evaluated:
    return _evaluate(params["jaxpr"], counts, inputs)


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan, "jit": _call}


def _in_passes(problem: Problem, counts: Counts) -> Array:
    whole, samples, coordinates = (jnp.asarray(count).astype(problem.dtype) for count in counts)
    return whole + samples / problem.n + coordinates / problem.d


class CountedState(Node):
    inner: AnyState
    counts: Counts

    @property
    def x(self) -> Params:
        return self.inner.x


class Counted(Node):
    """A user's method with the same draws and steps, whose state also counts its oracle calls."""

    boxed: Boxed

    def draw(self, problem: Problem, key: PRNGKey, steps: int) -> Draw:
        return protocol.draw(problem, self.boxed.open(), key, steps)

    def update(self, problem: Problem, state: CountedState, draw: Draw) -> CountedState:
        closed, shape = _traced(problem, self.boxed.open(), state.inner, draw)
        counts, leaves = _evaluate(closed, state.counts, jax.tree.leaves((state.inner, draw)))
        whole, samples, coordinates = counts
        # Whole numbers, since float32 cannot go on adding 1/n, and carried, so as not to overflow.
        n, d = np.uint32(problem.n), np.uint32(problem.d)
        counts = (whole + samples // n + coordinates // d, samples % n, coordinates % d)
        return CountedState(jax.tree.unflatten(jax.tree.structure(shape), leaves), counts)

    def cost(self, problem: Problem) -> Scalar:
        return protocol.cost(problem, self.boxed.open())

    def passes(self, problem: Problem, state: CountedState) -> Array:
        return _in_passes(problem, state.counts)


class CountedFromAnyStep(Counted):
    def draw(self, problem: Problem, key: PRNGKey, steps: int, start: Scalar = 0) -> Draw:
        return protocol.draw(problem, self.boxed.open(), key, steps, start)


def counted(problem: Problem, method: AnyMethod, state: AnyState) -> tuple[AnyMethod, AnyState]:
    """The method and its state, wrapped if only a count during the run can tell its passes."""
    if hasattr(method, "passes") or hasattr(method, "cost"):
        return method, state
    try:
        one = protocol.shape_of_draw(problem, method)
        calls = _fixed(_traced(problem, method, state, one)[0].jaxpr.eqns)
    except TypeError:  # It depends on the problem's exact class.
        return method, state
    if calls is not None:
        each, cost = (
            np.dot(calls, [1, 1 / problem.n, 1 / problem.d]),
            protocol.cost(problem, method),
        )
        if not each or np.isclose(each, cost, 1e-9, 0):
            return method, state
    kind = CountedFromAnyStep if protocol.draws_from_any_step(method) else Counted
    return kind(Boxed.of(method)), CountedState(state, (jnp.zeros((), jnp.uint32),) * 3)


def uncounted(state: AnyState) -> AnyState:
    return state.inner if isinstance(state, CountedState) else state


def trajectory(
    problem: Problem,
    method: AnyMethod,
    state: AnyState,
    key: PRNGKey,
    recorded: tuple[int, ...],
    measure: Callable[[AnyState], dict[str, Array]],
    start: Scalar | None = None,
) -> tuple[AnyState, dict[str, Array]]:
    """`stepping.trajectory`, with the passes that were really taken."""
    # An optax optimizer's state has a form that is faster within a loop.
    unpacks = str(type(method).__module__).startswith("vrjax.optax")
    method, state = (method, state.unpacked()) if unpacks else counted(problem, method, state)

    def own(state: AnyState) -> AnyState:
        return state.packed() if unpacks else uncounted(state)

    state, records = stepping.trajectory(
        problem, method, state, key, recorded, lambda state: measure(own(state)), start
    )
    return own(state), records
