"""What `solve` and `path` hand back, and the warning that goes with a failure."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._errors import ConvergenceWarning, warn
from vrjax._tree import Node, in_jax, static, traced
from vrjax._types import Params
from vrjax.drivers.solving.advice import advice
from vrjax.drivers.solving.status import Status, status_of
from vrjax.newton.goal import Cause, Outcome
from vrjax.problems.base import Problem

MANY = "there are many minimisers, and this is one of them"


class Result(Node):
    """What `solve` found. From `path`, each number has a leading axis.

    Attributes:
        x: the last point, in the shape of the parameters.
        value: F(x).
        residual: the size of the gradient mapping at x, relative to that at the default start.
        passes: the work done, in passes over the data. The checks of the error are left out.
        status: a `vr.Status`. Under a transformation, and from `path`, it is an array that
            compares equal to one.
        method: what ran.
        reason: why, if `solve` picked it, and whether it saw "many minimisers".
    """

    x: Params
    value: Array
    residual: Array
    passes: Array
    status: Status | Array
    method: str = static()
    reason: str = static()

    @property
    def converged(self) -> bool | Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        if not isinstance(self.status, Status):
            return f"Result({self.method}, converged={self.converged})"
        return (
            f"Result: {self.status.name.lower().replace('_', ' ')} after {self.passes:.4g} passes "
            f"of {self.method}\n  value {self.value:.12g}, residual {self.residual:.2g}"
        )


def result_of(problem: Problem, outcome: Outcome, method: str, reason: str, named: bool) -> Result:
    """Of one solve, or of a path's along a leading axis. Where it can, it warns of a failure."""
    status, many = status_of(outcome.verdict.cause), outcome.verdict.many
    if not traced(status):
        if np.asarray(status).any():
            _warn(problem, outcome, method, named)
        if np.asarray((status == Status.CONVERGED) & (many != 0)).any():
            reason = "; ".join(filter(None, [reason, MANY + " at some values" * np.ndim(status)]))
        status = jnp.asarray(status) if np.ndim(status) else Status(int(status))
    x, *numbers = in_jax((problem.layout.shaped(outcome.x), *outcome[1:4]))
    return Result(x, *numbers, status, method, reason)  # type: ignore[call-arg]


def _value(array: Array) -> np.ndarray:
    """Under a derivative even whole numbers carry a tangent, which only a float can be rid of."""
    return np.asarray(jax.lax.stop_gradient(array * 1.0) if traced(array) else array)


def _warn(problem: Problem, outcome: Outcome, method: str, named: bool) -> None:
    """Names the gravest of the causes."""
    outcome, where = jax.tree.map(_value, outcome), ""
    if (causes := outcome.verdict.cause).ndim:
        k = np.where(causes == Cause.NO_MINIMISER, np.inf, causes).argmax()
        outcome, where = jax.tree.map(lambda a: a[k], outcome), f" at index {k} of the path"
    message = f"{method} did not converge{where}: {advice(problem, outcome, named)}"
    warn(message, ConvergenceWarning)
