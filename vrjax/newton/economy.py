"""Newton steps on the host, each from the cheapest Hessian that will do.

It may cover only a working set of columns or a sample of the rows, be summed in float32, or be
left over from an earlier step. The gradient is always exact, so none of that changes the answer.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from vrjax._tree import along
from vrjax.newton import costs, design
from vrjax.newton.design import Design, Request, refined_root, with_penalty
from vrjax.newton.hessians import (
    HIDDEN,
    PROBES,
    Face,
    Gram,
    Hessian,
    Noise,
    Operator,
    Root,
    unit_scales,
)
from vrjax.newton.host import ALL, WHOLE_UP_TO, Selection, host_data
from vrjax.newton.regularisers import Entrywise, is_separable
from vrjax.newton.samples import Curvature
from vrjax.newton.subproblem import INVERT_UP_TO, Step, minimise
from vrjax.newton.working_set import working_set
from vrjax.problems.arrays import Array, norm
from vrjax.problems.linear import LinearModel

FACTOR_UP_TO = 2048  # Parameters. Above this, the host forms no d × d matrix.
SINGLE, DOUBLE, ROOT = range(3)  # How a Hessian is summed and held.
NO_NOISE = Noise(0.0, 0.0, 0.0, False)  # For a step that does not read it.
DAMPING = {SINGLE: 2e-6, DOUBLE: 1e-12}  # A little above the rounding of each.


class _Kept(NamedTuple):
    H: Hessian
    losses: np.ndarray | None  # Its part that does not depend on the penalty.
    l2: np.ndarray
    features: np.ndarray  # Which columns it covers.
    curvature: np.ndarray
    level: int
    thinning: float  # No row counts for more than this many times its weight.


def most_factored(problem: LinearModel) -> int:
    return FACTOR_UP_TO if is_separable(problem) else min(FACTOR_UP_TO, design.FACTOR_UP_TO)


def _unfactored(H: Gram, request: Request, whole: bool) -> Step | None:
    """A step from a few dozen products with H, which cost less than factoring it on each face."""
    x, g, _, h, *_ = request
    damped = Operator(lambda v: H.times(v) + H.damping * H.scales**2 * v, H.scales, costs.FORMED)
    step = minimise(damped, h, x, g, NO_NOISE, False, costs.FORMED_TURNS)
    gain = -(g @ (step.target - x)) - h.change(x, step.target)
    sound = gain >= costs.SOUND * step.decrement and (step.slack < np.inf or not whole)
    return step._replace(slack=1.0) if sound else None


class Host(Design):
    """For data in the host's memory."""

    def __init__(self, problem: LinearModel) -> None:
        self.matrix, self.samples, self.centre = host_data(problem)
        self.classes, self.shape = problem.outputs, problem.layout.shapes[0]
        self.means = np.repeat(self.matrix.means, self.classes)
        self.squares = np.repeat(self.matrix.squares, self.classes)
        self.lost = np.repeat(abs(self.matrix.pending), self.classes) * (not self.matrix.blockwise)
        self.idle = None if self.samples.shares.all() else self.samples.shares == 0
        self.kept: _Kept | None = None
        self.level, self.rows_each = SINGLE, costs.ROWS_A_COLUMN
        self.decrement, self.rate = np.inf, 0.0
        self.largest = most_factored(problem)
        if not is_separable(problem):  # Only a root can be solved with along a curved face.
            self.level = ROOT
        self.spent = 0.0  # The time in conjugate gradients since the last Hessian.
        X, (n, p) = self.matrix.X, self.matrix.shape
        entries = (
            X.nnz * costs.SPARSE_PRODUCT_COST if self.matrix.sparse else n * p * costs.PRODUCT_COST
        )
        losses = costs.SAMPLE_COST * n * self.classes
        self.product_cost = entries * self.classes**0.5 + losses + costs.CALL_COST

    def predict(self, x: Array) -> Array:
        if not x.any():
            return np.zeros(self.samples.y.shape)
        z = self.matrix.predict(x.reshape(self.shape))
        return z if self.idle is None else np.where(along(self.idle, z), 0, z)

    def collect(self, slopes: Array) -> Array:
        return self.matrix.collect(slopes).ravel()

    def diagonal(self, curvature: Curvature, exact: Array = True) -> Array:
        if curvature.weights is self.samples.shares and self.classes == 1:
            return self.squares
        if not (exact or self.matrix.sparse):
            return np.multiply.outer(self.matrix.squares, curvature.diagonal.sum(0)).ravel()
        return self.matrix.column_squares(curvature.diagonal).ravel()

    def step(self, request: Request) -> Step:
        last = self.kept.features if self.kept else None
        features, whole = working_set(self, request, last, self.largest)
        size = features.sum() * self.classes
        exact = request.judged and request.strict
        if size > self.largest:
            return self.operator_step(
                request, design.MEASURING if exact else costs.UNPRECONDITIONED
            )
        if request.h.absent and not exact and (step := self._by_products(features, request)):
            return step
        own = request
        if not features.all():
            indices = np.flatnonzero(np.repeat(features, self.classes))
            x, g, l2, pinned = (v[indices] for v in (own.x, own.g, own.l2, own.pinned))
            assert isinstance(own.h, Entrywise)
            own = own._replace(x=x, g=g, h=own.h.take(indices), l2=l2, pinned=pinned)
            own = own._replace(noise=lambda: request.noise().take(indices))
        step = self._step_on(features, own, whole)
        self.rate, self.decrement = np.sqrt(abs(step.decrement) / self.decrement), step.decrement
        if not features.all():
            target, doubt = request.x.copy(), np.zeros((len(step.doubt), len(request.x)))
            target[indices], doubt[:, indices] = step.target, step.doubt
            step = step._replace(target=target, doubt=doubt)
        slack = costs.STRICT_PARTIAL_SLACK if request.strict else costs.PARTIAL_SLACK
        return step if whole else step._replace(slack=np.float64(slack))

    def _by_products(self, features: np.ndarray, request: Request) -> Step | None:
        """A step by conjugate gradients, if products with X are far cheaper than a Hessian.

        A new Hessian preconditions them each time that they have cost as much as one.
        """
        (n, p), size, product = self.matrix.shape, len(request.x), self.product_cost

        def cost(rows: float) -> float:
            return min(rows, n) * costs.row_cost(size) + costs.GRAM_COST * size**3

        least = costs.SPARSE_FROM if self.matrix.sparse and request.strict else costs.HESSIAN_FROM
        if self.level > SINGLE or not self.samples.loss.fades or cost(n) < least * product:
            return None
        if self.spent + costs.TYPICAL * product > cost(2 * costs.ROWS_A_COLUMN * p):
            self.rows_each = 2 * costs.ROWS_A_COLUMN
            self.kept, self.spent = (
                self._hessian(features, request, False),
                -costs.TYPICAL * product,
            )
        try:
            near: Any = self.kept and self.kept.H
            step = self.operator_step(request, costs.PRECONDITIONED, near)
        except np.linalg.LinAlgError:
            step = None
        if step is None or np.isinf(step.slack) or (near and step.passes > costs.FAILED):
            self.level, self.kept = DOUBLE, None
            return None
        self.spent += max(step.passes - costs.BEST * bool(near), 0) * product
        return step

    def _step_on(self, features: np.ndarray, request: Request, whole: bool) -> Step:
        """The step within the working set. A Hessian that fails gives way to a better one."""
        x, g, _, h, _, _, noise, judged, strict, _ = request
        passes, fresh = 0, False
        while True:
            slack = np.inf if fresh else self._slack(features, request)
            if np.isinf(slack):
                self.kept, passes = self._hessian(features, request, fresh), passes + 1
                slack = self.kept.thinning
            assert self.kept is not None
            H = self.kept.H
            try:
                if self._singular(H, request, passes > 0):
                    raise np.linalg.LinAlgError
                step = None
                if len(x) > INVERT_UP_TO and isinstance(H, Gram) and not (judged and strict):
                    step = _unfactored(H, request, whole)
                if step is None:
                    felt = noise() if isinstance(H, Root) or (judged and strict) else NO_NOISE
                    turns = design.SPARE_TURNS + 2 * len(x) if whole else costs.PARTIAL_TURNS
                    step = minimise(H, h, x, g, felt, judged & strict, turns)
                damped = DAMPING[SINGLE] * norm(H.scales * (step.target - x)) ** 2
                if self.kept.level == SINGLE and not damped <= costs.MOST_DAMPED * step.decrement:
                    raise np.linalg.LinAlgError
                if isinstance(H, Gram) and judged and not np.isfinite(step.doubt).all():
                    raise np.linalg.LinAlgError
                return step._replace(passes=passes, slack=step.slack * slack)
            except np.linalg.LinAlgError:
                if self.kept.level == ROOT:
                    return Step(
                        x, np.full((PROBES + 1, len(x)), np.inf), np.float64(0), passes, np.inf
                    )
                self.level, fresh = self.kept.level + (self.kept.thinning == 1), True

    def _singular(self, H: Hessian, request: Request, new: bool) -> bool:
        """With no penalty to choose among them, flat directions must be known from the start."""
        if not (new and request.h.absent and isinstance(H, Gram)) or self.samples.loss.kinked:
            return False
        if (
            request.l2 <= HIDDEN * H.damping * H.scales**2
        ).sum() <= self.classes * request.l2.any():
            return False  # l2 holds all but the intercept.
        return not np.isfinite(H.responses(Face(np.ones(len(request.x), bool)))).all()

    def _slack(self, features: np.ndarray, request: Request) -> float:
        """How far the kept Hessian may overstate the curvature. Infinite if it will not do."""
        kept, now = self.kept, request.curvature.diagonal
        if kept is None or not np.array_equal(kept.features, features):
            return np.inf
        if self.samples.loss.quadratic:
            if not np.array_equal(kept.l2, request.l2):
                if kept.losses is None:
                    return np.inf
                self.kept = kept._replace(
                    H=self._held(kept.losses, features, request, kept.level), l2=request.l2
                )
            return 1.0
        cost = len(now) * len(request.x) ** 2
        drift = np.abs(now - kept.curvature).sum() / now.sum()
        stale = (
            drift > (costs.STALE_IF_CHEAP if cost <= costs.CHEAP else costs.STALE)
            or self.samples.loss.kinked
        )
        # Once the curvature has settled, a sample may cost as much as the rest of a step.
        rows = costs.WORTH_REDOING * self.product_cost / costs.row_cost(len(request.x))
        affordable = rows / max(features.sum(), costs.LEAST_COLUMNS)
        wanted = max(affordable, 2 * costs.ROWS_A_COLUMN) if drift < costs.SETTLED else 0
        thin = kept.thinning > 1 and wanted > costs.WORTH_REDOING * self.rows_each
        if stale or thin or self.rate > costs.SLOW or not np.array_equal(kept.l2, request.l2):
            self.rows_each = max(self.rows_each * (1 if stale or thin else costs.GROWTH), wanted)
            return np.inf
        if not (request.judged and request.strict):
            return 1.0
        slack = kept.thinning * np.max(kept.curvature / now, where=kept.curvature > 0, initial=1)
        return slack if slack < costs.MOST_SLACK else np.inf

    def _hessian(self, features: np.ndarray, request: Request, whole: bool) -> _Kept:
        columns: Selection = ALL if features.all() else np.flatnonzero(features)
        curvature, now = request.curvature, request.curvature.diagonal
        H: Hessian
        if self.level == ROOT:
            last = self.kept
            same = last and last.level == DOUBLE and np.array_equal(last.features, features)
            known = last.losses if last and same and np.array_equal(last.curvature, now) else None

            def gram(basis: np.ndarray | None) -> np.ndarray:
                if basis is None and known is not None:
                    return known
                return self.matrix.gram(curvature, ALL, columns, float, basis)

            fallback = np.repeat(self.matrix.squares[columns], self.classes)
            few = functools.partial(self.matrix.along_few, curvature.weights, columns)
            H = refined_root(
                gram, request, fallback, self.classes, None if self.classes > 1 else few
            )
            return _Kept(H, None, request.l2, features, now, ROOT, 1.0)
        rows: Selection = ALL
        n, count = len(now), self.rows_each * max(features.sum(), costs.LEAST_COLUMNS)
        size, level, thinning = len(request.x), self.level, 1.0
        # One exact step then does it, and a second would cost more than float32 saves.
        squared = not (self.samples.loss.fades or self.matrix.sparse) and size <= WHOLE_UP_TO
        exact = self.samples.loss.quadratic and self.matrix.counts
        if n * size**2 <= costs.CHEAP or self.samples.loss.kinked or squared or exact:
            level = DOUBLE
        if level == SINGLE and self.samples.loss.fades and not whole and 2 * count < n:
            # Every so many rows, and more of those with much curvature.
            sizes = now.reshape(n, -1).sum(1)
            chances = np.minimum(
                count * ((1 - costs.EVENLY) * sizes / sizes.sum() + costs.EVENLY / n), 1
            )
            rows = np.flatnonzero(np.diff(np.cumsum(chances).astype(int), prepend=0) > 0)
            curvature = curvature._replace(weights=curvature.weights / chances)
            thinning = 1 / chances[rows].min()
        dtype = np.float32 if level == SINGLE else float
        losses = self.matrix.gram(curvature, rows, columns, dtype)
        if thinning > 1 and self.matrix.sparse:  # A sample can miss a rare column altogether.
            true = self.diagonal(request.curvature)[np.repeat(features, self.classes)]
            np.fill_diagonal(losses, np.maximum(true, np.diagonal(losses)))
        H = self._held(losses, features, request, level)
        return _Kept(H, losses, request.l2, features, now, level, thinning)

    def _held(self, losses: np.ndarray, features: np.ndarray, request: Request, level: int) -> Gram:
        single = level == SINGLE and len(losses) > INVERT_UP_TO
        losses = losses.astype(np.float32 if single else float, copy=False)
        l2 = request.l2.astype(losses.dtype)
        matrix, _ = with_penalty(losses, l2, request.pinned, self.classes)
        fallback = np.repeat(self.matrix.squares[features], self.classes)
        return Gram(
            matrix, unit_scales(np.diagonal(matrix).astype(float), fallback), DAMPING[level]
        )
