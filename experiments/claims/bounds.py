"""A bound is placed beside the worst that a NumPy search finds, and `vr.worst_case` is asked."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import vrjax as vr
from experiments.claims.members import GENES, D, Functions, Members
from experiments.claims.recipes import Recipe

ALLOWED = 1 + 2e-6  # "Holds" allows 1e-6.
# The factors on a whole function with its start, and on the start alone.
SCALES = (1, 1), (1e8, 1), (1e-8, 1), (1, 1e8), (1, 1e-8)


class Outcome(NamedTuple):
    verdict: str
    case: str
    reason: str = ""
    fault: str = ""  # Why the answer is false, if it is.
    checks: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Claim:
    """scale·(left + E quantity) ≤ scale·(right + table[k]·(measure + weight·extra))."""

    functions: Functions
    recipe: Recipe
    steps: int
    quantity: str = "distance"
    measure: str = "distance"
    weight: float = 0.0  # Of σ², σ*², G² or ‖∇f(x₀)‖², whichever the class calls for.
    best: bool = False
    scale: float = 1.0
    left: float = 0.0
    right: float = 0.0
    table: tuple[float, ...] = dataclasses.field(default=(), repr=False)

    def theorem(self) -> vr.Theorem:
        c = self.functions

        def read(s: Any, name: str, x: Any) -> Any:
            if name == "gradient":
                return (s.problem.grad(x) ** 2).sum()
            return s.gap(x) if name == "gap" else s.distance(x)

        def bound(s: Any, k: Any) -> Any:
            size = read(s, self.measure, s.x0)
            if self.weight and c.kind == "bounded variance":
                size += self.weight * s.variance()
            elif self.weight and c.samples > 1:
                at_rest = [s.problem.sample_grad(s.x_star, i) for i in range(c.samples)]
                spread = [g - sum(at_rest) / c.samples for g in at_rest]
                size += self.weight * sum((g**2).sum() for g in spread) / c.samples
            elif self.weight:
                size += self.weight * (c.G**2 or read(s, "gradient", s.x0))
            table = jnp.array([*self.table, np.inf])
            factor = table[jnp.minimum(jnp.asarray(k, int), self.steps + 1)]
            finite = jnp.isfinite(factor)
            value = self.scale * (self.right + jnp.where(finite, factor, 0) * size)
            return jnp.where(finite, value, jnp.inf)

        return vr.Theorem(
            "drawn",
            self.recipe.method(),
            lambda s, state: self.scale * (self.left + read(s, self.quantity, state.x)),
            bound,
            needs=c.needs,
            best=self.best,
        )

    def sides(self, f: Members, start: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The expected quantity at each step on each member, and what the table multiplies."""

        def read(name: str, x: np.ndarray) -> np.ndarray:
            return (
                f.gap(x)
                if name == "gap"
                else ((f.grad(x) if name == "gradient" else x) ** 2).sum(1)
            )

        x0, c = start * f.x0, self.functions
        run = itertools.islice(self.recipe.run(f, x0), self.steps + 1)
        curve = np.array([sum(p * read(self.quantity, x) for p, x in paths) for paths in run])
        if self.best:
            curve = np.concatenate([0 * curve[:1], np.minimum.accumulate(curve)[:-1]])
        extra = f.variance if c.samples > 1 else c.G**2 or read("gradient", x0)
        return curve, read(self.measure, x0) + self.weight * extra


def climb(claim: Claim, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The genes of the worst member found for each step, and their quantities over the measure."""
    c, rounds = claim.functions, 6 if claim.steps > 20 else 25
    genes = rng.normal(size=(GENES, c.samples, 512, D))
    for spread in np.geomspace(1, 0.02, rounds):
        curve, size = claim.sides(Members(c, genes))
        ratios = curve / np.maximum(size, 1e-300) * (size > 0)
        elite = genes[:, :, ratios.argmax(1)]
        parents = elite[:, :, rng.integers(min(1, claim.steps), claim.steps + 1, 128)]
        noise = spread * rng.normal(size=parents.shape) * (rng.random(parents.shape) < 0.3)
        genes = np.concatenate([elite, parents + noise], 2)
    return elite, ratios.max(1)


def seen(claim: Claim, genes: np.ndarray) -> np.ndarray:
    """The largest quantity over bound at each step, at every scale, less what rounding explains."""
    table, worst = np.array(claim.table)[:, None], np.zeros(claim.steps + 1)
    for whole, start in SCALES:
        (rough, _), (curve, size) = (
            claim.sides(Members(claim.functions, genes.astype(dtype), whole), start)
            for dtype in (np.float64, np.longdouble)
        )
        # Where a long double is wider, it rounds 2,048 times more finely.
        rounding = abs(curve - rough) / 20 + 1e-16 * curve[0] * (claim.steps <= 20)
        curve = np.maximum(curve - rounding, 0)
        ratios = (claim.left + curve) / (claim.right + table * size)
        worst = np.fmax(worst, np.fmax.reduce(ratios, 1).astype(float))
    return worst


def costly_refutation(claim: Claim, genes: np.ndarray, seed: int) -> str:
    """What `vr.verify` and `vr.falsify` have against a claim, on members of its class."""
    c, f = claim.functions, Members(claim.functions, genes)
    with jax.enable_x64(True):
        theorem, problem = claim.theorem(), f.problem(claim.steps)
        for factor in (1, 1e8, 1e-8):
            report = vr.verify(problem, theorem, steps=claim.steps, x0=factor * f.x0[claim.steps])
            if report.verdict in ("violated", "not applicable"):
                return f"verify, with the start scaled by {factor:g}, says {report.verdict}"

        def family(key: Any) -> vr.Problem:
            rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            return Members(c, rng.normal(size=(GENES, c.samples, 1, D))).problem(0)

        finding = vr.falsify(theorem, rounds=1, key=jax.random.key(seed), family=family)
    return "falsify refutes it" * finding.found


def judged(claim: Claim, genes: np.ndarray, seed: int, costly: bool) -> Outcome:
    found = vr.worst_case(claim.theorem(), steps=claim.steps, **claim.functions.arguments)
    ratios, fault, checks = seen(claim, genes), "", ["NumPy"]
    if found.verdict == "holds" and ratios.max() > ALLOWED:
        k = int((ratios > ALLOWED).argmax())
        fault = f"it holds, and a run reaches {ratios[k]:.8g} times the bound at step {k}"
    elif len(found.ratios) and (over := ratios[1:] > found.ratios * ALLOWED + 1e-6).any():
        k = int(over.argmax())
        fault = (
            f"the ratio {found.ratios[k]:.8g} at step {k + 1} is under a run's {ratios[k + 1]:.8g}"
        )
    elif found.verdict == "holds" and costly and claim.functions.kind == "convex":
        fault = costly_refutation(claim, genes, seed)
        checks.append("verify and falsify")
    if ratios.max() > ALLOWED:
        checks.append("known to be false")
    if abs(ratios.max() - 1) < 0.01:
        checks.append("within 1% of a run")
    case = f"{claim}, table ends {claim.table[-3:]}, a run reaches {ratios.max():.8g}"
    return Outcome(found.verdict, case, found.reason, fault, tuple(checks))
