"""Which coordinates a step with l1 or bounds works on: those in use, and the keenest others.

`ProximalNewton` pays for a column at each sweep, and takes as many newcomers as it has members.
The host pays for a new Hessian whenever the set changes, so it takes spares and keeps the set.
"""

import numpy as np

from vrjax.newton.design import Design, Request
from vrjax.newton.hessians import unit_scales
from vrjax.newton.regularisers import Entrywise
from vrjax.problems.arrays import Array, loop, module_of

NEWCOMERS, SPARE = 64, 16  # The columns that may always join, and those that nearly want to.
HALVINGS = 12  # Of the search for a threshold, which in JAX is far quicker than a sort.
# Parameters that are not worth choosing among. Least squares needs one Hessian in all, so leaving
# columns out of it pays later.
FEW, FEW_IF_QUADRATIC = 60, 300
PATIENT = 0.1  # Outsiders that want to move less than this share of the keenest, wait.
STAYED, LARGE = 0.7, 100  # If this share of a large set stayed in use, the set doubles.
NEARLY_ALL = 0.8


def keenest(used: Array, wish: Array, room: Array) -> Array:
    """Marks those that are `used`, and the `room` others with the greatest positive `wish`.

    In JAX it may mark a few more.
    """
    xp = module_of(wish)
    wish = xp.where(used, 0, wish)
    if xp is np:
        marks = used.copy()
        marks[np.argpartition(-wish, room)[:room]] = True
        return marks & (used | (wish > 0))

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, middle = carry[0], carry[0].mean()
        crowded = (wish > middle).sum() > room
        return xp.where(crowded == xp.array([True, False]), middle, ends), carry[1] + 1

    ends = xp.array([0, 1], wish.dtype) * wish.max()
    return used | (wish > loop(xp, lambda carry: carry[1] < HALVINGS, halve, (ends, 0))[0][0])


def working_set(
    design: Design, request: Request, last: np.ndarray | None, largest: int
) -> tuple[np.ndarray, bool]:
    """The host's columns, and whether no other wants to move.

    Bounds alone seldom hold many, so they choose only among more than the `largest` Hessian's.
    """
    x, g, _, h, *_ = request
    count = len(x) // design.classes
    few = len(x) <= (FEW_IF_QUADRATIC if design.samples.loss.quadratic else FEW)
    if few or not isinstance(h, Entrywise) or h.absent or (h.l1 is None and len(x) <= largest):
        return np.ones(count, bool), True
    l1 = 0 * x if h.l1 is None else h.l1

    def by_feature(values: np.ndarray) -> np.ndarray:
        return values.reshape(count, -1).max(1)

    scales = unit_scales(design.squares, design.squares)
    wish = by_feature(np.abs(h.residual(x, g, scales**-2)) * scales)
    used = by_feature(h.smooth_at(x))
    if last is not None and last[used].all():
        outside = wish[~last].max(initial=0)
        if outside <= PATIENT * wish.max() * ~request.judged:
            return last, outside == 0
    present, waiting = used.sum(), (wish[~used] > 0).sum()
    size = present + min(waiting, max(present, NEWCOMERS)) + SPARE
    if last is not None and present > STAYED * last.sum() > LARGE:
        size = min(2 * size, present + waiting + SPARE)
    if size > NEARLY_ALL * count:
        return np.ones(count, bool), True
    features = keenest(used, wish, size - present)
    if (spare := size - features.sum()) > 0:
        shortfall = np.maximum(-by_feature((np.abs(g) - l1) / scales), 0)
        features = keenest(features, 1 / shortfall, spare)
    return features, not wish[~features].any()
