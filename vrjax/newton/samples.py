"""The samples' losses as Newton's method sees them, as functions of the predictions z = Xx."""

from typing import NamedTuple

import numpy as np

from vrjax._tree import along
from vrjax.problems.arrays import Array, epsilon, loop, module_of, ratio
from vrjax.problems.losses import Loss
from vrjax.problems.losses.piecewise import Ramp

SLIGHT = 1e-3  # A sample with less of the weight counts as faint for that reason too.
# Roundings that are allowed for: in a move that is none, at a kink, and in a formula of any form.
MOVE_ROUNDINGS, KINK_ROUNDINGS, FORMULA_ROUNDINGS = 8, 32, 1e3
DRIFT = 0.3  # The change in a curvature under which a step still measures the error.
SHORT = 1e-3  # Of a residual. A runaway's steps are about as long as one.
PROBES, BEYOND = 16, 4.0  # Where convexity is looked at. A link function bends within ±4.


class Point(NamedTuple):
    x: Array
    z: Array
    slopes: Array
    g: Array
    band: Array  # Over which a kinked loss is rounded for now.


class Curvature(NamedTuple):
    """Each sample's weighted second derivative: w, or w·(diag(p) − ppᵀ) for several classes."""

    weights: Array
    probabilities: Array | None = None

    def take(self, rows: Array) -> "Curvature":
        p = self.probabilities
        return Curvature(self.weights[rows], None if p is None else p[rows])

    @property
    def diagonal(self) -> Array:
        p = self.probabilities
        return self.weights if p is None else self.weights[:, None] * p * (1 - p)

    def times(self, dz: Array) -> Array:
        p = self.probabilities
        if p is None:
            return self.weights * dz
        return self.weights[:, None] * p * (dz - (p * dz).sum(1, keepdims=True))

    def gram(self, A: Array, basis: Array | None = None) -> Array:
        """These rows' part of the Hessian, perhaps in a basis that is applied to them first."""
        xp, p = module_of(A), self.probabilities
        roots = xp.sqrt(self.weights).astype(A.dtype)[:, None]
        if p is None:
            Y = A * roots if basis is None else (A @ basis) * roots
            return Y.T @ Y
        (n, d), K = A.shape, p.shape[1]
        if basis is not None:
            Z = (A @ basis.reshape(d, -1)).reshape(n, K, -1)
            Z = Z - (p[:, :, None] * Z).sum(1, keepdims=True)
            Y = ((roots * xp.sqrt(p))[:, :, None] * Z).reshape(n * K, -1)
            return Y.T @ Y
        Y = ((roots * p.astype(A.dtype))[:, :, None] * A[:, None, :]).reshape(n, -1)
        # A class's own block is the sum of its blocks with the others, and so nothing cancels.
        same = xp.eye(K, dtype=bool)[:, None, :, None]
        pairs = xp.where(same, 0, (Y.T @ Y).reshape(K, d, K, d))
        blocks = xp.where(same, pairs.sum(2, keepdims=True), -pairs)
        return blocks.transpose(1, 0, 3, 2).reshape(d * K, d * K)


class Samples(NamedTuple):
    """The samples' losses. Every derivative here is weighted."""

    loss: Loss
    y: Array
    offset: Array | None
    shares: Array  # The weights, which add up to 1.

    @property
    def band(self) -> float:
        """The length of the range of z on which a kinked loss is quadratic."""
        return self.loss.band if isinstance(self.loss, Ramp) else 0.0

    def seen(self, z: Array) -> Array:
        z = z if self.offset is None else z + self.offset
        return z if self.loss.tame else self.loss.parked(z, self.shares > 0)

    def mean(self, values: Array) -> Array:
        return (self.shares @ values).sum()

    def value(self, z: Array) -> Array:
        return self.shares @ self.loss.value(self.seen(z), self.y)

    def slopes(self, z: Array, band: Array) -> Array:
        """A kinked loss is rounded over the `band`."""
        if isinstance(self.loss, Ramp):
            return self.shares * self.loss.banded_slope(self.seen(z), self.y, band)
        return self.loss.weighted_slopes(self.seen(z), self.y, self.shares)

    def curvature(self, z: Array, slopes: Array, band: Array, padding: Array) -> Curvature:
        """Where a loss is nearly straight, it gets `padding` times about its secant's."""
        loss, z = self.loss, self.seen(z)
        if isinstance(loss, Ramp):
            return Curvature(self.shares * loss.banded_curvature(z, self.y, band, padding))
        return Curvature(*loss.weighted_curvature(z, self.y, self.shares, slopes, padding))

    def faintest(self, curvature: Curvature) -> Array:
        """The least share of the curvature that a sample has, roughly over its share of weight."""
        c, shares = curvature.diagonal, along(self.shares, curvature.diagonal)
        return module_of(c).where(shares > 0, c / (shares + SLIGHT), np.inf).min() / c.sum()

    def scale(self, z: Array, slopes: Array) -> Array:
        """The size of a residual, in the units of z."""
        if self.loss.targets == "real":
            return abs(slopes).sum()
        if self.loss.tame or self.loss.kinked:
            return 1
        total = self.curvature(z, slopes, 0, 0).weights.sum()
        return module_of(z).minimum(ratio(abs(slopes).sum(), total), 1)

    def holds(self, here: Point, curvature: Curvature, there: Point, rounding: Array) -> Array:
        """Whether the curvature holds from one point to another, where z has that `rounding`."""
        loss, dz, eps = self.loss, there.z - here.z, epsilon(here.z)
        change = curvature.times(dz)
        misfit = abs(there.slopes - here.slopes - change)
        if isinstance(loss, Ramp):
            steepness = self.shares * loss.span / here.band
            return (misfit <= steepness * KINK_ROUNDINGS * (rounding + eps * abs(self.y))).all()
        # Nothing is known of this loss, so each sample's derivatives are compared. Rounding is
        # allowed for only on a short move, as a runaway's curvature is under the rounding too.
        before, after = curvature.weights, self.curvature(there.z, there.slopes, 0, 0).weights
        short = abs(dz) <= SHORT * self.scale(here.z, here.slopes)
        noise = FORMULA_ROUNDINGS * eps * self.shares * before.sum() * short
        slack = noise * (1 + abs(here.z)) + FORMULA_ROUNDINGS * eps * abs(here.slopes)
        steady = (abs(after - before) <= DRIFT * before + noise) & (
            misfit <= DRIFT * abs(change) + slack
        )
        return (steady | (abs(dz) <= MOVE_ROUNDINGS * rounding)).all()

    def seem_convex(self, z: Array) -> Array:
        """Whether no sample's loss bends down at z, or anywhere over the range of z and beyond."""
        xp, z, eps = module_of(z), self.seen(z), epsilon(z)
        idle, known = self.shares == 0, xp.where(xp.isfinite(z), z, 0)
        low, high = xp.minimum(known.min(), 0) - BEYOND, xp.maximum(known.max(), 0) + BEYOND

        def size(values: Array) -> Array:
            values = xp.where(xp.isfinite(values), abs(values), 0)
            return values + self.shares @ values

        def probe(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            k, steepest, falls = carry
            slopes = self.loss.slope(0 * known + low + (high - low) * k / PROBES, self.y)
            slopes = xp.where(xp.isfinite(slopes), slopes, np.nan)
            falls |= slopes < steepest - eps**0.5 * size(slopes)
            return k + 1, xp.fmax(steepest, slopes), falls

        second = self.loss.curvature(z, self.y)
        noise = eps**0.5 * (size(second) + size(self.loss.slope(z, self.y)))
        start = (0 * low, xp.full_like(z, -np.inf), xp.isfinite(second) & (second < -noise))
        return (idle | ~loop(xp, lambda carry: carry[0] <= PROBES, probe, start)[2]).all()
