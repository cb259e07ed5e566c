"""One run of a sweep: what it starts from, and what it records."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import Node, static
from vrjax._types import AnyState, PRNGKey, Scalar
from vrjax.drivers.running import starting, stepping
from vrjax.methods import Method
from vrjax.problems.base import Problem

Grid = dict[str, np.ndarray]  # The values of each setting that a sweep varies.
FINITE = ""  # The record of whether the last iterate is finite. No metric has this name.


class Job(Node):
    """What every run of a sweep shares. `metrics.measurer` says what to record."""

    problem: Problem
    method: Method
    start: starting.Start
    metrics: Any  # `Metrics`, or anything else with its `measurer`.
    recorded: tuple[int, ...] = static()
    no_l1: bool = static(default=False)  # Whether the program is only for a linear model with none.

    def configured(self, settings: dict[str, Scalar]) -> Method:
        return self.method.configured(settings)

    @property
    def random_start(self) -> bool:
        """Whether the first state depends on the seed's key, so that seeds cannot share one."""
        return isinstance(self.start, starting.RandomStart) or self.method.init_takes_key

    def init(self, settings: dict[str, Scalar], key: PRNGKey | None = None) -> AnyState:
        return starting.first_state(self.problem, self.configured(settings), self.start, key)

    def record(
        self, settings: dict[str, Scalar], state: AnyState, key: PRNGKey
    ) -> dict[str, Array]:
        method = self.configured(settings)
        measure = self.metrics.measurer(self.problem, method, key)
        problem = self.problem.without_l1() if self.no_l1 else self.problem  # type: ignore[attr-defined]
        state, records = stepping.trajectory(problem, method, state, key, self.recorded, measure)
        return records | {FINITE: jnp.isfinite(self.problem.flat(state.x)).all()}


class Origin(NamedTuple):
    """What a sweep's curves need to make its runs again."""

    problem: Problem  # As it was given, which is the object that remembers its minimum.
    job: Job
    grid: Grid
    key: PRNGKey
    max_bytes: float
