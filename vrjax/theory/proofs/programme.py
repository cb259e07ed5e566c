"""The semidefinite programmes: their inequalities, the solver, and the check of what it returns.

A programme is over the Gram matrix G of an oracle's unknown vectors, and its unknown values F. G
is positive semidefinite and F is not negative. A linear form in them is packed as one vector.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vrjax.theory.proofs.reading.oracle import Curve, Oracle
from vrjax.theory.proofs.reading.symbols import VALUES, VECTORS, parts

TOLERANCE = 1e-6  # The relative excess, of a ratio over 1, that is put down to rounding.
DOUBT = 1e-4  # The most, relative to a ratio, that an imperfect certificate may leave in doubt.
CAUTION = 10
STRETCH = 1e3  # Unknowns that come out larger than this are solved for again, in other units.
MAX_ITERATIONS = 100


class Space:
    """The unknowns that some forms or an oracle's inequalities involve, and those inequalities."""

    def __init__(self, oracle: Oracle, forms: list[np.ndarray]) -> None:
        curves = list(oracle.curves())
        points = [point for curve in curves for point in curve.points]
        vectors = [*(p.x for p in points), *(p.g for p in points), *(parts(f)[0] for f in forms)]
        self.vectors = np.flatnonzero(np.vstack(vectors).any(0))
        values = [*(p.f for p in points), *(parts(form)[1] for form in forms)]
        self.values = np.flatnonzero(np.vstack(values).any(0))
        self.order, self.count = len(self.vectors), len(self.values)
        # Clarabel's order: the upper triangle by columns, with √2 on what is off the diagonal.
        self.columns, self.rows = np.tril_indices(self.order)
        self.weights = np.where(self.rows == self.columns, 1, math.sqrt(2))
        self.identity = np.concatenate([np.ones(self.count), self.rows == self.columns])
        blocks = [block for curve in curves for block in self._interpolation(curve)]
        self.inequalities = sparse.vstack(blocks).T.tocsc()  # Each column is a form that is ≥ 0.

    def packed(self, form: np.ndarray) -> np.ndarray:
        Q, c = parts(form)
        upper = Q[self.vectors[self.rows], self.vectors[self.columns]]
        return np.concatenate([c[self.values], upper * self.weights])

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """⟨a, b⟩ for each pair of rows over this space's vectors, packed less the values."""
        i, j = self.rows, self.columns
        return (a[..., i] * b[..., j] + a[..., j] * b[..., i]) * (self.weights / 2)

    def _interpolation(self, curve: Curve) -> Any:
        """For each ordered pair of points, the inequality of Taylor, Hendrickx and Glineur (2017).

        Points meet them all exactly when a function of the class passes through them.
        """
        X, G, F = map(np.array, zip(*curve.points, strict=True))
        X, G, F, mu = X[:, self.vectors], G[:, self.vectors], F[:, self.values], curve.mu
        for j in range(len(X)):
            others = np.arange(len(X)) != j
            dx, dg = X[others] - X[j], G[others] - G[j]
            below = self.products(G[j] + mu / 2 * dx if mu else G[j], dx)
            if curve.smooth:
                below += self.products(dg - mu * dx, dg - mu * dx) / (2 * (1 - mu))
            rows = np.hstack([F[others] - F[j], -below])
            yield sparse.csr_array(rows / np.abs(rows).max(1, keepdims=True, initial=1e-300))

    def unpacked(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.zeros((self.order, self.order))
        matrix[self.rows, self.columns] = packed[self.count :] / self.weights
        matrix[self.columns, self.rows] = matrix[self.rows, self.columns]
        return matrix, packed[: self.count]

    def least(self, packed: np.ndarray) -> float:
        """The least of a form's eigenvalues and of its values' coefficients."""
        if not np.isfinite(packed).all():
            return -np.inf
        matrix, values = self.unpacked(packed)
        return float(np.append(np.linalg.eigvalsh(matrix), values).min(initial=np.inf))

    def realised(self, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A real vector for each unknown one, with this Gram matrix, and the values."""
        matrix, known = self.unpacked(packed)
        sizes, directions = np.linalg.eigh(matrix)
        keep = np.flatnonzero(sizes > 1e-13 * sizes.max(initial=0))[::-1]
        vectors, values = np.zeros((VECTORS, max(len(keep), 1))), np.zeros(VALUES)
        vectors[self.vectors, : len(keep)] = directions[:, keep] * np.sqrt(sizes[keep])
        values[self.values] = np.maximum(known, 0)
        if values[0] > 0:  # The class is a cone, so the unknown that stands for 1 can be made 1.
            return vectors / np.sqrt(values[0]), values / values[0]
        return vectors, values


class Solution(NamedTuple):
    x: np.ndarray
    dual: np.ndarray
    status: str


def minimise(
    cost: np.ndarray, matrix: Any, offset: np.ndarray, equal: int, signed: int, spaces: list[Space]
) -> Solution:
    """Minimises cost·x, where matrix·x + offset is in a cone.

    Its first `equal` entries are 0, the next `signed` are not negative, and the rest are a form
    that is never negative for each space.
    """
    import clarabel

    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(signed)]
    for space in spaces:
        cones += [clarabel.NonnegativeConeT(space.count), clarabel.PSDTriangleConeT(space.order)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, MAX_ITERATIONS
    settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    nothing = sparse.csc_matrix((len(cost), len(cost)))
    solver = clarabel.DefaultSolver(
        nothing, cost, -sparse.csc_matrix(matrix), offset, cones, settings
    )
    try:
        found = solver.solve()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # A panic in Rust, on an iterate that is no longer finite.
        return Solution(np.full(len(cost), np.nan), np.full(len(offset), np.nan), "NumericalError")
    return Solution(np.array(found.x), np.array(found.z), str(found.status))


class Bound(NamedTuple):
    """What is known of the largest value of a programme."""

    proved: float  # From above, by multipliers that were checked here. Otherwise infinite.
    worst: np.ndarray  # The solver's G and F, which guarantee nothing.
    status: str


def _smallest_multiple(
    space: Space, lefts: np.ndarray, unit: np.ndarray, sizes: np.ndarray
) -> Bound:
    """The smallest t for which a mean of the `lefts` is at most t·`unit`, over the class.

    Multipliers prove that t·unit − mean − Σ multiplier·inequality = slack. Where the slack's least
    eigenvalue is −δ, t falls short by up to δ·(trace G + ΣF). That is added, `CAUTION` times over
    and at the worst case's trace, and it must be small. Each unknown is in units of its `sizes`.
    """
    count, pairs = len(lefts), space.inequalities.shape[1]
    above, below = np.abs(lefts * sizes).max(), np.abs(unit * sizes).max()
    forms = sparse.hstack([unit[:, None], -lefts.T, -space.inequalities]) * sizes[:, None]
    largest = np.r_[below, np.full(count, above), abs(forms).max(0).toarray().ravel()[1 + count :]]
    forms = sparse.csr_array(forms * (1 / np.where(largest > 0, largest, 1)))
    size = 1 + count + pairs
    shares = sparse.csr_array(np.r_[0, np.ones(count), np.zeros(pairs)][None])
    matrix = sparse.vstack([shares, sparse.eye_array(size), forms])
    offset = -np.eye(1, matrix.shape[0])[0]
    found = minimise(np.eye(1, size)[0], matrix, offset, 1, size, [space])
    x, worst = np.maximum(found.x, 0), found.dual[1 + size :]
    x[1 : 1 + count] /= x[1 : 1 + count].sum()
    deficit = max(np.finfo(float).eps * (abs(forms) @ x).max() - space.least(forms @ x), 0)
    shortfall = CAUTION * deficit * max(space.identity @ worst, 1)
    gap = abs(
        x[0] - max(((lefts * sizes) @ worst).min() / above, 0)
    )  # Only at the optimum is that trace the right one.
    checked = shortfall + gap <= DOUBT * max(x[0], below / above)
    return Bound(
        float((x[0] + shortfall) * above / below) if checked else np.inf,
        worst * sizes / below,
        found.status,
    )


def largest_ratio(space: Space, lefts: np.ndarray, right: np.ndarray) -> Bound:
    """The largest, over the class, of the least of the `lefts` over `right`."""
    if not lefts.any(1).all():
        return Bound(0.0, 0 * right, "Solved")
    if not right.any():
        return Bound(np.inf, 0 * right, "PrimalInfeasible")
    found = _smallest_multiple(space, lefts, right, sizes := np.ones(len(right)))
    # Where the worst case is far from these units, the solver is inaccurate. So it sets new ones.
    for _ in range(2):
        if not (
            found.status.endswith("Solved")
            and STRETCH < (found.worst / sizes).max() * np.abs(right * sizes).max() < np.inf
        ):
            break
        gram, values = space.unpacked(np.maximum(found.worst * np.abs(right).max(), 1))
        lengths = np.sqrt(np.diag(gram))
        sizes = np.r_[values, lengths[space.rows] * lengths[space.columns]]
        again = _smallest_multiple(space, lefts, right, sizes)
        if again.proved == np.inf > found.proved:
            break
        found = again
    return found


def largest_excess(space: Space, lefts: np.ndarray, right: np.ndarray) -> Bound:
    """The most by which the least of the `lefts` exceeds `right`, where trace G + ΣF is at most 1.

    It is relative to the largest coefficient of `right`.
    """
    scale = np.abs(right).max(initial=0) or np.abs(lefts).max(initial=0) or 1
    if not (excess := (lefts - right) / scale).any():
        return Bound(0.0, 0 * right, "Solved")
    return _smallest_multiple(space, excess, space.identity, np.ones(len(right)))
