"""The answers of an unknown function, and the inequalities that every function of a class meets.

Each new answer is a new unknown. Points are measured from x*, gradients from those at x* and in
units of L, and a value is the height above the tangent at x*, so it is never negative. Where every
sample is strongly convex, fᵢ = (μ/2)‖x − x*‖² + (L − μ)·uᵢ, and the unknowns describe uᵢ.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vrjax.theory.proofs.reading.formal import FunctionClass
from vrjax.theory.proofs.reading.symbols import (
    VALUES,
    VECTORS,
    Combination,
    Entry,
    Linear,
    Number,
    TooLargeError,
    Unknown,
    added,
    inner,
)

_CURVATURES = np.linspace(0, 1, 7)
PENALTY = -1  # The number of h among the functions.
_ZERO, _BASIS, _VALUE_BASIS = np.zeros(VECTORS), np.eye(VECTORS), np.eye(VALUES)


class Point(NamedTuple):
    """A point of one function, with the gradient and the value there, as rows of coefficients."""

    x: np.ndarray
    g: np.ndarray
    f: np.ndarray


class Curve(NamedTuple):
    """The points of a function that is μ-strongly convex, and 1-smooth unless it is the penalty."""

    points: list[Point]
    mu: float
    smooth: bool


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool((np.abs(a - b) <= 1e-11 * np.abs(a)).all())


class Oracle:
    """Answers questions about any function of a class. The same question gets the same answer.

    If `centred`, x* and the gradients there are 0. Otherwise they are the first unknowns. If
    `scaled`, each unknown is about 1 in size, however far a linear rate has shrunk the iterates.
    """

    def __init__(
        self, functions: FunctionClass, centred: bool = False, scaled: bool = False
    ) -> None:
        self.functions, n = functions, functions.samples
        self.floor = 0.0 if functions.split else functions.mu / functions.L
        self.vectors, self.values = 0, 1
        # What each unknown vector is on a few parabolas.
        self._typical = np.ones((VECTORS, len(_CURVATURES))) if scaled and self.floor else None
        self.x_star = _ZERO if centred else self.vector()
        stars = [_ZERO if centred else self.vector() for _ in range(n - 1 + functions.penalty)]
        # At x* the mean gradient and a subgradient of h cancel.
        last = -sum(stars, _ZERO)
        self.stars = [*stars, last / n] if functions.penalty else [*stars, last, _ZERO]
        # Values at x* have either sign, so each is the difference of two unknowns.
        self.heights = [self._value() - self._value() for _ in range(0 if centred else n + 1)]
        self.points = [[Point(_ZERO, _ZERO, np.zeros(VALUES))] for _ in range(n + 1)]
        self.asked: list[tuple[int, Point, float]] = []  # The function, and the step of a prox.

    def vector(self) -> np.ndarray:
        """A new unknown vector."""
        self.vectors += 1
        if self.vectors > VECTORS:
            raise TooLargeError(f"a programme may have {VECTORS} unknown vectors")
        return _BASIS[self.vectors - 1]

    def _value(self) -> np.ndarray:
        self.values += 1
        if self.values > VALUES:
            raise TooLargeError(f"a programme may have {VALUES} unknown values")
        return _VALUE_BASIS[self.values - 1]

    def _floor(self, i: int) -> float:
        return 0.0 if i == PENALTY else self.floor

    def at(
        self, i: int, v: np.ndarray, step: float = 0.0, known: np.ndarray | None = None
    ) -> Point:
        """Function i's point x with x + step·∇fᵢ(x) = v. Its gradient may be `known` already."""
        floor, reach = self._floor(i), step * self.functions.L
        centre = added(added(v, -self.x_star), -reach * self.stars[i]) / (1 + reach * floor)
        pull = reach * (1 - floor) / (1 + reach * floor)
        if floor == 1:  # With μ = L the function is known.
            return Point(centre, _ZERO, np.zeros(VALUES))
        for point in self.points[i]:
            if _same(centre, added(point.x, pull * point.g) if pull else point.x):
                return point
        size = 1.0
        if known is None:
            g, size = self._unknown_gradient(i, centre, pull)
        else:
            excess = added(known / self.functions.L, -self.stars[i])
            g = added(excess, -floor * centre) / (1 - floor - floor * pull)
        self.points[i].append(Point(added(centre, -pull * g), g, size**2 * self._value()))
        self.asked.append((i, self.points[i][-1], step))
        return self.points[i][-1]

    def _unknown_gradient(
        self, i: int, centre: np.ndarray, pull: float
    ) -> tuple[np.ndarray, float]:
        """A new gradient and its size. If scaled, it is measured from the middle curvature's."""
        if self._typical is None:
            return self.vector(), 1.0
        there = centre @ self._typical
        size = np.abs(there).max() or 1.0
        if i == PENALTY:
            slopes, middle = 0 * _CURVATURES, 0.5 / pull if pull else 0
        else:
            slopes, middle = _CURVATURES / (1 + pull * _CURVATURES), 0.5 / (1 + pull)
        g = added(middle * centre, size / 2 * self.vector())
        self._typical[self.vectors - 1] = 2 * (slopes - middle) * there / size
        return g, size

    def gradient(self, i: int, point: Point) -> np.ndarray:
        floor = self._floor(i)
        return self.functions.L * added(
            self.stars[i], added(floor * point.x, (1 - floor) * point.g)
        )

    def height(self, i: int, point: Point) -> np.ndarray:
        """The row of (fᵢ(x) − fᵢ(x*) − ⟨∇fᵢ(x*), x − x*⟩)/L."""
        row = self._floor(i) / 2 * inner(point.x, point.x)
        row[-VALUES:] = (1 - self._floor(i)) * point.f
        return row

    def answer(self, kind: str, point: Entry, function: int, step: float) -> Entry:
        """The "value", the "gradient" or the "prox" of a function at a point."""
        if not isinstance(point, Combination) and (isinstance(point, Linear) or point != 0):
            return Unknown("asks about a point that is no combination of its vectors")
        if function >= self.functions.samples:
            return Unknown("asks about a sample whose number is out of range")
        if function == PENALTY and kind == "gradient":
            return Unknown("differentiates the penalty, an oracle outside the class")
        if not 0 <= step < np.inf:
            return Unknown(f"takes a proximal step of size {step}")
        if kind == "prox" and step == 0:
            return point
        found = self.at(function, point.row if isinstance(point, Combination) else _ZERO, step)
        if kind == "prox":
            return Combination.of(added(self.x_star, found.x))
        if kind == "gradient":
            return Combination.of(self.gradient(function, found))
        row = added(self.height(function, found), inner(self.stars[function], found.x))
        row[-VALUES:] += self.heights[function] if self.heights else 0
        return Number.of(self.functions.L * row)

    def curves(self) -> Iterator[Curve]:
        """Each function's points. Where only the mean is strongly convex, it is one more."""
        n = self.functions.samples
        if self.functions.split:
            mean: list[Point] = []
            for x in [point.x for points in self.points[:n] for point in points]:
                if not any(_same(x, point.x) for point in mean):
                    each = [self.at(i, x + self.x_star) for i in range(n)]
                    mean.append(
                        Point(x, *(np.mean(rows, 0) for rows in list(zip(*each, strict=True))[1:]))
                    )
            yield Curve(mean, self.functions.mu / self.functions.L, True)
        for i, points in enumerate(self.points):
            yield Curve(points, 0.0, i < n)
