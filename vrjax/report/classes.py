"""Figures for what was decided over a class of functions."""

from typing import Any

from vrjax._errors import InputError
from vrjax.drawing import classes


def plot_worst_case(found: Any, ax: Any = None) -> Any:
    if found.ratio is None:
        raise InputError(f"there is nothing to draw: {found.reason}")
    title = f"{found.theorem}: {found.verdict}"
    return classes.plot_worst_case(found.ratios, title, found.label, ax)


def plot_rates(found: Any, ax: Any = None) -> Any:
    if found.setting is None:
        raise InputError('there is no curve to draw: pass over={"step_size": [...]} to vr.lyapunov')
    title = f"{found.method.partition('(')[0]}. {found.scope}"
    return classes.plot_rates(found.setting, found.values, found.rates, title, ax)
