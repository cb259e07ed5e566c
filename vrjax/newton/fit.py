"""Newton's method on a linear model, in NumPy or JAX as the data's place allows."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vrjax import _xla
from vrjax._tree import traced
from vrjax.newton import design as on_device
from vrjax.newton import economy
from vrjax.newton.design import Design, Traced
from vrjax.newton.economy import Host
from vrjax.newton.goal import Cause, Goal, Outcome, Verdict
from vrjax.newton.iteration import Newton
from vrjax.newton.progress import Progress
from vrjax.newton.regularisers import is_separable, regulariser
from vrjax.problems.arrays import Array, epsilon, module_of, norm, pick, ratio
from vrjax.problems.linear import LinearModel

Points = tuple[Array | None, Array | None]


class Fit(NamedTuple):
    outcome: Outcome
    start: Verdict  # On the starting point, by its distance from x.
    bounds: tuple[Array, Array] | None  # Generous ones on ‖x − x*‖ and on |value − F*|.


def on_host(*trees: object) -> bool:
    """Whether all the arrays have values, and lie in this host's memory."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if module_of(leaf) is jnp]
    if not arrays or traced(arrays):
        return not arrays
    devices: set[Any] = {device for array in arrays for device in array.sharding.device_set}
    return [(d.platform, d.process_index) for d in devices] == [("cpu", jax.process_index())]


def factors(problem: LinearModel, *others: object) -> bool:
    """Whether the Hessian is small enough to be formed."""
    hosted = on_host(problem, others)
    return problem.d <= (economy.most_factored(problem) if hosted else on_device.FACTOR_UP_TO)


def host_for(problem: LinearModel) -> Host | None:
    """What several fits to the same data can share, the last Hessian included."""
    with np.errstate(all="ignore"):
        return Host(problem) if on_host(problem) else None


def fit(
    problem: LinearModel,
    x0: Array | None,
    goal: Goal,
    host: Host | None = None,
    origin: Array | None = None,
) -> Fit:
    """`origin` is where the method that found `x0` set out from."""
    if not on_host(problem, x0, goal, origin):
        return _compiled(problem, (x0, origin), goal)
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        if not is_separable(problem):  # Its proximal map is written in JAX.
            stack.enter_context(jax.core.eval_context())
            stack.enter_context(jax.enable_x64(True))
        points = jax.tree.map(lambda v: np.asarray(v, float), (x0, origin))
        return _fit(problem, host or Host(problem), points, Goal(*map(np.float64, goal)))


@jax.jit
def _compiled(problem: LinearModel, points: Points, goal: Goal) -> Fit:
    with _xla.full_precision(), _xla.placing("plain"):
        goal = jax.tree.map(functools.partial(jnp.asarray, dtype=problem.dtype), goal)
        return _fit(problem, Traced(problem), points, goal)


def _fit(problem: LinearModel, design: Design, points: Points, goal: Goal) -> Fit:
    xp, centre, shape = module_of(design.means), design.centre, problem.layout.shapes[0]

    def moved(v: Array, sign: int) -> Array:
        return v if centre is None else centre.moved(v.reshape(shape), sign).ravel()

    newton = Newton(design, *regulariser(problem, design.means), goal)
    x0, origin = (None if v is None else moved(v, 1) for v in points)
    s, accuracy = newton.solve(x0), newton.accuracy
    x, here = newton.answer(s), s.here
    z = design.predict(x) if newton.hinge else here.z
    unbounded = s.cause == Cause.NO_MINIMISER
    blame = pick(
        unbounded,
        abs(s.escape) * accuracy.spreads,
        accuracy.effects(s.moves) + accuracy.rounding(x),
    )
    verdict = start = Verdict(s.cause, s.error, blame, s.many)
    if x0 is not None and origin is not None:
        # Only a perfect fit by a constant has no scale but the distance travelled.
        allowed = accuracy.allowed(x, here.z, here.slopes)
        allowed += xp.where(
            here.slopes.any() | accuracy.effects(x).any(),
            0,
            goal.share * accuracy.error(origin - x),
        )
        error = ratio(accuracy.error(x0 - x), allowed) + s.error
        own = xp.where(error <= 1, Cause.NONE, Cause.BUDGET).astype("i4")
        own = Verdict(own, error, accuracy.effects(x0 - x), s.many)
        start = pick(s.cause == Cause.NONE, own, verdict)

    outcome = Outcome(moved(x, -1), newton.value(x, z), s.residual, s.passes, verdict)
    bounds = _bounds(newton, s, x, z, outcome.value) if xp is jnp or goal.strict else None
    return Fit(outcome, start, bounds)


def _bounds(newton: Newton, s: Progress, x: Array, z: Array, value: Array) -> tuple[Array, Array]:
    design, accuracy, here, eps = newton.design, newton.accuracy, s.here, epsilon(x)
    off = 10 * abs(s.moves).max(0) + 4 * eps * abs(x) + 2 * abs(x - here.x)
    drift = (off + 4 * eps * abs(x)) @ abs(accuracy.shifts) + 4 * eps * accuracy.target
    rounding = abs(x) @ (accuracy.sizes + abs(accuracy.shifts)) + accuracy.target + accuracy.offset
    parts = abs(here.slopes).sum() * (rounding + 1) + abs(value)
    if design.samples.loss.targets != "real":
        parts += design.samples.mean(abs(design.samples.y * design.samples.seen(z)))
    slope = 2 * abs(here.g) + (accuracy.sizes if newton.hinge else 0)
    gap = slope @ off + 4 * eps * parts + norm(newton.scales * off) ** 2 * len(x)
    gap += (4 * eps * rounding) ** 2
    return norm(off) + drift, gap
