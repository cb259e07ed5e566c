"""Which columns a step with an l1 penalty works on."""

import numpy as np

from vrjax.newton.design import Design, Request
from vrjax.newton.hessians import unit_scales
from vrjax.newton.regularisers import Separable

NEWCOMERS, SPARE = 64, 16  # The columns that may always join, and those that nearly want to.


def working_set(
    design: Design, request: Request, last: np.ndarray | None
) -> tuple[np.ndarray, bool]:
    """The columns in use and those nearest to it, and whether no other wants to move."""
    x, g, _, h, *_ = request
    count = len(x) // design.classes
    # Least squares needs one Hessian in all, so leaving columns out of it pays later.
    few = len(x) <= (300 if design.samples.loss.name == "squared" else 60)
    if few or not isinstance(h, Separable) or h.l1 is None:
        return np.ones(count, bool), True

    def by_feature(values: np.ndarray) -> np.ndarray:
        return values.reshape(count, -1).max(1)

    scales = unit_scales(design.squares, design.squares)
    wish = by_feature(np.abs(h.residual(x, g, scales**-2)) * scales)
    used = by_feature((x != 0) | (h.l1 == 0))
    if last is not None and last[used].all():
        outside = wish[~last].max(initial=0)
        if outside <= 0.1 * wish.max() * ~request.judged:
            return last, outside == 0
    nearness = np.where(wish > 0, wish, np.minimum(by_feature((np.abs(g) - h.l1) / scales), 0))
    present, waiting = used.sum(), (wish[~used] > 0).sum()
    size = present + min(waiting, max(present, NEWCOMERS)) + SPARE
    if last is not None and present > 0.7 * last.sum() > 100:  # Most of those that came, stayed.
        size = min(2 * size, present + waiting + SPARE)
    if size > 0.8 * count:
        return np.ones(count, bool), True
    features = np.zeros(count, bool)
    features[np.argpartition(-np.where(used, np.inf, nearness), size)[:size]] = True
    return features, not wish[~features].any()
