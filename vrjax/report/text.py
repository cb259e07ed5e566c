"""Reports as text and as JSON."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from vrjax.theory.checks.report import Report


def table(reports: Sequence["Report"]) -> str:
    """One line a theorem, with the reason beside any verdict but "holds"."""
    from vrjax.theory.checks.report import COLUMNS, row  # Late, as `plain` must not need JAX.

    rows = [COLUMNS, *map(row, reports)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for cells, report in zip(rows, [None, *reports], strict=True):
        padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
        if report is not None and report.verdict != "holds":
            padded = [*padded[: None if len(report.steps) else 2], report.reason]
        lines.append("  ".join(padded).rstrip())
    if any(report.ratio_error or report.one_step_error for report in reports):
        lines.append(
            "A ratio with ± is sampled, and refutes only if it is above 1 by more than that."
        )
    return "\n".join(lines)


def plain(value: Any) -> Any:
    """`value` as strict JSON, which has no NaN or infinity: those become null."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {name: plain(entry) for name, entry in value.items()}
    if hasattr(value, "dtype"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
