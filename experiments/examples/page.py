"""PAGE: a gradient estimate that one sample corrects, and that a coin sometimes makes exact."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr


class State(NamedTuple):
    x: jax.Array
    g: jax.Array


class PAGE(NamedTuple):
    step_size: float
    p: float

    def init(self, problem, x0):
        return State(x0, problem.grad(x0))

    def randomness(self, problem):
        return vr.draws.sample(), vr.draws.coin(self.p)

    def update(self, problem, state, draw):
        (i, heads), x = draw, state.x - self.step_size * state.g

        def corrected(x):
            return state.g + problem.sample_grad(x, i) - problem.sample_grad(state.x, i)

        return State(x, jax.lax.cond(heads, problem.grad, corrected, x))


def largest_step(problem, p):
    L, mu = problem.constants.L_max, problem.constants.mu
    return jnp.minimum(1 / (L * (1 + jnp.sqrt(2 * (1 - p) / p))), p / (2 * mu))


def lyapunov(s, state, scale=1.0):
    error = ((state.g - s.problem.grad(state.x)) ** 2).sum()
    return s.gap(state.x) + scale * s.method.step_size / s.method.p * error


theorem = vr.Theorem(
    "page-linear",
    lambda problem: PAGE(largest_step(problem, 1 / (problem.n + 1)), 1 / (problem.n + 1)),
    statement="With γ ≤ 1/(L_max·(1 + √(2(1 − p)/p))) and γ ≤ p/(2μ), "
    "F(x) − F* + (γ/p)‖g − ∇f(x)‖² contracts by 1 − γμ",
    source="Li, Bao, Zhang and Richtárik, PAGE: A Simple and Optimal Probabilistic Gradient "
    "Estimator for Nonconvex Optimization, 2021. A variant: strong convexity stands in for the "
    "Polyak–Łojasiewicz condition",
    needs=("samples", "smoothness", "strong convexity", "no penalty"),
    hypotheses=lambda s: vr.Hypothesis(
        "the step size", s.method.step_size, "<=", largest_step(s.problem, s.method.p)
    ),
    quantity=lyapunov,
    rate=lambda s: 1 - s.method.step_size * s.problem.constants.mu,
    instance=lambda: vr.least_squares([[1.0, 0.0], [0.5, 0.3], [0.0, 0.2]], [1.0, -1.0, 2.0]),
)
false_variant = theorem.replace(
    name="page-light-weight",
    statement="The same, with the weight γ/(100p) on ‖g − ∇f(x)‖²",
    source="",
    quantity=lambda s, state: lyapunov(s, state, 0.01),
)
