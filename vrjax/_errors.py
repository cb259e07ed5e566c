"""The library's own errors and warnings."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
_WRAPPERS = ("vrjax", "contextlib")  # Some functions are decorated with a context.


class InputError(ValueError):
    """The caller's data, file or arguments are wrong. The message names the cause."""


class UnsupportedError(InputError):
    """A method needs something that the problem lacks."""


class ConvergenceWarning(UserWarning):
    """A solve stopped short of its tolerance, or runs of a sweep diverged."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _WRAPPERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def nearest(name: object, choices: Iterable[object]) -> str:
    """The end of a sentence that offers the choice most like `name`, if one is."""
    names = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f"; did you mean {names[close[0]]!r}?" if close else "."


def unknown(kind: str, name: object, choices: Iterable[object]) -> str:
    """The message for a name that is not among `choices`."""
    choices = list(choices)
    listed = f" The choices are {', '.join(map(str, choices))}" if len(choices) <= 20 else ""
    return f"unknown {kind} {name!r}{nearest(name, choices)}{listed}"


def spelled(fn: Callable[P, R]) -> Callable[P, R]:
    """Makes a misspelt keyword argument suggest the nearest one, as Python does from 3.13."""
    parameters = inspect.signature(fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return fn
    known = [name for name in parameters if name != "self"]
    owner = fn.__qualname__.removesuffix(".__init__")

    @functools.wraps(fn)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs.keys() - known:
            raise TypeError(f"{owner}: {unknown('option', name, known)}")
        return fn(*args, **kwargs)

    return checked
