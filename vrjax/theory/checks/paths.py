"""The tree of draws, in which a state has one child for each outcome of a step."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

S = TypeVar("S")
Path = tuple[int, ...]  # The number of each step's outcome.


def walk(
    first: S, children: Callable[[S, Path], Sequence[S]], deeper: Callable[[Path], bool]
) -> Iterator[tuple[Path, S]]:
    """Each path and its state, depth first. A path has `children` if it is to go `deeper`."""
    waiting: list[tuple[Path, S]] = [((), first)]
    while waiting:
        path, state = waiting.pop()
        yield path, state
        if deeper(path):
            after = [((*path, k), child) for k, child in enumerate(children(state, path))]
            waiting += reversed(after)
