"""The former home of `Method.in_use`, kept until its caller has moved."""

from vrjax._types import AnyMethod, AnyState
from vrjax.methods.adapter import as_method
from vrjax.problems.base import Problem


def filled_in(method: AnyMethod, problem: Problem, first: AnyState) -> AnyMethod:
    return as_method(method).in_use(problem, first)
