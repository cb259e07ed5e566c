"""What Newton's method carries from step to step."""

from typing import NamedTuple

import numpy as np

from vrjax.newton.samples import Point
from vrjax.newton.subproblem import Step
from vrjax.problems.arrays import Array, pick

RUNNING = -1


class Progress(NamedTuple):
    here: Point
    cause: Array
    passes: Array
    residual: Array
    error: Array  # Over what is allowed.
    moves: Array  # The last step and its doubts, along a leading axis.
    least: Array  # The smallest error so far.
    futile: Array
    close: Array  # Whether the last step was within the allowed error.
    stride: Array  # That step's length over the residual before it, if it may serve as a guide.
    escape: Array  # A direction along which F falls for ever, to a rough tolerance, or 0.
    padding: Array  # The share of a secant's curvature that stands in for none, outside the band.
    settled: Array  # The minimiser at the last band, and where those are heading.
    limit: Array
    many: Array  # Whether F is flat along some direction, as far as the last judged step saw.


class Trial(NamedTuple):
    """A whole Newton step, and what is found at its end."""

    step: Step
    move: Array
    z: Array
    dz: Array
    slopes: Array
    reach: Array  # The most that a prediction changes.
    length: Array  # Over the allowed error.
    steady: Array
    limit: Array


def first_cause(*cases: tuple[Array, int]) -> Array:
    """That of the first case which holds."""
    cause = np.int32(RUNNING)
    for holds, its in reversed(cases):
        cause = pick(holds, np.int32(its), cause)
    return cause
