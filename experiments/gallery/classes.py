"""What holds over a whole class of functions: a counterexample, and a proved rate."""

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import vrjax as vr
from experiments.gallery.drawing import DISTANCE, panels
from vrjax.drawing.style import COLOURS, finish

MU, STEPS = 0.04, 10
STEP, MOMENTUM = 4 / (1 + MU**0.5) ** 2, ((1 - MU**0.5) / (1 + MU**0.5)) ** 2
SAGA_STEPS = np.array([0.03, 0.1, 1 / 6, 0.25, 1 / 3, 0.4, 0.45, 0.5, 0.55, 0.6, 0.7, 0.8, 0.9])


def _iterates(problem: vr.Problem, method: object, x0: np.ndarray) -> np.ndarray:
    options = {"steps": STEPS, "points": STEPS + 1, "x0": x0, "metrics": ("x",)}
    return np.asarray(vr.run(problem, method, jax.random.key(0), **options)[1]["x"])


def heavy_ball() -> Figure:
    method = vr.from_optax(optax.sgd(STEP, MOMENTUM))
    claim = vr.Theorem(
        "heavy ball", method, lambda s, t: s.distance(t.x), lambda s, k: s.distance(s.x0)
    )
    found = vr.worst_case(claim, mu=MU, steps=STEPS)
    fig, (left, right) = panels(
        f"Heavy ball, tuned for quadratics with L/μ = {1 / MU:g}", 1, 2, 4.8
    )
    path, steps = _iterates(found.problem, method, found.x0), np.arange(STEPS + 1)
    curvatures = np.linspace(MU, 1, 200)
    parabolas = _iterates(vr.quadratic(np.diag(curvatures), 0 * curvatures), method, np.ones(200))
    distances = (path**2).sum(1) / (path[0] @ path[0])
    left.semilogy(
        steps, np.r_[1, found.ratios], "--", color="black", label="the worst case at each k"
    )
    left.semilogy(steps, distances, "o-", color=COLOURS[1], label="on the function that was found")
    left.semilogy(
        steps, (parabolas**2).max(1), "s-", color=COLOURS[0], label="on the worst quadratic"
    )
    finish(
        left,
        "It closes in on every quadratic, and moves off on this function",
        "step k",
        f"{DISTANCE} over its first value",
    )

    # The function has several variables. This is the plane in which the iterates move most.
    plane = np.linalg.svd(path, full_matrices=False)[2][:2]
    shadow = path @ plane.T
    reach = 1.15 * np.abs(shadow).max(0)
    grid = np.stack(np.meshgrid(*(np.linspace(-r, r, 90) for r in reach)), -1)
    values = jax.jit(jax.vmap(found.problem.value))(grid.reshape(-1, 2) @ plane).reshape(90, 90)
    right.contour(grid[..., 0], grid[..., 1], np.sqrt(values), 14, colors="0.7", linewidths=0.8)
    right.plot(
        *shadow.T, "o-", color=COLOURS[1], markersize=4, linewidth=1, label="the iterates, by step"
    )
    right.plot(0, 0, "k+", markersize=12, label="x*")
    for k, point in enumerate(shadow):
        right.annotate(str(k), point, xytext=(4, 4), textcoords="offset points", fontsize=9)
    title = f"That function's contours, in a plane of its {path.shape[1]} variables"
    finish(right, title, "first direction", "second direction")
    right.grid(False)
    return fig


def saga_rate() -> Figure:
    fig, ax = panels("SAGA's rate against its step size, for μ = L_max/10", 1, 1, 4.8)
    fig.set_figwidth(7.4)
    for samples, colour in zip((2, 3, 4), COLOURS, strict=False):
        found = vr.lyapunov(vr.SAGA(), samples=samples, over={"step_size": SAGA_STEPS})
        ax.plot(
            SAGA_STEPS,
            found.rates,
            "o-",
            color=colour,
            markersize=4,
            label=f"proved, {samples} samples",
        )
    allowed = np.array([0, 1 / 6])  # The theorem's other term, 1 − 1/(2n), is smaller here.
    ax.plot(allowed, 1 - 0.1 * allowed, "k--", label="the theorem saga-linear, for steps up to 1/6")
    ax.axvline(1 / 3, color="0.5", linestyle=":", label="the default step")
    finish(
        ax,
        "Lower is faster. A curve ends where no rate is proved",
        "step size × L_max",
        f"factor on E{DISTANCE} at each step",
        3,
    )
    return fig
