"""How a solve ended."""

import enum

import numpy as np

from vrjax.newton.goal import Cause
from vrjax.problems.arrays import Array


class Status(enum.IntEnum):
    """How a solve ended: `CONVERGED`, `MAX_PASSES` (it stopped short) or `DIVERGED`."""

    CONVERGED = 0
    MAX_PASSES = 1
    DIVERGED = 2


def status_of(cause: Array) -> Array:
    return (cause != Cause.NONE).astype(np.int32) + (cause >= Cause.NO_MINIMISER).astype(np.int32)
