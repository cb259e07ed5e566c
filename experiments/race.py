"""The time that `vr.solve` and its peers take to close all but 1e-8 of the gap at x = 0.

Each solver runs warm, in float64, at the smallest budget that gets there. Our time includes
building the problem. Run it as `python -m experiments.race`.
"""

import argparse
import dataclasses
import functools
import json
import math
import os
import statistics
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import vrjax as vr
from experiments import common, tasks
from experiments.peers import PEERS, Solver, ours
from experiments.tasks import Task

TARGET = 1e-8
BEHIND = 3.0  # One unit of budget can cost this factor, so a peer within it may yet lead.
CLOSE = 1.5  # Peers within this factor of the best are timed again, in turns with us.
MOST_BUDGET, MOST_SECONDS = 8, 5.0  # A solver that is still short of the target stops here.


@dataclasses.dataclass
class Entrant:
    """A solver on one problem. `tried` has the seconds and the relative gap at each budget."""

    solver: Solver
    task: Any  # Anything with the `objective` of a `Task`.
    least: float
    most_seconds: float = MOST_SECONDS
    tried: dict[float, tuple[float, float]] = dataclasses.field(default_factory=dict)

    def attempt(self, budget: float) -> None:
        start = time.perf_counter()
        x = self.solver(budget)
        seconds = time.perf_counter() - start
        gap = (self.task.objective(x) - self.least) / (self.task.objective() - self.least)
        if gap < -TARGET / 10:
            raise RuntimeError(f"a solver went {-gap:.2g} below what was taken for the minimum")
        self.tried[budget] = (seconds, gap)

    @property
    def budget(self) -> float | None:
        """The smallest that reached the target."""
        return min((b for b, (_, gap) in self.tried.items() if gap <= TARGET), default=None)

    @property
    def seconds(self) -> float:
        """The time to the target, or so far a lower bound on that."""
        if self.budget is None:
            return self.tried[max(self.tried)][0] if self.tried else 0.0
        return min(seconds for seconds, gap in self.tried.values() if gap <= TARGET)

    @property
    def climbing(self) -> bool:
        within = len(self.tried) <= MOST_BUDGET and self.seconds < self.most_seconds
        return self.budget is None and within

    def refine(self) -> None:
        """Bisects the budget to an eighth of a unit."""
        for less in (0.5, 0.25, 0.125):
            if self.budget is not None:
                self.attempt(self.budget - less)


def lead(entrants: dict[str, Entrant]) -> float:
    return min((e.seconds for e in entrants.values() if e.budget is not None), default=math.inf)


def qualify(task: Task, least: float, names: list[str], patience: float) -> dict[str, Entrant]:
    entrants = {}
    for name in names:
        if (solver := PEERS[name](task)) is not None:
            _warm(name, task)
            entrants[name] = Entrant(solver, task, least)
    climb(entrants, patience)
    return entrants


def climb(entrants: dict[str, Entrant], patience: float = 0.0) -> None:
    """Raises the budget of whichever has been quickest so far, until none can catch up."""
    while climbing := [e for e in entrants.values() if e.climbing]:
        quickest = min(climbing, key=lambda e: e.seconds)
        if quickest.seconds > max(patience, CLOSE * lead(entrants)):
            break  # It is behind already, and has not got there yet.
        quickest.attempt(len(quickest.tried))
    for entrant in sorted(entrants.values(), key=lambda e: e.seconds):
        if entrant.seconds <= max(patience, BEHIND * lead(entrants)):
            entrant.refine()


def _warm(name: str, task: Task) -> None:
    """Pays for a peer's imports and Numba's compilation, on a corner of the problem."""
    if name != "jaxopt":
        rows = slice(None, None, max(1, len(task.y) // 200))
        corner = dataclasses.replace(task, X=task.X[rows, :20].copy(), y=task.y[rows].copy())
        PEERS[name](corner)(1)


def contest(task: Task, options: argparse.Namespace, saved: dict[str, Any] | None) -> dict:
    """One problem's results, as JSON holds them. `saved` spares the search for peers' budgets."""

    def default() -> Any:
        return jax.block_until_ready(vr.solve(task.problem()))

    jax.clear_caches()
    start = time.perf_counter()
    result = default()
    first, converged = time.perf_counter() - start, bool(result.converged)
    if saved is None:
        if not converged:
            result = vr.solve(task.problem(), tol=1e-9, max_passes=10**4)
        least = task.objective(result.x)
        entrants = qualify(task, least, options.peers, options.patience)
        peers = {
            name: {"budget": e.budget, "seconds": e.seconds, "curve": list(e.tried.values())}
            for name, e in entrants.items()
        }
    else:
        least, peers = saved["least"], saved["peers"]
    us = Entrant(ours(task), task, least)
    us.solver(0)
    while us.climbing:
        us.attempt(len(us.tried))
    us.refine()
    budget = max(us.tried) if us.budget is None else us.budget
    calls = {"vrjax": functools.partial(us.solver, budget), "default": default}
    if saved is None or options.retime:
        for name, peer in _reached(peers).items():
            if peer["seconds"] <= CLOSE * _fastest(peers)[1]:
                calls[name] = functools.partial(PEERS[name](task), peer["budget"])
    warm = saved is None or not options.retime
    times = common.race(calls, int(np.clip(0.3 / us.seconds, 3, 21)), warm=warm)
    for name in times.keys() & peers.keys():
        peers[name]["seconds"] = times[name]
    finalists = {name: peers[name] for name in times.keys() & peers.keys()}
    rival = _fastest(finalists)[0] if finalists else saved["rival"] if saved else _fastest(peers)[0]
    return {
        "least": least,
        "peers": peers,
        "rival": rival,
        "vrjax": {"budget": us.budget, "seconds": times["vrjax"], "curve": list(us.tried.values())},
        "default": times["default"],
        "converged": converged,
        "first": first,
        "ratio": times["vrjax"] / peers[rival]["seconds"],
        "default ratio": times["default"] / peers[rival]["seconds"],
    }


def _reached(peers: dict[str, Any]) -> dict[str, Any]:
    return {name: peer for name, peer in peers.items() if peer["budget"] is not None}


def _fastest(peers: dict[str, Any]) -> tuple[str, float]:
    """Of those that reached the target, if any did."""
    name = min(_reached(peers) or peers, key=lambda name: peers[name]["seconds"])
    return name, peers[name]["seconds"]


def _milliseconds(seconds: float, reached: bool = True) -> str:
    return ">" * (not reached) + f"{float(f'{1e3 * seconds:.3g}'):,g}"


def line(label: str, task: Task, row: dict[str, Any]) -> str:
    us, rival = row["vrjax"], row["peers"][row["rival"]]
    cells = [
        label,
        "{:,} × {:,}".format(*task.X.shape),
        _milliseconds(us["seconds"], us["budget"] is not None),
        _milliseconds(row["default"], row["converged"]),
        row["rival"],
        _milliseconds(rival["seconds"], rival["budget"] is not None),
        ">" * (us["budget"] is None) + f"{row['ratio']:.2f}",
        _milliseconds(row["first"]),
    ]
    return f"| {' | '.join(cells)} |"


def summary(rows: dict[str, Any]) -> None:
    for key, words in (
        ("ratio", "at the race's accuracy"),
        ("default ratio", "at the default tol"),
    ):
        ratios = {name: row[key] for name, row in rows.items()}
        mean, worst = statistics.geometric_mean(ratios.values()), max(ratios, key=ratios.get)
        print(
            f"Our time over the fastest peer's, {words}: geometric mean {mean:.2f}, "
            f"worst {ratios[worst]:.2f} ({worst})"
        )
    if short := [name for name, row in rows.items() if row["vrjax"]["budget"] is None]:
        print("These ratios are too low, as we did not reach the target on", ", ".join(short))
    for name in ("saga", "jaxopt"):  # A peer that was dropped counts at the time that it had used.
        raced = [row for row in rows.values() if name in row["peers"]]
        if gains := [row["peers"][name]["seconds"] / row["vrjax"]["seconds"] for row in raced]:
            mean = statistics.geometric_mean(gains)
            print(f"Speed-up over {name}: at least {mean:.2g} in the geometric mean")


def draw(rows: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(8, 1.4 + 0.27 * len(rows)), layout="constrained")
    ax, places = figure.subplots(), range(len(rows))
    ax.plot([row["ratio"] for row in rows.values()], places, "o", label="to a gap of 1e-8")
    ax.plot(
        [row["default ratio"] for row in rows.values()], places, "x", label="at the default tol"
    )
    ax.axvline(1, color="grey", lw=0.8)
    ax.set_yticks(places, [f"{name}, against {row['rival']}" for name, row in rows.items()])
    ax.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel("our time over the fastest peer's (below 1, we are faster)")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.race", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", help=f"data sets, kinds or problems, from: {' '.join(tasks.NAMES)}")
    add("--peers", nargs="+", choices=PEERS, help="by default, all but jaxopt, which never leads")
    add("--patience", type=float, default=0.0, help="seconds before which no peer is dropped")
    add("--save", type=Path, help="a JSON file for every solver's budgets and times")
    add("--against", type=Path, help="such a file: time vrjax alone, against its times")
    add("--retime", action="store_true", help="with --against, time the leading peers again too")
    add("--figure", type=Path, help="a PNG file for the ratios")
    options = parser.parse_args()
    words = {name: {name, *name.removesuffix("+").split("/")} for name in tasks.NAMES}
    if unknown := set(options.only or ()).difference(*words.values()):
        parser.error(f"--only does not know {', '.join(sorted(unknown))}")
    if options.retime and not options.against:
        parser.error("--retime needs --against")
    options.only = [name for name in words if not options.only or words[name] & set(options.only)]
    options.peers = options.peers or [name for name in PEERS if name != "jaxopt"]
    return options


def main() -> None:
    options = arguments()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # Budgets that are too small are the method of the search.
    warnings.filterwarnings("default", category=FutureWarning)
    print(common.machine())
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JAX_COMPILATION_CACHE_DIR"):
        if os.environ.get(variable):
            print(f"{variable} is set, which may favour vrjax")
    for name in ("glum", "cyanure", "skglm", "jaxopt"):
        if name in options.peers and not find_spec(name):
            print(f"{name} is not installed, and is left out")
            options.peers = [peer for peer in options.peers if not peer.startswith(name)]
    print("\nTimes are in milliseconds. '+' marks an intercept, and '>' a run that fell short.\n")
    titles = "Problem, Size, vrjax, At the default tol, Fastest peer, Its time, Ratio, First call"
    print(f"| {titles.replace(', ', ' | ')} |\n{'|---' * 8}|")
    saved, rows = json.loads(options.against.read_text()) if options.against else {}, {}
    for name in options.only:
        task, label = tasks.task(name)
        rows[label] = contest(task, options, saved.get(label))
        print(line(label, task, rows[label]), flush=True)
        if options.save:
            options.save.write_text(json.dumps(saved | rows))
    print()
    summary(rows)
    if options.figure:
        draw(rows, options.figure)


if __name__ == "__main__":
    main()
