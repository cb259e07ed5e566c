"""The step on sparse data whose rows are neither a large nor a tiny share of the columns."""

import jax.numpy as jnp
from jax import Array

from vrjax import _xla
from vrjax._types import Batch, Vector
from vrjax.methods.parts.lazy import SparseModel
from vrjax.problems.base import Problem
from vrjax.problems.linear import LinearModel
from vrjax.problems.storage import Sparse


def folds(problem: Problem) -> bool:
    """Whether `folded_step` is the fastest step on the whole vector."""
    if not (isinstance(problem, LinearModel) and isinstance(problem.X, Sparse)):
        return False
    return _xla.in_kernel() and not problem.X.narrow and not problem.l2.ndim


def folded_step(
    problem: SparseModel,
    x: Vector,
    m: Vector,
    gamma: Array,
    batch: Batch,
    correction: Array,
    memory_change: Array | None,
) -> tuple[Vector, Vector]:
    """x⁺ and m⁺ on sparse rows, in one pass over x.

    The correction goes into x first, divided by the ρ = 1 − γ·l2 that the pass multiplies it by.
    """
    rho = 1 - gamma * problem.l2
    # Dividing by a small ρ would magnify the rounding, so then x shrinks beforehand.
    small = rho < 0.5
    x = _xla.when(_xla.after(small, correction), lambda x: x - gamma * problem.ridge(x), x)
    move = gamma * (-correction if memory_change is None else memory_change - correction)
    folded = move / jnp.where(small, 1, rho)
    if memory_change is None:
        (x,) = problem.add(batch, [x], [folded])
    else:
        x, m = problem.add(batch, [x, m], [folded, memory_change])
    if problem.intercept:  # It does not shrink.
        table = problem.table(x)
        bias = table[-1] + (move - folded).sum(0)
        x = _xla.put(table, len(table) - 1, bias).ravel()
    ridge = problem.strength(jnp.where(small, 0, problem.l2)) * x
    return problem.prox_h(x - gamma * (m + ridge), gamma), m
