"""Checks of arguments. A traced value has no value to check, and passes."""

import functools
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from vrjax._errors import InputError, UnsupportedError, unknown
from vrjax._tree import Node, traced


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> Any:
    """`value`, if it is finite and in range. An int becomes a float, to share its compilation."""
    unbounded = above is below is most is None and type(value) in (int, float)
    if unbounded and least is not None and least <= value < 2**63:  # NumPy would take far longer.
        return float(value)
    if traced(value):
        return value
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        raise InputError(f"{name} has masked entries; fill them in, as with .filled(value)")
    array = np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number, got {value!r}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, got {value}")
    limits = [
        (above, np.greater, "positive" if above == 0 else f"above {above}"),
        (least, np.greater_equal, "non-negative" if least == 0 else f"at least {least}"),
        (below, np.less, f"below {below}"),
        (most, np.less_equal, f"at most {most}"),
    ]
    for limit, within, words in limits:
        if limit is not None and not within(array, limit).all():
            raise InputError(f"{name} must be {words}, got {value}")
    if isinstance(value, jax.Array):
        return value
    return float(array) if array.ndim == 0 else array.astype(float)


def untraced(call: str, *trees: Any, instead: str = "") -> None:
    """Refuses a transformation of what is computed in Python, from the values of its arguments."""
    if traced(*trees):
        raise UnsupportedError(
            f"{call} cannot be transformed: it needs its arguments' values, so it runs outside jit "
            f"and vmap, and has no derivative{instead and '; inside them, use '}{instead}"
        )


def setting(node: Node, name: str, **limits: float) -> None:
    """Checks a numeric field in place. `None` means "from theory", and passes."""
    if getattr(node, name) is not None:
        vars(node)[name] = number(name, getattr(node, name), **limits)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not traced(value):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}")
    return int(value)


def length(node: Node, name: str) -> None:
    """Checks in place a field that counts steps, and may be traced or None."""
    value = getattr(node, name)
    if value is not None and not traced(value):
        vars(node)[name] = count(name, value)


def choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(unknown(name, value, choices))


def _words(generator: str | None) -> jax.Array:
    return jax.random.key_data(jax.random.key(0, impl=generator))


def key(value: Any, call: str) -> jax.Array:
    """A typed random key from a key of either style. `None` is key 0."""
    if value is None:
        return jax.random.key(jax.device_put(0))
    if isinstance(value, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) and value.shape == ():
            return value  # type: ignore[return-value]
        if value.dtype == np.uint32:
            # Plain words do not name their generator: JAX's default one comes first.
            for generator in (None, "threefry2x32", "rbg"):
                words = jax.eval_shape(functools.partial(_words, generator))
                if value.shape == words.shape:
                    data = value if isinstance(value, jax.Array) else jax.device_put(value)
                    return jax.random.wrap_key_data(data, impl=generator)
    seed = value if isinstance(value, numbers.Integral) else 0
    raise InputError(
        f"key must be one JAX random key, got {type(value).__name__}: "
        f"call {call} with key=jax.random.key({seed})"
    )
