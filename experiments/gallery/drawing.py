"""The layout that the figures share."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import vrjax as vr
from vrjax.drawing.style import png
from vrjax.drivers.sweeping.curves import LABELS

GAP, DISTANCE = LABELS["gap"], LABELS["distance"]
# Smaller gaps are mostly the rounding of F, so the axes stop here.
SMALLEST_GAP = 1e-13


def panels(title: str, rows: int, columns: int, height: float = 4.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.4 * columns, height * rows), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure, figure.subplots(rows, columns)


def compared(
    ax: Any, title: str, problem: vr.Problem, methods: dict[str, Any], **options: Any
) -> None:
    vr.compare(problem, methods, **options).plot(ax=ax)
    ax.set_title(title, fontsize=11)


def draw_gaps(ax: Any, x: Any, gaps: Any, **line: Any) -> None:
    """Draws gaps on a log axis. Those lost in rounding leave by the bottom edge."""
    ax.semilogy(x, np.maximum(gaps, SMALLEST_GAP / 10), **line)
    drawn = np.concatenate([each.get_ydata() for each in ax.lines])
    ax.set_ylim(max(drawn.min() / 3, SMALLEST_GAP), drawn.max() * 3)


def share_legend(figure: Figure, columns: int) -> None:
    """Replaces the panels' legends with one below them all."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
        ax.get_legend().remove()
    figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False
    )


def save(figure: Figure, path: Path) -> None:
    # A palette makes the file much smaller.
    image = Image.open(io.BytesIO(png(figure))).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1000).save(path, optimize=True)
