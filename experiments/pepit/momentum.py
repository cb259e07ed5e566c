"""Methods with momentum, on smooth convex functions, with and without a penalty."""

import functools
import math

import jax.numpy as jnp

from experiments.pepit.common import (
    COMPOSITE,
    MU,
    SMOOTH,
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
    gradient,
    squared,
    twice,
)

FOLDER = "unconstrained_convex_minimization"


def momentum(size, inertia, lead, first=twice) -> Recursion:
    """x⁺ = x + inertia·(x − last) − size·∇f(x + lead·(x − last))."""

    def step(problem, k, x, last):
        return x + inertia * (x - last) - size * problem.grad(x + lead * (x - last)), x

    return Recursion(step, first)


def thetas(n: int, last: float = 4) -> list[float]:
    """θ₀ = 1 and θ⁺ = (1 + √(1 + 4θ²))/2, up to θ_n, for which `last` stands in for 4."""
    values = [1.0]
    for factor in [4] * (n - 1) + [last]:
        values.append((1 + math.sqrt(1 + factor * values[-1] ** 2)) / 2)
    return values


def accelerated(inertia, needs, mu: float, L: float, n: int) -> Posed:
    """Nesterov 1983, and with a penalty Beck and Teboulle 2009."""

    def step(problem, k, x, y):
        new = problem.prox(y - problem.grad(y) / L, 1 / L)
        return new, new + inertia(k, n) * (new - x)

    return after(n, Recursion(step, twice), gap, needs=needs, L=L, mu=mu)


def _exact(k, n):
    return (entry(thetas(n), k) - 1) / entry(thetas(n), k + 1)


def _simple(k, n):
    return k / (k + 3)


for _name, _needs in (
    (f"{FOLDER}.accelerated_gradient_convex", SMOOTH),
    ("composite_convex_minimization.accelerated_proximal_gradient", COMPOSITE),
):
    for _ending, _inertia in (("", _exact), ("_simplified", _simple)):
        example(_name + _ending, mu=0, L=L, n=STEPS)(
            functools.partial(accelerated, _inertia, _needs)
        )


@example(f"{FOLDER}.accelerated_gradient_strongly_convex", mu=MU, L=L, n=STEPS)
def constant_momentum(mu: float, L: float, n: int) -> Posed:
    """Nesterov 2004."""
    beta = (math.sqrt(L) - math.sqrt(mu)) / (math.sqrt(L) + math.sqrt(mu))

    def energy(s, state):
        return gap(s, state) + mu / 2 * distance(s, state)

    return after(n, momentum(1 / L, beta, beta), gap, energy, L=L, mu=mu)


@example("potential_functions.accelerated_gradient_method", 1, L=L, gamma=1 / L, lam=10.0)
def accelerated_potential(L: float, gamma: float, lam: float) -> Posed:
    """Bansal and Gupta 2019. PEPit gives the potential's largest rise, which is 0."""
    weights = lam, (1 + math.sqrt(1 + 4 * lam**2)) / 2

    def step(problem, k, x, z):
        y = x + (z - x) / weights[1]
        return y - gamma * problem.grad(y), z - weights[1] / L * problem.grad(y)

    def value(s, state):
        return entry(weights, state.k) ** 2 * gap(s, state) + L / 2 * s.distance(state.rest[0])

    return after(1, Recursion(step, apart), value, value, L=L)


@example(f"{FOLDER}.heavy_ball_momentum", mu=MU, L=L, alpha=0.2, beta=0.5, n=STEPS)
def heavy_ball(mu: float, L: float, alpha: float, beta: float, n: int) -> Posed:
    """Polyak 1964."""
    return after(n, momentum(alpha, beta, 0), gap, gap, L=L, mu=mu)


@example(f"{FOLDER}.triple_momentum", mu=MU, L=L, n=STEPS)
def triple_momentum(mu: float, L: float, n: int) -> Posed:
    """Van Scoy, Freeman and Lynch 2018."""
    rho = 1 - math.sqrt(mu / L)
    inertia = rho**2 / (2 - rho)

    def at_output(s, state):
        return s.gap((state.x - rho**2 * state.rest[0]) / (1 - rho**2))

    return after(n, momentum((1 + rho) / L, inertia, inertia / (1 + rho)), at_output, L=L, mu=mu)


@example(f"{FOLDER}.robust_momentum", mu=MU, L=L, lam=0.2)
def robust_momentum(mu: float, L: float, lam: float) -> Posed:
    """Cyrus, Hu, Van Scoy and Lessard 2018, with their Lyapunov function."""
    q = mu / L
    rho = 1 - lam * q - (1 - lam) * math.sqrt(q)
    size, inertia = (1 - rho) ** 2 * (1 + rho) / mu, rho**3 / (1 - q)
    lead = inertia / (L * size)
    method = momentum(size, inertia, lead, apart)

    def value(s, state):
        y = state.x + lead * (state.x - state.rest[0])
        z = (method.update(s.problem, state).x - rho**2 * state.x) / (1 - rho**2)
        height, slope = s.gap(y) - mu / 2 * s.distance(y), s.problem.grad(y) - mu * (y - s.x_star)
        weight = mu * L * (1 - rho**2 - q) / (2 * rho * (1 - rho))
        return weight * s.distance(z) + (L - mu) * height - squared(slope) / 2

    return after(1, method, value, value, L=L, mu=mu)


def optimised_method(L: float, inertias: list[float], overshoots: list[float]) -> Recursion:
    def step(problem, k, x, y):
        new = x - problem.grad(x) / L
        return new + entry(inertias, k) * (new - y) + entry(overshoots, k) * (new - x), new

    return Recursion(step, twice)


@example(f"{FOLDER}.optimized_gradient", L=L, n=STEPS)
@example("low_dimensional_worst_cases_scenarios.optimized_gradient", L=L, n=2)
def optimised(L: float, n: int) -> Posed:
    """Kim and Fessler 2016."""
    t = thetas(n, 8)
    inertias = [(t[k] - 1) / t[k + 1] for k in range(n)]
    return after(n, optimised_method(L, inertias, [t[k] / t[k + 1] for k in range(n)]), gap, L=L)


@example(f"{FOLDER}.optimized_gradient_for_gradient", L=L, n=STEPS)
def optimised_for_the_gradient(L: float, n: int) -> Posed:
    """Kim and Fessler 2021, whose θ runs backwards."""
    t = thetas(n, 8)[::-1]
    overshoots = [(2 * t[k + 1] - 1) / (2 * t[k] - 1) for k in range(n)]
    inertias = [(1 - 1 / t[k]) * overshoots[k] for k in range(n)]
    return after(n, optimised_method(L, inertias, overshoots), gradient, gap, L=L)


@example(f"{FOLDER}.information_theoretic_exact_method", mu=MU, L=L, n=STEPS)
def information_theoretic(mu: float, L: float, n: int) -> Posed:
    """Taylor and Drori 2022."""
    q = mu / L

    def step(problem, k, z, x, A):
        grown = ((1 + q) * A + 2 + 2 * jnp.sqrt((1 + A) * (1 + q * A))) / (1 - q) ** 2
        y = z + A / ((1 - q) * grown) * (x - z)
        delta = ((1 - q) ** 2 * grown - (1 + q) * A) / (2 * (1 + q + q * A))
        move = problem.grad(y) / L
        return z + delta * (q * (y - z) - move), y - move, grown

    return after(n, Recursion(step, lambda x: (x, x, jnp.zeros(()))), distance, L=L, mu=mu)
