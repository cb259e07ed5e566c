"""The outer loop: a step, a search along it, and the decision to stop."""

import functools

import numpy as np

from vrjax.drivers.solving.status import Cause, Goal
from vrjax.newton.accuracy import Ruler
from vrjax.newton.design import Design, Request
from vrjax.newton.hessians import unit_scales
from vrjax.newton.line import longer, step_length
from vrjax.newton.progress import RUNNING, Point, Progress, Trial, first_cause
from vrjax.newton.regularisers import Regulariser, Separable
from vrjax.newton.samples import Curvature
from vrjax.problems.arrays import Array, branch, epsilon, loop, module_of, norm, pick, ratio

AIM = 0.05  # The share of the allowed error that it tries for, as the last steps gain so much.
PATIENCE = 5  # Steps that gain nothing, after which rounding is blamed.


class Newton:
    """Minimises the samples' mean loss + (l2/2)·‖x‖² + h, in the design's centred coordinates."""

    def __init__(self, design: Design, h: Regulariser, l2: Array, goal: Goal) -> None:
        self.design, self.samples, self.h, self.l2, self.goal = design, design.samples, h, l2, goal
        self.xp, self.ruler = module_of(l2), Ruler(design, goal)
        self.hinge = not self.samples.loss.differentiable
        bound = self.samples.loss.smoothness or 1.0
        self.scales = unit_scales(bound * design.squares + l2, l2)
        self.t = h.steps(self.scales**-2)
        held = (h.resists(1 + l2) | h.resists(-1 - l2)).reshape(-1, design.classes).any(1)
        table = l2.reshape(-1, design.classes)
        free = ~held & (table == table[:, :1]).all(1) & (design.classes > 1)
        self.pinned = self.xp.repeat(free, design.classes)
        self.ridged = (l2 > 0).any()
        self.unheld = (~(h.resists(1 + l2) & h.resists(-1 - l2)) & (l2 == 0)).any()

    def at(self, x: Array, z: Array, band: Array, slopes: Array | None = None) -> Point:
        slopes = self.samples.slopes(z, band) if slopes is None else slopes
        return Point(x, z, slopes, self.design.collect(slopes) + self.l2 * x, band)

    def value(self, x: Array, z: Array) -> Array:
        return self.samples.value(z) + self.l2 @ x**2 / 2 + self.h.value(x)

    def _feasible(self, x: Array) -> Array:
        return self.h.landing(x, 0 * x, 0 * self.t + 1e-30)

    def _size(self, point: Point) -> Array:
        return norm(self.h.residual(point.x, point.g, self.t) / self.t / self.scales)

    def _start(self, x0: Array | None) -> tuple[Point, Array]:
        """The first point, and the size of the residual at the default start."""
        xp, samples, design = self.xp, self.samples, self.design
        x, band = self._feasible(0 * self.l2), xp.asarray(samples.band or 1.0, self.l2.dtype)
        z, unit = design.predict(x), 0.0
        if design.centre is not None and samples.exponential:
            level = samples.intercept()
            unit = xp.minimum(norm(samples.slopes(z, band).sum(0)) / self.scales[-1], 1)
            x, z = xp.concatenate([x[: -design.classes], level.reshape(-1)]), z + level[None]
        point = self.at(x, z, band)
        rounding = norm(point.g / self.scales) + abs(point.slopes).sum()
        unit += self._size(point) + 4 * self.goal.eps / self.goal.default_tol * rounding
        if x0 is not None:
            table = x0.reshape(-1, design.classes)
            shift = xp.repeat(table.mean(1), design.classes)
            x0 = self._feasible(x0 - xp.where(self.pinned & (self.l2 > 0), shift, 0))
            z0, before = design.predict(x0), self.value(x, z)
            better = self.value(x0, z0) <= before + 1e-6 * abs(before)
            point = branch(better, lambda: self.at(x0, z0, band), lambda: point)
        if samples.kinked and not self.hinge:
            # With few samples in the band there is no curvature to go by.
            inside = samples.curvature(point.z, point.slopes, band, 0.0).weights > 0
            misfit = 4 * samples.mean(abs(samples.seen(point.z) - samples.y))
            wide = (samples.shares @ inside.astype(band.dtype) < 0.1) & (misfit > band)
            point = branch(wide, lambda: self.at(point.x, point.z, misfit), lambda: point)
        return point, unit

    def solve(self, x0: Array | None) -> Progress:
        xp = self.xp
        point, self.unit = self._start(x0)
        zero, far = xp.zeros_like(point.band), xp.full_like(point.band, np.inf)
        first = Progress(
            here=point,
            cause=xp.int32(RUNNING),
            passes=zero,
            residual=far,
            error=far,
            moves=xp.zeros((6, len(point.x)), zero.dtype),
            least=far,
            futile=xp.int32(0),
            close=xp.asarray(False),
            stride=far,
            escape=0 * point.x,
            padding=zero + (0.1 if self.samples.kinked else 0),
            settled=point.x,
            limit=0 * point.x,
        )
        return loop(xp, lambda s: s.cause == RUNNING, self._checked_turn, first)

    def _checked_turn(self, s: Progress) -> Progress:
        goal, size = self.goal, self._size(s.here)
        extent = norm(self.scales * s.here.x)
        floor = 4 * goal.eps / goal.default_tol * extent
        s = s._replace(residual=s.here.band if self.hinge else ratio(size, self.unit + floor))
        relative = ratio(size, self.unit + 1e3 * epsilon(extent) * extent)
        # For a rough answer it is enough that the error has fallen about as the residual has.
        allowed = self.ruler.allowed(s.here.x, s.here.slopes)
        error = ratio(10 * s.stride * s.residual, allowed)
        done = goal.rough & (s.residual <= goal.tol) & (error <= 1)

        def ended() -> Progress:
            cause = first_cause((done, Cause.NONE), (True, Cause.BLOW_UP))
            return s._replace(cause=cause, error=error)

        return branch((size < np.inf) & ~done, lambda: self._turn(s, allowed, relative), ended)

    def _turn(self, s: Progress, allowed: Array, relative: Array) -> Progress:
        xp, goal, ruler, samples, here = self.xp, self.goal, self.ruler, self.samples, s.here
        reached = s.residual <= goal.tol
        final = here.band <= samples.band if samples.kinked else np.True_
        if self.hinge:
            rounding = 1e3 * (ruler.prediction_error(here.x) + epsilon(allowed))
            final = here.band <= xp.maximum(xp.minimum(goal.tol, 0.01 * allowed), rounding)
            reached = reached | final
        judged = final & (reached | s.close)
        padding = s.padding * ~judged
        curvature = samples.curvature(here.z, here.slopes, here.band, padding)
        noise = functools.partial(ruler.noise, here.x, here.slopes, curvature, self.h, self.l2)
        asked = here.x, here.g, curvature, self.h, self.l2, self.pinned, noise
        step = self.design.step(Request(*asked, judged, goal.strict, s.escape.any()))
        if isinstance(self.h, Separable):  # A constant column keeps its coefficient of 0 exactly.
            idle = (ruler.sizes == 0) & (here.x == 0)
            step = step._replace(target=xp.where(idle, 0, step.target))
        move, z = step.target - here.x, self.design.predict(step.target)
        dz, slopes = z - here.z, samples.slopes(z, here.band)
        reach, size = xp.maximum(dz.max(), -dz.min()), ruler.error(move)
        steady = self._steady(here, curvature, dz, reach, slopes) & (padding == 0)
        limit = step.target + (step.target - s.settled) / 9 if samples.kinked else here.x
        trial = Trial(step, move, z, dz, slopes, reach, ratio(size, allowed), steady, limit)

        escape, certain = self._escape(s, trial)
        spent = s.passes + step.passes + 1 > goal.max_passes
        cause = first_cause((certain, Cause.NO_MINIMISER), (spent, Cause.BUDGET))
        # A short step proves nothing beside a large gradient: the subproblem may have stalled.
        known = (step.slack < np.inf) & (relative <= xp.maximum(goal.tol, 0.05))
        error = pick(known, trial.length * step.slack, np.inf)
        moves = xp.concatenate([move[None], step.doubt])
        now = s._replace(cause=cause, error=error, moves=moves, escape=escape)
        now = branch(judged, lambda: self._judged(now, trial, allowed, reached), lambda: now)

        def onward() -> Progress:
            advanced = self._advance(now, trial, final)
            guides = (steady | self.ridged) & (not samples.kinked)
            stride = pick(guides, size / s.residual, np.inf)
            return advanced._replace(close=advanced.close | (trial.length <= 1), stride=stride)

        last = now._replace(limit=pick(steady, limit, here.x)) if self.hinge else now
        return branch(now.cause == RUNNING, onward, lambda: last)

    def _judged(self, s: Progress, trial: Trial, allowed: Array, reached: Array) -> Progress:
        """Whether the step, with what rounding may hide, shows that the point is good enough."""
        xp, goal, ruler, samples, here = self.xp, self.goal, self.ruler, self.samples, s.here
        doubt = ruler.error(trial.step.doubt) + ruler.rounding(here.x).sum() / self.design.classes
        doubt = ratio(doubt, allowed)
        error = s.error + xp.where(goal.strict, doubt, 0)
        if self.hinge:  # The minimiser is linear in the band, once that is narrow enough.
            slip = ruler.error(trial.limit - s.limit) + here.band * 0.1 * (epsilon(here.x) > 1e-10)
            error += xp.where(goal.strict, ratio(slip, allowed), 0)
        calm = trial.reach <= 0.01 if samples.exponential else trial.steady
        # Where a kinked loss is flat the step is huge, and still finds the next kink.
        noisy = (trial.length <= 3 * doubt) & (trial.steady | s.close | (not samples.kinked))
        stuck = noisy | (calm & (error >= 0.7 * s.least)) | xp.isinf(trial.step.slack)
        futile = s.futile + stuck.astype("i4")
        good = trial.steady & (error <= xp.where(futile > 0, 1, AIM))
        enough = reached | ((futile > 0) & (goal.tol >= goal.default_tol))
        # The floor can be wide enough to admit the start, which one step would much improve.
        untried = (s.passes == 0) & (futile == 0) & (s.cause == RUNNING)
        share = goal.share * ruler.effects(here.x).max()
        enough &= ~(untried & (ruler.error(trial.move) > share))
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

    def _steady(
        self, here: Point, curvature: Curvature, dz: Array, reach: Array, slopes: Array
    ) -> Array:
        """Whether the Hessian holds along the step, which then does measure the error."""
        if self.samples.exponential:
            return reach <= 0.25
        if not self.samples.kinked:
            return np.True_
        misfit = abs(slopes - here.slopes - curvature.times(dz))
        rounding = self.ruler.prediction_error(here.x) + epsilon(dz) * abs(self.samples.y)
        steepness = self.samples.shares * self.samples.span / here.band
        return (misfit <= steepness * 32 * rounding).all()

    def _escape(self, s: Progress, trial: Trial) -> tuple[Array, Array]:
        """A direction along which F seems to fall for ever, and whether it does to rounding."""
        xp, (x, z, *_), move, dz = self.xp, s.here, trial.move, trial.dz
        if not self.samples.exponential:
            return s.escape, np.False_

        def leak(way: Array, change: Array) -> Array:
            rise, gain = self.samples.escape(change)
            held = xp.where(self.h.resists(way) | (self.l2 > 0), abs(way) * self.ruler.sizes, 0)
            return xp.where(gain > 0.5, xp.maximum(rise, held.max()) / gain, np.inf)

        def measured() -> tuple[Array, Array]:
            by_step, by_point = leak(move, dz), leak(x, z)
            escape = pick(by_point == 0, x, pick(by_step <= 1e-3, move, s.escape))
            rounding = xp.minimum(30 * epsilon(x) * (1 + abs(z).max()), 1e-3)
            return escape, xp.minimum(by_step, by_point) <= rounding

        possible = (s.residual < 0.01) & ~trial.steady & self.unheld
        return branch(possible, measured, lambda: (s.escape, np.False_))

    def _length(self, s: Progress, trial: Trial) -> Array:
        """How far to go along the step."""
        xp, samples, here, first = self.xp, self.samples, s.here, -trial.step.decrement
        ridge, before = self.l2 @ trial.move**2, here.slopes

        def slope(t: Array, there: Array = None) -> Array:
            # The penalty counts by its chord, which lies above it.
            there = samples.slopes(here.z + t * trial.dz, here.band) if there is None else there
            gain = ((there - before) * trial.dz).sum() + t * ridge
            return xp.where(xp.isnan(gain), np.inf, gain) + first

        gentle = trial.reach <= 2 if samples.exponential else trial.steady
        rounding = trial.reach <= 8 * self.ruler.prediction_error(here.x)
        overshoot = xp.where(rounding, np.inf, xp.where(gentle, 0.5, 1e-6)).astype(first.dtype)
        at_one = slope(1, trial.slopes)
        length = step_length(slope, first, overshoot, at_one)
        if not samples.exponential:
            return length

        def stretched() -> Array:
            most = xp.minimum(0.99 * self.h.straight(here.x, trial.move), 2.5)
            return branch(most > 1, lambda: longer(slope, first, at_one, most), lambda: length)

        # Where the curvature falls, Newton's step is too short. Late on, it may be running away.
        short = (length == 1) & (at_one < 0.12 * first) & (at_one > first)
        return branch(short & (trial.reach > 0.5) & (s.residual >= 0.01), stretched, lambda: length)

    def _advance(self, s: Progress, trial: Trial, final: Array) -> Progress:
        """Moves along the step, and narrows the band once the minimiser for it is found."""
        xp, samples, here = self.xp, self.samples, s.here
        step, move, z, dz, slopes, reach, _, steady, limit = trial
        length = 0 * here.band + 1
        if samples.loss.name != "squared":
            length = self._length(s, trial)
        whole, end = length == 1, (step.target, z)
        x, z = branch(whole, lambda: end, lambda: (here.x + length * move, here.z + length * dz))
        s = s._replace(passes=s.passes + step.passes + 1, close=length == 0)
        eased = pick(s.padding > 1e-6, s.padding / 100, 0 * s.padding)
        if samples.straightens and not samples.kinked:
            # A step that is of no use, with a large residual, comes of margins that saturate.
            lost = (length < 1e-6) & (s.residual > 1e-3) & (s.padding < 1)
            padding = pick(lost, 1 + 0 * eased, pick(length > 0.9, eased, s.padding))
            s = s._replace(padding=padding, close=s.close & ~lost)
        if not samples.kinked:
            slopes = branch(whole, lambda: slopes, lambda: samples.slopes(z, here.band))
            return s._replace(here=self.at(x, z, here.band, slopes))
        padding = xp.where(length > 0.9, eased, xp.clip(10 * s.padding, 1e-7, 0.1))
        s = s._replace(padding=padding)

        def narrower() -> Progress:
            band = xp.maximum(here.band / 10, samples.band)
            ahead = self._feasible(x + (x - s.settled) / 10)
            ahead = pick(s.limit.any() & (band < here.band / 9), ahead, x)
            point = self.at(ahead, self.design.predict(ahead), band)
            return s._replace(here=point, settled=x, limit=limit, padding=0 * padding)

        done = ~final & ((steady & (length == 1)) | (reach <= 0.01 * here.band))
        return branch(done, narrower, lambda: s._replace(here=self.at(x, z, here.band)))

    def answer(self, s: Progress) -> Array:
        if not self.hinge:
            return s.here.x
        limit = self._feasible(s.limit)
        if isinstance(self.h, Separable):
            limit = self.xp.where(s.here.x == 0, 0, limit)
        return pick(s.cause == Cause.NONE, limit, s.here.x)
