"""The outer loop: a step, a search along it, and the decision to stop."""

import functools

import numpy as np

from vrjax.newton.advance import LATE, MOST_PADDING, NARROWING, advance
from vrjax.newton.design import Request
from vrjax.newton.goal import Cause
from vrjax.newton.hessians import HIDDEN, PROBES
from vrjax.newton.objective import Objective
from vrjax.newton.progress import RUNNING, Progress, Trial, first_cause
from vrjax.newton.regularisers import Entrywise
from vrjax.newton.samples import Curvature, Point
from vrjax.problems.arrays import Array, branch, epsilon, is_double, loop, norm, pick, ratio

AIM = 0.05  # The share of the allowed error that it tries for, as the last steps gain so much.
PATIENCE = 5  # Steps that gain nothing, after which rounding is blamed.
GAIN = 0.7  # A step gains nothing if it leaves this share of the least error so far.
NOISY = 3  # Nor does one that is within so many times its own doubt.
BRISK = 0.05  # A step that leaves less of the residual has not stalled.
MARGIN = 10  # On an error that is only foretold from the residual.
STALLED = 0.05  # Beside a larger residual, a short step may only mean that its solver stalled.
# Moves of a tame loss's predictions, under which its Hessian holds, and hardly changes at all.
STEADY, CALM = 0.25, 0.01
LAST_BAND = 0.01  # The hinge's, as a share of the allowed error.
BAND_ERROR = 0.1  # What float32 adds to the hinge's error, as a share of that band.
# A runaway improves some prediction by this much. It worsens none by more than a share of that,
# or, to be certain, by more than so many roundings.
RUNAWAY, LEAK, LEAK_ROUNDINGS = 0.5, 1e-3, 30


class Newton(Objective):
    @property
    def hinge(self) -> bool:
        return not self.loss.differentiable

    def solve(self, x0: Array | None) -> Progress:
        xp = self.xp
        point, self.unit = self.start(x0)
        zero, far = xp.zeros_like(point.band), xp.full_like(point.band, np.inf)
        first = Progress(
            here=point,
            cause=xp.int32(RUNNING),
            passes=zero,
            residual=far,
            error=far,
            moves=xp.zeros((PROBES + 2, len(point.x)), zero.dtype),
            least=far,
            futile=xp.int32(0),
            close=xp.asarray(False),
            stride=far,
            escape=0 * point.x,
            padding=zero + (MOST_PADDING if self.loss.kinked else 0),
            settled=point.x,
            limit=0 * point.x,
            many=xp.asarray(False),
        )
        last = loop(xp, lambda s: s.cause == RUNNING, self._checked_turn, first)
        if self.loss.convex:
            return last
        convex = self.samples.seem_convex(last.here.z)
        return last._replace(cause=pick(convex, last.cause, xp.int32(Cause.NOT_CONVEX)))

    def _checked_turn(self, s: Progress) -> Progress:
        goal, size = self.goal, self.size(s.here)
        extent = norm(self.scales * s.here.x)
        floor = goal.rounding_weight * extent
        residual = s.here.band if self.hinge else ratio(size, self.unit + floor)
        # Short of `tol`, a point is judged only to see whether rounding has stalled the steps.
        s = s._replace(residual=residual, close=s.close & (residual > BRISK * s.residual))
        relative = ratio(size, self.unit + HIDDEN * epsilon(extent) * extent)
        # For a rough answer it is enough that the error has fallen about as the residual has.
        allowed = self.accuracy.allowed(s.here.x, s.here.z, s.here.slopes)
        error = ratio(MARGIN * s.stride * s.residual, allowed)
        done = goal.rough & (s.residual <= goal.tol) & (error <= 1)

        def ended() -> Progress:
            cause = first_cause((done, Cause.NONE), (True, Cause.BLOW_UP))
            return s._replace(cause=cause, error=error)

        return branch((size < np.inf) & ~done, lambda: self._turn(s, allowed, relative), ended)

    def _turn(self, s: Progress, allowed: Array, relative: Array) -> Progress:
        xp, goal, accuracy, samples, here = self.xp, self.goal, self.accuracy, self.samples, s.here
        reached = s.residual <= goal.tol
        final = here.band <= samples.band if self.loss.kinked else np.True_
        if self.hinge:
            rounding = HIDDEN * (accuracy.prediction_error(here.x) + epsilon(allowed))
            final = here.band <= xp.maximum(xp.minimum(goal.tol, LAST_BAND * allowed), rounding)
            reached = reached | final
        judged = final & (reached | s.close)
        padding = s.padding * ~judged
        curvature = samples.curvature(here.z, here.slopes, here.band, padding)
        noise = functools.partial(accuracy.noise, here.x, here.slopes, curvature, self.h, self.l2)
        asked = here.x, here.g, curvature, self.h, self.l2, self.pinned, noise
        step = self.design.step(Request(*asked, judged, goal.strict, s.escape.any()))
        if isinstance(self.h, Entrywise):  # A constant column keeps its coefficient of 0 exactly.
            idle = (accuracy.sizes == 0) & (here.x == 0)
            step = step._replace(target=xp.where(idle, 0, step.target))
        move, z = step.target - here.x, self.design.predict(step.target)
        dz, slopes = z - here.z, samples.slopes(z, here.band)
        reach, size = xp.maximum(dz.max(), -dz.min()), accuracy.error(move)
        steady = self._steady(here, curvature, here._replace(z=z, slopes=slopes), reach) & (
            padding == 0
        )
        limit = here.x
        if self.loss.kinked:
            limit = step.target + (step.target - s.settled) / (NARROWING - 1)
        trial = Trial(step, move, z, dz, slopes, reach, ratio(size, allowed), steady, limit)

        escape, certain = self._escape(s, trial)
        spent = s.passes + step.passes + 1 > goal.max_passes
        cause = first_cause((certain, Cause.NO_MINIMISER), (spent, Cause.BUDGET))
        known = (step.slack < np.inf) & (relative <= xp.maximum(goal.tol, STALLED))
        error = pick(known, trial.length * step.slack, np.inf)
        moves = xp.concatenate([move[None], step.doubt])
        now = s._replace(cause=cause, error=error, moves=moves, escape=escape, many=step.flat)
        now = branch(judged, lambda: self._judged(now, trial, allowed, reached), lambda: now)

        def onward() -> Progress:
            advanced = advance(self, now, trial, final)
            guides = (steady | self.ridged) & (not self.loss.kinked)
            stride = pick(guides, size / s.residual, np.inf)
            return advanced._replace(close=advanced.close | (trial.length <= 1), stride=stride)

        last = now._replace(limit=pick(steady, limit, here.x)) if self.hinge else now
        return branch(now.cause == RUNNING, onward, lambda: last)

    def _judged(self, s: Progress, trial: Trial, allowed: Array, reached: Array) -> Progress:
        """Whether the step, with what rounding may hide, shows that the point is good enough."""
        xp, goal, accuracy, here = self.xp, self.goal, self.accuracy, s.here
        doubt = (
            accuracy.error(trial.step.doubt) + accuracy.rounding(here.x).sum() / self.design.classes
        )
        doubt = ratio(doubt, allowed)
        error = s.error + xp.where(goal.strict, doubt, 0)
        if self.hinge:  # The minimiser is linear in the band, once that is narrow enough.
            slip = accuracy.error(trial.limit - s.limit) + BAND_ERROR * here.band * (
                not is_double(here.x)
            )
            error += xp.where(goal.strict, ratio(slip, allowed), 0)
        calm = trial.reach <= CALM if self.loss.tame else trial.steady
        # Where a kinked loss is flat the step is huge, and still finds the next kink.
        noisy = (trial.length <= NOISY * doubt) & (trial.steady | s.close | (not self.loss.kinked))
        stuck = noisy | (calm & (error >= GAIN * s.least)) | xp.isinf(trial.step.slack)
        futile = s.futile + stuck.astype("i4")
        good = trial.steady & (error <= xp.where(futile > 0, 1, AIM))
        enough = reached | ((futile > 0) & (goal.tol >= goal.default_tol))
        # The floor can be wide enough to admit the start, which one step would much improve.
        untried = (s.passes == 0) & (futile == 0) & (s.cause == RUNNING)
        share = goal.share * accuracy.effects(here.x).max()
        enough &= ~(untried & (accuracy.error(trial.move) > share))
        hopeless = futile > PATIENCE
        cause = first_cause(
            (s.cause == Cause.NO_MINIMISER, Cause.NO_MINIMISER),
            (good & enough, Cause.NONE),
            (hopeless & good, Cause.TOLERANCE),
            (hopeless & s.escape.any(), Cause.NO_MINIMISER),
            (hopeless, Cause.RESOLUTION),
            (s.cause == Cause.BUDGET, Cause.BUDGET),
        )
        least = pick(trial.steady, xp.minimum(s.least, error), s.least)
        return s._replace(cause=cause, error=error, least=least, futile=futile)

    def _steady(self, here: Point, curvature: Curvature, there: Point, reach: Array) -> Array:
        """Whether the Hessian holds along the step, which then does measure the error."""
        if self.loss.tame or self.loss.quadratic:
            return (reach <= STEADY) | self.loss.quadratic
        return self.samples.holds(here, curvature, there, self.accuracy.prediction_error(here.x))

    def _escape(self, s: Progress, trial: Trial) -> tuple[Array, Array]:
        """A direction along which F seems to fall for ever, and whether it does to rounding."""
        xp, (x, z, *_), move, dz = self.xp, s.here, trial.move, trial.dz
        if not self.loss.fades:
            return s.escape, np.False_

        def leak(way: Array, change: Array) -> Array:
            rise, gain = self.loss.escape(change, self.samples.y)
            held = xp.where(self.h.resists(way) | (self.l2 > 0), abs(way) * self.accuracy.sizes, 0)
            return xp.where(gain > RUNAWAY, xp.maximum(rise, held.max()) / gain, np.inf)

        def measured() -> tuple[Array, Array]:
            by_step, by_point = leak(move, dz), leak(x, z)
            escape = pick(by_point == 0, x, pick(by_step <= LEAK, move, s.escape))
            rounding = xp.minimum(LEAK_ROUNDINGS * epsilon(x) * (1 + abs(z).max()), LEAK)
            return escape, xp.minimum(by_step, by_point) <= rounding

        possible = (s.residual < LATE) & ~trial.steady & self.unheld
        return branch(possible, measured, lambda: (s.escape, np.False_))

    def answer(self, s: Progress) -> Array:
        if not self.hinge:
            return s.here.x
        limit = self.feasible(s.limit)
        if isinstance(self.h, Entrywise):
            limit = self.xp.where(s.here.x == 0, 0, limit)
        return pick(s.cause == Cause.NONE, limit, s.here.x)
