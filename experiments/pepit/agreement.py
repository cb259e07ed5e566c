"""Runs an example in both libraries."""

import contextlib
import importlib
import io
import warnings
from typing import NamedTuple

import vrjax as vr
from experiments.pepit import (  # noqa: F401
    fixed_points,
    gradient_steps,
    momentum,
    other_classes,
    sampled,
    splitting,
)
from experiments.pepit.common import EXAMPLES

TOLERANCE = 1e-4


class Row(NamedTuple):
    ours: float
    theirs: float
    verdict: str  # Of the claim with PEPit's factor, loosened by the tolerance.

    @property
    def difference(self) -> float:
        return abs(self.ours / self.theirs - 1)

    @property
    def agrees(self) -> bool:
        return self.difference <= TOLERANCE and self.verdict == "holds"


def pepits_value(name: str) -> float:
    module = importlib.import_module(f"PEPit.examples.{name}")
    (function,) = (thing for word, thing in vars(module).items() if word.startswith("wc_"))
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        value, _ = function(**EXAMPLES[name].arguments, solver="CLARABEL", verbose=-1)
    return value + EXAMPLES[name].shift


def beside(name: str, theirs: float) -> Row:
    """Decides the example's claim with the factor `theirs`, and finds its least factor."""
    example, factor = EXAMPLES[name], theirs * (1 + TOLERANCE)
    theorem, options = example.pose(**example.arguments)
    if theorem.rate:
        found = vr.worst_case(theorem.replace(name=name, rate=lambda s: factor), **options)
        return Row(factor * found.every_state, theirs, found.verdict)
    claim = theorem.replace(name=name, bound=lambda s, k: factor * theorem.bound(s, k))
    found = vr.worst_case(claim, **options)
    return Row(factor * found.ratios[-1], theirs, found.verdict)
