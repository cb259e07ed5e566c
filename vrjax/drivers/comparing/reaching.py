"""How long a method takes to reach an error."""

import math

import numpy as np

CONFIDENCE = 0.95


def first_times(errors: np.ndarray, times: np.ndarray, target: float) -> np.ndarray:
    """For each run, the time of its first recorded error at or under `target`, or infinity."""
    return np.where(errors <= target, times, np.inf).min(-1).astype(float)


def median_and_interval(times: np.ndarray) -> tuple[float, float, float]:
    """The median over runs, and an interval for the true one that holds for any distribution.

    Unlike a mean over the runs that arrived, it is not flattered by leaving the others out. With
    under six runs no interval is that sure, and this one is their range.
    """
    times, count = np.sort(times), len(times)
    # The true median is under the run of rank k only if at most k runs fell under it.
    rank, ways = 0, 1
    while (ways := ways + math.comb(count, rank + 1)) / 2**count <= (1 - CONFIDENCE) / 2:
        rank += 1
    return float(np.median(times)), float(times[rank]), float(times[-1 - rank])
