"""ELVIRA: loopless SVRG that also steps along each full gradient that it takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr


class State(NamedTuple):
    x: jax.Array
    w: jax.Array  # The snapshot.
    h: jax.Array  # ∇f(w)


class ELVIRA(NamedTuple):
    step_size: float
    p: float

    def init(self, problem, x0):
        return State(x0, x0, problem.grad(x0))

    def randomness(self, problem):
        return vr.draws.sample(), vr.draws.coin(self.p)

    def update(self, problem, state, draw):
        (x, w, h), (i, heads) = state, draw

        def refreshed():
            g = problem.grad(x)
            return g, x, g

        def corrected():
            return h + problem.sample_grad(x, i) - problem.sample_grad(w, i), w, h

        g, w_next, h_next = jax.lax.cond(heads, refreshed, corrected)
        return State(problem.prox(x - self.step_size * g, self.step_size), w_next, h_next)


def lyapunov(s, state):
    def error(i):
        return ((s.problem.sample_grad(state.w, i) - s.problem.sample_grad(s.x_star, i)) ** 2).sum()

    errors = jax.vmap(error)(jnp.arange(s.problem.n)).mean()
    return s.distance(state.x) + 4 * s.method.step_size**2 / s.method.p * errors


theorem = vr.Theorem(
    "elvira-linear",
    lambda problem: ELVIRA(1 / (6 * problem.constants.L_max), 1 / (4 * problem.n)),
    statement="With γ ≤ 1/(6L_max), ‖x − x*‖² + (4γ²/p)·Σ‖∇fᵢ(w) − ∇fᵢ(x*)‖²/n contracts by "
    "1 − min(γμ, p/2)",
    source="The method is from Condat and Richtárik, MURANA: A Generic Framework for Stochastic "
    "Variance-Reduced Optimization, 2022. The statement is that of L-SVRG, whose proof carries "
    "over: the estimate is unbiased, and its variance is 1 − p times as large",
    needs=("samples", "smoothness", "strong convexity"),
    hypotheses=lambda s: vr.Hypothesis(
        "the step size", s.method.step_size, "<=", 1 / (6 * s.problem.constants.L_max), "1/(6L_max)"
    ),
    quantity=lyapunov,
    rate=lambda s: 1 - jnp.minimum(s.method.step_size * s.problem.constants.mu, s.method.p / 2),
    instance=lambda: vr.least_squares([[1.0, 0.0], [0.6, 0.8], [0.0, 1.0]], [1.0, -1.0, 2.0]),
)
false_variant = theorem.replace(
    name="elvira-any-coin",
    statement="The same with the rate 1 − γμ, however seldom the snapshot moves",
    source="",
    method=lambda problem: ELVIRA(1 / (6 * problem.constants.L_max), 0.01),
    rate=lambda s: 1 - s.method.step_size * s.problem.constants.mu,
)
