"""What "converged" promises, and what a solver says of its answer."""

import enum
from typing import NamedTuple

import numpy as np

from vrjax._types import ArrayDType, Scalar
from vrjax.problems.arrays import Array


def default_tolerance(dtype: ArrayDType) -> float:
    return 1e-9 if dtype == np.float64 else 2e-5


class Cause(enum.IntEnum):
    """Why a solve did not converge."""

    NONE = 0
    BUDGET = 1
    RESOLUTION = 2  # Rounding hides the answer.
    TOLERANCE = 3  # The answer is reached, but rounding keeps the residual above `tol`.
    NOT_CONVEX = 4
    NO_MINIMISER = 5
    BLOW_UP = 6


class Goal(NamedTuple):
    """When to stop."""

    tol: Scalar
    max_passes: Scalar
    default_tol: Scalar
    share: Scalar  # The error allowed, as a share of the largest effect.
    floor: Scalar  # What is allowed for rounding, as a share of the mean prediction.
    eps: Scalar  # That of the problem's own precision, whichever the solver works in.

    @classmethod
    def of(cls, dtype: ArrayDType, tol: Scalar | None, max_passes: Scalar) -> "Goal":
        default = default_tolerance(dtype)
        promise, floor = (1e-6, 1e-11) if dtype == np.float64 else (1e-2, 2e-5)
        tol = default if tol is None else tol
        share = promise * (tol + default + abs(tol - default)) / (2 * default)
        return cls(tol, max_passes, default, share, floor, float(np.finfo(dtype).eps))

    @property
    def rounding_weight(self) -> Scalar:
        """The weight in a residual's unit that puts a few roundings at the default tolerance."""
        return 4 * self.eps / self.default_tol

    @property
    def strict(self) -> Array:
        """Whether the error is to be bounded, rounding included, and not just estimated."""
        return self.tol < 10 * self.default_tol

    @property
    def rough(self) -> Array:
        """Whether so large an error is allowed that it need not be measured."""
        return self.share > 0.099


class Verdict(NamedTuple):
    """What a check of the error found."""

    cause: Array  # A `Cause`.
    error: Array  # Over what is allowed.
    blame: Array  # For each coordinate, its part in the error or in running away.
    many: Array = np.False_  # Whether other points were seen to be minimisers too.


class Outcome(NamedTuple):
    """Where a solver stopped, as a flat vector, and why."""

    x: Array
    value: Array
    residual: Array
    passes: Array
    verdict: Verdict
