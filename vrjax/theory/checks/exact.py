"""Expectations with no sampling error, for methods whose update is affine in the state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vrjax import _checks
from vrjax._errors import UnsupportedError
from vrjax._tree import Boxed
from vrjax._types import AnyMethod, AnyState, Draw, Params
from vrjax.drivers.running import starting
from vrjax.drivers.solving.reference import reference
from vrjax.methods.adapter import as_method
from vrjax.problems.base import Problem
from vrjax.theory.checks.affine import AffineMap, Read, Roles, Stepping, linearised
from vrjax.theory.checks.draws import Listed, checked_outcomes, possible
from vrjax.theory.checks.setting import first_state

Moments = tuple[Array, Array, list[Array]]  # The mean, the covariance's factor, and the clocks.


def expectations(system: AffineMap, listed: Listed, read: Read, steps: int) -> Array:
    """E `read(state)` at steps 0 to `steps`, for a `read` that is quadratic in the variables.

    Their covariance is kept as FᵀF, which stays accurate to eps² and not just to eps.
    """
    (draws, odds), size = listed, system.roles.size

    def step(moments: Moments, _: None) -> tuple[Moments, Array]:
        mean, factor, clocks = moments
        points = mean + jnp.vstack([factor, -factor, jnp.zeros_like(mean)])
        values = jax.vmap(lambda z: system.read(read, z, clocks))(points)
        bends = (values[:size] + values[size:-1]) / 2 - values[-1]

        def outcome(pair: tuple[Draw, Array]) -> Moments:
            return system.step(mean, factor, clocks, pair[0])

        centres, moved, after = lax.map(outcome, (draws, odds))  # A draw may have no arrays.
        # Measured from one outcome, so that what no draw affects has a variance of exactly 0.
        deviations = centres - centres[0]
        shift = odds @ deviations
        rows = jnp.concatenate([moved, (deviations - shift)[:, None]], 1)
        rows = (rows * jnp.sqrt(odds)[:, None, None]).reshape(len(odds) * (size + 1), size)
        factor = jnp.linalg.qr(rows, mode="r")
        return (centres[0] + shift, factor, [a[0] for a in after]), values[-1] + bends.sum()

    z, clocks = system.first
    return lax.scan(step, (z, jnp.zeros((size, size)), clocks), length=steps + 1)[1]


def _prepared(
    problem: Problem, method: AnyMethod, x0: Params, call: str, steps: int = 0
) -> tuple[Problem, Boxed, AnyState, Listed]:
    starting.check_problem(problem, call)
    method = as_method(method, call)
    _checks.untraced(call, problem, method, x0)
    problem, v = starting.prepared(problem.astype(jnp.float64), method, x0, call)
    if problem.penalised:
        raise UnsupportedError(
            "a prox is not affine, so exact moments need a problem with no penalty"
        )
    listed, boxed = possible(checked_outcomes(problem, method, steps)), Boxed.of(method)
    return problem, boxed, first_state(problem, boxed, v), listed


def _point(problem: Problem, state: AnyState) -> Array:
    return problem.flat(state.x)


def _distance(problem: Problem, x_star: Params, state: AnyState) -> Array:
    return jnp.square(_point(problem, state) - problem.flat(x_star)).sum()


@functools.partial(jax.jit, static_argnames=("roles", "steps"))
def _distances(
    problem: Problem,
    boxed: Boxed,
    state: AnyState,
    listed: Listed,
    x_star: Params,
    roles: Roles,
    steps: int,
) -> Array:
    system = AffineMap(Stepping(problem, boxed.open(), state), roles)
    return expectations(system, listed, functools.partial(_distance, problem, x_star), steps)


def exact_curve(
    problem: Problem, method: AnyMethod, *, steps: int, x0: Params = None
) -> np.ndarray:
    """E‖x_k − x*‖² for k from 0 to `steps`, in float64, with no sampling error.

    The maps come from `update`, so any method whose draws can be listed will do if its code is
    affine in the parts of its state that the draws affect. Otherwise this raises an error.

    Args:
        problem: a small quadratic or least-squares problem, with no penalty.
        method: one whose successive draws are independent.
        steps: the last k.
        x0: the start, by default the problem's.
    """
    with jax.enable_x64(True):
        steps = _checks.count("steps", steps, 0)
        call = "exact_curve(problem, method, steps=...)"
        wide, boxed, state, listed = _prepared(problem, method, x0, call, steps)
        stepping = Stepping(wide, boxed.open(), state)
        roles = stepping.roles(functools.partial(_point, wide), 1, len(listed[1]))
        x_star = reference(problem).x
        return np.asarray(_distances(wide, boxed, state, listed, x_star, roles, steps))


@functools.partial(jax.jit, static_argnames="roles")
def _maps(
    problem: Problem, boxed: Boxed, state: AnyState, listed: Listed, roles: Roles
) -> tuple[Array, Array, Array]:
    """Each outcome's matrix and its first move, and the matrix that gives x."""
    system = AffineMap(Stepping(problem, boxed.open(), state), roles)
    z, axes, point = system.first[0], jnp.eye(roles.size), functools.partial(_point, problem)
    after, A, _ = lax.map(lambda pair: system.step(z, axes, [], pair[0]), listed)
    reads = linearised(lambda z: (system.read(point, z, []), []), z, axes)[1]
    return A.swapaxes(1, 2), after - z, reads.T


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
        method: one whose draws can be listed, and are independent from step to step.
        x0: the start, by default the problem's.
    """
    from scipy.sparse.linalg import LinearOperator, eigs

    with jax.enable_x64(True):
        problem, boxed, state, listed = _prepared(
            problem, method, x0, "exact_rate(problem, method)"
        )
        stepping, odds = Stepping(problem, boxed.open(), state), listed[1]
        roles = stepping.roles(functools.partial(_point, problem), 1, len(odds), steady=True)
        A, moves, reads = jax.device_get(_maps(problem, boxed, state, listed, roles))
    reached = _closure(A, moves) if roles.size else np.zeros((0, 0))
    A, reads = reached @ A @ reached.T, reads @ reached.T
    seen = _closure(A.transpose(0, 2, 1), reads) if len(reached) else reached
    if not len(seen):
        return 0.0
    A, size = (seen @ A @ seen.T) * np.sqrt(odds)[:, None, None], len(seen)
    if size <= 30:
        return float(np.abs(np.linalg.eigvals(sum(np.kron(a, a) for a in A))).max())

    def moments(flat: np.ndarray) -> np.ndarray:
        return (A @ flat.reshape(size, size) @ A.transpose(0, 2, 1)).sum(0).ravel()

    operator = LinearOperator((size**2, size**2), moments, dtype=float)
    return float(np.abs(eigs(operator, 1, v0=np.eye(size).ravel(), ncv=60)[0][0]))
