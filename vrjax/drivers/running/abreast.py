"""How many runs to advance side by side in one kernel on a CPU.

A step on a short row is one chain of operations, each of which waits for the last. Lanes fill
those waits with each other's work, and their rows arrive from memory together.
"""

import functools
from typing import Any

import jax

from vrjax import _xla
from vrjax._tree import from_shapes
from vrjax.methods import Method
from vrjax.methods.parts import inspection
from vrjax.problems.base import Problem
from vrjax.problems.mirrored import has_dense_rows
from vrjax.problems.storage import FEW_ROWS

MOST, FEWEST = 32, 4
SHORT = range(8, 24)  # The lengths of a row that take vector instructions only across the lanes.
VECTOR_BYTES = 2**13  # Of one vector of all the lanes, so that a few stay in the nearest cache.
STEP_BYTES = 2**14  # Of the data that they read in a step.


def most_lanes(problem: Problem, method: Method) -> int:
    """The lanes that pay, which is 1 if none do."""
    if not has_dense_rows(problem):
        return 1
    rows = method.samples_per_step
    if not (rows or method.visits_lanes):  # It does not say what it draws, but its cost tells.
        rows = max(1, round(method.cost(problem) * problem.n))
    if not rows:
        return 1
    lanes = _fitting(problem, rows)
    if lanes < FEWEST:
        return 1
    names = _in_a_kernel(problem, method) - ({"while"} if method.visits_lanes else set())
    return 1 if branches(names) else lanes


def _fitting(problem: Any, rows: int) -> int:
    """The lanes that the cache holds, and whose longest sum fits in a kernel."""
    row, few = problem.d * problem.dtype.itemsize, FEW_ROWS if problem.outputs == 1 else 1
    summed = rows * max(rows, min(problem.d, 2 * _xla.VECTOR) if rows <= few else problem.d)
    most = min(MOST, VECTOR_BYTES // row, STEP_BYTES // (rows * row), _xla.LONGEST_SUM // summed)
    return 2 ** max(most.bit_length() - 1, 0)  # Any others would leave scalar work behind.


def transposes(problem: Problem, method: Method) -> bool:
    """Whether vectors should have the lanes last. A batch, or a visit to one lane, would lose."""
    short = problem.d in SHORT and has_dense_rows(problem) and problem.outputs == 1  # type: ignore[attr-defined]
    return short and method.samples_per_step == 1 and not branches(_in_a_kernel(problem, method))


def branches(names: frozenset[str]) -> bool:
    """Whether operations of these names would give every lane the work of any."""
    return any(name in ("cond", "while") or "callback" in name for name in names)


def _operations(where: str, problem: Problem, method: Method) -> frozenset[str]:
    state = jax.eval_shape(lambda: method.first_state(problem, method.default_start(problem)))
    draw = inspection.shape_of_draw(problem, method)
    with _xla.placing(where):
        step = jax.make_jaxpr(lambda *both: method.update(problem, *both))(state, draw)
    return frozenset(_xla.primitives(step.jaxpr))


_in_a_kernel = from_shapes(functools.partial(_operations, "kernel"))
operations = from_shapes(functools.partial(_operations, "plain"))  # The names of those in a step.
