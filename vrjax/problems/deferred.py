"""A problem whose arrays stay NumPy's until one of them is read.

Newton's method on the host reads none, and handing them to JAX takes a fifth of a small fit.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from vrjax._tree import in_jax, traced
from vrjax.problems.base import Problem

P = TypeVar("P", bound=Problem)


class Deferred:
    """Stands in its class for a field that may be waiting. An instance's own value comes first."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, problem: Problem | None, owner: type) -> Any:
        return self if problem is None else attributes(problem)[self.name]


def defers(*names: str) -> Callable[[type[P]], type[P]]:
    """Decorates a class of problems, and lets these fields wait."""

    def decorate(kind: Any) -> Any:
        for name in names:
            setattr(kind, name, Deferred(name))
        kind._deferred, kind.__getstate__ = names, attributes
        return kind

    return decorate


def placed(problem: P) -> P:
    """A new problem that holds some of NumPy's arrays, as one that shows only JAX's."""
    start = in_jax(problem.start)  # This tells where the rest would go, and whether under `jit`.
    rest = dict(vars(problem))
    arrays = jax.tree.leaves([rest.pop(name) for name in problem._deferred])  # type: ignore[attr-defined]
    plain = all(isinstance(array, np.ndarray) for array in arrays)
    if not plain or traced(start, rest) or _device(start).platform != "cpu":
        return in_jax(problem)
    waiting = object.__new__(type(problem))
    vars(waiting).update(rest, start=start, _unplaced=problem)
    return waiting


def unplaced(problem: P) -> P:
    """The same problem with NumPy's arrays, if they are still waiting."""
    return vars(problem).get("_unplaced", problem)


def attributes(problem: Any) -> dict[str, Any]:
    """With every array placed as it would have been at first, whatever JAX's settings are now."""
    own = vars(problem)
    if (source := own.get("_unplaced")) is not None:
        with (
            jax.core.eval_context(),
            jax.enable_x64(True),
            jax.transfer_guard("allow"),
            jax.default_device(_device(problem.start)),
        ):
            own.update(in_jax({name: getattr(source, name) for name in problem._deferred}))
        own.pop("_unplaced", None)
    return own


def _device(array: jax.Array) -> Any:
    return next(iter(array.devices()))
