"""FastGradient's two tests and its L₀, against the subgradient and quasi-Newton methods."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import vrjax as vr
from experiments.common import sparse_classes
from experiments.gallery.baselines import Oracle, lbfgs
from experiments.gallery.drawing import GAP, draw_gaps, panels, share_legend
from experiments.gallery.pssas import pssas
from vrjax.drawing.style import COLOURS, finish

COLUMNS, PER_ROW = 4933, 30
# The rows, the penalty, its weight, and the budget of oracle calls.
CASES = (
    (500, "l1", 1e-4, 1000),
    (5000, "l1", 1e-4, 1000),
    (100, "l2", 1e-3, 300),
    (1000, "l2", 1e-3, 300),
)


def figure() -> Figure:
    title = f"Logistic regression with {COLUMNS:,} columns (data: synthetic, sparse)"
    fig, axes = panels(title, 2, 2)
    for ax, case in zip(axes.flat, CASES, strict=True):
        _panel(ax, *case)
    share_legend(fig, 3)
    return fig


def _panel(ax: Any, rows: int, penalty: str, weight: float, budget: int) -> None:
    X, y = sparse_classes(rows, COLUMNS, PER_ROW)
    problem = vr.logistic(X, y, **{penalty: weight})
    best, L = vr.reference(problem).value, float(problem.constants.L)

    def draw(calls: Any, values: Any, label: str, colour: str, dashes: str = "-") -> None:
        gaps, kept = np.minimum.accumulate(np.asarray(values)) - best, np.asarray(calls) <= budget
        draw_gaps(ax, calls[kept], gaps[kept], label=label, color=colour, linestyle=dashes)

    def run(method: Any) -> tuple[Any, Any]:
        steps = round(budget / method.mean_cost(problem))
        _, trace = vr.run(problem, method, jax.random.key(0), steps=steps, points=steps + 1)
        return trace["passes"], trace["value"]

    starts = {"L/1000": L / 1000, "L": L, "500": 500.0}
    for test, dashes in (("value", "-"), ("gradient", "--")):
        for (name, L0), colour in zip(starts.items(), COLOURS, strict=False):
            method = vr.FastGradient(test=test, L0=L0)
            draw(*run(method), f"{test} test, L₀ = {name}", colour, dashes)
    draw(*run(vr.Subgradient()), "subgradient method", COLOURS[4], ":")
    for name, solver, colour in (("L-BFGS-B", lbfgs, COLOURS[3]), ("PSSas", pssas, COLOURS[6])):
        oracle = Oracle(X, y, **{penalty: weight})
        solver(oracle, np.zeros(COLUMNS), oracle.l1, budget)
        draw(1 + np.arange(len(oracle.values)), oracle.values, name, colour, "-.")
    title = f"{penalty} = {weight:g}, {rows:,} rows, L = {L:.2g}"
    finish(ax, title, "oracle calls (f and ∇f at one point)", f"least {GAP} so far")
