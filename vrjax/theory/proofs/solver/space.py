"""Some forms, the inequalities that bear on them, and both as floats."""

import functools
import itertools
import math
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vrjax import checker
from vrjax.checker import Point, Sum, World
from vrjax.theory.proofs.reading.symbols import VECTORS, TooLargeError

Label = tuple[Any, ...]
CONSTANTS = ("1", "σ")  # These stand in a matrix as if they were vectors.
_built: weakref.WeakKeyDictionary[World, dict[Label, Sum | None]] = weakref.WeakKeyDictionary()


class Basis(NamedTuple):
    """Units for a solver: the unknowns are `vectors` times new ones, and values have `sizes`."""

    vectors: np.ndarray
    sizes: np.ndarray


def names_in(forms: Iterable[Sum]) -> set[str]:
    return {name for form in forms for key in form for name in ([key] if key == str(key) else key)}


def owned(name: str, point: Point) -> list[tuple[checker.Part, str]]:
    """The unknowns that a question brought in."""
    return [] if point.samples else [key for key in point.g if key[1].startswith(f"{name}|")]


def bearing(world: World, forms: Iterable[Sum], local: bool = False) -> dict[str, Point]:
    """The points that the forms mention, and unless `local`, those on which these depend."""

    def spread(names: Iterable[str]) -> set[str]:
        direct = set(names)
        for name in list(direct):
            if not local or "." in name or name.partition("|")[0] in world.points:
                direct |= set(world.expanded.get(name, ()))
        return direct

    wanted, found = spread(names_in(forms)), {}
    owners = {id(point): name for name, point in world.points.items()}
    for _ in range(2):  # A mean comes after its samples, or is asked about later than they are.
        for name, point in reversed(world.points.items()):
            mentioned = name in wanted or any(atom in wanted for _, atom in owned(name, point))
            if mentioned or any(owners[id(one)] in wanted for one in point.samples):
                found[name] = point
                wanted |= {name, *(owners[id(one)] for one in point.samples)}
                wanted |= set() if local else spread(atom for _, atom in point.x)
    return {name: point for name, point in world.points.items() if name in found}


def unknowns(world: World, points: Mapping[str, Point], forms: Iterable[Sum]) -> int:
    """The number of unknown vectors in a programme."""
    names = names_in(forms) | {a for p in points.values() for _, a in (*p.x, *p.g)}
    return len({atom for name in names for atom in world.expanded.get(name, ())})


def _labels(world: World, points: Mapping[str, Point], star: bool) -> Iterator[Label]:
    (ones, pairs), c = world.rules(), world.c
    implied = c.each == c.mu and not c.M and c.has <= {"convex", "smooth", "penalty", "separable"}
    for function in dict.fromkeys(point.function for point in points.values()):
        names = [name for name, point in points.items() if point.function == function]
        if implied and all(points[name].samples for name in names):
            continue
        if function == "f":
            yield from itertools.product(ones, names + ["*"] * star)
        if function == "f" and "quadratic" in c.has:
            yield from (("trapezoid", *two) for two in itertools.combinations([*names, "*"], 2))
            continue
        for two in itertools.permutations(names + ["*"] * star, 2):
            yield from ((rule, *two) for rule in pairs if rule != "independent" or c.averaged)
        yield from (("independent", name, name) for name in names if c.averaged)


class Space:
    """`columns` are the forms, and then the inequalities, over `atoms` and `values`."""

    def __init__(
        self,
        world: World,
        forms: Sequence[Sum],
        given: Mapping[str, Sum] | None = None,
        points: Mapping[str, Point] | None = None,
        star: bool = True,
    ) -> None:
        self.world, self.forms, self.given = world, list(forms), dict(given or {})
        self.points = bearing(world, [*forms, *self.given.values()]) if points is None else points
        if (count := unknowns(world, self.points, forms)) > VECTORS:
            raise TooLargeError(f"a programme may have {VECTORS} unknown vectors, not {count}")
        built, found = _built.setdefault(world, {}), {}
        for label in _labels(world, self.points, star):
            if label not in built:
                built[label] = world.inequality(label)
            if form := built[label]:
                found[label] = form
        found |= {("given", name): form for name, form in self.given.items()}
        found |= self._spectrum()
        self.labels, self.columns = list(found), [*forms, *found.values()]
        # The multiplier of an equality has either sign, and those of the spectrum are a matrix.
        self.free = np.array([label[0] in ("trapezoid", "spectrum") for label in found], bool)
        self._index()

    def _spectrum(self) -> dict[Label, Sum]:
        """The spectrum's inequality at a combination of points, by the products of its weights."""
        c = self.world.c
        fits = {"quadratic", "smooth"} <= c.has
        self.combined = [name for name, p in self.points.items() if p.function == "f" and fits]
        (low, high), found = c.curvature("f"), {}
        for k, b in enumerate(self.combined):
            for a in self.combined[: k + 1]:
                p, q = self.points[a], self.points[b]
                both = [(u.g - u.x * low) @ (v.x * high - v.g) for u, v in ((p, q), (q, p))]
                found["spectrum", a, b] = both[0] if a == b else both[0] + both[1]
        return found

    def _index(self) -> None:
        keys: dict[Any, int] = {}
        places = [keys.setdefault(key, len(keys)) for form in self.columns for key in form]
        starts = np.cumsum([0, *map(len, self.columns)])
        entries = [float(c) for form in self.columns for c in form.values()]
        matrix = sparse.csr_array((entries, places, starts), (len(self.columns), len(keys)))
        pairs = [key for key in keys if isinstance(key, tuple)]
        self.values = [key for key in keys if isinstance(key, str)]
        self.by_pair = matrix[:, np.array([keys[key] for key in pairs], int)]
        self.by_value = matrix[:, np.array([keys[key] for key in self.values], int)].toarray()
        xs = (atom for point in self.points.values() for _, atom in (*point.x, *point.g))
        names = dict.fromkeys([*itertools.chain(*pairs), *xs])
        self.place = {name: k for k, name in enumerate(names)}
        self.a, self.b = (np.array([self.place[key[k]] for key in pairs], int) for k in (0, 1))
        self.expanded = [self.world.expanded.get(name, {name: 1}) for name in names]
        used = set(itertools.chain(*self.expanded))
        self.atoms = [atom for atom in (*CONSTANTS, *self.world.expanded) if atom in used]
        self.column = {atom: k for k, atom in enumerate(self.atoms)}
        self.rows = np.zeros((len(names), len(self.atoms)))  # Each name, over the atoms.
        for row, terms in zip(self.rows, self.expanded, strict=True):
            row[[self.column[atom] for atom in terms]] = [float(c) for c in terms.values()]

    def row(self, vector: Sum) -> np.ndarray:
        """One part of a vector, over the atoms."""
        rows = (float(c) * self.rows[self.place[atom]] for (_, atom), c in vector.items())
        return sum(rows, np.zeros(len(self.atoms)))

    def at(self, vectors: np.ndarray, values: np.ndarray, count: int | None = None) -> np.ndarray:
        """The first `count` columns, at each column of numbers for the atoms and the values."""
        named = self.rows @ vectors
        quadratic = self.by_pair[:count] @ (named[self.a] * named[self.b])
        return quadratic + self.by_value[:count] @ values

    def in_units(self, vectors: np.ndarray) -> np.ndarray:
        """`rows @ vectors`, exactly where floats would cancel, as a shrinking iterate does."""
        found, sizes = self.rows @ vectors, np.abs(self.rows) @ np.abs(vectors)
        lost = np.abs(found).max(1, initial=0) < 1e-3 * sizes.max(1, initial=0)
        for k in np.flatnonzero(lost):
            terms = [(self.column[atom], c) for atom, c in self.expanded[k].items()]
            common = math.lcm(*(c.denominator for _, c in terms))
            shift = 120 - math.frexp(sizes[k].max() / np.abs(self.rows[k]).max())[1]
            whole = np.frompyfunc(int, 1, 1)(np.ldexp(vectors[[j for j, _ in terms]], shift))
            sums = np.array([int(c * common) for _, c in terms], object) @ whole
            found[k] = np.ldexp([one / common for one in sums], -shift)
        return found

    def packed(self, basis: Basis, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chosen columns' matrices in these units, and the size of each column."""
        T, (i, j, weights) = self.in_units(basis.vectors), triangle(basis.vectors.shape[1])
        terms = self.by_pair[chosen]
        used = np.unique(terms.indices)
        A, B, lengths = T[self.a[used]], T[self.b[used]], np.abs(T).max(1, initial=0)
        products = (A[:, i] * B[:, j] + A[:, j] * B[:, i]) * (weights / 2)
        packed, heights = terms[:, used] @ products, self.by_value[chosen] * basis.sizes
        # A column that is mostly cancellation is not taken to be tiny.
        noise = 1e-7 * (abs(terms) @ (lengths[self.a] * lengths[self.b]))
        return packed, np.abs(np.c_[packed, heights, noise]).max(1)


@functools.cache
def triangle(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Clarabel's order: the upper triangle by columns, with √2 on what is off the diagonal."""
    j, i = np.tril_indices(order)
    return i, j, np.where(i == j, 1, math.sqrt(2))


def unpacked(packed: np.ndarray) -> np.ndarray:
    order = math.isqrt(2 * len(packed))
    (i, j, weights), matrix = triangle(order), np.zeros((order, order))
    matrix[i, j] = matrix[j, i] = packed / weights
    return matrix


def triangular(columns: np.ndarray) -> np.ndarray:
    """The lower triangular matrix whose rows have the same inner products."""
    return np.asarray(np.linalg.qr(columns.T, "r")).T


def root(matrix: np.ndarray, power: float = 0.5, floor: float = 0.0) -> np.ndarray:
    """A power of a symmetric matrix, with its eigenvalues raised to at least `floor`."""
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.maximum(sizes, floor) ** power @ directions.T
