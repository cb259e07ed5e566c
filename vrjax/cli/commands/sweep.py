"""`vrjax sweep`."""

from argparse import Namespace
from pathlib import Path

import vrjax as vr
from vrjax.cli.commands import memory_limit, plain_warnings, show
from vrjax.cli.inputs import file_problem, named_method
from vrjax.cli.output import Output
from vrjax.drawing.style import png
from vrjax.drivers.sweeping.curves import plot_sweeps


def run(arguments: Namespace) -> int:
    sizes = arguments.step_size
    given = [named_method(name, sizes and sizes[0]) for name in arguments.method or ["SAGA"]]
    problem, note = file_problem(arguments)
    for method in given:
        method.check(problem)
    methods = {type(method).__name__: type(method)() for method in given}
    out = Output(arguments.out, ["sweep.png", *(f"{name}.npz" for name in methods)])
    sweeps = []
    for name, method in methods.items():
        with plain_warnings():
            over = sizes and {"step_size": sizes}
            curves = vr.sweep(
                problem,
                method,
                seeds=arguments.seeds,
                passes=arguments.passes,
                over=over,
                **memory_limit(arguments),
            )
        out.save(f"{name}.npz", curves.save)
        sweeps.append(curves)
    figure = plot_sweeps(sweeps, "gap", title=Path(arguments.file).name)
    path = out.write("sweep.png", png(figure))
    results = [
        {
            "method": curves.method,
            "over": curves.over,
            "steps": curves.steps,
            "passes": curves.passes,
            "diverged": curves.diverged.sum(-1),
            "mean": {name: curves.mean(name) for name in curves.metrics},
        }
        for curves in sweeps
    ]
    show(arguments, results, "\n".join(map(str, sweeps)), note, f"Figure: {path}")
    return 0
