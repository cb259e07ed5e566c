"""The directions in which a claim has no room, removed so that a strict margin exists.

Where the claim is 0 along a direction and no inequality is negative, those that are positive can
have no weight, and the remainder's matrix must map that direction to 0 exactly.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from vrjax.checker import Sum
from vrjax.theory.classes.rationals import Span
from vrjax.theory.proofs.solver.space import Basis, Space, owned, triangular
from vrjax.theory.proofs.solver.units import plain_sizes

ROUNDING = 1e-13
Direction = dict[str, Any]  # Exact numbers for some atoms and values. The rest are 0.


def _parabolas(space: Space) -> Iterator[Direction]:
    """The runs on the flattest and the steepest parabola, from each unknown that is no answer."""
    points = {name: p for name, p in space.points.items() if p.function[0] == "f"}
    answers = {atom for one in points.items() for _, atom in owned(*one)}
    tilted = not any("*" in label for label in space.labels)
    for bend in {c for c in space.world.c.curvature("f") if c is not None}:
        for start in [atom for atom in space.atoms if atom not in answers] + [""] * tilted:
            u: Direction = {start: 1} if start else {}
            for name, point in points.items():
                for part, atom in owned(name, point):
                    x = point.x.only(part)
                    step, tilt = -x.get((part, atom), 0), int(not start)
                    v = sum(c * _named(space, u, a) for (_, a), c in x.items())
                    u[atom] = g = Fraction(bend * v + tilt) / (1 + step * bend)
                    u[name] = u.get(name, 0) + part.weight * (g + tilt) * (v - step * g) / 2
            yield u


def _unmoving(space: Space) -> Iterator[Direction]:
    """Combinations of subgradients that move no point and no form, as those of f and h can."""
    world, span = space.world, Span()
    rows = [
        Sum({a: Fraction(p, q) for (_, a), p, q in world.place(one.x)})
        for one in space.points.values()
    ]
    for form in space.forms:
        rows += world.matrix(Sum({k: c for k, c in form.items() if isinstance(k, tuple)})).values()
    for atom in space.atoms:
        effect = Sum({k: row[atom] for k, row in enumerate(rows) if atom in row})
        if weights := span.weights(effect):
            yield {atom: 1, **weights * -1}
        span.add(atom, effect)


def _named(space: Space, u: Direction, name: str) -> Any:
    return sum(c * u[atom] for atom, c in space.expanded[space.place[name]].items() if atom in u)


class Face:
    """Which inequalities may have weight, the equations on the weights, and the atoms left."""

    def __init__(
        self, space: Space, reduce: bool = True, parabolas: bool = False, idle: Any = ()
    ) -> None:
        """`idle` are columns that are known to have no weight."""
        self.space, self.count, self.sizes = space, len(space.forms), plain_sizes(space)
        self.active = np.ones(len(space.columns), bool)
        self.active[list(idle)] = False
        self.signed = np.r_[np.zeros(self.count, bool), ~space.free]
        self.nulls: list[Direction] = []
        self.equations = space.by_value.T
        found = [{atom: 1} for atom in space.atoms] * reduce
        if parabolas and reduce:
            found += _parabolas(space) if "smooth" in space.world.c.has else _unmoving(space)
        vectors, values = (
            np.array([[float(u.get(name, 0)) for u in found] for name in names]).reshape(
                len(names), len(found)
            )
            for names in (space.atoms, space.values)
        )
        signs, taken = self._signs(vectors, values), np.zeros(len(found), bool)
        while reduce and self._tightened(signs, taken, found, vectors):
            pass
        self._along: list[dict[str, Any]] = [{} for _ in self.nulls]  # Each name's number.
        self._drop(vectors[:, taken], balanced=reduce)

    def _signs(self, vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
        space, sizes = self.space, np.abs(self.space.rows) @ np.abs(vectors)
        sizes = np.where(np.abs(space.rows @ vectors) > ROUNDING * sizes, sizes, 0)
        named = np.where(sizes > 0, space.rows @ vectors, 0)
        products = named[space.a] * named[space.b]
        found = space.by_pair @ products + space.by_value @ values
        noise = abs(space.by_pair) @ np.abs(products) + np.abs(space.by_value) @ np.abs(values)
        return np.sign(found) * (np.abs(found) > ROUNDING * noise)

    def _tightened(self, signs: np.ndarray, taken: np.ndarray, found: Any, vectors: Any) -> bool:
        space, before = self.space, (self.active.sum(), taken.sum())
        allowed = (signs == 0) | ((signs > 0) & self.signed[:, None])
        for k in np.flatnonzero(allowed[self.active].all(0) & ~taken & vectors.any(0)):
            taken[k] = True
            self.active &= signs[:, k] == 0
            self.nulls.append(found[k])
            named, rows = (space.rows @ vectors[:, k])[:, None], space.rows
            sides = named[space.a] * rows[space.b], named[space.b] * rows[space.a]
            along = space.by_pair @ (sides[0] + sides[1])
            noise = abs(space.by_pair) @ (np.abs(sides[0]) + np.abs(sides[1]))
            along = np.where(np.abs(along) > ROUNDING * noise, along, 0) * self.sizes
            self.equations = np.vstack([self.equations, along.T])
        for row in np.sign(self.equations):
            own = row * self.active
            if not own[~self.signed].any() and own.min(initial=0) * own.max(initial=0) == 0:
                self.active &= own == 0
        return before != (self.active.sum(), taken.sum())

    def _drop(self, nulls: np.ndarray, balanced: bool) -> None:
        """Leaves out one atom for each direction that the remainder maps to 0."""
        space, order = self.space, len(self.space.atoms)
        T = space.rows * self.sizes
        lengths = np.abs(T).max(1, initial=0)
        terms = abs(space.by_pair) @ (lengths[space.a] * lengths[space.b])
        scales = self.active / np.where(terms > 0, terms, terms.max(initial=0) or 1)
        mixes, mixed = np.random.default_rng(0).standard_normal((6, len(terms))), []
        if balanced and space.values:  # Only weights under which the values cancel can occur.
            rows = space.by_value.T * scales
            rows = scipy.linalg.orth((rows / np.abs(rows).max(1, keepdims=True, initial=1e-300)).T)
            mixes -= mixes @ rows @ rows.T
        for weights in mixes * scales @ space.by_pair:
            half = (T[space.a] * weights[:, None]).T @ T[space.b]
            mixed.append(half + half.T)
        self.kept, self.projection = np.arange(order), np.eye(order)
        if not order:
            return
        _, strengths, directions = np.linalg.svd(np.vstack(mixed), False)
        nulls = nulls / self.sizes[:, None]
        nulls = np.c_[nulls / np.abs(nulls).max(0), directions[strengths < 10 * ROUNDING].T]
        if nulls.size:
            nulls = scipy.linalg.orth(nulls, 1e-9)
            dropped = scipy.linalg.qr(nulls.T, mode="r", pivoting=True)[1][: nulls.shape[1]]
            self.kept = np.setdiff1d(self.kept, dropped)
            along = nulls @ np.linalg.solve(nulls[dropped], self.projection[dropped])
            along[np.abs(along) < ROUNDING] = 0
            self.projection = ((self.projection - along) * self.sizes[:, None] / self.sizes)[
                self.kept
            ]

    def restricted(self, basis: Basis) -> Basis:
        """Units for the atoms that are left."""
        vectors = np.zeros((len(self.space.atoms), len(self.kept)))
        if len(self.kept) == len(self.space.atoms):
            return basis
        if len(self.kept):
            vectors[self.kept] = triangular(self.projection @ basis.vectors)
        return basis._replace(vectors=vectors)

    def residue(self, form: Sum) -> Sum:
        """All of the form that has to be 0, exactly: its values, and its matrix along `nulls`."""
        space, terms = self.space, [one for one in form.items() if isinstance(one[0], str)]
        for k, u in enumerate(self.nulls):
            named = self._along[k]
            for key, c in form.items():
                for a, b in () if isinstance(key, str) else (key, key[::-1]):
                    if a not in named:
                        named[a] = _named(space, u, a)
                    if weight := named[a] and named[a] * c:
                        row = space.expanded[space.place[b]].items()
                        terms += [((k, atom), weight * e) for atom, e in row]
        return Sum.of(terms)
