"""One call of any optimizer's `update`, with the gradients and extra arguments that it needs."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._errors import InputError, UnsupportedError
from vrjax._tree import Layout
from vrjax._types import Batch, Params
from vrjax.optax.extras import ORDER, parts
from vrjax.optax.snapshots import SnapshotState, Toss
from vrjax.optax.tables import TableState
from vrjax.problems.base import Problem

_SEARCHES = (optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState)
WITH_OTHER_GRADIENTS = (*_SEARCHES, SnapshotState, optax.contrib.SAMState)


def parameters(optimizer: optax.GradientTransformation, x: Params) -> Params:
    """`x` as the optimizer takes it: `optax.lookahead` wants a fast and a slow copy."""
    ahead = getattr(optimizer.init, "__module__", None) == optax.lookahead.__module__
    return optax.LookaheadParams.init_synced(x) if ahead else x


def step(
    optimizer: optax.GradientTransformation,
    problem: Problem,
    params: Params,
    before: optax.OptState,
    batch: Batch | None,
    toss: Toss | None = None,
) -> tuple[Params, optax.OptState, tuple[Array, Array]]:
    """The updates, the next state, and the further gradients taken: on the batch, and in full."""
    x = params.fast if isinstance(params, optax.LookaheadParams) else params
    if x is params and parts(before, optax.LookaheadState):
        raise UnsupportedError(
            "optax.lookahead keeps two copies of the parameters, so it must wrap all the rest"
        )
    ascents: set[int] = set()

    def grad_at(x: Params) -> Params:
        return problem.grad(x) if batch is None else problem.sample_grad(x, batch)

    # A line search refuses every extra argument that its `value_fn` does not name.
    def value_fn(
        x: Params,
        indices: object = None,
        per_example_grads: object = None,
        batch_grad_fn: object = None,
        full_grad_fn: object = None,
        all_params: object = None,
        obj_fn: object = None,
        grad_fn: object = None,
        toss: object = None,
    ) -> Array:
        return problem.f(problem.flat(x)) if batch is None else problem.sample_value(x, batch)

    def after_ascent(x: Params, number: int) -> Params:
        ascents.add(number)
        return grad_at(x)

    def each_sample() -> tuple[Batch, Params]:
        indices = jnp.arange(problem.n) if batch is None else batch
        return indices, jax.vmap(problem.sample_grad, (None, 0))(x, indices)

    gradients = grad = grad_at(x)
    extras: dict[str, Any] = {"value": value_fn(x), "grad": grad, "value_fn": value_fn}
    snapshots = parts(before, SnapshotState)
    if snapshots or parts(before, TableState):
        extras |= {"batch_grad_fn": grad_at, "full_grad_fn": problem.grad, "all_params": x}
    if snapshots and toss:
        extras["toss"] = toss
    if parts(before, TableState):
        extras["indices"], extras["per_example_grads"] = each_sample()
    if parts(before, optax.contrib.HutchinsonState):
        extras["obj_fn"] = value_fn
    if parts(before, optax.contrib.SAMState):
        extras["grad_fn"] = after_ascent
    if parts(before, optax.contrib.DifferentiallyPrivateAggregateState):
        gradients = each_sample()[1]
    if any(parts(s, (SnapshotState, TableState)) for s in parts(before, optax.MultiStepsState)):
        raise UnsupportedError(
            "inside optax.MultiSteps, a link of vr.optax would correct the mean gradient of "
            f"several batches by the last one alone. Use {ORDER}"
        )
    updates, after = _called(optimizer, gradients, before, params, extras)
    if Layout.of(updates) != Layout.of(params):
        raise UnsupportedError("this optimizer's updates do not have the shape of the parameters")
    if len({jax.tree.structure(after), jax.tree.structure(before)}) == 1:
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, before)

    def total(counts: list[Any]) -> Array:
        return sum((jnp.asarray(c, problem.dtype) for c in counts), jnp.zeros((), problem.dtype))

    trials = [search.info.num_linesearch_steps for search in parts(after, _SEARCHES)]
    batches = total([*trials, len(snapshots) + len(ascents)])
    return updates, after, (batches, total([state.stale for state in snapshots]))


def with_measurements(
    optimizer: optax.GradientTransformation,
    problem: Problem,
    params: Params,
    opt_state: optax.OptState,
) -> optax.OptState:
    """`optax.monitor` adds to its state at the first step. A loop needs that from the start."""
    kind = getattr(optax, "MonitorState", ())
    if not parts(opt_state, kind):
        return opt_state
    later = jax.eval_shape(lambda: step(optimizer, problem, params, opt_state, None)[1])

    def filled(now: Any, shapes: Any) -> Any:
        if not isinstance(now, kind):
            return now
        return now._replace(measurements=jax.tree.map(jnp.zeros_like, shapes.measurements))

    return jax.tree.map(filled, opt_state, later, is_leaf=lambda node: isinstance(node, kind))


def _called(
    optimizer: optax.GradientTransformation,
    gradients: Params,
    opt_state: optax.OptState,
    params: Params,
    extras: dict[str, Any],
) -> tuple[Params, optax.OptState]:
    """`update`, without the extra arguments that it turns out to refuse."""
    if not isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.with_extra_args_support(optimizer)
    try:
        return optimizer.update(gradients, opt_state, params, **extras)
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError) as error:
        refused = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        if refused and refused[1] in extras:
            rest = {name: value for name, value in extras.items() if name != refused[1]}
            return _called(optimizer, gradients, opt_state, params, rest)
        cause = str(error).strip().partition("\n")[0]
        raise UnsupportedError(
            f"the optimizer's update failed: {cause}. from_optax gives it the gradient, the "
            f"parameters and the extra arguments {', '.join(extras) or 'that it accepts'}. Some "
            "wrappers do not pass those on; for any other argument, write the method as a class"
        ) from error
