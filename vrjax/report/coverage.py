"""Words and JSON for theorems that were decided over their classes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from vrjax.theory.proofs.worst_case import OUT_OF_REACH, WorstCase

LEGEND = (
    "The verdict for every function of the theorem's class, over the steps and samples that it "
    "states, with a proof in exact arithmetic that `vrjax check` accepts."
)


def tightness(found: WorstCase, digits: int = 6) -> str:
    """How near the worst case comes to the claim, or why that is not known."""
    if found.ratio is None:
        return f"{found.verdict}: {found.reason}"
    steps = len(found.ratios)
    ratios = {
        f"of the bound within {steps} step{'s' * (steps > 1)}": found.ratio,
        "of the rate at every state": found.every_state,
        "of the rate at those steps": found.one_step if found.every_state is None else None,
    }
    shares = (f"{ratio:.{digits}g} {words}" for words, ratio in ratios.items() if ratio is not None)
    return f"{found.verdict}: {', '.join(shares)}"


def lines(found: WorstCase) -> list[str]:
    """What a theorem's section of the page says."""
    if found.ratio is None:
        return [tightness(found)]
    return [tightness(found), f"{found.reason[:1].upper()}{found.reason[1:]}.", found.scope]


def table(results: Sequence[WorstCase]) -> str:
    """One line for each theorem, and what each verdict covers."""
    width = max((len(found.theorem) for found in results), default=0)
    rows = ["Over each theorem's whole class:"]
    for found in sorted(results, key=lambda found: found.verdict == OUT_OF_REACH):
        rows.append(f"{found.theorem:<{width}}  {tightness(found)}")
        if found.ratio is not None:
            rows += [
                f"{'':<{width}}  {line}" for line in lines(found)[1 + (found.verdict == "holds") :]
            ]
    return "\n".join(rows)


def fields(found: WorstCase, certificate: str | None) -> dict[str, Any]:
    """The result for JSON, with its certificate's file, or the code of its counterexample."""
    names = [field.name for field in dataclasses.fields(found) if field.name[0] != "_"]
    names += ["attained", "code"] * (found.verdict == "violated")
    own = {name: getattr(found, name) for name in names if name not in ("theorem", "label")}
    return own | {"certificate": certificate}
