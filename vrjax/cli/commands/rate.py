"""`vrjax rate`."""

import dataclasses
from argparse import Namespace

import vrjax as vr
from vrjax._errors import InputError
from vrjax._types import AnyMethod
from vrjax.cli import own
from vrjax.cli.commands import show
from vrjax.cli.inputs import named_method
from vrjax.cli.output import Output
from vrjax.theory.proofs.lyapunov import Rate, with_setting

FIGURE = "rate.png"


def run(arguments: Namespace) -> int:
    method, over = _method(arguments.method), _over(arguments)
    if arguments.step_size and "step_size" not in over:
        method = with_setting(method, "step_size", arguments.step_size[0])
    if arguments.out and not over:
        raise InputError("--out is for the figure of a sweep: give several step sizes, or --over")
    out = Output(arguments.out, [FIGURE]) if arguments.out else None
    options = {name: getattr(arguments, name) for name in ("L", "mu", "samples", "penalty", "each")}
    try:
        found = vr.lyapunov(method, over=over or None, **options)
    except InputError:
        raise
    except Exception as error:  # Status 1 would say that there is no rate.
        if not own.is_own(arguments.method):
            raise
        first = str(error).strip().split("\n")[0]
        raise InputError(f"{arguments.method}: {type(error).__name__}: {first}") from error
    note = ""
    if out:
        from vrjax.report.plots import png

        note = f"Figure: {out.write(FIGURE, png(found.plot()))}"
    fields = {
        f.name: getattr(found, f.name) for f in dataclasses.fields(found) if f.name != "theorem"
    }
    fields["V"] = found.theorem and str(found.theorem.quantity)
    show(arguments, {"version": 1} | fields, f"{_table(found)}{found}", note)
    return int(found.rate is None)


def _method(word: str) -> AnyMethod:
    return own.load(word, "method") if own.is_own(word) else named_method(word, None)


def _over(arguments: Namespace) -> dict[str, list[float]]:
    several = len(arguments.step_size or ()) > 1
    if not arguments.over:
        return {"step_size": arguments.step_size} if several else {}
    name, *words = arguments.over
    name = name.replace("-", "_")
    if several or (arguments.step_size and name == "step_size"):
        raise InputError(
            "sweep one setting at a time: with --over, give at most one other step size"
        )
    try:
        return {name: [int(word) if word.isdigit() else float(word) for word in words]}
    except ValueError:
        raise InputError(
            "--over takes a setting's name and then numbers, as in --over p 0.1 0.5"
        ) from None


def _table(found: Rate) -> str:
    if found.values is None or found.rates is None:
        return ""
    rates = (f"{rate:.5f}" if rate < 1 else "none" for rate in found.rates)
    rows = [
        (found.setting, "rate"),
        *zip((f"{value:g}" for value in found.values), rates, strict=True),
    ]
    return "".join(f"{value:<12}  {rate}\n" for value, rate in rows) + "\n"
