"""Iterations for a fixed point of T, where T is a gradient step.

PEPit's T is any Lipschitz operator, which is a wider class. The two agree where its worst case is
in one dimension, since there every such operator is a gradient step. That leaves out Mann's
iteration with increasing steps, where a gradient step reaches a quarter of PEPit's value.
"""

from collections.abc import Callable

from experiments.pepit.common import STEPS, Posed, Recursion, after, example, squared, twice

FOLDER = "fixed_point_problems"


def averaged(
    n: int, share: Callable, anchored: bool, scale: float = 1.0, lipschitz: float = 1.0
) -> Posed:
    """x⁺ is T(x) = x − ∇f(x), moved by `share(k)` of the way back to x, or if `anchored` to x₀."""

    def step(problem, k, x, x0):
        image = x - problem.grad(x)
        return image + share(k) * ((x0 if anchored else x) - image), x0

    def residual(s, state):
        return squared(scale * s.problem.grad(state.x))

    return after(n, Recursion(step, twice), residual, L=1 + lipschitz, mu=1 - lipschitz)


@example(f"{FOLDER}.halpern_iteration", n=STEPS)
def halpern(n: int) -> Posed:
    """Lieder 2021."""
    return averaged(n, lambda k: 1 / (k + 2), True)


@example(f"{FOLDER}.optimal_contractive_halpern_iteration", n=STEPS, gamma=1.1)
def contractive_halpern(n: int, gamma: float) -> Posed:
    """Park and Ryu 2022."""
    return averaged(n, lambda k: (gamma**2 - 1) / (gamma ** (2 * k + 4) - 1), True, 1, 1 / gamma)


@example(f"{FOLDER}.krasnoselskii_mann_constant_step_sizes", n=STEPS, gamma=0.97)
def mann(n: int, gamma: float) -> Posed:
    """Lieder 2018. With a γ nearer ½ the worst operator is a rotation, and no gradient step."""
    return averaged(n, lambda k: 1 - gamma, False, 0.5)
