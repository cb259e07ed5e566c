"""How much the samples' gradients differ."""

import jax.numpy as jnp
from jax import Array

from vrjax._types import Scalar, Vector
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearModel


def mean_square(problem: Problem, gradients: Array, shared: Vector) -> Array:
    """The mean of ‖gᵢ + shared‖², for the samples' `gradients` gᵢ in their compact form."""
    cross = (shared * (2 * problem.mean(gradients) + shared)).sum()
    return problem.mean_square(gradients) + cross


def noise(problem: Problem, v: Vector) -> Array:
    """The mean of ‖∇fᵢ(v)‖²."""
    gradients, ridge = problem.all_sample_gradients(v), problem.ridge(v)
    return jnp.maximum(mean_square(problem, gradients, ridge), 0)  # Its terms may cancel.


def variance(problem: Problem, minimiser: Vector) -> Scalar:
    """A bound on the variance of a sample's gradient that holds everywhere, or infinity."""
    if problem.n == 1:
        return 0.0
    if own := getattr(problem, "variance", None):
        return own(minimiser)
    if not isinstance(problem, LinearModel):
        return jnp.inf
    if problem.quadratic:
        # L = L_max only if the samples share one Hessian. Then the variance is the same anywhere.
        constants = problem.constants
        same = constants.L_max * (1 - 1e-12) <= constants.L
        same &= not problem.intercept or jnp.all(problem.l2 == 0)
        return jnp.where(same, noise(problem, minimiser), jnp.inf)
    return problem.loss.steepest * problem.weigh(problem.weigh(problem.norms)).mean()


def interpolates(problem: Problem, minimiser: Vector, start: Vector) -> Scalar:
    """Whether every sample's gradient is 0 at the minimiser, to its rounding."""
    if problem.stands_for_a_class:
        return True
    return noise(problem, minimiser) <= 1e-20 * (noise(problem, start) + noise(problem, 0 * start))
