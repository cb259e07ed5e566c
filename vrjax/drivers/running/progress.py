"""The progress bar."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

_OUTER: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


def progress(total: int, label: str, unit: str, done: int = 0) -> Any:
    """A bar that shows only on a terminal, and only once the work has taken a second."""
    from tqdm import tqdm

    if (outer := _OUTER.get()) is not None:
        outer.update(done)
        return contextlib.nullcontext(outer)
    return tqdm(
        total=total, initial=done, desc=label, unit=unit, disable=None, delay=1, leave=False
    )


@contextlib.contextmanager
def one_bar(total: int, label: str, unit: str) -> Iterator[None]:
    """Within this, all progress goes to one bar."""
    with progress(total, label, unit) as bar:
        token = _OUTER.set(bar)
        try:
            yield
        finally:
            _OUTER.reset(token)


def expect(more: int) -> None:
    """Adds to the work that the one bar waits for."""
    _OUTER.get().total += more
