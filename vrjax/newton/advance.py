"""The move along a Newton step: how far, and what the next step's Hessian is padded with."""

import numpy as np

from vrjax.newton.line import NO_OVERSHOOT, longer, step_length
from vrjax.newton.objective import Objective
from vrjax.newton.progress import Progress, Trial
from vrjax.newton.samples import MOVE_ROUNDINGS
from vrjax.problems.arrays import Array, branch, pick

# A move of a tame loss's predictions by so little may end with this share of its slope reversed.
GENTLE, OVERSHOOT = 2, 0.5
# A step that ends with this share of its slope left, and moves a prediction so far, is too short.
STILL_FALLING, FAR = 0.12, 0.5
LONGEST, SHORT_OF_A_KINK = 2.5, 0.99  # What it may then be stretched to.
LATE = 0.01  # The residual under which a long step may be a runaway's.
NEARLY_WHOLE, USELESS = 0.9, 1e-6  # Lengths of a step.
LOST = 1e-3  # A useless step at a larger residual comes of margins that saturate.
# Padding falls fast after a good step, and rises after a short one, within this range.
EASING, STIFFENING, LEAST_PADDING, MOST_PADDING = 100, 10, 1e-7, 0.1
NARROWING = 10  # Of a kinked loss's band, from one stage to the next.
SETTLED = 0.01  # A move of this share of the band ends a stage.


def _length(F: Objective, s: Progress, trial: Trial) -> Array:
    xp, here, first = F.xp, s.here, -trial.step.decrement
    ridge = F.l2 @ trial.move**2

    def slope(t: Array, there: Array = None) -> Array:
        # The penalty counts by its chord, which lies above it.
        there = F.samples.slopes(here.z + t * trial.dz, here.band) if there is None else there
        gain = ((there - here.slopes) * trial.dz).sum() + t * ridge
        return xp.where(xp.isnan(gain), np.inf, gain) + first

    gentle = trial.reach <= GENTLE if F.loss.tame else trial.steady
    rounding = trial.reach <= MOVE_ROUNDINGS * F.accuracy.prediction_error(here.x)
    overshoot = xp.where(rounding, np.inf, xp.where(gentle, OVERSHOOT, NO_OVERSHOOT))
    at_one = slope(1, trial.slopes)
    length = step_length(slope, first, overshoot.astype(first.dtype), at_one)
    if not F.loss.fades:
        return length

    def stretched() -> Array:
        most = xp.minimum(SHORT_OF_A_KINK * F.h.straight(here.x, trial.move), LONGEST)
        return branch(most > 1, lambda: longer(slope, first, at_one, most), lambda: length)

    # Where the curvature falls, Newton's step is too short.
    short = (length == 1) & (at_one < STILL_FALLING * first) & (at_one > first)
    return branch(short & (trial.reach > FAR) & (s.residual >= LATE), stretched, lambda: length)


def advance(F: Objective, s: Progress, trial: Trial, final: Array) -> Progress:
    """Moves along the step, and narrows the band once the minimiser for it is found."""
    xp, here = F.xp, s.here
    step, move, z, dz, slopes, reach, _, steady, limit = trial
    length = 0 * here.band + 1 if F.loss.quadratic else _length(F, s, trial)
    whole, end = length == 1, (step.target, z)
    x, z = branch(whole, lambda: end, lambda: (here.x + length * move, here.z + length * dz))
    s = s._replace(passes=s.passes + step.passes + 1, close=length == 0)
    eased = pick(s.padding > STIFFENING * LEAST_PADDING, s.padding / EASING, 0 * s.padding)
    if not F.loss.kinked:
        if F.loss.straightens:
            lost = (length < USELESS) & (s.residual > LOST) & (s.padding < 1)
            padding = pick(lost, 1 + 0 * eased, pick(length > NEARLY_WHOLE, eased, s.padding))
            s = s._replace(padding=padding, close=s.close & ~lost)
        slopes = branch(whole, lambda: slopes, lambda: F.samples.slopes(z, here.band))
        return s._replace(here=F.at(x, z, here.band, slopes))
    stiffer = xp.clip(STIFFENING * s.padding, LEAST_PADDING, MOST_PADDING)
    s = s._replace(padding=xp.where(length > NEARLY_WHOLE, eased, stiffer))

    def narrower() -> Progress:
        band = xp.maximum(here.band / NARROWING, F.samples.band)
        ahead = F.feasible(x + (x - s.settled) / NARROWING)
        ahead = pick(s.limit.any() & (band < here.band / (NARROWING - 1)), ahead, x)
        point = F.at(ahead, F.design.predict(ahead), band)
        return s._replace(here=point, settled=x, limit=limit, padding=0 * s.padding)

    done = ~final & ((steady & whole) | (reach <= SETTLED * here.band))
    return branch(done, narrower, lambda: s._replace(here=F.at(x, z, here.band)))
