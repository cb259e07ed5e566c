"""`vr.lyapunov` beside the exact rates and stationary errors of quadratics in its class."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrjax as vr
from experiments.claims.bounds import Outcome
from experiments.claims.drawing import Rng, constants, decades, pick, short
from experiments.claims.recipes import Recipe

# A weight on the step, and the row of the table that is read, given the index and the table.
FLAWS: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "none": lambda i, y: (1.0, y[i]),
    "the first is special": lambda i, y: (jnp.where(i == 0, 3.0, 1.0), y[i]),
    "the last is special": lambda i, y: (jnp.where(i == len(y) - 1, 3.0, 1.0), y[i]),
    "one in the middle is special": lambda i, y: (jnp.where(i == len(y) // 3, 3.0, 1.0), y[i]),
    "odd ones weigh more": lambda i, y: (1.0 + i % 2, y[i]),
    "weights grow": lambda i, y: (jnp.linspace(0.5, 1.5, len(y))[i], y[i]),
    "a neighbour": lambda i, y: (1.0, y[(i + 1) % len(y)]),
    "a rolled table": lambda i, y: (1.0, jnp.roll(y, 1, 0)[i]),
    "a reversed table": lambda i, y: (1.0, y[::-1][i]),
    "a clipped index": lambda i, y: (1.0, y[jnp.minimum(i, len(y) - 2)]),
    "the first row": lambda i, y: (1.0, y[0]),
}


class State(NamedTuple):
    x: Any
    last: Any
    table: Any


@dataclasses.dataclass(frozen=True)
class Tabled:
    """SAGA with momentum, a weight on its correction, and a table that moves part of the way."""

    a: float
    b: float = 0.0
    weight: float = 1.0
    share: float = 1.0
    flaw: str = "none"

    def init(self, problem: Any, x0: Any) -> State:
        return State(x0, x0 if self.b else None, jnp.zeros((problem.n, *x0.shape), x0.dtype))

    def randomness(self, problem: Any) -> Any:
        return vr.draws.sample()

    def update(self, problem: Any, state: State, i: Any) -> State:
        x, last, table = state
        (factor, old), g = FLAWS[self.flaw](i, table), problem.sample_grad(x, i)
        estimate = factor * self.weight * (g - old) + table.mean(0)
        ahead = x + self.b * (x - last) if self.b else x
        table = table.at[i].add(self.share * (g - table[i]))
        return State(problem.prox(ahead - self.a * estimate, self.a), x if self.b else None, table)


def _curvatures(rng: Rng, L: float, mu: float, n: int, each: bool, style: int) -> np.ndarray:
    """In [0, L] with a mean of at least μ: as flat and uneven as can be, steep, or in between."""
    if style == 0:
        return np.full(n, mu) if each else np.clip(n * mu - L * np.arange(n), 0, L)
    found = np.where(rng.random(n) < (0.9 if style == 1 else rng.random()), L, mu * each)
    return found if found.mean() >= mu else np.maximum(found, mu)


def _problems(rng: Rng, c: dict[str, Any]) -> Iterator[vr.Problem]:
    L, mu, n = c["L"], c["mu"], c.get("samples", 1)
    if n == 1:
        d = c.get("coordinates", 3)
        for flat in range(1, d):
            spectrum = np.where(np.arange(d) < flat, mu, L)
            spectrum[1:-1] = spectrum[1:-1] if flat > 1 else rng.uniform(mu, L, d - 2)
            turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
            yield vr.quadratic(turn * spectrum @ turn.T, turn * spectrum @ rng.normal(size=d))
        return
    for style in range(3):
        X = np.sqrt(_curvatures(rng, L, mu, n, c.get("each", False), style))[:, None]
        noise = rng.normal(size=n) * (c.get("needs") != "interpolation")
        yield vr.least_squares(X, X[:, 0] * (2 + noise))


def _beside_exact(rng: Rng, method: Any, c: dict[str, Any], name: Any = None) -> Outcome:
    found, case = vr.lyapunov(method, **c), f"{name or method}, {c}"
    if found.rate is None:
        return Outcome("no rate", case, found.reason)
    with jax.enable_x64(True):
        exact = max(vr.exact_rate(problem, method) for problem in _problems(rng, c))
    # A repeated eigenvalue is found only to the root of the rounding.
    false = bool(exact - found.rate > 1e-10 + 1e-6 * (1 - found.rate))
    fault = f"the rate {found.rate!r} is under a quadratic's {exact!r}" * false
    near = ("1 − ρ within 10% of a quadratic's",) * bool(1 - found.rate > 0.9 * (1 - exact))
    return Outcome("rate", case, found.reason, fault, ("exact_rate", *near))


def _full_gradient(rng: Rng, L: float, mu: float, penalty: bool = False) -> Recipe:
    name = pick(rng, ["gd", "momentum", "momentum", "momentum" if penalty else "optax"])
    tuned = (1 - (mu / L) ** 0.5) / (1 + (mu / L) ** 0.5)
    b = pick(rng, [tuned, short(rng.uniform(0, 0.7))]) * (name != "gd")
    a = pick(rng, [1.0, short(rng.uniform(0.1, 1.9))]) / L
    return Recipe(name, a, b, pick(rng, [b, b, 0.0]) * (name == "momentum"))


def few_samples(rng: Rng, seed: int, costly: bool) -> Outcome:
    (L, mu), penalty = constants(rng), bool(rng.random() < 0.3)
    c: dict[str, Any] = {"L": L, "mu": mu, "penalty": penalty}
    if rng.random() < 0.6:
        recipe = _full_gradient(rng, L, mu, penalty)
        return _beside_exact(rng, recipe.method(), c, recipe)
    a, sampling = decades(rng, -1.3, -0.1) / L, pick(rng, ["uniform"] * 3 + ["importance"])
    c |= {"samples": 2, "each": bool(rng.random() < 0.5)}
    return _beside_exact(rng, pick(rng, [vr.SAGA, vr.SAG, vr.LSVRG])(a, sampling=sampling), c)


def many_samples(rng: Rng, seed: int, costly: bool) -> Outcome:
    L, n = pick(rng, [1.0, decades(rng, -2, 2)]), int(pick(rng, [3, *range(8, 21)]))
    c = {"L": L, "mu": L * decades(rng, -3, -0.1), "samples": n}
    c |= {"each": bool(rng.random() < 0.5), "penalty": bool(rng.random() < 0.2)}
    a, batch = decades(rng, -1.3, -0.1) / L, pick(rng, [1, 1, 2])
    b, weight, share = (short(rng.uniform(low, 1)) for low in (0, 0.2, 0.3))
    methods = [
        vr.SAGA(a),
        vr.SAG(a),
        vr.LSVRG(a, batch_size=batch, p=decades(rng, -1.5, -0.1)),
        Tabled(a, 0.0, weight, share),
        Tabled(a / 2, b / 2),
    ]
    return _beside_exact(rng, pick(rng, methods), c)


def other_classes(rng: Rng, seed: int, costly: bool) -> Outcome:
    L = pick(rng, [1.0, decades(rng, -2, 2)])
    c: dict[str, Any] = {"L": L, "mu": L * decades(rng, -4, -0.1)}
    kind = ["quadratic", "polyak-lojasiewicz", "interpolation", "coordinates"][seed % 4]
    a = short(rng.uniform(0.1, 1.9)) / L
    if kind == "coordinates":
        d = int(rng.integers(2, 7))
        method = pick(rng, [vr.CoordinateSGD(a / d), vr.SEGA(a / d / 3)])
        return _beside_exact(rng, method, c | {"coordinates": d})
    if kind == "interpolation":
        c |= {"samples": pick(rng, [2, 3, 12]), "each": bool(rng.random() < 0.5), "needs": kind}
        heavy = vr.from_optax(optax.sgd(a / 3, short(rng.uniform(0, 0.6))), batch_size=1)
        return _beside_exact(rng, pick(rng, [vr.SGD(a), heavy]), c)
    recipe = _full_gradient(rng, L, c["mu"])
    return _beside_exact(rng, recipe.method(), c | {"needs": kind}, recipe)


def asymmetric(rng: Rng, seed: int, costly: bool) -> Outcome:
    """With few samples each index may be listed. With many, one index may not stand for all."""
    a = decades(rng, -1.3, -0.7)
    methods: list[Any] = [Tabled(a, flaw=flaw) for flaw in FLAWS if flaw != "none"]
    methods += [vr.SAGA(a, sampling="shuffled"), vr.SAGA(a, sampling="importance")]
    methods += [vr.LSVRG(a, sampling="shuffled"), vr.LSVRG(a, sampling="importance")]
    method, few = methods[seed % len(methods)], seed // len(methods) % 2
    c = {"L": 1.0, "mu": decades(rng, -2, -0.5), "samples": 3 if few else pick(rng, [100, 10**4])}
    try:
        if few:
            return _beside_exact(rng, method, c)
        found = vr.lyapunov(method, **c)
    except (vr.InputError, vr.UnsupportedError) as error:
        return Outcome("no rate", f"{method}, {c}", str(error))
    fault = f"it got the rate {found.rate}" * (found.rate is not None)
    return Outcome("rate" if fault else "no rate", f"{method}, {c}", found.reason, fault)


def stationary_error(a: float, b: float, curvatures: Any, tilts: Any, batch: int = 1) -> float:
    """lim E x² for heavy ball on the samples cᵢx²/2 + tᵢx, from the moments of (x, last, 1)."""
    batches = np.array(list(itertools.product(range(len(tilts)), repeat=batch)))
    maps = np.tile(np.array([[1 + b, -b, 0], [1, 0, 0], [0, 0, 1.0]]), (len(batches), 1, 1))
    maps[:, 0, 0] -= a * curvatures[batches].mean(1)
    maps[:, 0, 2] = -a * tilts[batches].mean(1)
    moments = np.einsum("nij,nkl->ikjl", maps, maps).reshape(9, 9) / len(batches)
    if abs(np.linalg.eigvals(moments[:8, :8])).max() >= 1:
        return np.inf
    return float(np.linalg.solve(np.eye(8) - moments[:8, :8], moments[:8, 8])[0])


def floor(rng: Rng, seed: int, costly: bool) -> Outcome:
    L, n, batch = pick(rng, [1.0, decades(rng, -2, 2)]), pick(rng, [2, 3, 8, 13, 20]), 1
    mu, each = L * decades(rng, -2, -0.1), bool(rng.random() < 0.5)
    b = pick(rng, [0.0, short(rng.uniform(0.1, 0.9))])
    a, batch = short((1 - b) * decades(rng, -2, -0.1) / L), pick(rng, [1, 1, 2])
    method = vr.from_optax(optax.sgd(a, b), batch_size=batch) if b else vr.SGD(a, batch_size=batch)
    rate = 1 - short(a * mu / (1 - b) * decades(rng, -1.5, 0.1))
    c = {"L": L, "mu": mu, "samples": n, "each": each, "rate": rate}
    found, case = vr.lyapunov(method, **c), f"step {a}, momentum {b}, batch {batch}, {c}"
    if found.floor is None:
        return Outcome("no rate", case, found.reason)
    worst = 0.0
    for trial in range(60):
        curvatures = _curvatures(rng, L, mu, n, each, trial % 3)
        tilts = rng.normal(size=n) * (trial % 2) + rng.normal() * (curvatures == curvatures.max())
        if (tilts := tilts - tilts.mean()).std() > 1e-6:
            worst = max(worst, stationary_error(a, b, curvatures, tilts / tilts.std(), batch))
    fault = f"the floor {found.floor} is under a quadratic's {worst}" * (
        worst > found.floor * 1.000001
    )
    near = ("within twice a quadratic's",) * (found.floor < 2 * worst)
    return Outcome("rate", case, found.reason, fault, ("stationary error", *near))
