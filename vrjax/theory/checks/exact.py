"""Expectations with no sampling error, for methods whose update is affine in the state."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax import _checks, _xla
from vrjax._errors import UnsupportedError
from vrjax._tree import Boxed, Layout, is_float, ravel
from vrjax._types import AnyMethod, AnyState, Draw, Params, Vector
from vrjax.drivers.running import starting
from vrjax.drivers.solving.reference import reference
from vrjax.methods.adapter import as_method
from vrjax.methods.parts.base import State
from vrjax.methods.parts.sampled import Epochs
from vrjax.problems.base import Problem
from vrjax.theory.checks.draws import checked_outcomes, outcomes

MAX_WORK = 2e10  # Outcomes × (numbers in the state)³, for one step.


class _System:
    """A method's update as a map of one vector: the floats of the state that a step changes."""

    def __init__(self, problem: Problem, method: AnyMethod, state: AnyState) -> None:
        self.problem, self.method = problem, method
        self.draws, self.odds = outcomes(problem, method)
        self.leaves, self.structure = jax.tree.flatten(_canonical(state))
        self.leaves = [jnp.asarray(leaf) for leaf in self.leaves]
        self.draws = jax.tree.map(jnp.asarray, self.draws)
        self.odds = jnp.asarray(self.odds, float) / jnp.asarray(self.odds, float).sum()
        first = jax.tree.map(lambda a: a[0], self.draws)
        self.traced = jax.make_jaxpr(self._update)(self.leaves, first)
        jaxpr = self.traced.jaxpr
        changed = [new is not old for new, old in zip(jaxpr.outvars, jaxpr.invars, strict=False)]
        self.moving = [k for k, leaf in enumerate(self.leaves) if changed[k] and is_float(leaf)]
        self.counters = [k for k in np.flatnonzero(changed) if k not in self.moving]
        self.layout = Layout.of([self.leaves[k] for k in self.moving])
        self.work = len(self.odds) * self.layout.size**3
        if self.work > MAX_WORK:
            raise UnsupportedError(
                f"{len(self.odds)} outcomes and a state of {self.layout.size} numbers are too many "
                f"for an exact curve: outcomes × numbers³ may be at most {MAX_WORK:g}"
            )

    def _update(self, leaves: list[Array], draw: Draw) -> list[Array]:
        with _xla.placing("plain"):
            state = jax.tree.unflatten(self.structure, leaves)
            state = self.method.update(self.problem, state, draw)
        return jax.tree.leaves(_canonical(state))

    def split(self, leaves: list[Array]) -> tuple[Array, list[Array]]:
        return ravel([leaves[k] for k in self.moving]), [leaves[k] for k in self.counters]

    def _joined(self, z: Array, counters: list[Array]) -> list[Array]:
        new = dict(zip(self.moving + self.counters, self.layout.shaped(z) + counters, strict=True))
        return [new.get(k, leaf) for k, leaf in enumerate(self.leaves)]

    def state(self, z: Array, counters: list[Array]) -> Any:
        return jax.tree.unflatten(self.structure, self._joined(z, counters))

    def step(self, z: Array, counters: list[Array], draw: Draw) -> tuple[Array, list[Array]]:
        leaves = self._joined(z, counters) + jax.tree.leaves(draw)
        return self.split(jax.core.eval_jaxpr(self.traced.jaxpr, self.traced.consts, *leaves))


def _canonical(state: AnyState) -> Any:
    return state.settled().replace(spent=np.zeros(())) if isinstance(state, State) else state


def expectations(
    problem: Problem,
    method: AnyMethod,
    state: AnyState,
    read: Callable[[AnyState], Array],
    steps: int,
    most_work: float = np.inf,
) -> tuple[Array, Array]:
    """E `read(state)` at steps 0 to `steps`, and whether that is valid.

    It is valid if `update` is affine and `read` is quadratic, and both are tested along the way.
    The state's covariance is kept as FᵀF, which stays accurate to eps² and not just to eps.
    """
    system = _System(problem, method, state)
    if (system.work + 3e4) * steps > most_work:
        raise UnsupportedError("the exact curve would take too long")
    roots, size = jnp.sqrt(system.odds), system.layout.size
    mix = jnp.cos(jnp.arange(size))

    def step(carry: tuple[Array, Array, list[Array]], _: None) -> tuple[Any, Any]:
        mean, factor, counters = carry
        probe = mix @ factor

        def outcome(draw: Draw) -> Any:
            def along(z: Array, direction: Array) -> Any:
                return jax.jvp(
                    lambda z: system.step(z, counters, draw), (z,), (direction,), has_aux=True
                )

            starts = jnp.tile(mean, (size + 1, 1)).at[-1].add(probe)
            return jax.vmap(along)(starts, jnp.vstack([factor, probe]))

        points, moved, after = lax.map(outcome, system.draws)
        centres, moved = points[:, 0], moved[:, :-1]
        bent = jnp.abs(points[:, -1] - centres - mix @ moved).max()
        affine = (
            bent
            <= 1e-8 * jnp.abs(moved).max()
            + 1e-12 * jnp.abs(jnp.vstack([points[:, -1], mean])).max()
        )
        affine &= jnp.array([(a == a[0, 0]).all() for a in after], bool).all()

        offsets = jnp.vstack([factor, probe, 2 * probe])
        values = jax.vmap(lambda z: read(system.state(z, counters)))(
            mean + jnp.vstack([offsets, -offsets, 0 * probe])
        )
        bends = values[:-1].reshape(2, -1).mean(0) - values[-1]
        quadratic = (
            jnp.abs(bends[-1] - 4 * bends[-2]) <= 1e-7 * jnp.abs(values).max() + 1e-13 * scale
        )

        # Measured from one outcome, so that what no draw affects has a variance of exactly 0.
        deviations = centres - centres[0]
        shift = system.odds @ deviations
        rows = jnp.concatenate([moved, (deviations - shift)[:, None]], 1) * roots[:, None, None]
        factor = jnp.linalg.qr(rows.reshape(-1, size), mode="r")
        carry = (centres[0] + shift, factor, [a[0, 0] for a in after])
        return carry, (values[-1] + bends[:-2].sum(), affine & quadratic)

    z, counters = system.split(system.leaves)
    scale = jnp.abs(read(state)) + jnp.abs(problem.F(problem.start))
    curve, valid = lax.scan(step, (z, jnp.zeros((size, size)), counters), length=steps + 1)[1]
    # Nothing can be tested after an overflow. Any other NaN shows that `read` is no quadratic.
    overflown = lax.cummax(jnp.where(jnp.abs(curve) > 1e100, 1, 0)) > 0
    return curve, (valid | (overflown & ~jnp.isfinite(curve))).all()


def _prepared(
    problem: Problem, method: AnyMethod, x0: Params, call: str, steps: int = 0
) -> tuple[Problem, Vector | None]:
    starting.check_problem(problem, call)
    method = as_method(method, call)
    problem, v = starting.prepared(problem.astype(jnp.float64), method, x0, call)
    if problem.penalised:
        raise UnsupportedError(
            "a prox is not affine, so exact moments need a problem with no penalty"
        )
    checked_outcomes(problem, method, steps)
    return problem, v


def _not_affine(method: AnyMethod) -> UnsupportedError:
    return UnsupportedError(
        f"the update of {method.describe()} is not affine in its state here. "
        "Use a quadratic or least-squares problem, or sample with vr.sweep"
    )


@functools.partial(jax.jit, static_argnums=4)
def _distances(problem: Problem, boxed: Boxed, v: Vector | None, x_star: Params, steps: int) -> Any:
    def read(state: AnyState) -> Array:
        return jnp.square(problem.flat(state.x) - problem.flat(x_star)).sum()

    return expectations(problem, boxed.open(), boxed.open().first_state(problem, v), read, steps)


def exact_curve(
    problem: Problem, method: AnyMethod, *, steps: int, x0: Params = None
) -> np.ndarray:
    """E‖x_k − x*‖² for k from 0 to `steps`, in float64, with no sampling error.

    The maps come from `update` by automatic differentiation, so any method that lists its
    `outcomes` will do if its update is affine in its state. Otherwise this raises an error.

    Args:
        problem: a small quadratic or least-squares problem, with no penalty.
        method: one whose successive draws are independent.
        steps: the last k.
        x0: the start, by default the problem's.
    """
    with jax.enable_x64(True):
        steps = _checks.count("steps", steps, 0)
        wide, v = _prepared(problem, method, x0, "exact_curve(problem, method, steps=...)", steps)
        curve, valid = _distances(wide, Boxed.of(as_method(method)), v, reference(problem).x, steps)
    if not valid:
        raise _not_affine(as_method(method))
    return np.asarray(curve)


@jax.jit
def _maps(problem: Problem, boxed: Boxed, v: Vector | None) -> Any:
    """Each outcome's matrix at two successive states, its first move, its odds, and ∂x/∂state."""
    system = _System(problem, boxed.open(), boxed.open().first_state(problem, v))

    def matrices(carry: tuple[Array, list[Array]], _: None) -> Any:
        def outcome(draw: Draw) -> Any:
            def step(z: Array) -> Any:
                after = system.step(z, carry[1], draw)
                return after[0], after

            return jax.jacfwd(step, has_aux=True)(carry[0])

        A, after = lax.map(outcome, system.draws)
        return jax.tree.map(lambda a: a[-1], after), (A, after[0] - carry[0])

    z, counters = system.split(system.leaves)
    A, moves = lax.scan(matrices, (z, counters), length=3)[1]
    reads = jax.jacfwd(lambda z: problem.flat(system.state(z, counters).x))(z)
    return A, moves[0], system.odds, reads


def _closure(A: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span the smallest space which holds `rows` and every A maps into."""
    basis = np.zeros((0, A.shape[-1]))
    rows = rows / max(np.abs(rows).max(initial=0), 1e-300)
    while len(rows):
        for _ in range(2):
            rows = rows - rows @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        new = directions[sizes > 1e-9]
        basis = np.vstack([basis, new])
        rows = (new @ A.transpose(0, 2, 1)).reshape(-1, A.shape[-1])
    return basis


def exact_rate(problem: Problem, method: AnyMethod, *, x0: Params = None) -> float:
    """The factor by which E‖x_k − x*‖² nears its limit at each step, in the long run.

    It is the spectral radius of the map on second moments, restricted to the states that runs
    from `x0` reach and that x reveals. The method must be the same affine map at every step.

    Args:
        problem: a small quadratic or least-squares problem, with no penalty.
        method: one that lists its `outcomes`, and whose successive draws are independent.
        x0: the start, by default the problem's.
    """
    from scipy.sparse.linalg import LinearOperator, eigs

    with jax.enable_x64(True):
        problem, v = _prepared(problem, method, x0, "exact_rate(problem, method)")
        A, moves, odds, reads = jax.device_get(_maps(problem, Boxed.of(as_method(method)), v))
    # A setting that is itself a leaf of the state, and never moves, is dropped by the closures.
    reached = _closure(A[0], moves[odds > 0])
    A, reads = reached @ A[:, odds > 0] @ reached.T, reads @ reached.T
    varies = isinstance(method, Epochs) or callable(getattr(method, "step_size", None))
    if varies or not np.allclose(A, A[0], rtol=1e-9, atol=1e-12):
        raise UnsupportedError(
            f"{as_method(method).describe()} is not one affine map at every step here"
        )
    seen = _closure(A[0].transpose(0, 2, 1), reads) if len(reached) else reached
    if not len(seen):
        return 0.0
    A, size = (seen @ A[0] @ seen.T) * np.sqrt(odds[odds > 0])[:, None, None], len(seen)
    if size <= 30:
        return float(np.abs(np.linalg.eigvals(sum(np.kron(a, a) for a in A))).max())

    def moments(flat: np.ndarray) -> np.ndarray:
        return (A @ flat.reshape(size, size) @ A.transpose(0, 2, 1)).sum(0).ravel()

    operator = LinearOperator((size**2, size**2), moments, dtype=float)
    return float(np.abs(eigs(operator, 1, v0=np.eye(size).ravel(), ncv=60)[0][0]))
