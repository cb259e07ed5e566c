"""SGD's noise floor, and the ways to get under it."""

from typing import Any

import jax
import scipy.sparse
from jax import Array
from matplotlib.figure import Figure

import vrjax as vr
from experiments.common import dataset
from experiments.gallery.drawing import compared, panels
from vrjax.drawing.style import finish, styles

L2, PASSES = 1e-2, 100
RUNS = {"passes": PASSES, "seeds": 32}
ROUNDING = 1e-24


def figure() -> Figure:
    X, y, source = dataset("heart_scale")
    problem = vr.logistic(X.toarray() if scipy.sparse.issparse(X) else X, y, l2=L2)
    fig, axes = panels(f"Logistic regression, l2 = {L2:g} (data: {source})", 2, 2)
    for draw, ax in zip((_floors, _schedules, _batches, _variances), axes.flat, strict=True):
        draw(ax, problem)
    return fig


def estimator_variance(problem: vr.Problem, method: Any, state: Any) -> Array:
    """E‖g − Eg‖² over every draw. With no penalty, g can be read off the step x⁺ = x − γg."""
    draws, odds = method.outcomes(problem)
    after = jax.vmap(lambda draw: method.update(problem, state, draw).x)(draws)
    g = (state.x - after) / state.step_size
    return odds @ ((g - odds @ g) ** 2).sum(1)


def _floors(ax: Any, problem: vr.Problem) -> None:
    L = float(problem.constants.L_max)
    methods: dict[str, Any] = {f"SGD, γ = 1/({c} L_max)": vr.SGD(1 / (c * L)) for c in (2, 10, 50)}
    methods |= {"L-SVRG": vr.LSVRG(), "SAGA": vr.SAGA()}
    compared(ax, "A constant step stops at a noise floor", problem, methods, **RUNS)


def _schedules(ax: Any, problem: vr.Problem) -> None:
    L, mu = float(problem.constants.L_max), float(problem.constants.mu)
    first = 1 / (2 * L)
    schedules = {
        "constant γ₀": first,
        "γ₀/(k + 1)": vr.schedules.inverse(first),
        "γ₀/√(k + 1)": vr.schedules.inverse_sqrt(first),
        "two-phase": vr.schedules.two_phase(PASSES * problem.n, L, mu),
    }
    methods = {label: vr.SGD(schedule) for label, schedule in schedules.items()}
    compared(ax, "SGD's schedules, from γ₀ = 1/(2 L_max)", problem, methods, **RUNS)


def _batches(ax: Any, problem: vr.Problem) -> None:
    size = 1 / (2 * float(problem.constants.L_max))
    methods = {f"batch of {b}": vr.SGD(size, batch_size=b) for b in (1, 8, 64)}
    compared(ax, "SGD's mini-batches, at γ = 1/(2 L_max)", problem, methods, **RUNS)


def _variances(ax: Any, problem: vr.Problem) -> None:
    methods = {"SGD": vr.SGD(), "SVRG": vr.SVRG(), "SAG (biased)": vr.SAG()}
    methods |= {"L-SVRG": vr.LSVRG(), "SAGA": vr.SAGA(), "SARAH (biased)": vr.SARAH()}
    for (label, method), style in zip(methods.items(), styles(), strict=False):
        metrics = {"variance": lambda state, m=method: estimator_variance(problem, m, state)}
        steps = round(PASSES / 2 / method.mean_cost(problem))
        _, trace = vr.run(problem, method, jax.random.key(0), steps=steps, metrics=metrics)
        # A step from a fresh snapshot has no variance but rounding, which would stretch the axis.
        shown = trace["variance"] > ROUNDING
        ax.semilogy(trace["passes"][shown], trace["variance"][shown], label=label, **style)
    title = "Each estimator's exact variance along one run"
    finish(ax, title, "passes", "E‖g − Eg‖², given the state", 3)
