"""Penalties that are sums over the entries. Their formulas run on NumPy's arrays too."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from vrjax import _checks
from vrjax._errors import InputError
from vrjax._tree import traced
from vrjax._types import Data, Scalar
from vrjax.problems.arrays import Array, module_of
from vrjax.problems.inputs import check_unmasked
from vrjax.problems.penalties.base import Penalty, indicator, leeway


def soft(v: Array, threshold: Scalar) -> Array:
    """Soft thresholding. At threshold 0 it is the identity, derivative included."""
    if _in_numpy(v, threshold):
        return v - clipped(v, -threshold, threshold)
    above = jnp.where(v > -threshold, v, -threshold)
    return v - jnp.where(above < threshold, above, threshold)


def clipped(v: Array, lower: Data, upper: Data) -> Array:
    """On a bound its derivative is 1, where that of `jnp.clip` is a half."""
    if _in_numpy(v, lower, upper):
        return np.minimum(np.maximum(v, lower), upper)
    return jnp.where(v < lower, lower, jnp.where(v > upper, upper, v))


def l1_norm(v: Array, weights: Data = 1.0) -> Array:
    # Unlike `abs`, this has the subgradient 0 at 0.
    return (weights * v * (np if _in_numpy(v, weights) else jnp).sign(v)).sum()


def _in_numpy(*arrays: Data) -> bool:
    return jnp not in map(module_of, arrays)


class Terms(NamedTuple):
    """Σ l1ⱼ·|xⱼ| + (l2ⱼ/2)·xⱼ², within lower and upper bounds."""

    l1: Data = 0.0
    l2: Data = 0.0
    bounds: tuple[Data, Data] | None = None


class Separable(Penalty):
    separable: ClassVar[bool] = True
    takes_steps: ClassVar[bool] = True

    @abc.abstractmethod
    def terms(self) -> Terms: ...


class L1(Separable):
    """strength·‖x‖₁.

    Args:
        strength: a number, by default 1, or an array with an entry for each of x.
    """

    strength: Data = 1.0

    def __post_init__(self) -> None:
        _checks.setting(self, "strength", least=0)

    def terms(self) -> Terms:
        return Terms(l1=self.strength)

    def h(self, v: Array) -> Array:
        return l1_norm(v, self.strength)

    def prox_h(self, v: Array, step: Scalar) -> Array:
        return soft(v, step * self.strength)


class ElasticNet(Separable):
    """l1·‖x‖₁ + (l2/2)·‖x‖², all of it taken by the prox.

    Args:
        l1: a number, by default 1, or an array with an entry for each of x.
        l2: the same.
    """

    l1: Data = 1.0
    l2: Data = 1.0

    def __post_init__(self) -> None:
        _checks.setting(self, "l1", least=0)
        _checks.setting(self, "l2", least=0)

    def terms(self) -> Terms:
        return Terms(self.l1, self.l2)

    def h(self, v: Array) -> Array:
        return l1_norm(v, self.l1) + (self.l2 * v * v).sum() / 2

    def prox_h(self, v: Array, step: Scalar) -> Array:
        return soft(v, step * self.l1) / (1 + step * self.l2)


class Box(Separable):
    """The constraint lower ≤ x ≤ upper.

    Args:
        lower: a number, by default −∞, or an array with an entry for each of x.
        upper: the same, by default ∞.
    """

    lower: Data = -np.inf
    upper: Data = np.inf
    finite: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not traced(self.lower, self.upper):
            for name in ("lower", "upper"):
                check_unmasked(name, getattr(self, name))
            vars(self).update(lower=np.array(self.lower, float), upper=np.array(self.upper, float))
            if not np.all(self.lower <= self.upper):
                raise InputError(f"Box needs lower ≤ upper, got {self.lower} and {self.upper}")

    def terms(self) -> Terms:
        return Terms(bounds=(self.lower, self.upper))

    def nearest_to_zero(self, size: int) -> Data:
        return clipped(module_of(self.lower).zeros_like(self.lower), self.lower, self.upper)

    def h(self, v: Array) -> Array:
        outside = jnp.abs(v - self.prox_h(v, 0))
        return indicator(outside.max() <= leeway(v) * jnp.abs(v).max(), v)

    def prox_h(self, v: Array, step: Scalar) -> Array:
        return clipped(v, self.lower, self.upper)
