"""The figures of the verifier's page."""

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from vrjax.drawing.style import SIZE, spans_decades
from vrjax.drawing.style import png as png
from vrjax.theory.checks.report import Report, draw


def report_png(report: Report, subject: str = "") -> bytes:
    """The report's figure, with fixed margins and plain ticks, which draw several times as fast."""
    figure = Figure(figsize=SIZE)
    ax = figure.add_axes((0.16, 0.22, 0.81, 0.67))
    ax.set_title("", y=1.0)
    draw(report, ax, subject)
    ax.title.set_y(1.0)
    ax.xaxis.set_label_coords(0.5, -0.1)
    ax.yaxis.set_label_coords(-0.11, 0.5)
    for axis in (ax.xaxis, ax.yaxis):
        _plain_powers(axis)
    return png(figure)


def _plain_powers(axis: Axis) -> None:
    if axis.get_scale() == "log" and spans_decades(axis.get_view_interval()):
        raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
        axis.set_major_formatter(lambda at, _: "10" + str(round(np.log10(at))).translate(raised))
        axis.set_minor_locator(ticker.NullLocator())
