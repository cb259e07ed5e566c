"""JAX's primitives on NumPy arrays, whose entries are numbers or symbols."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from vrjax.theory.proofs.reading import coordinates, rearranging
from vrjax.theory.proofs.reading.rearranging import Rule
from vrjax.theory.proofs.reading.symbols import (
    Combination,
    Entry,
    Linear,
    NotLinearError,
    Number,
    Product,
    Size,
    Unknown,
    first_unknown,
    never_negative,
)


def _entries(rule: Rule, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), object)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind in "iu" and b.dtype.kind in "iu":
        return (a - np.fmod(a, b)) // b
    if b.dtype != object:
        return a * (1 / b) if a.dtype == object else a / b
    return _entries(lambda x, y: x / y if is_symbol(y) else x * (1 / np.float64(y)), a, b)


def either(options: Sequence[np.ndarray], cause: Unknown) -> np.ndarray:
    """What is known of a choice between arrays, when it is not known which is chosen."""

    def common(*entries: Entry) -> Entry:
        return entries[0] if all(e is entries[0] or e == entries[0] for e in entries) else cause

    return _entries(common, *options)


def _select(which: np.ndarray, *options: np.ndarray) -> np.ndarray:
    if cause := first_unknown(which):
        return either(options, cause)
    return np.choose(which.astype(int), options)


def _power(a: np.ndarray, y: Any) -> np.ndarray:
    if a.dtype != object and np.asarray(y).dtype != object:
        return a**y
    if np.all(y == 1) or np.all(y == 2):
        return a if np.all(y == 1) else a * a
    raise NotLinearError


def _size(entry: Entry, root: bool) -> Entry:
    if not is_symbol(entry):
        return np.sqrt(entry) if root else abs(entry)  # type: ignore[arg-type]
    if isinstance(entry, Unknown):
        return Unknown(entry.cause)
    if not root and isinstance(entry, Number) and never_negative(entry.row):
        return entry
    return Size(entry if root else entry * entry)


def _larger(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if object not in (a.dtype, b.dtype):
        return np.maximum(a, b)
    a, b = (a, b) if a.dtype == object else (b, a)
    positive = all(isinstance(e, Number) and never_negative(e.row) for e in a.flat)
    if positive and b.dtype != object and np.all(b <= 0):
        return a
    raise NotLinearError


def _finite(entry: Entry) -> Entry:
    if isinstance(entry, Unknown):
        return Unknown(entry.cause)
    return isinstance(entry, Linear) or math.isfinite(entry)


def _convert(a: np.ndarray, new_dtype: Any, **_: Any) -> np.ndarray:
    if a.dtype == object and new_dtype not in (np.float32, np.float64):
        raise NotLinearError
    return a.astype(new_dtype) if jnp.dtype(new_dtype).itemsize < 4 else a


# Each acts on entries one by one. Those of the first table take symbols too.
_ARITHMETIC: dict[str, Rule] = {
    "add": lambda a, b, **_: a + b,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": lambda a, b, **_: a * b,
    "neg": operator.neg,
    "div": _divide,
    "square": lambda a: a * a,
    "integer_pow": _power,
    "pow": _power,
    "sqrt": lambda a, **_: _entries(lambda e: _size(e, True), a),
    "abs": lambda a: _entries(lambda e: _size(e, False), a),
    "max": _larger,
    "is_finite": lambda a: _entries(_finite, a),
    "select_n": _select,
    "convert_element_type": _convert,
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), lambda a, **_: a),
}
_NUMERIC: dict[str, Rule] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge", "xor")},
    **{name: getattr(np, name) for name in ("exp", "log", "log1p", "expm1", "sign", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sin", "cos")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "min": np.minimum,
    "rem": np.fmod,
    # Constants are the same in every coordinate, so these may run along the coordinates too.
    "reduce_and": np.all,
    "reduce_or": np.any,
    "reduce_max": np.max,
    "reduce_min": np.min,
    "rsqrt": lambda a: a**-0.5,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}


def _summed(entry: Entry) -> Entry:
    """The sum over all coordinates of an entry that stands for any one of them."""
    if isinstance(entry, Product):
        return Number(entry.row)
    if isinstance(entry, Combination):
        return Unknown("sums the coordinates of a vector")
    if isinstance(entry, Unknown):
        return Unknown(entry.cause)
    return 0.0 if entry == 0 else Unknown(coordinates.READS_DIMENSION)


_WORDS = {
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge"), "branches on a comparison of"),
    **dict.fromkeys(("max", "min", "clamp"), "clips"),
    **dict.fromkeys(("pow", "integer_pow"), "takes a power of"),
    "convert_element_type": "rounds",
}


def is_symbol(entry: object) -> bool:
    return isinstance(entry, Linear | Unknown)


def stored(array: Any, aval: Any) -> np.ndarray:
    """An array as it is kept here: of objects only if it holds symbols, and floats in float64."""
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended) and isinstance(array, jax.Array):
        return array  # type: ignore[return-value]
    array = np.asarray(array)
    if array.dtype != object or not any(map(is_symbol, array.flat)):
        array = array.astype(float if jnp.issubdtype(aval.dtype, jnp.floating) else aval.dtype)
    shape = shape_of(aval)
    return array if array.shape == shape else np.broadcast_to(array, shape)


@functools.lru_cache(4096)
def shape_of(aval: Any) -> tuple[int, ...]:
    return tuple(1 if size is None else size for size in coordinates.collapsed(aval.shape))


def rule_for(equation: JaxprEqn) -> Callable[..., Sequence[Any]]:
    """A function from the arrays that an operation takes to those that it gives."""
    primitive, name, results = equation.primitive, equation.primitive.name, len(equation.outvars)
    entrywise = name in _ARITHMETIC or name in _NUMERIC or name == "optimization_barrier"
    objection = coordinates.objection(equation, entrywise)
    if "callback" in name:
        objection = "calls back into Python, where it cannot be read"
    settings = {key: coordinates.collapsed(value) for key, value in equation.params.items()}
    general = _ARITHMETIC.get(name) or rearranging.RULES.get(name)
    takes, gives = (any(map(coordinates.axes, vs)) for vs in (equation.invars, equation.outvars))
    contracts = takes and not gives and not entrywise
    what = _WORDS.get(name, f"applies the non-linear operation {name} to")

    def rule(*arrays: np.ndarray) -> Sequence[Any]:
        keyed = any(isinstance(array, jax.Array) for array in arrays)
        symbolic = any(array.dtype == object for array in arrays if isinstance(array, np.ndarray))
        if name == "optimization_barrier":
            return arrays
        try:
            if objection or (symbolic and (keyed or not general)):
                raise NotLinearError
            if general and not keyed:
                found = general(*arrays, **settings)
            elif name in _NUMERIC and not keyed:
                found = _NUMERIC[name](*arrays, *[settings["axes"]] if "axes" in settings else [])
            else:
                typed = [
                    a if isinstance(a, jax.Array) else a.astype(v.aval.dtype)  # type: ignore[attr-defined]
                    for a, v in zip(arrays, equation.invars, strict=True)
                ]
                found = primitive.bind(*typed, **equation.params)
        except (NotLinearError, NotImplementedError):  # JAX raises the second.
            earlier = first_unknown(*(a for a in arrays if isinstance(a, np.ndarray)))
            own = objection or f"{what} what depends on the iterates"
            return [Unknown(earlier.cause if earlier else own)] * results
        if contracts:
            found = _entries(_summed, np.asarray(found, object))
        return found if primitive.multiple_results else [found]

    return rule
