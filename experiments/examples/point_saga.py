"""Point-SAGA: SAGA with a proximal step on the sample in place of a gradient step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr


class State(NamedTuple):
    x: jax.Array
    table: jax.Array


def gradients(problem, x):
    return jax.vmap(lambda i: problem.sample_grad(x, i))(jnp.arange(problem.n))


class PointSAGA(NamedTuple):
    step_size: float

    def init(self, problem, x0):
        return State(x0, gradients(problem, x0))

    def randomness(self, problem):
        return vr.draws.sample()

    def update(self, problem, state, i):
        z = state.x + self.step_size * (state.table[i] - state.table.mean(0))
        x = problem.sample_prox(z, i, self.step_size)
        return State(x, state.table.at[i].set((z - x) / self.step_size))


def step_size(problem):
    n, L, mu = problem.n, problem.constants.L_max, problem.constants.mu
    return (jnp.sqrt((n - 1) ** 2 + 4 * n * L / mu) - (n - 1)) / (2 * L * n)


def lyapunov(s, state):
    errors = ((state.table - gradients(s.problem, s.x_star)) ** 2).sum() / s.problem.n
    return s.distance(state.x) + errors / (s.problem.constants.mu * s.problem.constants.L_max)


theorem = vr.Theorem(
    "point-saga-linear",
    lambda problem: PointSAGA(step_size(problem)),
    statement="With γ = (√((n − 1)² + 4nL_max/μ) − (n − 1))/(2nL_max), "
    "‖x − x*‖² + Σ‖gᵢ − ∇fᵢ(x*)‖²/(nμL_max) contracts by 1/(1 + γμ)",
    source="Defazio, A Simple Practical Accelerated Method for Finite Sums, 2016",
    needs=("samples", "smoothness", "strong convexity", "strongly convex samples", "no penalty"),
    hypotheses=lambda s: vr.Hypothesis(
        "the step size", s.method.step_size, "==", step_size(s.problem)
    ),
    quantity=lyapunov,
    rate=lambda s: 1 / (1 + s.method.step_size * s.problem.constants.mu),
    instance=lambda: vr.logistic([[1.0, 0.0], [0.5, 0.3], [2.0, 0.2]], [1, 0, 1], l2=0.05),
)
false_variant = theorem.replace(
    name="point-saga-distance",
    statement="With the same γ, ‖x − x*‖² alone contracts by 1/(1 + γμ)",
    source="",
    quantity=lambda s, state: s.distance(state.x),
)
