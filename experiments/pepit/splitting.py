"""Proximal methods. The proximal map of f is that of its one sample."""

import math

from experiments.pepit.common import (
    COMPOSITE,
    MU,
    STEPS,
    L,
    Posed,
    Recursion,
    after,
    apart,
    distance,
    entry,
    example,
    gap,
    separation,
    squared,
    twice,
)

FOLDER = "composite_convex_minimization"
ONE = {"needs": COMPOSITE, "samples": 1}


def forward_backward(gamma: float) -> Recursion:
    return Recursion(lambda problem, k, x: (problem.prox(x - gamma * problem.grad(x), gamma),))


@example(f"{FOLDER}.proximal_gradient", L=L, mu=MU, gamma=1.5 / L, n=STEPS)
def proximal_gradient(L: float, mu: float, gamma: float, n: int) -> Posed:
    """Taylor, Hendrickx and Glineur 2018."""
    return after(n, forward_backward(gamma), distance, needs=COMPOSITE, L=L, mu=mu)


@example(f"{FOLDER}.proximal_gradient_quadratics", L=L, mu=MU, gamma=1.5 / L, n=2)
def proximal_gradient_on_quadratics(L: float, mu: float, gamma: float, n: int) -> Posed:
    return after(n, forward_backward(gamma), distance, needs=("quadratic",), L=L, mu=mu)


def reflected(problem, w, alpha: float, theta: float):
    """One step of Douglas and Rachford's method from w: its answer, and the next w."""
    x = problem.sample_prox(w, 0, alpha)
    y = problem.prox(2 * x - w, alpha)
    return y, w + theta * (y - x)


@example(f"{FOLDER}.douglas_rachford_splitting", L=L, alpha=1 / L, theta=1.0, n=STEPS)
def douglas_rachford(L: float, alpha: float, theta: float, n: int) -> Posed:
    """Lions and Mercier 1979."""
    method = Recursion(lambda problem, k, y, w: reflected(problem, w, alpha, theta), twice)

    def start(s, state):
        return s.distance(s.problem.sample_prox(s.x0, 0, alpha))

    return after(n, method, gap, start, L=L, **ONE)


@example(f"{FOLDER}.accelerated_douglas_rachford_splitting", mu=MU, L=L, alpha=0.6 / L, n=STEPS)
def accelerated_douglas_rachford(mu: float, L: float, alpha: float, n: int) -> Posed:
    """Patrinos, Stella and Bemporad 2014."""
    inertias = [max(k - 1, 0) / (k + 2) for k in range(n)]

    def step(problem, k, y, w, ahead):
        y, new = reflected(problem, ahead, alpha, (1 - alpha * L) / (1 + alpha * L))
        return y, new, new + entry(inertias, k) * (new - w)

    def start(s, state):
        return squared(s.x0 - s.x_star - alpha * s.problem.grad(s.x_star))

    return after(n, Recursion(step, lambda x: (x, x, x)), gap, start, L=L, mu=mu, **ONE)


@example(f"{FOLDER}.douglas_rachford_splitting_contraction", mu=MU, L=L, alpha=1.5, theta=1.0, n=2)
def douglas_rachford_contracts(mu: float, L: float, alpha: float, theta: float, n: int) -> Posed:
    """Giselsson and Boyd 2017."""

    def move(problem, w):
        x = problem.prox(w, alpha)
        return w + theta * (problem.sample_prox(2 * x - w, 0, alpha) - x)

    method = Recursion(lambda problem, k, *runs: [move(problem, w) for w in runs], apart)
    return after(n, method, separation, separation, L=L, mu=mu, **ONE)


@example(f"{FOLDER}.three_operator_splitting", mu1=MU, L1=L, L3=1.0, alpha=0.9, theta=1.0, n=2)
def three_operators(mu1: float, L1: float, L3: float, alpha: float, theta: float, n: int) -> Posed:
    """Davis and Yin 2017. The strongly convex term is a multiple of f₀ plus (μ₁/2)‖x‖²."""
    shrink = 1 / (1 + alpha * mu1)

    def move(problem, w):
        x = problem.prox(w, alpha)
        v = 2 * x - w - alpha * problem.sample_grad(x, 1)
        y = problem.sample_prox(shrink * v, 0, shrink * alpha * (L1 - mu1) / L3)
        return w + theta * (y - x)

    method = Recursion(lambda problem, k, *runs: [move(problem, w) for w in runs], apart)
    return after(n, method, separation, separation, COMPOSITE, L=L3, samples=2)


@example("unconstrained_convex_minimization.proximal_point", gamma=0.7, n=STEPS)
def proximal_point(gamma: float, n: int) -> Posed:
    """Martinet 1970, on any convex function."""
    method = Recursion(lambda problem, k, x: (problem.sample_prox(x, 0, gamma),))
    return after(n, method, gap, needs=("no penalty",), samples=1)


@example(
    "unconstrained_convex_minimization.accelerated_proximal_point", A0=5.0, gammas=[1, 2, 4], n=3
)
def accelerated_proximal_point(A0: float, gammas: list[float], n: int) -> Posed:
    """Güler 1992. Each share α solves α² = (1 − α)·A·γ, and then A falls by 1 − α."""
    shares, A = [], A0
    for gamma in gammas:
        shares.append(2 / (1 + math.sqrt(1 + 4 / (A * gamma))))
        A *= 1 - shares[-1]

    def step(problem, k, x, v):
        y = x + entry(shares, k) * (v - x)
        new = problem.sample_prox(y, 0, 1.0 * entry(gammas, k))
        return new, v + (new - y) / entry(shares, k)

    def energy(s, state):
        return gap(s, state) + A0 / 2 * distance(s, state)

    return after(n, Recursion(step, twice), gap, energy, ("no penalty",), samples=1)
