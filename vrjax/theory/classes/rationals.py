"""Floats as the fractions that they stand for, and exact linear algebra."""

import functools
import math
from collections.abc import Hashable
from fractions import Fraction
from typing import Any

from vrjax.checker import Sum

SIMPLE = 2**40  # A fraction p/q is simple if p·q is below this.
ROUNDING = 4e-16


@functools.lru_cache(4096)
def exact(x: float) -> Any:
    """A simple fraction within rounding of x, or else its shortest decimal. ∞ and NaN stay."""
    if not math.isfinite(x := float(x)):
        return x
    if 1 / SIMPLE < abs(x) < SIMPLE:
        simple = Fraction(x).limit_denominator(int(math.sqrt(SIMPLE / abs(x))))
        if abs(simple - x) <= ROUNDING * abs(x):
            return simple
    return Fraction(repr(x))


class Span:
    """The exact span of some named sums."""

    def __init__(self) -> None:
        self._rows: list[tuple[Hashable, Sum, Sum]] = []  # A pivot, a sum, and it by the names.

    def __len__(self) -> int:
        return len(self._rows)

    def _reduced(self, target: Sum) -> tuple[Sum, Sum]:
        weights = Sum()
        for pivot, row, names in self._rows:
            if c := target.get(pivot):
                target, weights = target - row * c, weights + names * c
        return target, weights

    def add(self, name: Hashable, row: Sum) -> bool:
        """Whether the span grew."""
        rest, weights = self._reduced(row)
        if rest:
            pivot, c = next(iter(rest.items()))
            scale = 1 / Fraction(c)
            self._rows.append((pivot, rest * scale, (Sum({name: 1}) - weights) * scale))
        return bool(rest)

    def weights(self, target: Sum) -> Sum | None:
        """The weights of the named sums that add up to `target`, if there are any."""
        rest, weights = self._reduced(target)
        return None if rest else weights
