"""SVRG, L-SVRG and SARAH as gradient transformations. Each refreshes its own snapshot."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax import _checks, _xla
from vrjax._errors import InputError
from vrjax._tree import select, traced
from vrjax._types import PyTree, Scalar
from vrjax.methods.parts import estimators, sampling
from vrjax.optax.extras import is_masked, like, require, sum_like, warn_if_accumulated

CALL = "tx.update(grads, opt_state, params, batch_grad_fn=..., full_grad_fn=...)"

GradFn = Callable[[PyTree], PyTree]
Toss = Callable[[Scalar], Array]  # From a coin's chance, how it fell. It stands in for the key.
Ends = Callable[["SnapshotState", Toss | None], Array]  # Whether this step ends an epoch.


class SnapshotState(NamedTuple):
    steps: Array
    full_gradients: Array  # How many have been taken.
    stale: Array  # Whether the next step must take one first.
    snapshot: PyTree
    memory: PyTree  # The gradient at the snapshot, or SARAH's estimate of it.
    key: Array  # L-SVRG's, as plain words, so that any serialiser can store it.


def svrg(epoch_length: int) -> optax.GradientTransformationExtraArgs:
    """Turns a batch's gradient into g − batch_grad_fn(w) + full_grad_fn(w).

    The snapshot w becomes the parameters every `epoch_length` steps. `batch_grad_fn(params)` is
    the gradient on the current batch, and `full_grad_fn(params)` that on all the data.

    Args:
        epoch_length: the steps from one full gradient to the next.

    Example:
        >>> tx = optax.chain(vr.optax.svrg(epoch_length=100), optax.sgd(0.1))
    """
    return _snapshots("svrg", _every(epoch_length))


def sarah(epoch_length: int) -> optax.GradientTransformationExtraArgs:
    """Like `svrg`, with SARAH's estimate: each step is the next one's snapshot.

    Args:
        epoch_length: the steps from one full gradient to the next.
    """
    return _snapshots("sarah", _every(epoch_length))


def lsvrg(p: Scalar, key: Array) -> optax.GradientTransformationExtraArgs:
    """Like `svrg`, but after each step the point before it becomes w with probability `p`.

    The coins are those of `vr.LSVRG(p=p).draw` with the same key.

    Args:
        p: the probability of a new snapshot, in (0, 1].
        key: the JAX random key of the coins. In a sweep, give each seed its own, with
            `vr.from_optax(lambda key: ...)`.
    """
    _checks.number("p", p, above=0, most=1)

    def coin(state: SnapshotState, toss: Toss | None) -> Array:
        if toss is not None:
            return toss(p)
        key = _xla.key_of(state.key)
        (fraction,) = sampling.fractions(key, 1, state.steps, jnp.result_type(float))
        return fraction <= jnp.asarray(p, fraction.dtype)

    return _snapshots("lsvrg", coin, _checks.key(key, "lsvrg(p, key)"))


def refreshed(state: SnapshotState, params: PyTree, full_grad_fn: GradFn) -> SnapshotState:
    """The state of `lsvrg` as its next step will make it, but for the counts, which are fixed."""
    w = select(state.steps == 0, params, state.snapshot)
    memory = select(state.stale, full_grad_fn(w), state.memory)
    one = jnp.ones_like(state.steps)
    return SnapshotState(one, one, jnp.bool_(False), w, memory, state.key)


def _every(length: Scalar) -> Ends:
    length = length if traced(length) else min(_checks.count("epoch_length", length), 2**31 - 1)
    return lambda state, _: (state.steps + 1) % jnp.asarray(length, state.steps.dtype) == 0


def _snapshots(
    name: str, ends: Ends, key: Array | None = None
) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> SnapshotState:
        words = jnp.zeros(2, jnp.uint32) if key is None else _xla.key_words(key)
        counts = [jnp.zeros((), jnp.int32) for _ in range(2)]
        memory = sum_like if name == "sarah" else jnp.zeros_like
        trees = [jax.tree.map(zeros, params) for zeros in (jnp.zeros_like, memory)]
        return SnapshotState(*counts, jnp.bool_(True), *trees, words)  # type: ignore[call-arg]

    def update(
        updates: PyTree,
        state: SnapshotState,
        params: PyTree = None,
        *,
        batch_grad_fn: GradFn | None = None,
        full_grad_fn: GradFn | None = None,
        all_params: PyTree = None,
        toss: Toss | None = None,
        **_: object,
    ) -> tuple[PyTree, SnapshotState]:
        require(name, CALL, params=params, batch_grad_fn=batch_grad_fn, full_grad_fn=full_grad_fn)
        warn_if_accumulated(name)
        # L-SVRG chose its snapshot at the last step. The others take it where the epoch starts.
        here = state.steps == 0 if name == "lsvrg" else state.stale
        w = select(here, params, state.snapshot)
        memory = _xla.when(
            state.stale, lambda m: _call(full_grad_fn, w, all_params, m), state.memory
        )
        estimate = jax.tree.map(
            lambda m, new, old: m + estimators.corrected(new.astype(m.dtype)[None], old[None])[0],
            memory,
            jax.tree.map(jnp.asarray, updates),
            _call(batch_grad_fn, w, all_params, memory),
        )
        stale = ends(state, toss)
        if name == "sarah":
            w, memory = params, estimate
        elif name == "lsvrg":
            w = select(stale, params, w)
        counts = (state.steps + 1, state.full_gradients + jnp.int32(state.stale))
        estimate = jax.tree.map(lambda g, like: g.astype(like.dtype), estimate, state.snapshot)
        return estimate, SnapshotState(*counts, stale, w, memory, state.key)

    return optax.GradientTransformationExtraArgs(init, update)


def _call(grad_fn: GradFn | None, w: PyTree, all_params: PyTree, memory: PyTree) -> PyTree:
    """`grad_fn(w)` in the form of `memory`. Under `optax.masked`, `all_params` fills the gaps."""
    if all_params is not None:
        w = jax.tree.map(lambda v, p: p if is_masked(v) else v, w, all_params, is_leaf=is_masked)
    assert grad_fn is not None
    try:
        grads = grad_fn(w)
    except (TypeError, AttributeError, ValueError) as error:
        if not any(map(is_masked, jax.tree.leaves(w, is_leaf=is_masked))):
            raise
        raise InputError(
            "optax.masked hides parameters that the gradient functions need: "
            "pass all_params=params to tx.update as well"
        ) from error
    return jax.tree.map(lambda g, m: jnp.asarray(g, m.dtype), like(memory, grads), memory)
