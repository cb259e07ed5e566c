"""The variance-reduced methods, by passes and by seconds."""

from matplotlib.figure import Figure

import vrjax as vr
from experiments.common import dataset, machine
from experiments.gallery.drawing import panels, share_legend

PASSES, SEEDS = 100, 8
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
    title = f"Logistic regression, default steps (data: {source})\n{machine()}"
    fig, axes = panels(title, 2, 2, 3.9)
    for l2, row in zip((1e-3, 1e-5), axes, strict=True):
        problem = vr.logistic(X, y, l2=l2)
        result = vr.compare(problem, METHODS, passes=PASSES, seeds=SEEDS)
        ratio = float(problem.constants.L_max) / (l2 * problem.n)
        for x, ax in zip(("passes", "seconds"), row, strict=True):
            result.plot(x, ax=ax)
            ax.set_title(f"l2 = {l2:g}, so L_max/l2 = {ratio:.2g} n")
    share_legend(fig, 4)
    return fig
