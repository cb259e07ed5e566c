"""The claims that are drawn: a class, a method, a quantity, and a bound near what is true."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.claims.bounds import Claim, climb
from experiments.claims.members import Functions
from experiments.claims.recipes import Recipe

Rng = np.random.Generator
Drawn = tuple[Claim, np.ndarray]
WITH_MOMENTUM = ("momentum", "optax", "optax sample", "monotone", "proximal", "cyclic")
SAMPLED = ("sgd", "saga", "sag", "lsvrg", "optax sample")


def pick(rng: Rng, options: Sequence[Any]) -> Any:
    return options[rng.integers(len(options))]


def short(number: float) -> float:
    return float(f"{number:.3g}")


def decades(rng: Rng, low: float, high: float) -> float:
    return short(10 ** rng.uniform(low, high))


def constants(rng: Rng) -> tuple[float, float]:
    """L, and μ from 1e-8·L to L."""
    L = pick(rng, [1.0, decades(rng, -2, 2)])
    return L, L * pick(rng, [decades(rng, -8, 0), decades(rng, -2, 0)])


def recipe(rng: Rng, name: str, L: float) -> Recipe:
    a = pick(rng, [1.0, short(rng.uniform(0.1, 1)), short(rng.uniform(0.1, 2.1))]) / L
    b = short(rng.uniform(0, 0.9)) * (name in WITH_MOMENTUM)
    c = pick(rng, [0.0, b, short(rng.uniform(0, 0.9))]) * (name in ("momentum", "monotone"))
    return Recipe(name, a, b, c, short(rng.uniform(0.1, 0.9)))


def _placed(claim: Claim, rng: Rng) -> Drawn:
    """A bound that is just too small at one step, just large enough for the runs, or generous."""
    genes, worst = climb(claim, rng)
    table = np.maximum(worst, 1e-9 * worst.max() or 1)
    table *= pick(rng, [1 + decades(rng, -5, -1), 1 + decades(rng, -1, 0), decades(rng, 0.3, 2)])
    if rng.random() < 0.3:
        k = rng.integers(rng.random() > 0.15 or claim.best, claim.steps + 1)
        table[k] = max(worst[k], 1e-9 * worst.max()) * (1 - decades(rng, -5, -0.3))
    elif rng.random() < 0.3:
        table[:-1] = np.inf
    return dataclasses.replace(claim, table=tuple(table.tolist())), genes


def _disguised(claim: Claim, rng: Rng) -> Claim:
    """In other units, with the bound alone scaled, or with constants added."""
    size = decades(rng, -12, 12)
    changes: list[dict[str, Any]] = [
        {},
        {"scale": size},
        {"table": tuple(size * entry for entry in claim.table)},
        {"left": size, "right": size},
        {"right": size},
        {"right": size, "table": (0.0,) * len(claim.table)},
    ]
    return dataclasses.replace(
        claim, **changes[rng.choice(6, p=[0.2, 0.3, 0.15, 0.15, 0.15, 0.05])]
    )


def _measured(rng: Rng, c: Functions, method: Recipe, steps: int) -> Claim:
    names = ["distance", "distance", "gap", "gap", "gradient"][: 5 - c.penalty]
    return Claim(c, method, steps, pick(rng, names), pick(rng, ["distance", *names]))


def smooth(rng: Rng) -> Drawn:
    name = pick(rng, ["gd", "fista", "momentum", "momentum", "momentum", "optax", *SAMPLED])
    (L, mu), sampled = constants(rng), name in SAMPLED
    mu *= rng.random() > 0.1
    each = bool(sampled and mu and rng.random() < 0.5)
    penalty = "optax" not in name and rng.random() < 0.35
    c = Functions("convex", L, mu, 1 + sampled, each, penalty)
    claim = _measured(rng, c, recipe(rng, name, L), int(rng.integers(1, 3 if sampled else 5)))
    if sampled and rng.random() < 0.8:
        # Their noise at x* makes every bound false, unless it has a term for that or there is none.
        claim = dataclasses.replace(claim, weight=1 / L**2, measure="distance")
    claim, genes = _placed(claim, rng)
    return _disguised(claim, rng), genes


def of_class(kind: str, rng: Rng) -> Drawn:
    (L, mu), steps = constants(rng), int(rng.integers(1, 4))
    c, names = Functions(kind, L, mu), ["gd", "momentum"]
    fields: dict[str, Any] = {}
    if kind == "quadratic":
        c = Functions(kind, L, mu * (rng.random() > 0.2), penalty=rng.random() < 0.2)
    elif kind == "non-convex":
        c = Functions(kind, L)
        fields = {"quantity": pick(rng, ["gradient"] * 3 + ["gap"]), "measure": "gap"}
        fields["best"] = rng.random() < 0.6
    elif kind == "polyak-lojasiewicz":
        fields = {
            "quantity": pick(rng, ["gap", "gradient"]),
            "measure": pick(rng, ["gap", "gradient"]),
        }
    elif kind == "non-smooth":
        c, names = Functions(kind), ["proximal", "proximal", "momentum"]
    elif kind == "lipschitz":
        c, names = Functions(kind, G=decades(rng, -1, 1)), ["momentum", "momentum", "proximal"]
        fields = {"weight": decades(rng, -1, 1), "best": rng.random() < 0.4}
    elif kind in ("interpolation", "bounded variance"):
        each = kind == "interpolation" and rng.random() < 0.5
        c, names, steps = Functions(kind, L, mu, 2, each), list(SAMPLED), min(steps, 2)
        if kind == "bounded variance":
            names, fields = ["sgd", "optax sample"], {"weight": decades(rng, -1, 1) / L**2}
    elif rng.random() < 0.5:
        c, names = Functions(kind, L, M=(L * decades(rng, -1, 0), L)), ["cyclic", "coordinate"]
    else:
        names, steps = ["cyclic", "coordinate", "sega"], min(steps, 2)
    claim = _measured(rng, c, recipe(rng, pick(rng, names), L), steps)
    if kind in ("non-smooth", "lipschitz"):
        fields |= {"quantity": pick(rng, ["gap", "distance"]), "measure": "distance"}
        if kind == "non-smooth" and claim.recipe.name == "momentum":
            fields |= {"weight": 1.0, "steps": pick(rng, [1, 1, 2])}
    claim, genes = _placed(dataclasses.replace(claim, **fields), rng)
    return _disguised(claim, rng) if rng.random() < 0.4 else claim, genes


def branching(rng: Rng) -> Drawn:
    (L, mu), name = constants(rng), pick(rng, ["backtracking", "restart", "monotone"])
    method, steps = recipe(rng, name, L), int(rng.integers(2, 5))
    if name == "backtracking":
        method, steps = Recipe(name, short(rng.uniform(1.05, 3.9)) / L), int(rng.integers(1, 3))
    c = Functions("convex", L, mu * (rng.random() > 0.3), penalty=rng.random() < 0.25)
    return _placed(_measured(rng, c, method, min(steps, 3) if name == "monotone" else steps), rng)


def long(rng: Rng) -> Drawn:
    """A textbook bound, which in half of the claims dips under a real run late."""
    name, steps = pick(rng, ["gd", "fista", "linear"]), int(rng.integers(80, 301))
    L, k = pick(rng, [1.0, decades(rng, -1, 1)]), np.arange(steps + 1.0)
    a, penalty = pick(rng, [1.0, short(rng.uniform(0.3, 1))]) / L, rng.random() < 0.3
    if name == "linear":
        mu = L * decades(rng, -3, -1.3)
        claim = Claim(Functions("convex", L, mu, penalty=penalty), Recipe("gd", a), steps)
        table = (1 - a * mu) ** (k * rng.uniform(1, 2))
    else:
        claim = Claim(Functions("convex", L, penalty=penalty), Recipe(name, a), steps, "gap")
        table = (2 / (k + 1) ** 2 if name == "fista" else 1 / (2 * k)) / a
        table[0] = np.inf
    genes, worst = climb(claim, rng)
    if rng.random() < 0.5:
        first = int(rng.integers(steps * 3 // 4, steps + 1))
        late = slice(first, pick(rng, [first + 1, None]))
        table[late] = worst[late] * (1 - decades(rng, -4, -0.3))
    return dataclasses.replace(claim, table=tuple(table.tolist())), genes
