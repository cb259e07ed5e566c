"""Each method twice: as vrjax is given it, and as a NumPy loop over every path of its draws."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

import vrjax as vr
from experiments.claims.members import D, Members

Paths = list[tuple[float, np.ndarray]]  # The probability of each path, and its iterate.


@dataclasses.dataclass(frozen=True)
class Recipe:
    """x⁺ = prox(x + b(x − last) − a·g), with g an estimate of ∇f at x + c(x − last)."""

    name: str
    a: float
    b: float = 0.0
    c: float = 0.0
    p: float = 0.5

    def method(self) -> Any:
        a, b = self.a, self.b
        built_in = {
            "gd": lambda: vr.GradientDescent(a),
            "fista": lambda: vr.FISTA(a),
            "restart": lambda: vr.FISTA(a, restart="adaptive"),
            "backtracking": lambda: vr.GradientDescent(rule="backtracking", L0=1 / a),
            "sgd": lambda: vr.SGD(a),
            "saga": lambda: vr.SAGA(a),
            "sag": lambda: vr.SAG(a),
            "lsvrg": lambda: vr.LSVRG(a, p=self.p),
            "optax": lambda: vr.from_optax(optax.sgd(a, b)),
            "optax sample": lambda: vr.from_optax(optax.sgd(a, b), batch_size=1),
            "coordinate": lambda: vr.CoordinateSGD(a / D),
            "sega": lambda: vr.SEGA(a / D),
        }
        return built_in.get(self.name, lambda: Written(self))()

    def outcomes(self, n: int) -> list[tuple[float, int, bool]]:
        """The probability, the index and the coin."""
        sampled = self.name in ("sgd", "saga", "sag", "lsvrg", "optax sample")
        count = n if sampled else D if self.name in ("coordinate", "sega") else 1
        coins = [(self.p, True), (1 - self.p, False)] if self.name == "lsvrg" else [(1.0, False)]
        return [(p / count, i, coin) for i in range(count) for p, coin in coins]

    def run(self, f: Members, x0: np.ndarray) -> Iterator[Paths]:
        one, n = np.ones_like(x0[:, :1]), f.functions.samples
        first = Walk(x0, x0, x0 if self.name == "lsvrg" else np.zeros((n, 1, 1)) * x0, one, one)
        paths, outcomes = [(1.0, first)], self.outcomes(n)
        for k in itertools.count():
            yield [(p, walk.x) for p, walk in paths]
            paths = [(p * q, self._step(f, w, k, *draw)) for p, w in paths for q, *draw in outcomes]

    def _estimate(self, f: Members, w: "Walk", y: Any, k: int, i: int, coin: bool) -> Any:
        """g, and what the method remembers next."""
        if self.name in ("sgd", "optax sample"):
            return f.sample_grad(y, i), w.memory
        if self.name in ("saga", "sag"):
            table = w.memory.copy()
            table[i] = f.sample_grad(y, i)
            unbiased = table[i] - w.memory[i] + w.memory.mean(0)
            return unbiased if self.name == "saga" else table.mean(0), table
        if self.name == "lsvrg":
            g = f.sample_grad(y, i) - f.sample_grad(w.memory, i) + f.grad(w.memory)
            return g, w.x if coin else w.memory
        if self.name in ("coordinate", "cyclic"):
            return f.grad(y) * np.eye(D)[k % D if self.name == "cyclic" else i], w.memory
        if self.name == "sega":
            change = (f.grad(y) - w.memory[0]) * np.eye(D)[i]
            return w.memory[0] / D + change, w.memory + change
        return f.grad(y), w.memory

    def _step(self, f: Members, w: "Walk", k: int, i: int, coin: bool) -> "Walk":
        if self.name == "backtracking":
            return self._searched(f, w)
        a, b, c, move = self.a, self.b, self.c, w.x - w.last
        t = (1 + np.sqrt(1 + 4 * w.t**2)) / 2 if k else w.t
        if self.name in ("fista", "restart"):
            b = c = (w.t - 1) / t
        if self.name == "proximal":
            return w._replace(x=f.prox_f(w.x + b * move, a), last=w.x)
        g, memory = self._estimate(f, w, y := w.x + c * move, k, i, coin)
        x = f.prox(w.x + b * move - a * g, a)
        if self.name == "restart":
            uphill = ((y - x) * (x - w.x)).sum(1, keepdims=True) > 0
            x, t = np.where(uphill, w.x, x), np.where(uphill, 0, t)
        if self.name == "monotone":
            x = np.where((f.gap(x) <= f.gap(w.x))[:, None], x, w.x)
        return Walk(x, w.x, memory, t, w.L)

    def _searched(self, f: Members, w: "Walk") -> "Walk":
        L, g = w.L / self.a, f.grad(w.x)
        while True:
            x = f.prox(w.x - g / L, 1 / L)
            model = L / 2 * ((x - w.x) ** 2).sum(1, keepdims=True)
            failed = (f.bregman(w.x, x)[:, None] > model) & (L < f.functions.L)
            if not failed.any():
                return w._replace(x=x, L=np.maximum(L * self.a / 1.1, 1))
            L = np.where(failed, 2 * L, L)


class Walk(NamedTuple):
    x: Any
    last: Any
    memory: Any
    t: Any  # FISTA's, and 0 just after a restart.
    L: Any  # Where a search starts, as a multiple of its floor.


class State(NamedTuple):
    x: Any
    last: Any
    k: Any


class Written:
    """The recipes that are not built in, as a user would write them."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe

    def init(self, problem: Any, x0: Any) -> State:
        return State(x0, x0, jnp.zeros((), int) if self.recipe.name == "cyclic" else None)

    def update(self, problem: Any, state: State, draw: Any = None) -> State:
        name, a, b, c, _ = dataclasses.astuple(self.recipe)
        ahead = functools.partial(_ahead, state)
        if name == "proximal":
            return State(problem.sample_prox(ahead(b), 0, a), state.x, None)
        if name == "cyclic":
            j = state.k % D
            return State(
                ahead(b).at[j].add(-a * problem.partial(ahead(c), j)), state.x, state.k + 1
            )
        x = problem.prox(ahead(b) - a * problem.grad(ahead(c)), a)
        if name == "monotone":
            x = jnp.where(problem.value(x) <= problem.value(state.x), x, state.x)
        return State(x, state.x, None)


def _ahead(state: State, share: float) -> Any:
    return state.x + share * (state.x - state.last)
