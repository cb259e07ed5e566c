"""A method's linear rate for all k, with its proof."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from vrjax._errors import InputError, spelled, unknown
from vrjax._tree import replace
from vrjax._types import AnyMethod
from vrjax.drivers.running import protocol
from vrjax.drivers.running.progress import progress
from vrjax.problems.base import Problem
from vrjax.theory.proofs.certificate import Search
from vrjax.theory.proofs.potential import Potential, name_coordinates
from vrjax.theory.proofs.reading.formal import Formal, FunctionClass
from vrjax.theory.proofs.reading.reader import Reader
from vrjax.theory.proofs.reading.symbols import TooLargeError
from vrjax.theory.proofs.recursion import Recursion
from vrjax.theory.proofs.states import States
from vrjax.theory.theorem import Theorem

CALL = "lyapunov(method)"


@dataclasses.dataclass(frozen=True, eq=False)
class Rate:
    """What `vr.lyapunov` found. As text, it is the rate and V. After a sweep, those are the best.

    Attributes:
        method: the method's name and settings.
        rate: the smallest ρ < 1 that was proved, to 1e-5, so that E‖x_k − x*‖² ≤ ρᵏ·V₀. It is None
            if there is none.
        reason: what the rate rests on, or why there is none. That does not prove divergence.
        theorem: a `vr.Theorem` with V as its quantity and ρ as its rate, or None.
        scope: the class and the samples that the rate covers.
        setting: the name of the setting that was swept, or None.
        values: the values that it took.
        rates: the rate for each of them, or NaN where there is none.
        best: the value with the smallest rate, or None.
    """

    method: str
    rate: float | None
    reason: str
    theorem: Theorem | None
    scope: str
    setting: str | None = None
    values: np.ndarray | None = None
    rates: np.ndarray | None = None
    best: float | None = None

    def plot(self, ax: Any = None) -> Any:
        """Draws the rate against the setting that was swept, and gives the figure.

        Args:
            ax: the matplotlib axes to draw on. By default, those of a new figure.
        """
        from vrjax.report.classes import plot_rates

        return plot_rates(self, ax)

    def __repr__(self) -> str:
        if self.rate is None or self.theorem is None:
            return f"{self.method}: no rate, as {self.reason}.\n{self.scope}"
        best = f", at the best {self.setting}, {self.best:g}" if self.setting else ""
        rate = np.ceil(self.rate * 1e6) / 1e6  # Up, so that what is shown is proved too.
        claim = f"{self.method}: E‖x_k − x*‖² ≤ ρᵏ·V₀ with ρ = {rate:.6f}{best}."
        return f"{claim}\n{self.scope}\n{self.theorem.quantity}"


@spelled
def lyapunov(
    method: AnyMethod,
    *,
    L: float = 1.0,
    mu: float | None = None,
    samples: int | None = None,
    penalty: bool = False,
    each: bool = False,
    over: Mapping[str, Sequence[float]] | None = None,
) -> Rate:
    """Proves a linear rate for all k over a class of functions, by finding a Lyapunov function V.

    V is at least ‖x − x*‖², and contracts in expectation at every state. It is found from the
    method's own `update`, which must be linear in the oracles' answers and the same at every step.

    Args:
        method: a method, or a function from the problem to one.
        L: the smoothness, which for a sum is each sample's. The default is 1.
        mu: the strong convexity. The default is L/10.
        samples: how many functions f is the mean of. By default 3 if the method samples, and
            otherwise 1.
        penalty: whether any convex penalty may be added. By default none is.
        each: whether every sample is μ-strongly convex. By default only their mean need be.
        over: one of the method's settings and the values to try, as in `{"step_size": [0.5, 1]}`.
            By default the method is taken as it is.

    Example:
        >>> round(vr.lyapunov(vr.GradientDescent(1.0), mu=0.1).rate, 4)
        0.81
    """
    mu = FunctionClass.of(L, 0, 1, False, False).L / 10 if mu is None else mu
    functions = FunctionClass.of(L, mu, 1 if samples is None else samples, penalty, each)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        if over is None:
            return _proved(method, functions, samples is None)
        name, values = _sweep(over)
        found = []
        with progress(len(values), "rate", "value") as bar:
            for value in values.tolist():
                found.append(_proved(with_setting(method, name, value), functions, samples is None))
                bar.update()
    rates = np.array([np.nan if one.rate is None else one.rate for one in found])
    k = int(np.nan_to_num(rates, nan=1).argmin())
    best = None if found[k].rate is None else values[k].item()
    return dataclasses.replace(found[k], setting=name, values=values, rates=rates, best=best)


def _sweep(over: Any) -> tuple[str, np.ndarray]:
    if not isinstance(over, Mapping) or len(over) != 1:
        raise InputError(
            'over maps one setting to its values, as in over={"step_size": [0.1, 0.2]}'
        )
    ((name, values),) = over.items()
    values = np.asarray(values)
    if (
        values.dtype.kind not in "iuf"
        or values.ndim != 1
        or not len(values)
        or not np.isfinite(values).all()
    ):
        raise InputError(f"over[{name!r}] must be a non-empty list of numbers")
    return name, values


def _built(method: Any, problem: Problem) -> AnyMethod:
    if callable(method) and not protocol.is_method(method) and not isinstance(method, type):
        method = method(problem)
    protocol.check_method(method, CALL)
    return method


def with_setting(method: Any, name: str, value: float) -> Any:
    """A function from the problem to the method, with one setting changed."""

    def changed(problem: Problem) -> AnyMethod:
        built = _built(method, problem)
        if name not in (settings := getattr(built, "_fields", None) or vars(built)):
            raise InputError(unknown(f"setting of {type(built).__name__}", name, settings))
        return replace(built, **{name: value})

    return changed


def _search(method: Any, functions: FunctionClass) -> tuple[Reader, Search | None, Any]:
    n = functions.samples
    problem = Formal.of(functions, (functions.L, (functions.L,) * n, functions.mu))
    reader = Reader(problem, _built(method, problem))
    states = States(Recursion(reader), functions)
    if (rest := states.at_rest()) is None:
        return reader, None, None
    name_coordinates(states, rest)
    return reader, Search(states), rest


def _proved(method: Any, functions: FunctionClass, any_samples: bool) -> Rate:
    if any_samples:
        problem = Formal.of(functions, (functions.L, (functions.L,), functions.mu))
        if Reader(problem, _built(method, problem)).samples():
            functions = dataclasses.replace(functions, samples=3)
    try:
        reader, search, rest = _search(method, functions)
    except TooLargeError as error:
        if "outcomes" in str(error):
            raise
        raise TooLargeError(
            f"{error}, and this method needs more with {functions.samples} samples; ask for fewer"
        ) from None
    reader.check_draws()
    scope = f"It covers {functions}, for all k and from any start."
    if search is None or not (proof := search.best()):
        why = (
            "no Lyapunov function of this form was found"
            if search
            else "the method does not rest at the optimum"
        )
        why += ", and no method has a linear rate on the whole class at mu = 0" * (not functions.mu)
        return Rate(reader.name, None, why, None, f"The class was {functions}.")
    potential = Potential(
        search, proof, rest, functions.samples > 1 or reader.problem.usage.samples
    )
    reason = "V contracts at every state, by checked multipliers"
    return Rate(reader.name, proof.rate, reason, potential.theorem(method), scope)
