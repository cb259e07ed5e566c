"""Making a plan's runs, and gathering their records."""

from collections.abc import Iterator

import jax
import numpy as np

from vrjax._types import PRNGKey
from vrjax.drivers.running.progress import progress
from vrjax.drivers.sweeping.checkpoint import Checkpoint
from vrjax.drivers.sweeping.job import Grid, Job
from vrjax.drivers.sweeping.lanes import Plan
from vrjax.methods.parts import inspection


def planned(job: Job, grid: Grid, seeds: int, key: PRNGKey, max_bytes: float) -> Plan:
    alike = not job.random_start and inspection.is_deterministic(job.problem, job.method)
    return (_Repeated if alike and seeds > 1 else Plan)(job, grid, seeds, key, max_bytes)


class _Repeated(Plan):
    """The plan of a sweep whose seeds would all make the same run, which is made once."""

    def __init__(self, job: Job, grid: Grid, seeds: int, key: PRNGKey, max_bytes: float) -> None:
        super().__init__(job, grid, seeds, key, max_bytes)
        self.once = Plan(job, grid, 1, key, max_bytes)

    def batches(self, runs: np.ndarray) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        self.once.job, points = self.job, runs // self.seeds
        for done, records in self.once.batches(np.unique(points)):
            wanted = np.isin(points, done)
            rows = np.searchsorted(done, points[wanted])
            yield runs[wanted], {name: values[rows] for name, values in records.items()}


def execute(plan: Plan, label: str, saved: Checkpoint | None = None) -> dict[str, np.ndarray]:
    """The records of all the plan's runs, along a leading axis."""
    results: dict[str, np.ndarray] = {}
    done = np.zeros(plan.size, bool)

    def keep(runs: np.ndarray, records: dict[str, np.ndarray]) -> None:
        for name, values in records.items():
            if name not in results:
                results[name] = np.zeros((plan.size, *values.shape[1:]), values.dtype)
            results[name][runs] = values
        done[runs] = True

    for batch in saved.finished() if saved else ():
        keep(*batch)
    if saved and jax.process_count() > 1:
        from jax.experimental.multihost_utils import broadcast_one_to_all

        # Only the first host reads the folder, and all must agree on what is left.
        done = np.array(broadcast_one_to_all(done), bool)
        if done.any():
            shapes = plan.shapes().items()
            blank = {name: np.zeros((plan.size, *s.shape[1:]), s.dtype) for name, s in shapes}
            results = jax.tree.map(np.array, broadcast_one_to_all(blank | results))
    with progress(plan.size, label, "run", done.sum()) as bar:
        for runs, records in plan.batches(np.flatnonzero(~done)) if not done.all() else ():
            keep(runs, records)
            if saved:
                saved.add(runs, records)
            bar.update(len(runs))
    return results
