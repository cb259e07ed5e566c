"""A Lyapunov function that was found, on any problem: its value, its text and its theorem."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrjax import checker
from vrjax._errors import InputError
from vrjax._types import AnyMethod, AnyState, Scalar
from vrjax.checker import Json, Sum, number, written
from vrjax.problems.base import Problem
from vrjax.theory.catalogue.stochastic import noise_at_optimum
from vrjax.theory.classes.functions import FunctionClass
from vrjax.theory.proofs import stages
from vrjax.theory.proofs.evaluation import Evaluation
from vrjax.theory.proofs.reading.formal import Asks, Formal, Told
from vrjax.theory.proofs.reading.reader import Reader
from vrjax.theory.proofs.reading.transcript import OWN, Transcript
from vrjax.theory.proofs.recursion import Recursion
from vrjax.theory.theorem import Hypothesis, Setting, Theorem

SAME = 1e-5  # The relative difference up to which steps are the same: float32 constants differ so.
UNEVEN = -1.0  # In place of an l2 term that leaves out some coordinates.
_SUBSCRIPTS = str.maketrans("0123456789i", "₀₁₂₃₄₅₆₇₈₉ᵢ")


def told_by(problem: Problem, functions: FunctionClass | None = None) -> Told:
    """The constants that a method would read on a real problem."""
    if isinstance(problem, Formal):
        c = problem.functions
        return problem.told or Told(c.L, c.L, c.mu, 0.0, c.M)
    constants, sampled = problem.constants, not problem.lacks("samples")
    ridge = np.asarray(problem.ridge(jnp.ones(problem.d, problem.dtype)) if sampled else 0.0)
    # One number stands for the l2 term only if it is the same for every coordinate.
    l2 = float(np.max(ridge)) if np.ptp(ridge) == 0 else UNEVEN
    M = np.asarray(constants.L_coordinates, float).tolist() if functions and functions.M else ()
    L = float(constants.L)
    return Told(L, float(constants.L_max) if sampled else L, float(constants.mu), l2, tuple(M))


def fingerprint(recursion: Recursion, penalty: bool = True) -> dict[Any, float]:
    """The coefficients of each question and next state, with or without the penalty's part."""
    now, after = stages.stepped(recursion.reader, recursion.stage, recursion.stage)
    world, found, state = now.world, dict[Any, float](), recursion.stage["state"]
    left_out = {name for name, p in world.points.items() if p.function[0] == "h"} | {"s*"}
    left_out = set() if penalty else left_out
    vectors = {(k, p.function): p.x for k, p in world.points.items() if k not in left_out}
    on = Transcript(recursion.reader.functions)
    vectors["x", ""] = now.vector(recursion.x)
    vectors |= {(k, "at rest"): now.vector(on.written(recursion.offsets[k])) for k in state}
    for k, (p, scope) in enumerate(after):
        found["probability", k] = float(p)
        for side, names in enumerate(scope.sides):
            vectors |= {(name, f"{k} {side}"): names[name] for name in state}
    for key, v in vectors.items():
        terms = (one for one in world.place(v) if one[0][1].partition("|")[0] not in left_out)
        found |= {(key, atom): p / q for atom, p, q in terms}
    return found


def same_steps(a: dict[Any, float], b: dict[Any, float], tolerance: float = SAME) -> bool:
    return a.keys() == b.keys() and np.allclose([*a.values()], [b[key] for key in a], tolerance, 0)


def _constant(rate: float, _: Setting) -> float:
    return rate  # A lambda could not be pickled.


@dataclasses.dataclass(frozen=True, eq=False)
class Potential:
    """The V of a stage, whose vectors are those in `slots`, less their `offsets`."""

    functions: FunctionClass
    stage: Json
    slots: stages.Slots
    offsets: dict[str, Sum]
    steps: dict[Any, float]  # The fingerprint of the steps that were proved.
    values: bool  # Whether the stage asks for the penalty at x.
    sampled: bool

    def __call__(self, s: Setting, state: AnyState) -> jax.Array:
        at = Evaluation(s, self.functions, self.stage, self.slots, self.offsets, state)
        # This is 0. It lets `verify`, which shakes F*, see how far rounding can move the heights.
        heights = sum(abs(number(c)) for c, *names in self.stage["potential"] if len(names) == 1)
        return at.form(self.stage["potential"]) + float(heights) * s.gap(s.x_star)

    def _takes_the_proved_steps(self, s: Setting) -> bool:
        """The code must read the same with this problem's constants."""
        functions, told = (
            self.functions.replace(open=frozenset()),
            told_by(s.problem, self.functions),
        )
        try:
            for ridge in (0.0, told.mu or 1.0) if told.ridge == UNEVEN else (told.ridge,):
                reader = Reader(Formal.of(functions, told._replace(ridge=ridge)), s.boxed.open())
                if functions.averaged and reader.averaged().functions != functions:
                    return False
                if not same_steps(self.steps, fingerprint(Recursion(reader, values=self.values))):
                    return False
        except (InputError, Asks):
            return False
        return True

    def hypotheses(self, s: Setting) -> Iterator[Hypothesis]:
        functions, constants = self.functions, s.problem.constants
        if self.sampled:
            yield Hypothesis("the number of samples", s.problem.n, "==", functions.samples)
            yield Hypothesis("L_max", constants.L_max, "<=", functions.L)
        elif functions.L_is_known:
            yield Hypothesis("L", constants.L, "<=", functions.L)
        if functions.coordinates:
            yield Hypothesis("the number of coordinates", s.problem.d, "==", functions.coordinates)
        if functions.M and not functions.averaged:
            excess = np.max(np.asarray(constants.L_coordinates) / np.array(functions.M))
            yield Hypothesis("the largest M_j over the class's", excess, "<=", 1)
        yield Hypothesis("μ", constants.mu, ">=", functions.mu)
        if self.sampled and functions.each:
            yield Hypothesis("each sample's μ", s.problem.sample_mu(), ">=", functions.each)
        yield Hypothesis(
            "the method takes the steps that were proved", self._takes_the_proved_steps(s)
        )

    def _above_a_floor(self, rate: float, floor: float, s: Setting, k: Scalar) -> jax.Array:
        return rate**k * self(s, s.initial) + floor * noise_at_optimum(s)

    def theorem(self, name: str, method: AnyMethod, rate: float, floor: float) -> Theorem:
        c, has = self.functions, self.functions.has
        wanted = {
            "samples": self.sampled,
            "smoothness": "convex" in has,
            "strong convexity": "convex" in has,
            "strongly convex samples": c.each == c.mu and c.samples > 1,
            "no penalty": not c.penalty,
            "separable": "separable" in has,
        }
        wanted |= {
            need: need in has for need in ("quadratic", "interpolation", "polyak-lojasiewicz")
        }
        quantity = "‖x − x*‖²" if "convex" in has else "f(x) − f*"
        statement = f"On {c}: V ≥ {quantity} contracts by {rate:.9g}"
        claim: dict[str, Any] = {"rate": functools.partial(_constant, rate)}
        if floor:
            statement = f"On {c}: V ≥ {quantity}, and E V_k ≤ {rate:.9g}ᵏ·V₀ + {floor:.6g}·σ*²"
            claim = {"bound": functools.partial(self._above_a_floor, rate, floor)}
        return Theorem(
            f"{name.partition('(')[0].lower()}-lyapunov",
            method,
            self,
            hypotheses=self.hypotheses,
            statement=statement,
            label="V",
            needs=tuple(need for need, needed in wanted.items() if needed),
            **claim,
        )

    def _resting(self, name: str) -> str:
        """A slot less its offset, in words."""
        on, offset = Transcript(self.functions), self.offsets[name]
        field = self.slots[name].name + "[i]" * name.endswith(OWN)
        field = "x" if field == "vector" else field
        for k, function in enumerate(on.c.samples):
            if offset and offset == on.slope(function):
                index = "i" if function == "fi" else str(k)
                return f"{field} − ∇f{index.translate(_SUBSCRIPTS)}(x*)"
        words = written({field: "1"} | on.written(offset * -1)).replace("s*", "∇f(x*)")
        return words.replace("ei*", "(∇fᵢ(x*) − ∇f(x*))" if on.c.penalties else "∇fᵢ(x*)")

    def __str__(self) -> str:
        pairs = [term for term in self.stage["potential"] if len(term) == 3]
        names = list(dict.fromkeys(name for _, *two in pairs for name in two))
        P = np.zeros((len(names), len(names)))
        for c, a, b in pairs:
            P[names.index(a), names.index(b)] += float(number(c)) / 2
        heights = [term for term in self.stage["potential"] if len(term) == 2]
        total = written([["1", "Σ P[a, b]·⟨z_a, z_b⟩"], *heights])
        lines = [f"z = ({', '.join(names)})"]
        lines += [f"{name} = {self._resting(name)}" for name in self.stage["state"]]
        lines += checker.recursion(self.stage["points"])
        lines.append("Each function is taken less its tangent at x*, with points measured from x*.")
        lines += ["Terms in a name with _i are averaged over the samples."] * (
            OWN in "".join(names)
        )
        matrix = ["".join(f"{entry:14.7g}" for entry in row) for row in P + P.T]
        return "\n".join(
            [f"V = {total}, where", *(f"  {line}" for line in [*lines, "P ="]), *matrix]
        )
