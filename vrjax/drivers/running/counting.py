"""The former names of `Method.looped` and `own_state`, kept until their caller has moved."""

from typing import Any

from vrjax.methods.adapter import as_method
from vrjax.methods.counted import _CountedState


def counted(problem: Any, method: Any, state: Any) -> Any:
    return as_method(method).looped(problem, state, True)


def uncounted(state: Any) -> Any:
    return state.inner if isinstance(state, _CountedState) else state
