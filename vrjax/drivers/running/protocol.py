"""The former names of what a `Method` now answers, kept until their callers have moved."""

from typing import Any

from vrjax.drivers.running import starting
from vrjax.drivers.running.starting import RandomStart as RandomStart
from vrjax.drivers.running.starting import check_problem as check_problem
from vrjax.methods.adapter import as_method
from vrjax.methods.adapter import is_method as is_method
from vrjax.methods.parts import inspection

check_method = as_method


def prepared(problem: Any, method: Any, x0: Any, call: str) -> Any:
    check_problem(problem, call)
    return starting.prepared(problem, as_method(method, call), x0, call)


def is_keyed(method: Any) -> bool:
    return as_method(method).init_takes_key


def init(problem: Any, method: Any, v: Any, key: Any = None) -> Any:
    return starting.first_state(problem, as_method(method), v, key)


def draw(problem: Any, method: Any, key: Any, steps: int, start: Any = 0) -> Any:
    return as_method(method).draw(problem, key, steps, start)


def update(problem: Any, method: Any, state: Any, draw: Any) -> Any:
    return as_method(method).update(problem, state, draw)


def point(problem: Any, state: Any) -> Any:
    return problem.flat(state.x)


def describe(method: Any) -> str:
    return as_method(method).describe()


def is_deterministic(problem: Any, method: Any) -> bool:
    return inspection.is_deterministic(problem, as_method(method))


def shared_key(problem: Any, method: Any) -> str | None:
    return as_method(method).shared_key(problem)


def cost(problem: Any, method: Any) -> Any:
    return as_method(method).mean_cost(problem)


def fixed_cost(problem: Any, method: Any) -> float:
    return as_method(method).cost(problem) or 1.0


def passes(problem: Any, method: Any, state: Any, steps: Any) -> Any:
    return as_method(method).passes_after(problem, state, steps)


def configured(method: Any, settings: Any) -> Any:
    return as_method(method).configured(settings).given
