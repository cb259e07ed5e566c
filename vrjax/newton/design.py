"""A linear model's centred data, and its Hessians, in JAX."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from vrjax._tree import along
from vrjax.newton.hessians import HIDDEN, POWER_STEPS, Gram, Noise, Operator, Root, unit_scales
from vrjax.newton.regularisers import Regulariser
from vrjax.newton.samples import Curvature, Samples
from vrjax.newton.subproblem import Step, minimise
from vrjax.problems.arrays import Array, branch, epsilon, is_double, module_of, pick
from vrjax.problems.centring import Centre, centred
from vrjax.problems.linear import LinearModel
from vrjax.problems.storage import Dense

FACTOR_UP_TO = 384  # Parameters. Above this, JAX forms no d × d matrix.
BLOCK = 2**21  # Entries of the data that are worked on at once.
MOST_BLOCKS = 16
# The share of the gradient that conjugate gradients leave: to measure the error, and to get on.
MEASURING, PROGRESSING = 1e-4, 0.03
# The kinks that a model's minimiser may meet: with products, and beyond one for each parameter.
PRODUCT_TURNS, SPARE_TURNS = 8, 30
# An eigenvalue of this share of the largest keeps enough digits in float64 to show which others
# are 0. The rest are refined on their own if they are no more than a share of the whole.
SOUND, FEW = 1e-4, 0.4


class Request(NamedTuple):
    """The point at which a Newton step is wanted."""

    x: Array
    g: Array
    curvature: Curvature
    h: Regulariser
    l2: Array
    pinned: Array  # Coordinates that a shift of all the classes would move at no cost to the loss.
    noise: Callable[[], Noise]  # It costs passes over the samples, and is not always needed.
    judged: Array  # Whether the step is to be trusted as a measure of the error.
    strict: Array
    escaping: Array  # Whether some earlier step seemed to run away.


class Design(abc.ABC):
    """The matrix A, which is X with its columns centred where there is an intercept."""

    samples: Samples
    centre: Centre | None
    classes: int
    means: Array  # Of A's columns, as are the next, and both with an entry for each parameter.
    squares: Array
    lost: Array = 0.0  # Means that are taken off after a product, and so add to its rounding.

    @abc.abstractmethod
    def predict(self, x: Array) -> Array:
        """Ax, but 0 in the rows of no weight."""

    @abc.abstractmethod
    def collect(self, slopes: Array) -> Array:
        """Aᵀ·slopes."""

    @abc.abstractmethod
    def diagonal(self, curvature: Curvature, exact: Array = True) -> Array:
        """That of the losses' Hessian, or unless it must be `exact`, something like it."""

    @abc.abstractmethod
    def step(self, request: Request) -> Step: ...

    def operator_step(self, request: Request, forcing: Array, near: Gram | None = None) -> Step:
        x, g, curvature, h, l2, _, noise, judged, strict, escaping = request

        def times(v: Array) -> Array:
            return self.collect(curvature.times(self.predict(v))) + l2 * v

        diagonal = near.scales**2 if near else self.diagonal(curvature, judged & strict) + l2
        scales = unit_scales(diagonal, self.squares)
        H = Operator(times, scales, forcing, near)
        step = minimise(H, h, x, g, noise(), judged, PRODUCT_TURNS)
        # Once rounding hides a runaway's slope, products cannot tell it from a minimiser.
        hidden = branch(
            escaping,
            lambda: self.samples.faintest(curvature) <= HIDDEN * epsilon(x),
            lambda: escaping,
        )
        slack = pick(hidden, jnp.inf, step.slack)
        return step._replace(passes=step.passes + POWER_STEPS * (not h.absent), slack=slack)


def with_penalty(matrix: Array, l2: Array, pinned: Array, classes: int) -> tuple[Array, Array]:
    """The losses' Hessian plus l2, and a stiffness against shifting all the classes at once.

    No gradient points along that shift, so the stiffness changes no step. It also returns that.
    """
    xp = module_of(matrix)
    stiffness = xp.zeros(len(matrix), matrix.dtype)
    if classes > 1:
        diagonal = xp.diagonal(matrix).reshape(-1, classes).mean(1) / classes
        stiffness = xp.where(pinned[::classes], diagonal, 0)
        matrix = matrix + xp.kron(xp.diag(stiffness), xp.ones((classes, classes), matrix.dtype))
    return matrix + xp.diag(l2) if xp is jnp or l2.any() else matrix, stiffness


def refined_root(
    gram: Callable[[Array | None], Array],
    request: Request,
    fallback: Array,
    classes: int,
    along_few: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Root:
    """The Hessian's root to the accuracy of a QR factorisation, from two products like AᵀA.

    The second is taken in the basis in which the first is the identity, and so keeps the small
    eigenvalues that rounding took from the first. Only d × d numbers cross between devices.

    If those are few, the host takes the second along them alone: `along_few(B)` is BᵀHB and HB.
    """
    matrix, stiffness = with_penalty(gram(None), request.l2, request.pinned, classes)
    xp, eps = module_of(matrix), epsilon(matrix)
    scales = unit_scales(xp.diagonal(matrix), fallback)
    values, vectors = xp.linalg.eigh(matrix / scales / scales[:, None])
    roots = xp.sqrt(xp.maximum(values, 2 * eps * xp.maximum(values[-1], 1)))
    root = roots[:, None] * vectors.T

    def refined() -> Array:
        basis = vectors / roots / scales[:, None]
        shifts = basis.reshape(-1, classes, len(basis)).sum(1)
        rows = xp.vstack(
            [xp.sqrt(request.l2)[:, None] * basis, xp.sqrt(stiffness)[:, None] * shifts]
        )
        if along_few and (k := (values < SOUND * values[-1]).sum()) <= FEW * len(values):
            inner, image = along_few(basis[:, :k])
            second, side = xp.eye(len(values)), xp.vstack([inner, basis[:, k:].T @ image])
            second[:, :k] = side + rows.T @ rows[:, :k]
            second[:k, k:] = second[k:, :k].T
        else:
            second = gram(basis) + rows.T @ rows
        sizes, turn = xp.linalg.eigh(second)
        return xp.sqrt(xp.maximum(sizes, 0))[:, None] * turn.T @ root

    # A flat direction gets more noise where several classes' terms cancel in the second product,
    # and from the eigenvalues of a large matrix, which may be off by a rounding for each row.
    noisy = classes > 1 or len(values) > 64
    resolution = (64 if noisy and is_double(matrix) else 8) * eps
    sound = values[0] > HIDDEN * eps * values[-1]
    return Root(branch(sound, lambda: root, refined), scales, resolution)


class Traced(Design):
    """For data under a transformation, on an accelerator or spread over devices."""

    def __init__(self, problem: LinearModel) -> None:
        self.problem, self.centre = centred(problem)
        p, self.classes = self.problem, problem.outputs
        shares = p.weigh(jnp.ones(p.n, p.dtype)) / p.n
        self.samples = Samples(p.loss, p.y, p.offset, shares)
        self.means = jnp.repeat(p.X.rmatvec(shares), self.classes)
        self.squares = jnp.repeat(p.X.squares(shares), self.classes)

    def predict(self, x: Array) -> Array:
        z = self.problem.predictions(x)
        return jnp.where(along(self.samples.shares > 0, z), z, 0)

    def collect(self, slopes: Array) -> Array:
        return self.problem.X.rmatvec(slopes).ravel()

    def diagonal(self, curvature: Curvature, exact: Array = True) -> Array:
        weights = curvature.diagonal.reshape(self.problem.n, -1)
        return jax.vmap(self.problem.X.squares, 1, 1)(weights).ravel()

    def _rows(self, start: Array, count: int) -> Array:
        X = self.problem.X
        if isinstance(X, Dense):
            return lax.dynamic_slice_in_dim(X.values, start, count)
        places = X.owners - start.astype(X.owners.dtype), X.indices
        return jnp.zeros((count, X.shape[1]), X.values.dtype).at[places].add(X.values, mode="drop")

    def _gram(self, curvature: Curvature, basis: Array | None) -> Array:
        X, (n, d) = self.problem.X, (self.problem.n, self.problem.d)
        count = min(n, max(BLOCK // (d * self.classes), n // MOST_BLOCKS, 1))
        if isinstance(X, Dense) and (count == n or jax.device_count() > 1):
            return curvature.gram(X.values, basis)  # A block would gather rows from the devices.

        def add(k: Array, total: Array) -> Array:
            start = jnp.minimum(k * count, n - count)
            rows = start + jnp.arange(count, dtype=start.dtype)
            own = curvature.take(rows)
            own = own._replace(weights=jnp.where(rows >= k * count, own.weights, 0))
            return total + own.gram(self._rows(start, count), basis)

        blocks = jnp.int32(-(-n // count))
        return lax.fori_loop(jnp.int32(0), blocks, add, jnp.zeros((d, d), X.values.dtype))

    def step(self, request: Request) -> Step:
        if self.problem.d > FACTOR_UP_TO:
            exact = request.judged & request.strict
            return self.operator_step(request, jnp.where(exact, MEASURING, PROGRESSING))
        x, g, curvature, h, _, _, noise, judged, *_ = request
        H = refined_root(lambda B: self._gram(curvature, B), request, self.squares, self.classes)
        step = minimise(H, h, x, g, noise(), judged, SPARE_TURNS + len(x))
        return step._replace(passes=step.passes + 1)
