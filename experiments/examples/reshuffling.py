"""Random reshuffling: SGD that visits the samples in a new random order in each epoch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr


class State(NamedTuple):
    x: jax.Array


class Reshuffling(NamedTuple):
    """It has its own `draw`, because a sample depends on the earlier ones of its epoch."""

    step_size: float

    def init(self, problem, x0):
        return State(x0)

    def draw(self, problem, key, steps):
        keys = jax.random.split(key, steps // problem.n + 1)
        return jax.vmap(lambda key: jax.random.permutation(key, problem.n))(keys).ravel()[:steps]

    def update(self, problem, state, i):
        return State(state.x - self.step_size * problem.sample_grad(state.x, i))


def bound(s, k):
    n, L, mu = s.problem.n, s.problem.constants.L_max, s.problem.constants.mu
    noise = (jax.vmap(lambda i: s.problem.sample_grad(s.x_star, i))(jnp.arange(n)) ** 2).sum() / n
    step = s.method.step_size
    return (1 - step * mu) ** k * s.distance(s.x0) + step**2 * L * n * noise / (2 * mu)


theorem = vr.Theorem(
    "reshuffling-linear",
    lambda problem: Reshuffling(0.1 / (problem.n * problem.constants.L_max)),
    statement="With γ ≤ 1/L_max and σ*² the mean of ‖∇fᵢ(x*)‖², after whole epochs: "
    "E‖x_k − x*‖² ≤ (1 − γμ)ᵏ‖x₀ − x*‖² + γ²nL_max·σ*²/(2μ)",
    source="Mishchenko, Khaled and Richtárik, Random Reshuffling: Simple Analysis with Vast "
    "Improvements, 2020. A variant: the shuffling variance is replaced by its bound γnL_max·σ*²/4",
    needs=("samples", "smoothness", "strong convexity", "strongly convex samples", "no penalty"),
    hypotheses=lambda s: vr.Hypothesis(
        "the step size", s.method.step_size, "<=", 1 / s.problem.constants.L_max, "1/L_max"
    ),
    quantity=lambda s, state: s.distance(state.x),
    bound=bound,
    period=lambda s: s.problem.n,
    instance=lambda: vr.logistic([[1.0], [1.0], [2.0], [1.5]], [1, 0, 1, 0], l2=1.0),
)
false_variant = theorem.replace(
    name="reshuffling-with-replacement",
    statement="The same for SGD that samples with replacement",
    source="",
    method=lambda problem: vr.SGD(0.1 / (problem.n * problem.constants.L_max)),
)
