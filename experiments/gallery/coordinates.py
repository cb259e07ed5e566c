"""Coordinate methods: where they gain, and where they stall."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import vrjax as vr
from experiments.common import dense_classes
from experiments.gallery.drawing import compared, panels
from vrjax.drawing.style import COLOURS, finish

N, D, SEEDS = 200, 20, 16


def figure() -> Figure:
    X, y = dense_classes(N, D)
    fig, axes = panels(f"Coordinate methods (data: synthetic, {N} × {D})", 3, 2)
    _sampling(axes[0], X, y)
    _penalty(axes[1], X, y)
    _differences(axes[2, 0], X, y)
    _stall(axes[2, 1])
    return fig


def _sampling(axes: Any, X: np.ndarray, y: np.ndarray) -> None:
    """Importance sampling gains only if the slow direction lies among the large columns."""
    methods = {"uniform": vr.CoordinateDescent(order="random")}
    methods["importance"] = vr.CoordinateDescent(order="importance")
    kinds = {"nearly parallel": X[:, 0] + X[:, 1] / 5, "unrelated": X[::-1, 1]}
    for ax, (kind, second) in zip(axes, kinds.items(), strict=True):
        problem = vr.least_squares(np.column_stack([10 * X[:, 0], 10 * second, X[:, 2:]]), y)
        title = f"Least squares with two large columns, {kind}"
        compared(ax, title, problem, methods, passes=400, seeds=SEEDS)


def _penalty(axes: Any, X: np.ndarray, y: np.ndarray) -> None:
    l1, runs = 1e-2, {"passes": 3000, "seeds": SEEDS}
    problem = vr.least_squares(X, y, l1=l1)
    size = float(vr.SEGA().step(problem))
    methods = {"CoordinateSGD": vr.CoordinateSGD(size), "SEGA": vr.SEGA(size)}
    compared(axes[0], f"A lasso, l1 = {l1:g}, with γ = 1/(12dL)", problem, methods, **runs)
    over = {"step_size": size * np.logspace(-2, 1, 10)}
    curves = vr.sweep(problem, vr.CoordinateSGD(), over=over, **runs)
    curves.plot("gap", against="step_size", ax=axes[1])
    axes[1].set_title(f"CoordinateSGD on that lasso, after {runs['passes']:,} passes", fontsize=11)


def _differences(ax: Any, X: np.ndarray, y: np.ndarray) -> None:
    problem, taus, passes = vr.logistic(X, y, l2=1e-2), np.logspace(-14, 0, 29), 100
    best, method, key = vr.reference(problem).x, vr.CoordinateDescent(), jax.random.key(0)
    errors, distances = [], []
    for tau in taus:
        rough = vr.finite_difference(problem, tau)
        errors.append(np.linalg.norm(rough.grad(best) - problem.grad(best)))
        state, _ = vr.run(rough, method, key, steps=passes * D, points=2)
        distances.append(np.linalg.norm(state.x - best))
    ax.loglog(taus, distances, "o-", ms=4, color=COLOURS[0], label=f"‖x − x*‖, {passes} passes")
    ax.loglog(taus, errors, "s--", ms=4, color=COLOURS[1], label="error in ∇f(x*)")
    finish(ax, "Coordinate descent by finite differences, logistic loss", "τ", "error")


def _coupled(x: Any) -> Any:
    return x[0] ** 2 / 2 + abs(x[0] - x[1])


def _minimiser(x: Array, block: Array) -> Array:
    """`_coupled` is least in x₁ at x₂ clipped to [−1, 1], and least in x₂ at x₁."""
    return jnp.where(block == 0, x.at[0].set(jnp.clip(x[1], -1, 1)), x.at[1].set(x[0]))


def _stall(ax: Any) -> None:
    problem, steps = vr.function(_coupled, np.array([-0.75, 1.0])), 20
    method = vr.AlternatingMinimization(minimizer=_minimiser)
    _, trace = vr.run(problem, method, jax.random.key(0), steps=steps, metrics=["x"])
    grid = np.meshgrid(*[np.linspace(-1, 1.6, 261)] * 2)
    ax.contour(*grid, _coupled(grid), 16, colors="0.75", linewidths=0.7)
    ax.plot(*trace["x"].T, "o-", color=COLOURS[0], label=f"{steps} steps")
    ax.plot(*trace["x"][-1], "X", markersize=11, color=COLOURS[1], label="last iterate")
    ax.plot(0, 0, "k+", markersize=12, label="minimiser")
    finish(ax, "Alternating minimisation of x₁²/2 + |x₁ − x₂|", "x₁", "x₂", 3)
    ax.grid(False)
