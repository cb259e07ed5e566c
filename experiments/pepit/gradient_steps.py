"""Gradient descent on smooth convex functions: its step sizes, potentials and contraction."""

import math

from experiments.pepit.common import (
    MU,
    STEPS,
    L,
    Posed,
    Recursion,
    after,
    apart,
    descent,
    distance,
    example,
    gap,
    gradient,
    separation,
    squared,
)

FOLDER = "unconstrained_convex_minimization"


@example(f"{FOLDER}.gradient_descent", L=L, gamma=0.8 / L, n=STEPS)
def constant_step(L: float, gamma: float, n: int) -> Posed:
    """Drori and Teboulle 2014."""
    return after(n, descent(gamma), gap, L=L)


@example(f"{FOLDER}.gradient_descent_silver_stepsize_convex", L=L, n=7)
def silver(L: float, n: int) -> Posed:
    """Altschuler and Parrilo 2023, part II. A schedule is the last twice, around a long step."""
    sizes, long = [], math.sqrt(2) - 1
    while len(sizes) < n:
        sizes, long = [*sizes, (1 + long) / L, *sizes], long * (1 + math.sqrt(2))
    return after(n, descent(*sizes), gap, L=L)


@example(f"{FOLDER}.gradient_descent_silver_stepsize_strongly_convex", L=L, mu=MU, n=STEPS)
def silver_strongly_convex(L: float, mu: float, n: int) -> Posed:
    """Altschuler and Parrilo 2023, part I."""

    def size(t: float) -> float:
        return (1 / L + t / mu) / (1 + t)

    inner, z = [], mu / L
    while len(inner) + 1 < n:
        split = 1 - z + math.hypot(1, 1 - z)
        inner, z = [*inner, size(z / split), *inner], z * split
    return after(n, descent(*inner, size(z)), distance, L=L, mu=mu)


@example("tutorials.gradient_descent_contraction", L=L, mu=MU, gamma=1 / L, n=2)
def contraction(L: float, mu: float, gamma: float, n: int) -> Posed:
    def step(problem, k, *runs):
        return [x - gamma * problem.grad(x) for x in runs]

    return after(n, Recursion(step, apart), separation, separation, L=L, mu=mu)


# PEPit gives a potential's largest rise. That is 0, which is a factor of 1.
@example("potential_functions.gradient_descent_lyapunov_1", 1, L=L, gamma=1 / L, n=10)
def potential(L: float, gamma: float, n: int) -> Posed:
    """Bansal and Gupta 2019, from step n."""

    def value(s, state):
        return (n + state.k) * gap(s, state) + L / 2 * distance(s, state)

    return after(1, descent(gamma), value, value, L=L)


@example("potential_functions.gradient_descent_lyapunov_2", 1, L=L, gamma=1 / L, n=10)
def potential_with_gradient(L: float, gamma: float, n: int) -> Posed:
    """Taylor and Bach 2019, from step n."""

    def value(s, state):
        k = n + state.k
        falling = (2 * k + 1) * L * gap(s, state) + k * (k + 2) * gradient(s, state)
        return falling + L**2 * distance(s, state)

    return after(1, descent(gamma), value, value, L=L)


# Polyak's step is not linear. As in the proofs of Barré, Taylor and d'Aspremont 2020, the claim is
# about a fixed step γ, and has a term that is 0 wherever Polyak's rule would take that step.
@example("adaptive_methods.polyak_steps_in_distance_to_optimum", L=L, mu=MU, gamma=1.5 / L)
def polyak_distance(L: float, mu: float, gamma: float) -> Posed:
    weight = gamma * (gamma * (L + mu) - 2) / (gamma * (L + mu) - 1)

    def quantity(s, state):
        rule = 2 * s.gap(s.x0) - gamma * squared(s.problem.grad(s.x0))
        return distance(s, state) + weight * rule

    return after(1, descent(gamma), quantity, L=L, mu=mu)


@example("adaptive_methods.polyak_steps_in_function_value", L=L, mu=MU, gamma=1.5 / L)
def polyak_value(L: float, mu: float, gamma: float) -> Posed:
    weight = gamma * (gamma * (L + mu) - 2) / 2

    def quantity(s, state):
        rule = 2 * L * (2 - L * gamma) * s.gap(s.x0) - squared(s.problem.grad(s.x0))
        return gap(s, state) + weight * rule

    return after(1, descent(gamma), quantity, gap, L=L, mu=mu)
