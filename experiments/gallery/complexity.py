"""The cost of a fixed accuracy as κ, n and d vary, against the predicted growth."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import vrjax as vr
from experiments.gallery.drawing import DISTANCE, panels
from vrjax.drawing.style import COLOURS, finish

ACCURACY, SEEDS = 1e-8, 3
STRETCH, MAX_STRETCHES = 50, 10_000  # A run goes on in stretches of so many recorded points.


class Instance(NamedTuple):
    problem: vr.Problem
    solution: np.ndarray
    calls: int  # The oracle calls in a pass.


class Entry(NamedTuple):
    method: Any
    formula: str
    predicted: Callable[..., float]


FULL = {
    "gradient descent": Entry(vr.GradientDescent(), "κ", lambda kappa, d: kappa),
    "FastGradient": Entry(vr.FastGradient(), "√κ", lambda kappa, d: kappa**0.5),
}
PLAIN = ("n + κ", lambda kappa, n: n + kappa)
ACCELERATED = ("n + √(nκ)", lambda kappa, n: n + (n * kappa) ** 0.5)
SAMPLED = {
    "SAGA": Entry(vr.SAGA(), *PLAIN),
    "Katyusha": Entry(vr.Katyusha(), *ACCELERATED),
    "SDCA": Entry(vr.SDCA(), *PLAIN),
    "accelerated SDCA": Entry(vr.SDCA(accelerated=True), *ACCELERATED),
}
COORDINATE = {
    "coordinate descent": Entry(vr.CoordinateDescent(), "dκ", lambda kappa, d: d * kappa),
    "accelerated": Entry(vr.AcceleratedCoordinateDescent(), "d√κ", lambda kappa, d: d * kappa**0.5),
}


def figure() -> Figure:
    title = f"The cost of dividing {DISTANCE} by {1 / ACCURACY:,.0f} (data: synthetic)"
    fig, axes = panels(title, 3, 2, 4.1)
    kappas, large = np.logspace(2, 4, 5), np.logspace(3, 5, 5)
    _panel(axes[0, 0], FULL, _whole, "gradients", kappa=kappas, d=32)
    _panel(axes[0, 1], SAMPLED, _ridge, "sample gradients", kappa=large, n=128)
    sizes = (128, 512, 2048, 8192)
    _panel(axes[1, 0], SAMPLED, _ridge, "sample gradients", n=sizes, kappa=1e5)
    _panel(axes[1, 1], SAMPLED, _ridge, "sample gradients", n=sizes, kappa=10)
    _panel(axes[2, 0], COORDINATE, _quadratic, "partial derivatives", kappa=kappas, d=32)
    _panel(
        axes[2, 1], COORDINATE, _quadratic, "partial derivatives", d=(16, 32, 64, 128), kappa=1e3
    )
    return fig


def cost(instance: Instance, method: Any, seed: int) -> float:
    """The oracle calls until the squared distance from 0 to the solution falls by ACCURACY."""
    (problem, solution, calls), key = instance, jax.random.key(seed)
    target = np.log(ACCURACY * (solution @ solution))
    state, _ = vr.run(problem, method, key, steps=0, metrics=())
    stretch = {"steps": STRETCH * calls, "points": STRETCH + 1, "metrics": ["x"]}
    for _ in range(MAX_STRETCHES):
        state, trace = jax.device_get(vr.run(problem, method, key, state=state, **stretch))
        errors = np.log(((trace["x"] - solution) ** 2).sum(1) + np.finfo(float).tiny)
        if (errors <= target).any():
            around = np.argmax(errors <= target) - np.arange(2)
            return calls * np.interp(target, errors[around], trace["passes"][around])
    raise RuntimeError(f"{method.describe()} did not reach the accuracy")


def exponent(x: Any, y: Any) -> float:
    """The p of the power law y = c·xᵖ that fits best on log axes."""
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def _quadratic(kappa: float, d: int) -> Instance:
    """Evenly spaced eigenvalues in a random basis, with an equal error along each at the start."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    A, solution = basis * np.linspace(1 / kappa, 1, d) @ basis.T, basis.sum(1)
    return Instance(vr.quadratic(A, A @ solution), solution, d)


def _whole(kappa: float, d: int) -> Instance:
    return _quadratic(kappa, d)._replace(calls=1)


def _ridge(kappa: float, n: int) -> Instance:
    """Unit rows whose columns fade away, so that the data adds no strong convexity to l2's."""
    rng, scales, l2 = np.random.default_rng(0), np.logspace(0, -4, 20), 1 / (kappa - 1)
    X = rng.normal(size=(n, len(scales))) * scales
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    y = X @ (1 / scales) + rng.normal(size=n)
    solution = np.linalg.solve(X.T @ X / n + l2 * np.eye(len(scales)), X.T @ y / n)
    return Instance(vr.least_squares(X, y, l2=l2), solution, n)


def _panel(
    ax: Any, entries: dict[str, Entry], build: Callable[..., Instance], unit: str, **sizes: Any
) -> None:
    """The first of `sizes` varies, and the second is fixed."""
    (varied, values), (fixed, value) = sizes.items()
    cases = [{varied: each, fixed: value} for each in values]
    instances = [build(**case) for case in cases]
    for (name, entry), colour, marker in zip(entries.items(), COLOURS, "os^D", strict=False):
        costs = [
            np.mean([cost(instance, entry.method, seed) for seed in range(SEEDS)])
            for instance in instances
        ]
        predicted = np.array([entry.predicted(**case) for case in cases])
        label = (
            f"{name}: exponent {exponent(values, costs):.2f}; "
            f"{entry.formula} gives {exponent(values, predicted):.2f}"
        )
        ax.loglog(values, costs, marker, color=colour, label=label)
        # The theory leaves the constant open, so only the shape of this line is a prediction.
        ax.loglog(values, predicted * np.exp(np.log(costs / predicted).mean()), color=colour, lw=1)
    ax.set_xticks(values, [f"{each:,.0f}" for each in values])
    ax.set_xticks([], minor=True)
    varied, fixed = (name.replace("kappa", "κ") for name in sizes)
    finish(ax, f"As {varied} varies, at {fixed} = {value:,.0f}", varied, unit, 1)
