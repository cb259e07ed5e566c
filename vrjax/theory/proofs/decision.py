"""From a theorem's claims to a verdict: a programme for each, and a real function if one fails."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from vrjax.theory.proofs import interpolation
from vrjax.theory.proofs.claims import ONE_STEP, AnyStateRun, Claim, Claimed, FormalRun, RealRun
from vrjax.theory.proofs.programme import (
    STRETCH,
    TOLERANCE,
    Bound,
    Space,
    largest_excess,
    largest_ratio,
)
from vrjax.theory.proofs.reading.formal import FunctionClass, UnreadableError, refuse
from vrjax.theory.proofs.reading.oracle import Oracle
from vrjax.theory.proofs.reading.symbols import Combination, TooLargeError, never_negative
from vrjax.theory.theorem import Setting, Theorem


def failed_hypothesis(theorem: Theorem, s: Setting) -> str | None:
    for condition in theorem.conditions(s):
        if condition.numeric and np.isnan([condition.value, condition.limit]).any():
            refuse(f"the hypothesis on {condition.name}", "depends on the function or the start")
        if not condition.holds(1e-9):
            return f"{'it needs that ' * (condition.limit is True)}{condition}"
    return None


class Witness(NamedTuple):
    """A real function of the class, and the most that the real method does on it."""

    fields: dict[str, Any]
    claim: Claim
    ratio: float
    objection: str | None  # Why the theorem does not apply to it after all.


class Programme:
    """One claim over one class."""

    def __init__(self, run: FormalRun, forms: list[np.ndarray]) -> None:
        self.run, self.space = run, Space(run.oracle, forms)
        packed = np.array([self.space.packed(row) for row in forms])
        self.lefts, self.right = packed[:-1], packed[-1]
        self.signs = [never_negative(row) for row in forms]
        self.ratio = largest_ratio(self.space, self.lefts, self.right)

    @classmethod
    def of(cls, claimed: Claimed, claim: Claim, functions: FunctionClass) -> "Programme | None":
        """None where the bound is infinite."""
        found = []
        # Scaled unknowns suit iterates that shrink as on a parabola, and plain ones the others.
        for scaled in (True, False):
            run = FormalRun.from_any_start(claimed, Oracle(functions, scaled=scaled))
            if (forms := run.forms(claim)) is None:
                return None
            found.append(cls(run, forms))
            if not run.oracle.floor or found[-1].stretch < STRETCH:
                break
        return min(found, key=lambda programme: programme.stretch)

    @property
    def stretch(self) -> float:
        """How large the unknowns are at the worst case. The solver is most accurate near 1."""
        size = np.abs(self.ratio.worst).max(initial=0) * np.abs(self.right).max(initial=0)
        return size if self.ratio.proved < math.inf else math.inf

    @functools.cached_property
    def excess(self) -> Bound:
        return largest_excess(self.space, self.lefts, self.right)

    @functools.cached_property
    def holds(self) -> bool:
        if self.ratio.proved > 1 + TOLERANCE:
            return False
        # A ratio below 1 proves the claim only if its two sides cannot both be negative.
        signed = self.signs[-1] or (self.ratio.proved > TOLERANCE and all(self.signs[:-1]))
        return signed or self.excess.proved <= TOLERANCE / 100

    def witness(self, claims: list[Claim]) -> Witness | None:
        """The function that this programme's solution describes, and the method's run on it."""
        by_ratio = self.holds or 1 < self.ratio.proved < math.inf
        if not np.isfinite(worst := (self.ratio if by_ratio else self.excess).worst).all():
            return None
        claimed, (vectors, values) = self.run.claimed, self.space.realised(worst)
        assert isinstance(self.run.x0, Combination)
        fields = interpolation.through(self.run.oracle, self.run.x0.row, vectors, values)
        run = RealRun(claimed, problem := interpolation.interpolated(**fields))
        size = np.abs(np.vstack([self.lefts, self.right])).max() * (
            (vectors**2).sum() + values.sum()
        )
        ratios = {claim: run.ratio(claim, 1e-13 * size) for claim in claims}
        claim = max(ratios, key=ratios.__getitem__)
        objection = next(filter(None, map(problem.lacks, claimed.theorem.needs)), None)
        if ratios[claim] > 1 + TOLERANCE:
            objection = objection or failed_hypothesis(claimed.theorem, run.setting)
        return Witness(fields, claim, ratios[claim], objection)


def at_every_state(claimed: Claimed) -> Programme | None:
    """The rate's programme over every state, unless the method or the quantity changes with k."""
    try:
        run = AnyStateRun(claimed)
        forms = run.forms(Claim(ONE_STEP, 1))
        return None if forms is None else Programme(run, forms)
    except (UnreadableError, TooLargeError):
        return None


class Decision:
    """Every claim's programme over the whole class."""

    def __init__(self, claimed: Claimed, claims: list[Claim]) -> None:
        self.claimed, self.functions = claimed, claimed.reader.problem.functions
        every = {claim: Programme.of(claimed, claim, self.functions) for claim in claims}
        self.programmes = {claim: one for claim, one in every.items() if one}
        self.everywhere = everywhere = at_every_state(claimed) if claimed.theorem.rate else None
        for claim, one in self.programmes.items():
            # What is proved of every state is proved of this one, whose own solve may be coarser.
            if claim.name == ONE_STEP and everywhere and everywhere.ratio.proved < one.ratio.proved:
                one.ratio = one.ratio._replace(proved=everywhere.ratio.proved)

    def largest(self, name: str, k: int | None = None) -> float | None:
        own = self.programmes.items()
        return max(
            (p.ratio.proved for c, p in own if c.name == name and k in (None, c.k)), default=None
        )

    @functools.cached_property
    def witness(self) -> Witness | None:
        """The worst real function among those whose every sample is strongly convex."""
        with jax.enable_x64(True), np.errstate(all="ignore"):
            chosen = {c: p for c, p in self.programmes.items() if not p.holds} or self.programmes
            narrow = self.functions.narrowed()
            order = [
                Programme.of(self.claimed, c, narrow) or p if self.functions.split else p
                for c, p in chosen.items()
            ]
            order.sort(key=lambda p: (p.holds, -round(p.ratio.proved, 6)))
            bounded = [p for p in order[1:] if np.isfinite(p.ratio.proved) and not p.holds]
            found: list[Witness] = []
            for programme in order[:1] + bounded[:2]:
                found += filter(None, [programme.witness(list(self.programmes))])
                if found and found[-1].ratio > 1 + TOLERANCE:
                    break
        return max(found, key=lambda witness: witness.ratio, default=None)

    def verdict(self) -> tuple[str, str]:
        """The verdict, and its reason."""
        own = self.programmes
        claim = max(own, key=lambda c: (not own[c].holds, round(own[c].ratio.proved, 7)))
        worst = own[claim].ratio
        if own[claim].holds:
            reason = f"the worst case is {worst.proved:.6g} times {claim}"
            if self.everywhere and not self.everywhere.holds:
                reason += ", but the rate is not proved for the states of later steps"
            return "holds", reason
        if (found := self.witness) and found.ratio > 1 + TOLERANCE:
            if found.objection:
                return (
                    "inconclusive",
                    f"it fails on a function that it leaves out: {found.objection}",
                )
            how = f"reaches {found.ratio:.6g} times" if found.ratio < 1e7 else "goes far over"
            slight = ""
            if found.ratio < 1 + 1e-4:
                how = f"reaches {found.ratio:.8f} times"
                slight = "; a setting that was rounded to float32 can cause so small an excess"
            where = "on the function that was found"
            return "violated", f"{where}, the method {how} {found.claim}{slight}"
        if not math.isfinite(worst.proved) and "Infeasible" not in worst.status:
            return "inconclusive", f"the solver gave no certificate for {claim} ({worst.status})"
        among = " among those whose every sample is strongly convex" * self.functions.split
        allowed = f"{worst.proved:.6g} times" if math.isfinite(worst.proved) else "any multiple of"
        missing = f"no function that exceeds it was found{among}"
        return "inconclusive", f"the programme allows {allowed} {claim}, but {missing}"
