"""Three ways to hold a Hessian H, and to solve with it along a face of the penalty.

Each works on H with its diagonal scaled to 1, so that a column's units do not matter.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vrjax.newton.conjugate import conjugate_gradients
from vrjax.problems.arrays import Array, epsilon, loop, module_of, norm

PROBES = 4  # Random vectors that sample the effect of rounding on a step.
MAX_PRODUCTS = 250
HIDDEN = 1e3  # Roundings, under which a curvature cannot be told from none.
NOISE_MARGIN = 4  # How far an estimate of rounding may be off, either way.
POWER_STEPS, POWER_MARGIN = 8, 1.5  # So few steps fall short of the eigenvalue by less than this.
CIRCLES_UP_TO = 200  # Parameters, past which Gershgorin's bound is too loose to be of use.
DAMPED = 0.1  # The damping's share of an eigenvalue, from which it counts as hiding that.
FAINT = 1e-3  # The share of a direction in faint coordinates, from which it is faint itself.


class Face(NamedTuple):
    """The directions in which the penalty is smooth: the Jacobian P of its proximal map."""

    free: Array  # P's diagonal of 0 and 1, for a separable penalty.
    jacobian: Callable[[Array], Array] | None = None  # Otherwise P, at these steps.
    steps: Array | None = None

    def project(self, v: Array) -> Array:
        return self.jacobian(v) if self.jacobian else module_of(v).where(self.free, v, 0)


class Noise(NamedTuple):
    """What rounding does to the gradient."""

    sums: Array  # The error of each entry.
    predictions: Array  # That of the predictions, in the norm of H.
    entries: Array  # That of each column's entries, where no penalty tells the columns apart.
    faint: Array  # Coordinates whose curvature or penalty rounding may have hidden.
    pull: Array = None  # If given, a slope above this times the entries' error is real.

    def take(self, indices: Array) -> "Noise":
        sums, entries, faint = (a[indices] for a in (self.sums, self.entries, self.faint))
        return self._replace(sums=sums, entries=entries, faint=faint)


class Solution(NamedTuple):
    step: Array
    products: Array  # With H, where those cost a pass each.
    complete: Array


@functools.lru_cache(16)
def probes(size: int, dtype: np.dtype) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((PROBES, size)).astype(dtype)


@functools.cache
def _tiny(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny) ** 0.75


def unit_scales(diagonal: Array, fallback: Array) -> Array:
    """The roots of a diagonal, with those of `fallback`, or 1, where it is 0."""
    xp = module_of(diagonal)
    tiny = _tiny(diagonal.dtype)
    if xp is np and diagonal.min() > tiny:
        return np.sqrt(diagonal)
    return xp.sqrt(xp.where(diagonal > tiny, diagonal, xp.where(fallback > tiny, fallback, 1)))


class Hessian(abc.ABC):
    """H, which a subclass can multiply by and solve with."""

    scales: Array  # The roots of the diagonal.
    matrix: Array = None  # The scaled matrix, where it is at hand.

    @abc.abstractmethod
    def times(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def solve(self, face: Face, rhs: Array, noise: Noise) -> Solution:
        """The Newton step for minus the gradient `rhs`, within the face."""

    @abc.abstractmethod
    def doubt(self, face: Face, rhs: Array, noise: Noise) -> Array:
        """Samples of what rounding adds to that step, along a leading axis."""

    def is_flat(self, face: Face, rhs: Array, noise: Noise) -> Array:
        """Whether some direction within the face is known to have no curvature."""
        return np.False_

    @functools.cached_property
    def largest(self) -> Array:
        """A number above the scaled matrix's largest eigenvalue, by the power method."""
        xp = module_of(self.scales)

        def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            v = carry[0] / xp.maximum(norm(carry[0]), 1e-18)
            return self.times(v / self.scales) / self.scales, carry[1] + 1

        start = xp.asarray(1 + probes(len(self.scales), self.scales.dtype)[0])
        last = loop(xp, lambda c: c[1] < POWER_STEPS, turn, (start, 0))[0]
        return POWER_MARGIN * xp.maximum(norm(last), 1)


class Gram(Hessian):
    """H as a NumPy matrix, factored by Cholesky's method. Fast, if H is far from singular."""

    def __init__(self, matrix: np.ndarray, scales: np.ndarray, damping: float) -> None:
        self.scales, self.damping = scales, damping
        self.matrix = matrix * (1 / scales).astype(matrix.dtype)
        self.matrix *= (1 / scales).astype(matrix.dtype)[:, None]
        self._factored: tuple[bytes, np.ndarray] = (b"", matrix)

    def times(self, v: Array) -> Array:
        if self.matrix.dtype == float:
            return self.scales * (self.matrix @ (self.scales * v))
        unit = abs(v := self.scales * v).max() or 1.0
        return unit * self.scales * (self.matrix @ (v / unit).astype(np.float32))

    @functools.cached_property
    def largest(self) -> Array:
        if len(self.scales) > CIRCLES_UP_TO:
            return super().largest
        return 1.1 * max(np.abs(self.matrix).sum(1).max(), 1.0)  # By Gershgorin's circles.

    def inverse(self, free: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        # SciPy's threads would fight NumPy's for the cores, and this routine starts none.
        from scipy.linalg.blas import dtrsv

        out, scales = np.zeros(len(rhs)), self.scales[free]
        if not len(scales):
            return out
        if self._factored[0] != free.tobytes():
            whole = len(scales) == len(rhs)
            block = self.matrix if whole else self.matrix[free].compress(free, 1)
            block = block.astype(float, copy=whole)
            block.flat[:: len(block) + 1] += self.damping
            self._factored = free.tobytes(), np.linalg.cholesky(block).T
        factor = self._factored[1]
        out[free] = dtrsv(factor, dtrsv(factor, rhs[free] / scales, trans=1)) / scales
        return out

    def solve(self, face: Face, rhs: Array, noise: Noise) -> Solution:
        return Solution(self.inverse(face.free, rhs), 0, np.True_)

    def responses(self, face: Face) -> np.ndarray:
        """H⁻¹ on random vectors. They are infinite if the damping hides an eigenvalue."""
        found = probes(len(self.scales), self.scales.dtype) * self.scales
        found = np.array([self.inverse(face.free, probe) for probe in found])
        hidden = self.damping * np.linalg.norm(found * self.scales, axis=1).max() > DAMPED
        return found + np.inf if hidden else found

    def doubt(self, face: Face, rhs: Array, noise: Noise) -> Array:
        return self.responses(face) * ((noise.sums / self.scales).max() + noise.predictions)


class Root(Hessian):
    """H = RᵀR, by the singular values of R. It tells a tiny curvature from none."""

    def __init__(self, root: Array, scales: Array, resolution: float) -> None:
        """`root` is the scaled matrix's. Below `resolution`, a relative singular value is 0."""
        self.root, self.scales, self.resolution = root, scales, resolution
        self.matrix = root.T @ root
        self._factored: tuple[bytes, tuple[Array, Array]] = (b"", (None, None))

    @classmethod
    def of(cls, matrix: Array, scales: Array) -> "Root":
        """From H itself, whose rounding hides the singular values under about √eps."""
        xp = module_of(matrix)
        values, vectors = xp.linalg.eigh(matrix / scales / scales[:, None])
        root = xp.sqrt(xp.abs(values))[:, None] * vectors.T
        return cls(root, scales, (2 * epsilon(matrix)) ** 0.5)

    def times(self, v: Array) -> Array:
        return self.scales * ((self.root @ (self.scales * v)) @ self.root)

    def _factor(self, face: Face) -> tuple[Array, Array]:
        """Directions as columns, and the root of the curvature along each."""
        xp, size = module_of(self.root), len(self.scales)
        if xp is np and face.jacobian is None:
            if self._factored[0] != face.free.tobytes():
                _, values, rows = np.linalg.svd(self.root[:, face.free], full_matrices=False)
                directions = np.zeros((size, len(values)))
                directions[face.free] = rows.T / self.scales[face.free, None]
                self._factored = face.free.tobytes(), (directions, values)
            return self._factored[1]
        if face.jacobian is None:
            share = face.free.astype(self.root.dtype)
            basis, stiffness = xp.diag(share / self.scales), 1 - share
        else:
            roots, eye = xp.sqrt(face.steps), xp.eye(size, dtype=self.root.dtype)
            share, vectors = xp.linalg.eigh(face.jacobian(eye * roots) / roots)
            edge = 16 * size**0.5 * epsilon(eye)
            share = xp.where(share < edge, 0, xp.where(share > 1 - edge, 1, share))
            basis = roots[:, None] * vectors * xp.sqrt(share * self.largest)
            stiffness = (1 - share) * self.largest
        stacked = xp.vstack([self.root * self.scales @ basis, xp.diag(xp.sqrt(stiffness))])
        _, values, rows = xp.linalg.svd(stacked, full_matrices=False)
        return basis @ rows.T, values

    def _parts(self, face: Face, rhs: Array, noise: Noise) -> tuple[Array, ...]:
        directions, values = self._factor(face)
        xp, squares = module_of(values), directions**2
        least = self.resolution * xp.sqrt(self.largest)
        error, blur = (xp.sqrt(each**2 @ squares) for each in (noise.sums, noise.entries))
        along = rhs @ directions
        flat, blurred = values <= least, values < blur
        # A flat direction is known only so well, and picks up some of the other directions' pull.
        leak = least * norm(xp.where(flat, 0, along / xp.maximum(values, least)))
        felt = xp.abs(along) > NOISE_MARGIN * error + leak
        if noise.pull is not None:
            felt &= xp.abs(along) > noise.pull * blur
            blurred &= ~felt
        along = xp.where((flat | blurred) & ~felt, 0, along)
        return directions, xp.maximum(values, least), along, error, flat, blurred

    def solve(self, face: Face, rhs: Array, noise: Noise) -> Solution:
        # Along a flat direction the step is huge, and the line search finds the next kink.
        directions, values, along, _, _, blurred = self._parts(face, rhs, noise)
        xp = module_of(values)
        return Solution(directions @ xp.where(blurred, 0, along / values**2), 0, xp.asarray(True))

    def doubt(self, face: Face, rhs: Array, noise: Noise) -> Array:
        directions, values, along, error, flat, blurred = self._parts(face, rhs, noise)
        xp = module_of(values)
        faint = self._faint(directions, noise)
        # Every point along a direction that is truly flat is a minimiser.
        unknown = xp.where(faint, xp.maximum(error, values), xp.abs(along)) / values**2
        sizes = xp.where(flat | blurred, unknown, (error / values + noise.predictions) / values)
        return (probes(len(values), values.dtype) * sizes) @ directions.T

    def _faint(self, directions: Array, noise: Noise) -> Array:
        return module_of(directions).where(noise.faint, self.scales**2, 0) @ directions**2 > FAINT

    def is_flat(self, face: Face, rhs: Array, noise: Noise) -> Array:
        directions, *_, flat, blurred = self._parts(face, rhs, noise)
        return ((flat | blurred) & ~self._faint(directions, noise)).any()


class Operator(Hessian):
    """H as products, for conjugate gradients. It cannot see what lies under the rounding."""

    def __init__(
        self,
        times: Callable[[Array], Array],
        scales: Array,
        forcing: Array,
        near: Gram | None = None,
    ) -> None:
        """It solves to the share `forcing`. A matrix `near` H serves as the preconditioner."""
        self._times, self.scales, self.forcing, self.near = times, scales, forcing, near

    def times(self, v: Array) -> Array:
        return self._times(v)

    def solve(self, face: Face, rhs: Array, noise: Noise) -> Solution:
        xp = module_of(rhs)
        t = self.scales**-2 if face.steps is None else face.steps
        damping = epsilon(rhs) * self.scales**2

        def system(w: Array) -> tuple[tuple[Array], Array]:
            # The step is Pw. This system for w is symmetric in the metric of 1/t.
            moved = face.project(w)
            product = face.project(t * (self.times(moved) + damping * moved) - moved) + moved
            return (moved,), product

        def guess(residual: Array) -> Array:
            return residual if self.near is None else self.near.inverse(face.free, residual / t)

        first = face.project(t * rhs)
        noisy = (face.project(t * noise.sums) ** 2 / t).sum() + noise.predictions**2
        end, complete = conjugate_gradients(
            system,
            first,
            (xp.zeros_like(rhs),),
            guess=guess,
            forcing=self.forcing,
            floor=noisy / NOISE_MARGIN**2,
            most=MAX_PRODUCTS,
            metric=1 / t,
        )
        # With no curvature to go by, a gradient step is the most that can be said.
        step = xp.where((end.size < 0) & (end.products == 1), first, end.totals[0])
        return Solution(step, end.products, complete)

    def doubt(self, face: Face, rhs: Array, noise: Noise) -> Array:
        return module_of(rhs).zeros((PROBES, len(rhs)), rhs.dtype)
