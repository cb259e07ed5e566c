"""SGD with Polyak's step: each sample's value sets the length of its own step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import vrjax as vr


class State(NamedTuple):
    x: jax.Array


class PolyakSGD(NamedTuple):
    largest_step: float
    c: float = 0.5

    def init(self, problem, x0):
        return State(x0)

    def randomness(self, problem):
        return vr.draws.sample()

    def update(self, problem, state, i):
        g = problem.sample_grad(state.x, i)
        step = problem.sample_value(state.x, i) / (self.c * (g**2).sum())
        return State(state.x - jnp.fmin(step, self.largest_step) * g)  # fmin passes over 0/0.


def bound(s, k, noise=1.0):
    L, mu, largest = s.problem.constants.L_max, s.problem.constants.mu, s.method.largest_step
    alpha = jnp.minimum(1 / (2 * s.method.c * L), largest)
    return (1 - mu * alpha) ** k * s.distance(s.x0) + noise * 2 * largest * s.f_star / (mu * alpha)


theorem = vr.Theorem(
    "polyak-sgd-linear",
    lambda problem: PolyakSGD(2 / problem.constants.L_max),
    statement="With every fᵢ ≥ 0, c ≥ ½, steps of at most γ_b, and α = min(1/(2cL_max), γ_b): "
    "E‖x_k − x*‖² ≤ (1 − μα)ᵏ‖x₀ − x*‖² + 2γ_b·F*/(μα)",
    source="Loizou, Vaswani, Laradji and Lacoste-Julien, Stochastic Polyak Step-size for SGD: An "
    "Adaptive Learning Rate for Fast Convergence, 2020. A variant: 0 stands in for each min fᵢ",
    needs=("samples", "smoothness", "strong convexity", "no penalty"),
    hypotheses=lambda s: vr.Hypothesis("c", s.method.c, ">=", 0.5),
    quantity=lambda s, state: s.distance(state.x),
    bound=bound,
    instance=lambda: vr.least_squares([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]], [1.0, 1.6, 2.0]),
)
false_variant = theorem.replace(
    name="polyak-sgd-no-floor",
    statement="The same without its last term, whether or not one x minimises every fᵢ",
    source="",
    bound=lambda s, k: bound(s, k, noise=0.0),
)
