"""Conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

from vrjax.problems.arrays import Array, loop, module_of


class Descent(NamedTuple):
    totals: tuple[Array, ...]
    residual: Array
    direction: Array
    size: Array  # The residual's squared norm, or −1 once a direction has no curvature.
    products: Array


def conjugate_gradients(
    system: Callable[[Array], tuple[tuple[Array, ...], Array]],
    rhs: Array,
    zeros: tuple[Array, ...],
    *,
    guess: Callable[[Array], Array],
    forcing: Array,
    floor: Array,
    most: int,
    metric: Array = None,
) -> tuple[Descent, Array]:
    """Solves Aw = rhs, and says whether it got there within the `most` products.

    `system(w)` gives some linear functions of w, shaped like `zeros`, and Aw. The `totals` are
    those functions of the solution, which then cost no further product. A is symmetric in the
    `metric`, and `guess` is near its inverse. It stops when the residual has fallen to the share
    `forcing`, or its square to the `floor`.
    """
    xp = module_of(rhs)

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum() if metric is None else (a * b * metric).sum()

    def turn(s: Descent) -> Descent:
        parts, product = system(s.direction)
        curvature = dot(s.direction, product)
        length = xp.where(curvature > 0, s.size / curvature, 0)
        totals = tuple(total + length * part for total, part in zip(s.totals, parts, strict=True))
        residual = s.residual - length * product
        way = guess(residual)
        size = xp.where(curvature > 0, dot(residual, way), -1)
        return Descent(totals, residual, way + size / s.size * s.direction, size, s.products + 1)

    way = guess(rhs)
    start = Descent(zeros, rhs, way, dot(rhs, way), 0)
    enough = xp.maximum(forcing**2 * start.size, floor)
    end = loop(xp, lambda s: (s.size > enough) & (s.products < most), turn, start)
    return end, end.size <= enough
