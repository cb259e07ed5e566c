"""JAX's primitives on NumPy arrays, whose entries are exact numbers or symbols."""

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from vrjax.theory.classes.rationals import exact
from vrjax.theory.proofs.reading import axes, rearranging, symmetry
from vrjax.theory.proofs.reading.rearranging import Rule
from vrjax.theory.proofs.reading.symbols import (
    BRANCHES,
    Combination,
    Entry,
    Index,
    Linear,
    NotLinearError,
    Number,
    Product,
    Size,
    Test,
    Unknown,
    first_unknown,
    is_symbol,
    symbolic,
)

LONGEST = 400  # A constant with more bits than this is rounded to a float, as the real code does.
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


def _entries(rule: Rule, *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(rule, len(arrays), 1)(*arrays), object)


def _float(entry: Entry) -> float:
    try:
        return float(entry)
    except OverflowError:
        return math.inf if entry > 0 else -math.inf


def _kept(entry: Entry) -> Entry:
    if isinstance(entry, Fraction):
        short = max(entry.numerator.bit_length(), entry.denominator.bit_length()) <= LONGEST
        return entry if short else exact(_float(entry))
    return entry if is_symbol(entry) else exact(entry)


def stored(array: Any, aval: Any, count: int) -> np.ndarray:
    """An array as it is kept here: of objects if it holds real numbers or symbols."""
    if jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended):
        unknown = Unknown("makes random numbers from a key")
        return np.full(axes.shape_of(aval.shape, count), unknown)
    array, shape = np.asarray(array), axes.shape_of(aval.shape, count)
    for axis in (
        k for k in range(array.ndim) if count and array.shape[k] == count and array.dtype != object
    ):
        alike = (array == array.take([0], axis)).all()
        array = array.take([0, 0], axis) if alike else np.array(Unknown(axes.SINGLES_OUT))
        break
    if jnp.issubdtype(aval.dtype, jnp.floating):
        array = _entries(_kept, array if array.dtype == object else array.astype(float))
    elif not symbolic(array):
        array = array.astype(aval.dtype)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def _quotient(a: Entry, b: Entry) -> Entry:
    if is_symbol(b):
        return a / b
    return a * (1 / b if isinstance(b, Fraction) and b else exact(np.float64(1) / float(b)))


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind in "iu" and b.dtype.kind in "iu":
        return (a - np.fmod(a, b)) // b
    return _entries(_quotient, a, b)


def either(options: Sequence[np.ndarray], cause: Unknown) -> np.ndarray:
    """What is known of a choice between arrays, when it is not known which is chosen."""

    def common(*entries: Entry) -> Entry:
        return entries[0] if all(e is entries[0] or e == entries[0] for e in entries) else cause

    return _entries(common, *options)


def _select(which: np.ndarray, *options: np.ndarray) -> np.ndarray:
    if cause := first_unknown(which):
        return either(options, cause)
    return np.choose(which.astype(int), options)


def _power(a: Entry, y: Entry) -> Entry:
    if is_symbol(y) or (is_symbol(a) and y not in (1, 2)):
        raise NotLinearError
    if is_symbol(a):
        return a if y == 1 else a * a
    whole = isinstance(a, Fraction) and a and abs(y) <= LONGEST and y == int(y)
    return a ** int(y) if whole else np.float64(a) ** float(y)


def _size(entry: Entry, root: bool) -> Entry:
    if not is_symbol(entry):
        return np.sqrt(float(entry)) if root else abs(entry)
    if isinstance(entry, Unknown):
        return Unknown(entry.cause)
    if not root and isinstance(entry, Number) and entry.plainly_positive():
        return entry
    return Size(entry if root else entry * entry)


def _larger(a: Entry, b: Entry) -> Entry:
    a, b = (b, a) if is_symbol(b) else (a, b)
    if not is_symbol(a):
        return a if a != a or a > b else b
    signed = isinstance(a, Index) or (isinstance(a, Number) and a.plainly_positive())
    if signed and not is_symbol(b) and b <= 0:
        return a
    raise NotLinearError


def _smaller(a: Entry, b: Entry) -> Entry:
    if is_symbol(a) or is_symbol(b):
        raise NotLinearError
    return a if a != a or a < b else b


def _finite(entry: Entry) -> Entry:
    return Unknown(entry.cause) if isinstance(entry, Unknown) else not isinstance(entry, float)


def _convert(a: np.ndarray, new_dtype: Any, **_: Any) -> np.ndarray:
    if new_dtype in (np.float32, np.float64):
        return _entries(lambda e: Unknown(e.cause) if isinstance(e, Index) else e, a)
    if not symbolic(a):
        return (a.astype(float) if a.dtype == object else a).astype(new_dtype)
    wide = jnp.issubdtype(new_dtype, jnp.integer) and jnp.dtype(new_dtype).itemsize >= 4
    if wide and all(isinstance(entry, Index | int) for entry in a.flat):
        return a
    raise NotLinearError


def _compared(name: str, count: int) -> Rule:
    compare = getattr(operator, name)

    def indices(a: Entry, b: Entry) -> Entry:
        if isinstance(a, Index) and isinstance(b, Index):
            if a.tag == b.tag:
                return compare(0, 0)
            apart = {a.tag, b.tag} == {"", "j"} and name in ("eq", "ne")
            return compare(0, 1) if apart else Unknown("compares the indices in a batch")
        other = b if isinstance(a, Index) else a
        if is_symbol(other):
            return Unknown(getattr(other, "cause", BRANCHES))
        # The same answer for every index, as in a check of its range.
        tried = {0, count - 1, min(max(int(other), 0), count - 1)}
        answers = {compare(k, b) if isinstance(a, Index) else compare(a, k) for k in tried}
        return answers.pop() if len(answers) == 1 else Unknown(axes.SINGLES_OUT)

    def entry(a: Entry, b: Entry) -> Entry:
        if isinstance(a, Index) or isinstance(b, Index):
            return indices(a, b)
        if not (is_symbol(a) or is_symbol(b)):
            return compare(a, b)
        excess = b - a if name in ("lt", "ge") else a - b
        if not is_symbol(excess):
            return compare(0, excess) if name in ("lt", "ge") else compare(excess, 0)
        if isinstance(excess, Combination) and name in ("eq", "ne"):
            return Test(excess * excess, name == "eq")
        if isinstance(excess, Number) and name not in ("eq", "ne"):
            return Test(excess, name in ("le", "ge"))
        return Unknown(getattr(excess, "cause", BRANCHES))

    return lambda a, b: _entries(entry, a, b)


def _anywhere(negated: bool) -> Rule:
    """Whether any coordinate passes its test, or with `negated`, whether all of them do."""

    def rule(a: np.ndarray, axes: Any, **_: Any) -> Any:
        if not symbolic(a):
            return (np.all if negated else np.any)(a, axes)
        test = a.flat[0]
        fits = a.ndim == a.size == 1 and isinstance(test, Test) and test.negated == negated
        if fits and isinstance(test.form, Product):
            return Test(Number(test.form.terms), negated)
        raise NotLinearError

    return rule


def _extreme(pick: Rule) -> Rule:
    return lambda a, axes, **_: np.frompyfunc(pick, 2, 1).reduce(
        np.moveaxis(a, axes, range(len(axes))).reshape(-1, *np.delete(a.shape, axes)), dtype=object
    )


# Each acts on entries one by one. Those of the first table take symbols too.
_ARITHMETIC: dict[str, Rule] = {
    "add": lambda a, b, **_: a + b,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": lambda a, b, **_: a * b,
    "neg": operator.neg,
    "div": _divide,
    "square": lambda a: a * a,
    "integer_pow": lambda a, y: _entries(_power, a, np.array(y)) if a.dtype == object else a**y,
    "pow": lambda a, y: _entries(_power, a, y),
    "sqrt": lambda a, **_: _entries(lambda e: _size(e, True), a),
    "abs": lambda a: _entries(lambda e: _size(e, False), a),
    "max": lambda a, b: _entries(_larger, a, b),
    "min": lambda a, b: _entries(_smaller, a, b),
    "is_finite": lambda a: _entries(_finite, a),
    "select_n": _select,
    "convert_element_type": _convert,
    **dict.fromkeys(("copy", "copy_p", "stop_gradient", "name"), lambda a, **_: a),
    # Constants are the same in every coordinate, so these may run along the coordinates too.
    "reduce_and": _anywhere(True),
    "reduce_or": _anywhere(False),
    "reduce_max": _extreme(_larger),
    "reduce_min": _extreme(_smaller),
}
_NUMERIC: dict[str, Rule] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log1p", "expm1", "sign", "tanh")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sin", "cos")},
    **{name: getattr(operator, f"{name}_") for name in ("and", "or")},
    "xor": operator.xor,
    "not": operator.invert,
    "rem": np.fmod,
    "rsqrt": lambda a: a**-0.5,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}
_WORDS = {
    **dict.fromkeys(("max", "min", "clamp", "reduce_max", "reduce_min"), "clips"),
    **dict.fromkeys(("pow", "integer_pow"), "takes a power of"),
    "convert_element_type": "rounds",
}


def _summed(entry: Entry) -> Entry:
    """The sum over all coordinates of an entry that stands for any one of them."""
    if isinstance(entry, Product):
        return Number(entry.terms)
    if isinstance(entry, Combination):
        return Unknown("sums the coordinates of a vector")
    if isinstance(entry, Unknown):
        return Unknown(entry.cause)
    return entry if not isinstance(entry, Linear) and entry == 0 else Unknown(axes.READS_DIMENSION)


def rule_for(equation: JaxprEqn, count: int) -> Callable[..., Sequence[Any]]:
    """A function from a transcript and an operation's arrays to the arrays that it gives."""
    primitive, name, results = equation.primitive, equation.primitive.name, len(equation.outvars)
    general = _compared(name, count) if name in _COMPARISONS else _ARITHMETIC.get(name)
    entrywise = bool(general) or name in _NUMERIC or name == "optimization_barrier"
    objection = axes.objection(equation, entrywise)
    if "callback" in name:
        objection = "calls back into Python, where it cannot be read"
    general, settings = general or rearranging.RULES.get(name), axes.settings(equation, count)
    takes, gives = (any(map(axes.coordinates, vs)) for vs in (equation.invars, equation.outvars))
    what = _WORDS.get(name, f"applies the non-linear operation {name} to")
    random = "makes random numbers from a key" * name.startswith("random")

    def rule(*arrays: np.ndarray) -> Sequence[Any]:
        if name == "optimization_barrier":
            return arrays
        try:
            if objection or random or (not general and symbolic(*arrays)):
                raise NotLinearError
            if general:
                found = general(*arrays, **settings)
            else:
                pairs = zip(arrays, equation.invars, strict=True)
                typed = [a.astype(v.aval.dtype) for a, v in pairs]  # type: ignore[attr-defined]
                own = _NUMERIC.get(name)
                found = own(*typed) if own else primitive.bind(*typed, **equation.params)
        except (NotLinearError, NotImplementedError):  # JAX raises the second.
            cause = objection or random or f"{what} what depends on the iterates"
            return [first_unknown(*arrays) or Unknown(cause)] * results
        if takes and not gives and not entrywise:
            found = _entries(_summed, np.asarray(found, object))
        return found if primitive.multiple_results else [found]

    return symmetry.along_the_axis(equation, rule, entrywise, count)
