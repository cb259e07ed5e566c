"""What an entry of an array stands for, when the function being minimised is unknown.

A vector is a row of coefficients over unknown basis vectors. A number is a linear form in their
inner products and in unknown function values. Whatever else arises is `Unknown`, with its cause.
"""

from typing import TypeAlias

import numpy as np

from vrjax._errors import InputError

VECTORS = 72  # Unknown vectors in one programme. A solve costs about their sixth power.
VALUES = 2 * VECTORS  # Unknown values. Value 0 stands for the constant 1.
CANCELLED = 1e-12  # A sum this much smaller than its terms is rounding.


SQUARES = "multiplies vectors coordinate by coordinate"


class NotLinearError(Exception):
    """An operation's result is no linear form in the unknowns, and so becomes an `Unknown`."""


class TooLargeError(InputError):
    """The programme would be over the size limit."""


def added(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    total = a + b
    total[np.abs(total) <= CANCELLED * np.abs(a)] = 0
    return total


def multiplied(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b, with exact zeros where its terms cancel."""
    product = a @ b
    return np.where(np.abs(product) <= CANCELLED * (np.abs(a) @ np.abs(b)), 0, product)


class Unknown:
    """An entry that no programme can describe. It matters only if a result depends on it."""

    def __init__(self, cause: str) -> None:
        self.cause = cause  # The end of a sentence about the code: "takes a square root".

    def _same(self, _: object = None) -> "Unknown":
        return self

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _same
    __truediv__ = __rtruediv__ = __neg__ = _same


class Linear:
    """An entry that is a linear form in the unknowns, with these coefficients."""

    def __init__(self, row: np.ndarray) -> None:
        self.row = row

    @classmethod
    def of(cls, row: np.ndarray) -> "Entry":
        if not np.isfinite(row).all():
            return Unknown("overflows, or gives NaN")
        return cls(row) if row.any() else 0.0

    def __add__(self, other: "Entry") -> "Entry":
        if type(other) is type(self):
            return self.of(added(self.row, other.row))
        if isinstance(other, Unknown):
            return other
        if isinstance(other, Linear):
            squares = isinstance(self, Product) or isinstance(other, Product)
            return Unknown(SQUARES if squares else "adds a number to every coordinate")
        return self._shifted(other) if other else self

    def _shifted(self, _: float) -> "Entry":
        return Unknown("adds a constant to every coordinate")

    def __mul__(self, other: "Entry") -> "Entry":
        if isinstance(other, Unknown):
            return other
        if isinstance(other, Linear):
            return Unknown("multiplies by a number that depends on the iterates")
        return self.of(self.row * other)

    def __truediv__(self, other: "Entry") -> "Entry":
        if isinstance(other, Linear):
            return self.__rtruediv__(1.0)
        return other if isinstance(other, Unknown) else self * (1 / np.float64(other))

    def __rtruediv__(self, _: "Entry") -> "Entry":
        return Unknown("divides by a number that depends on the iterates")

    def __neg__(self) -> "Entry":
        return self * -1.0

    def __sub__(self, other: "Entry") -> "Entry":
        return self + other * -1.0

    def __rsub__(self, other: "Entry") -> "Entry":
        return -self + other

    def __rmul__(self, other: "Entry") -> "Entry":
        return self * other

    __radd__ = __add__


class Combination(Linear):
    """Any one coordinate of a combination of the basis vectors."""

    def __mul__(self, other: "Entry") -> "Entry":
        if isinstance(other, Combination):
            return Product.of(inner(self.row, other.row))
        return super().__mul__(other)


class Product(Linear):
    """Any one coordinate's share of a sum of inner products."""

    def _shifted(self, _: float) -> "Entry":
        return Unknown(SQUARES)


class Number(Linear):
    """⟨Q, G⟩ + c·F, for the Gram matrix G of the basis and the values F. Its row is Q, then c."""

    def _shifted(self, constant: float) -> "Entry":
        return self + Number(value(0)) * constant if np.isfinite(constant) else constant

    def __mul__(self, other: "Entry") -> "Entry":
        infinite = isinstance(other, float) and np.isinf(other) and never_negative(self.row)
        return other if infinite else super().__mul__(other)


class Size(Unknown):
    """A norm or an absolute value. Nothing is known of it but its square."""

    def __init__(self, square: "Entry") -> None:
        super().__init__("takes a norm, a square root or an absolute value")
        self.square = square

    def _same(self, _: object = None) -> Unknown:
        return Unknown(self.cause)

    def __mul__(self, other: object = None) -> "Entry":  # type: ignore[override]
        return self.square if other is self else self._same()

    __add__ = __radd__ = __sub__ = __rsub__ = __rmul__ = _same
    __truediv__ = __rtruediv__ = __neg__ = _same


Entry: TypeAlias = float | Linear | Unknown


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The row of the number ⟨a, b⟩."""
    half = np.outer(a, b / 2)
    return np.concatenate([(half + half.T).ravel(), np.zeros(VALUES)])


def value(index: int) -> np.ndarray:
    """The row of one unknown value."""
    row = np.zeros(VECTORS**2 + VALUES)
    row[VECTORS**2 + index] = 1
    return row


def parts(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and c, from a number's row."""
    return row[: VECTORS**2].reshape(VECTORS, VECTORS), row[VECTORS**2 :]


def never_negative(row: np.ndarray) -> bool:
    """Whether a number is plainly a sum of squares and of values, which are never negative."""
    Q, c = parts(row)
    used, slack = Q.any(0), CANCELLED * np.abs(row).max()
    return bool(c.min() >= 0 and np.linalg.eigvalsh(Q[used][:, used]).min(initial=0) >= -slack)


def first_unknown(*arrays: np.ndarray) -> Unknown | None:
    entries = (entry for array in arrays if array.dtype == object for entry in array.flat)
    return next((entry for entry in entries if isinstance(entry, Unknown)), None)
