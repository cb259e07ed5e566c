"""The variance-reduced methods, by passes and by seconds."""

import functools

import jax
from matplotlib.figure import Figure

import vrjax as vr
from experiments.common import dataset, machine, race
from experiments.gallery.drawing import GAP, draw_gaps, panels, share_legend
from vrjax.drawing.style import finish, styles

PASSES = 100
METHODS = {
    "SAG": vr.SAG(),
    "SAGA": vr.SAGA(),
    "SVRG": vr.SVRG(),
    "L-SVRG": vr.LSVRG(),
    "SARAH": vr.SARAH(),
    "Katyusha": vr.Katyusha(),
    "SDCA": vr.SDCA(),
    "accelerated SDCA": vr.SDCA(accelerated=True),
}


def figure() -> Figure:
    X, y, source = dataset("mushrooms")
    fig, axes = panels(f"Logistic regression, default steps (data: {source})", 2, 2, 3.9)
    for l2, (by_passes, by_seconds) in zip((1e-3, 1e-5), axes, strict=True):
        problem = vr.logistic(X, y, l2=l2)
        best, runs = vr.reference(problem).value, {}
        for name, method in METHODS.items():
            steps = round(PASSES / method.mean_cost(problem))
            runs[name] = functools.partial(vr.run, problem, method, jax.random.key(0), steps=steps)
        # The timed runs record nothing, and their seconds are shared out over their steps.
        timed = {name: functools.partial(run, points=2, metrics=()) for name, run in runs.items()}
        seconds = race(timed, repeats=3)
        for (name, run), style in zip(runs.items(), styles(), strict=False):
            _, trace = run()
            gaps, done = trace["value"] - best, trace["steps"] / trace["steps"][-1]
            draw_gaps(by_passes, trace["passes"], gaps, label=name, **style)
            draw_gaps(by_seconds, seconds[name] * done, gaps, label=name, **style)
        ratio = float(problem.constants.L_max) / (l2 * problem.n)
        title = f"l2 = {l2:g}, so L_max/l2 = {ratio:.2g} n"
        finish(by_passes, title, "passes", GAP)
        finish(by_seconds, title, "seconds, after compilation", GAP)
    fig.suptitle(f"{fig.get_suptitle()}\n{machine()}", fontweight="bold", fontsize=11)
    share_legend(fig, 4)
    return fig
