"""Plain steps on functions that are quadratic, non-convex, non-smooth, or smooth by blocks."""

import math

from experiments.pepit.common import (
    MU,
    STEPS,
    L,
    Posed,
    Recursion,
    after,
    descent,
    distance,
    entry,
    example,
    gap,
    gradient,
)

FOLDER = "unconstrained_convex_minimization"


@example(f"{FOLDER}.gradient_descent_quadratics", mu=MU, L=L, gamma=1 / L, n=3)
def quadratics(mu: float, L: float, gamma: float, n: int) -> Posed:
    """Bousselmi, Hendrickx and Glineur 2023."""
    return after(n, descent(gamma), gap, needs=("quadratic", "no penalty"), L=L, mu=mu)


@example("nonconvex_optimization.gradient_descent", L=L, gamma=1 / L, n=STEPS)
@example("low_dimensional_worst_cases_scenarios.gradient_descent", L=L, gamma=0.5 / L, n=2)
def nonconvex(L: float, gamma: float, n: int) -> Posed:
    """Taylor 2017: the least gradient up to x_n, against the fall of f from x₀ to x_n."""
    method, needs = descent(gamma), ("lipschitz gradient", "no penalty")

    def fall(s, state):
        for _ in range(n):
            state = method.update(s.problem, state)
        return s.problem.value(s.x0) - s.problem.value(state.x)

    return after(n + 1, method, gradient, fall, needs, best=True, L=L)


@example(
    "nonconvex_optimization.gradient_descent_quadratic_lojasiewicz_naive",
    L=L,
    mu=0.2 * L,
    gamma=1 / L,
    n=1,
)
def lojasiewicz(L: float, mu: float, gamma: float, n: int) -> Posed:
    """Abbaszadehpeivasti, de Klerk and Zamani 2023."""
    return after(n, descent(gamma), gap, gap, ("polyak-lojasiewicz", "no penalty"), L=L, mu=mu)


@example(f"{FOLDER}.subgradient_method", M=2.0, n=STEPS, gamma=1 / (2 * math.sqrt(STEPS + 1)))
def subgradients(M: float, n: int, gamma: float) -> Posed:
    """Shor 1985. The bound has the form of his, R² + Σγ²M², and is scaled to 1 at R = 1."""
    squares = (n + 1) * (gamma * M) ** 2

    def start(s, state):
        return (distance(s, state) + squares) / (1 + squares)

    return after(n + 1, descent(gamma), gap, start, ("lipschitz", "no penalty"), best=True, G=M)


@example(f"{FOLDER}.cyclic_coordinate_descent", L=[1.0, 2.0], n=STEPS)
def cyclic(L: list[float], n: int) -> Posed:
    """Kamri, Hendrickx and Glineur 2023."""

    def step(problem, k, x):
        j = k % len(L)
        return (x.at[j].add(-problem.partial(x, j) / entry(L, j)),)

    return after(n, Recursion(step), gap, coordinates=len(L), M=L)
