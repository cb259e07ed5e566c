"""Deciding a theorem for every function of a class."""

import bisect
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vrjax import _checks
from vrjax._errors import UnsupportedError, spelled
from vrjax._types import AnyMethod
from vrjax.problems.base import Problem
from vrjax.theory.catalogue import lookup, theorems
from vrjax.theory.proofs import interpolation
from vrjax.theory.proofs.claims import (
    BOUND,
    ONE_STEP,
    RUN_BOUND,
    Claim,
    Claimed,
    FormalRun,
    claims,
)
from vrjax.theory.proofs.decision import Decision, Witness, failed_hypothesis
from vrjax.theory.proofs.reading.formal import (
    ADVICE,
    Formal,
    FunctionClass,
    UnreadableError,
    refuse,
)
from vrjax.theory.proofs.reading.oracle import Oracle
from vrjax.theory.proofs.reading.reader import Reader
from vrjax.theory.proofs.reading.symbols import VECTORS, TooLargeError
from vrjax.theory.theorem import Theorem

MAX_PATHS = 1300
# By default: at most so many steps, so many unknown vectors, and so many paths.
QUICK_STEPS, QUICK_VECTORS, QUICK_PATHS = 10, 42, 64
OUT_OF_REACH = "out of reach"
_NOTHING = "It covers nothing."
_OTHER_CLASSES = {
    "quadratic": "is about quadratics alone",
    "dual": "is about the dual of a linear model",
    "lipschitz gradient": "covers functions that are not convex",
}


@dataclasses.dataclass(frozen=True, eq=False)
class WorstCase:
    """What `vr.worst_case` found.

    Attributes:
        theorem: the theorem's name.
        verdict: "holds", "violated", "inconclusive" or "not applicable".
        reason: what the verdict rests on.
        scope: the class, the steps and the samples that the verdict covers.
        ratios: at index k − 1, the largest E quantity / bound after k steps, as certified. It is
            infinite where no finite ratio was certified, and 0 where the theorem claims nothing.
        ratio: the largest of `ratios`, or None if no step was judged.
        one_step: for a theorem with a `rate`, the largest E[next quantity] / (rate × quantity)
            over the states that fewer than `steps` draws reach.
        every_state: the same over every state, or None if the method's step changes with k.
        label: the quantity's name.
    """

    theorem: str
    verdict: str
    reason: str
    scope: str
    ratios: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    ratio: float | None = None
    one_step: float | None = None
    every_state: float | None = None
    label: str = "quantity"
    _witness: Callable[[], Witness | None] = lambda: None

    @property
    def attained(self) -> float | None:
        """The largest ratio that the real method reaches on `problem`."""
        witness = self._witness()
        return witness and witness.ratio

    @functools.cached_property
    def problem(self) -> Problem | None:
        """The worst function that was found, with the class's constants. It starts at `x0`."""
        witness = self._witness()
        return witness and interpolation.interpolated(**witness.fields)

    @property
    def x0(self) -> np.ndarray | None:
        """The start from which the method does worst on `problem`."""
        witness = self._witness()
        return witness and witness.fields["x0"]

    @property
    def code(self) -> str | None:
        """Python that builds `problem` and `x0` again."""
        witness = self._witness()
        return witness and interpolation.code(witness.fields)

    def plot(self, ax: Any = None) -> Any:
        """Draws the worst case and the bound against k, and gives the figure.

        Args:
            ax: the matplotlib axes to draw on. By default, those of a new figure.
        """
        from vrjax.report.classes import plot_worst_case

        return plot_worst_case(self, ax)

    def __repr__(self) -> str:
        return f"{self.theorem}: {self.verdict}; {self.reason}.\n{self.scope}"


@spelled
def worst_case(
    theorem: str | Theorem,
    *,
    steps: int | None = None,
    L: float = 1.0,
    mu: float | None = None,
    samples: int | None = None,
    penalty: bool | None = None,
    method: AnyMethod = None,
) -> WorstCase:
    """Decides a theorem for every function of a class, in any dimension, over its first steps.

    It reads a semidefinite programme off the method's own `update`, which must be linear in the
    oracles' answers. "Holds" rests on multipliers that are checked here, and "violated" on running
    the method on a real function.

    Args:
        theorem: a name in `vr.theorems`, or a `vr.Theorem`.
        steps: how many steps to cover. By default as many as take seconds, and at most 10.
        L: the smoothness, which for a sum is each sample's. The default is 1.
        mu: the strong convexity. By default L/10 if the theorem needs some, and otherwise 0.
        samples: how many functions f is the mean of. By default 3 if the theorem or its method
            needs samples, and otherwise 1.
        penalty: whether any convex penalty may be added. By default it may, unless the theorem
            needs "no penalty" or its method refuses one.
        method: replaces the theorem's own, which is the default.

    Example:
        >>> vr.worst_case("gd-sublinear", steps=3).verdict
        'holds'
    """
    theorem = lookup(theorem, "worst_case(theorem)")
    steps = None if steps is None else _checks.count("steps", steps)
    needs = set(theorem.needs)
    each = "strongly convex samples" in needs
    if mu is None:
        mu = FunctionClass.of(L, 0, 1, False, each).L / 10 * (each or "strong convexity" in needs)
    count = (3 if "samples" in needs else 1) if samples is None else samples
    functions = FunctionClass.of(
        L, mu, count, "no penalty" not in needs if penalty is None else penalty, each
    )
    for need, cause in _OTHER_CLASSES.items():
        if need in needs and not (need == "lipschitz gradient" and "smoothness" in needs):
            refuse(theorem.name, cause)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        reader = _read(theorem, method, functions, samples is None, penalty is None)
        found = _decide(theorem, reader, steps)
        own = method is not None or theorem not in theorems.values()
        penalised = isinstance(reader, Reader) and reader.problem.penalised
        if isinstance(reader, Reader) and penalised and found.verdict == "violated":
            hint = "; it never calls prox, so for smooth problems alone pass penalty=False"
            reason = found.reason + hint * (not reader.problem.usage.prox)
            return dataclasses.replace(found, reason=reason)
        if own and penalty is None and penalised and found.verdict == "holds":
            # The class includes problems with no penalty, where a user's code may act otherwise.
            plain = dataclasses.replace(functions, penalty=False)
            reader = _read(theorem, method, plain, samples is None, False)
            other = _decide(theorem, reader, len(found.ratios))
            return other if other.verdict in ("violated", "inconclusive") else found
        return found


def if_in_reach(theorem: Theorem) -> WorstCase:
    """`worst_case` with its defaults, for a report. A refusal becomes a verdict of its own."""
    try:
        return worst_case(theorem)
    except (UnreadableError, TooLargeError) as error:
        return WorstCase(theorem.name, OUT_OF_REACH, str(error).removesuffix(ADVICE), _NOTHING)


def _read(
    theorem: Theorem,
    given: AnyMethod,
    functions: FunctionClass,
    any_samples: bool,
    any_penalty: bool,
) -> Reader | str:
    """The method on the class, with what the user left open settled, or why it does not apply."""
    problem = Formal.of(functions)
    if reason := next(filter(None, map(problem.lacks, theorem.needs)), None):
        return reason
    try:
        reader = Reader(problem, theorem.method_for(problem, given))
        if any_samples and functions.samples == 1 and reader.samples():
            return _read(
                theorem, given, dataclasses.replace(functions, samples=3), False, any_penalty
            )
        reader.first(oracle := Oracle(functions), oracle.vector())
    except UnreadableError:
        raise
    except UnsupportedError as error:
        if functions.penalty and any_penalty:
            return _read(
                theorem, given, dataclasses.replace(functions, penalty=False), any_samples, False
            )
        return str(error)
    return reader


def _fits(claimed: Claimed, steps: int, vectors: int, paths: int) -> bool:
    if steps > MAX_PATHS or len(claimed.odds) ** steps > paths:
        return False
    try:
        run = FormalRun.from_any_start(claimed, Oracle(claimed.reader.problem.functions))
        run.forms(Claim(BOUND, steps))
        list(run.oracle.curves())
    except TooLargeError:
        return False
    return run.oracle.vectors <= vectors


def _most_steps(claimed: Claimed, steps: int, vectors: int, paths: int) -> int:
    return bisect.bisect(
        range(1, steps + 1), False, key=lambda k: not _fits(claimed, k, vectors, paths)
    )


def _settled_steps(claimed: Claimed, steps: int | None, period: int) -> int:
    if steps is None:
        steps = max(_most_steps(claimed, QUICK_STEPS, QUICK_VECTORS, QUICK_PATHS), 1)
        claimed = Claimed(claimed.theorem, claimed.reader, min(max(period, steps), MAX_PATHS))
        steps = period if period > steps and _fits(claimed, period, VECTORS, MAX_PATHS) else steps
    if not _fits(claimed, steps, VECTORS, MAX_PATHS):
        most = _most_steps(claimed, min(steps, VECTORS), VECTORS, MAX_PATHS)
        raise TooLargeError(
            f"steps={steps} is too many: a programme may have {VECTORS} unknown vectors and "
            f"{MAX_PATHS} paths, and {most} steps would fit; fewer samples leave room for more"
        )
    return steps


def _decide(theorem: Theorem, reader: Reader | str, steps: int | None) -> WorstCase:
    if isinstance(reader, str):
        return WorstCase(theorem.name, "not applicable", reader, _NOTHING)
    claimed = Claimed(theorem, reader, min(steps or QUICK_STEPS, MAX_PATHS))
    if reason := failed_hypothesis(theorem, claimed.blind()):
        return WorstCase(theorem.name, "not applicable", reason, _NOTHING)
    functions = reader.problem.functions
    period = _checks.count("period", int(theorem.period(claimed.blind()))) if theorem.period else 1
    steps = _settled_steps(claimed, steps, period)
    claimed = claimed if steps == claimed.steps else Claimed(theorem, reader, steps)
    reader.check_draws()
    decision = Decision(claimed, list(claims(theorem, len(claimed.odds), steps, period)))
    if not any(claim.k for claim in decision.programmes):
        why = f"it is about every {period}th step" if period > steps else "its bound is infinite"
        return WorstCase(theorem.name, "inconclusive", f"no step was judged, as {why}", _NOTHING)
    verdict, reason = decision.verdict()
    scope = f"It covers {functions}, for {steps} step{'s' * (steps > 1)} from any start"
    everywhere = decision.everywhere
    if everywhere and everywhere.holds and verdict == "holds":
        more = theorem.bound or theorem.run_bound or theorem.invariants
        scope += f"; {'its rate' if more else 'the claim'} holds at every state, and so for all k"
    name = BOUND if theorem.bound or theorem.rate else RUN_BOUND
    return WorstCase(
        theorem.name,
        verdict,
        reason,
        f"{scope}.",
        ratios=np.array([decision.largest(name, k) or 0.0 for k in range(1, steps + 1)]),
        ratio=decision.largest(name),
        one_step=decision.largest(ONE_STEP),
        every_state=everywhere.ratio.proved if everywhere else None,
        label=theorem.label,
        _witness=lambda: decision.witness,
    )
