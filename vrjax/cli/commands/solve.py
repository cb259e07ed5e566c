"""`vrjax solve`."""

from argparse import Namespace

import numpy as np

import vrjax as vr
from vrjax._errors import InputError
from vrjax.cli.commands import as_json, plain_warnings, show
from vrjax.cli.inputs import file_problem, named_method
from vrjax.cli.output import Output
from vrjax.report import text


def run(arguments: Namespace) -> int:
    if arguments.method is None and arguments.step_size is not None:
        raise InputError("--step-size needs a --method")
    method = arguments.method and named_method(arguments.method, arguments.step_size)
    problem, note = file_problem(arguments)
    out = arguments.out and Output(arguments.out, ["solution.json"])
    with plain_warnings():
        result = vr.solve(problem, method, tol=arguments.tol, max_passes=arguments.max_passes)
    found = {
        "version": 1,
        **text.plain(result),
        "status": vr.Status(int(result.status)).name,
        "converged": result.converged,
    }
    saved = f"Saved {out.write('solution.json', as_json(found).encode())}" if out else ""
    x = np.array2string(np.asarray(result.x), precision=6, threshold=40, prefix="  x = ")
    show(arguments, found, f"{result}\n  x = {x}", note, saved)
    return int(not result.converged)
