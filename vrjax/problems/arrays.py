"""Formulas written once, for NumPy's arrays and for JAX's.

`solve` works in NumPy on data that lies in the host's memory, where it then compiles nothing.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vrjax import _xla

Array: TypeAlias = Any  # NumPy's or JAX's.
Carry = TypeVar("Carry")
_NUMPY = (np.ndarray, np.generic, int, float)


def module_of(array: Array) -> ModuleType:
    # The first test is several times as quick as the second.
    return np if isinstance(array, _NUMPY) or not isinstance(array, jax.Array) else jnp


def loop(
    xp: ModuleType, going: Callable[[Carry], Array], turn: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if xp is jnp:
        return lax.while_loop(going, turn, carry)
    while going(carry):
        carry = turn(carry)
    return carry


def branch(condition: Array, yes: Callable[[], Carry], no: Callable[[], Carry]) -> Carry:
    if module_of(condition) is jnp:
        return lax.cond(condition, yes, no)
    return yes() if condition else no()


def pick(condition: Array, yes: Carry, no: Carry) -> Carry:
    """One of two PyTrees."""
    if module_of(condition) is jnp:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
    return yes if condition else no


def epsilon(array: Array) -> float:
    return _epsilon(array.dtype)


@functools.cache
def _epsilon(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).eps)


def is_double(array: Array) -> bool:
    return array.dtype == np.float64


def norm(v: Array) -> Array:
    return (v @ v if isinstance(v, np.ndarray) and v.ndim == 1 else (v * v).sum()) ** 0.5


def squares_of(entries: np.ndarray) -> np.ndarray:
    """Indicators are their own squares, which spares an array as large as the data."""
    indicators = entries.size and entries[0] == 1 and entries.min() == entries.max() == 1
    return entries if indicators else np.square(entries)


def ratio(a: Array, b: Array) -> Array:
    """a/b, but 0 where a is."""
    if isinstance(a, np.floating) and isinstance(b, float):
        return a / b if a else a
    xp = module_of(a)
    return xp.where(a == 0, 0, a / xp.where(a == 0, 1, b))


def sigmoid(z: Array) -> Array:
    return _xla.sigmoid(z) if module_of(z) is jnp else 1 / (1 + np.exp(np.minimum(-z, 700)))


def softplus(z: Array) -> Array:
    if module_of(z) is jnp:
        return _xla.softplus(z)
    return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))


def softmax(z: Array) -> Array:
    if module_of(z) is jnp:
        return jax.nn.softmax(z)
    powers = np.exp(z - z.max(-1, keepdims=True))
    return powers / powers.sum(-1, keepdims=True)


def log_softmax(z: Array) -> Array:
    if module_of(z) is jnp:
        return jax.nn.log_softmax(z)
    z = z - z.max(-1, keepdims=True)
    return z - np.log(np.exp(z).sum(-1, keepdims=True))
