"""The samples' losses as Newton's method sees them, as functions of the predictions z = Xx."""

from typing import NamedTuple

import numpy as np

from vrjax._tree import along
from vrjax.problems.arrays import Array, module_of, softmax
from vrjax.problems.losses import Loss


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
    """A loss with kinks is a slope clipped to a range. It is approached through wider bands."""

    loss: Loss
    y: Array
    offset: Array | None
    shares: Array  # The weights, which add up to 1.

    @property
    def kinked(self) -> bool:
        return self.loss.name in ("huber", "smoothed_hinge", "hinge")

    @property
    def exponential(self) -> bool:
        """Whether the curvature can die away, so that there may be no minimiser."""
        return not self.kinked and self.loss.name != "squared"

    @property
    def straightens(self) -> bool:
        """Whether a sample can have a slope and no curvature, which `padding` then supplies."""
        return self.kinked or self.loss.name in ("logistic", "binomial")

    @property
    def band(self) -> float:
        """The length of the range of z on which a kinked loss is quadratic."""
        return getattr(self.loss, "width", 0.0) * (2 if self.loss.name == "huber" else 1)

    @property
    def span(self) -> float:
        """The length of the range of its slope."""
        return self.band if self.loss.name == "huber" else 1.0

    def seen(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def mean(self, values: Array) -> Array:
        return (self.shares @ values).sum()

    def value(self, z: Array) -> Array:
        return self.shares @ self.loss.value(self.seen(z), self.y)

    def _ramp(self, z: Array, band: Array) -> tuple[Array, Array, Array, Array]:
        """The slope before it is clipped, its range, and its derivative."""
        xp, span = module_of(z), self.span
        low = -span / 2 if self.loss.name == "huber" else xp.minimum(-self.y, 0)
        return (self.seen(z) - self.y) * (span / band), low, low + span, span / band

    def slopes(self, z: Array, band: Array) -> Array:
        """Weighted, as is every derivative here."""
        if self.kinked:
            free, low, high, _ = self._ramp(z, band)
            return self.shares * free.clip(low, high)
        if self.loss.name == "logistic" and module_of(z) is np:  # In place, as n may be large.
            odds = self.y * self.seen(z)
            np.exp(odds, out=odds)
            odds += 1
            odds *= self.y
            return np.negative(np.divide(self.shares, odds, out=odds), out=odds)
        return along(self.shares, z) * self.loss.slope(self.seen(z), self.y)

    def curvature(self, z: Array, slopes: Array, band: Array, padding: Array) -> Curvature:
        """Where a loss is nearly straight, it gets `padding` times about its secant's."""
        xp = module_of(z)
        if self.kinked:
            free, low, high, steepness = self._ramp(z, band)
            outside = padding * (high - low) / xp.maximum(xp.abs(free), high - low)
            inside = (free >= low) & (free <= high)
            return Curvature(self.shares * steepness * xp.where(inside, 1, outside))
        if self.loss.name == "squared":
            return Curvature(self.shares)
        if self.loss.name == "multinomial":
            return Curvature(self.shares, softmax(self.seen(z)))
        if self.loss.name == "poisson":
            return Curvature(self.shares * xp.exp(self.seen(z)))
        if self.loss.name == "logistic" and xp is np and padding == 0 and self.shares.all():
            # This spares an exponential, unless a sample is so far wrong that digits would cancel.
            sizes = abs(slopes)
            if (right := 1 - sizes / self.shares).min() > 1e-8:
                return Curvature(sizes * right)
        odds = xp.exp(-xp.abs(self.seen(z)))
        return Curvature(self.shares * (odds / (1 + odds) ** 2 + padding / (4 + 2 * abs(z))))

    def faintest(self, curvature: Curvature) -> Array:
        """The least share of the curvature that a sample has, roughly over its share of weight."""
        c, shares = curvature.diagonal, along(self.shares, curvature.diagonal)
        return module_of(c).where(shares > 0, c / (shares + 1e-3), np.inf).min() / c.sum()

    def _climb(self, dz: Array) -> Array:
        """The largest slope that a sample's loss tends to along dz. It is 0 if none rises."""
        xp, y = module_of(dz), self.y
        if self.loss.name == "multinomial":
            return (dz.max(1) - (dz * y).sum(1)).max()
        if self.loss.name == "logistic":
            return xp.maximum((-y * dz).max(), 0)
        rises = y < 1 if self.loss.name == "binomial" else True
        return xp.maximum(xp.where(rises, dz, 0), xp.where(y > 0, -dz, 0)).max()

    def escape(self, dz: Array) -> tuple[Array, Array]:
        """How fast some loss rises along dz, and how fast some prediction improves."""
        return self._climb(dz), self._climb(-dz)

    def intercept(self) -> Array:
        """Nearly the best one with no features. Real targets come centred."""
        xp, mean = module_of(self.y), self.shares @ self.y
        if not self.exponential:
            return 0 * mean
        offset = 0 * mean if self.offset is None else self.shares @ self.offset
        if self.loss.name == "poisson" and self.offset is not None:
            top = xp.where(self.shares > 0, self.offset, -np.inf).max()
            offset = top + xp.log(self.shares @ xp.exp(xp.minimum(self.offset - top, 0)))
        mean = (mean + 1) / 2 if self.loss.name == "logistic" else mean
        level = xp.log(xp.where(mean > 0, mean, 1e-3)) - offset
        if self.loss.name in ("logistic", "binomial"):
            return level - xp.log(xp.where(mean < 1, 1 - mean, 1e-3))
        return level - level.mean() if self.loss.name == "multinomial" else level
