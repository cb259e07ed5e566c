"""Whether a driver was given a problem and a method, and what to say if it was not."""

import inspect
from collections.abc import Callable

from vrjax._errors import InputError, unknown
from vrjax._types import AnyMethod
from vrjax.methods import Method
from vrjax.problems.base import Problem


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether `function` can be called with so many positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError) as error:
        return isinstance(error, ValueError)  # It has no signature to read.
    return True


def is_method(thing: object) -> bool:
    if not (hasattr(thing, "init") and hasattr(thing, "update")):
        return False
    # An optax optimizer has these two as well, as fields, and its `init` takes one argument.
    optimizer = getattr(thing, "_fields", ()) == ("init", "update") or not accepts(thing.init, 2)
    return hasattr(thing, "draw") or not optimizer


def check_problem(problem: object, call: str) -> None:
    if not isinstance(problem, Problem):
        order = (
            "the problem comes first: " if is_method(problem) or isinstance(problem, str) else ""
        )
        raise InputError(
            f"{order}call {call}, with a problem such as vr.logistic(X, y); "
            f"got {type(problem).__name__}"
        )


def check_method(method: AnyMethod, call: str) -> None:
    if isinstance(method, type):
        raise InputError(
            f"the method must be an instance: call {call} with {method.__name__}(), "
            f"not {method.__name__}"
        )
    if isinstance(method, str):
        names = [f"vr.{kind.__name__}()" for kind in Method.catalogue]
        raise InputError(
            f"call {call} with a method, not its name: {unknown('method', method, names)}"
        )
    if not is_method(method):
        hint = (
            "; wrap an optax optimizer in vr.from_optax(...)" if hasattr(method, "update") else ""
        )
        raise InputError(
            f"call {call}, with a method that has init and update, such as vr.SAGA(); "
            f"got {type(method).__name__}{hint}"
        )
