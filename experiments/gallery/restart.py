"""Acceleration, and what a restart adds to it."""

import math
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import vrjax as vr
from experiments.gallery.drawing import GAP, draw_gaps
from vrjax.drawing.style import finish, styles

D, MU, L, STEPS = 200, 0.01, 10.0, 1000
# Both are well under L, or the first step would end all movement along x₂.
PATH_CURVATURES = np.array([0.1, 1.0])
PATH_START, PATH_STEPS = np.array([-1.0, 0.35]), 80


def figure() -> Figure:
    fig = Figure(figsize=(10.8, 7.6), layout="constrained")
    top, bottom = fig.subfigures(2, 1, height_ratios=(3, 2))
    _gaps(top.subplots())
    _paths(bottom)
    return fig


def _runs(eigenvalues: np.ndarray, x0: np.ndarray, steps: int) -> dict[str, Any]:
    """Each method's trace on the diagonal quadratic whose minimum is 0, at the origin."""
    problem = vr.quadratic(np.diag(eigenvalues), np.zeros_like(x0))
    # The period of the theorem `fast-gradient-restart`.
    period = math.ceil(2 * math.sqrt(vr.FastGradient().increase * L / eigenvalues[0]))
    restarts = {"no restart": None, f"restart every {period}": period}
    restarts |= {"adaptive restart": "adaptive"}
    methods: dict[str, Any] = {"gradient descent": vr.GradientDescent(1 / L)}
    for name, rule in restarts.items():
        methods[name] = vr.FastGradient(test=None, L0=L, restart=rule)
    options = {"steps": steps, "points": steps + 1, "x0": x0, "metrics": ("value", "x")}
    key = jax.random.key(0)
    return {name: vr.run(problem, method, key, **options)[1] for name, method in methods.items()}


def _gaps(ax: Any) -> None:
    runs = _runs(np.linspace(MU, L, D), np.ones(D), STEPS)
    for (name, trace), style in zip(runs.items(), styles(), strict=False):
        draw_gaps(ax, trace["steps"], trace["value"], label=name, **style)
    title = f"FastGradient on a quadratic: d = {D}, μ = {MU:g}, L = {L:g}"
    finish(ax, title, "steps", GAP, 4)


def _paths(fig: Any) -> None:
    runs = _runs(PATH_CURVATURES, PATH_START, PATH_STEPS)
    grid = np.stack(np.meshgrid(np.linspace(-1.1, 0.3, 200), np.linspace(-0.15, 0.4, 200)), -1)
    height = np.sqrt(grid**2 @ PATH_CURVATURES)  # The root spaces the contours evenly.
    axes = fig.subplots(1, len(runs), sharey=True)
    for ax, (name, trace), style in zip(axes, runs.items(), styles(), strict=False):
        ax.contour(grid[..., 0], grid[..., 1], height, 10, colors="0.8", linewidths=0.7)
        ax.plot(*trace["x"].T, marker=".", markersize=4, linewidth=1, **style)
        ax.plot(0, 0, "k+", markersize=12)
        finish(ax, name, "x₁", "x₂")
        ax.grid(False)
        ax.label_outer()
    low, high = PATH_CURVATURES
    fig.suptitle(f"{PATH_STEPS} steps with the same L on curvatures {low:g} and {high:g}; + is x*")
