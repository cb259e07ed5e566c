"""The states that a linear method can be in, and the one in which it rests at the optimum."""

import numpy as np

from vrjax.theory.proofs.reading.formal import FunctionClass
from vrjax.theory.proofs.reading.oracle import Oracle, Point
from vrjax.theory.proofs.reading.symbols import VECTORS, multiplied
from vrjax.theory.proofs.recursion import Recursion

RANK = 1e-10  # A direction this much smaller than the others is rounding.


class States:
    """The smallest linear space of descriptions that holds the first state and that no step leaves.

    What it rules out are the method's invariants, such as "the stored mean is the table's mean".
    Its rows start with x* and the gradients there, which are an oracle's first unknowns.
    """

    def __init__(self, recursion: Recursion, functions: FunctionClass) -> None:
        self.recursion, self.functions = recursion, functions
        oracle = Oracle(functions)
        self.stars = oracle.vectors
        first = recursion.describe(oracle, recursion.first_vectors(oracle))[0]
        self.scales = np.concatenate([np.ones(self.stars), self._scales(first)])
        self.span, columns = np.zeros((len(self.scales), 0)), [first]
        while self._widened(columns):
            columns = [
                self.after(*self.general(centred=False)[:2], k)[0]
                for k in range(len(recursion.odds))
            ]

    def _scales(self, first: np.ndarray) -> np.ndarray:
        """Each row's typical size, as a stored gradient is L times the size of a point."""
        scales, stored = np.abs(first).max(1), slice(1, 1 + len(self.recursion.slots))
        scales[stored.stop :] = 1
        for _ in self.recursion.slots:
            reached = (np.abs(self.recursion.moves) * scales).max((0, 2))
            scales[stored] = np.where(scales[stored] > 0, scales[stored], reached)
        return np.where(scales > 0, scales, 1)

    def _widened(self, descriptions: list[np.ndarray]) -> bool:
        stars = np.eye(self.stars, VECTORS)
        columns = (
            np.hstack([np.vstack([stars, rows]) for rows in descriptions]) / self.scales[:, None]
        )
        columns = columns[:, columns.any(0)]
        directions, sizes, _ = np.linalg.svd(
            np.hstack([self.span, columns / np.abs(columns).max(0)]), False
        )
        if (rank := int((sizes > RANK).sum())) == self.span.shape[1]:
            return False
        self.span = directions[:, :rank]
        self.pivots, self.basis = self.coordinates(list(range(self.recursion.size)))
        return True

    def coordinates(self, order: list[int]) -> tuple[list[int], np.ndarray]:
        """The first rows in `order` that fix the rest, and each row over the stars and those.

        A coordinate is its row divided by its scale.
        """
        rest, pivots = self.span.copy(), []
        candidates = [*range(self.stars), *(self.stars + row for row in order)]
        for _ in range(self.span.shape[1]):
            sizes = np.linalg.norm(rest, axis=1)
            pivots.append(next(row for row in candidates if sizes[row] > 1e-3 * sizes.max()))
            rest -= np.outer(rest @ rest[pivots[-1]], rest[pivots[-1]]) / sizes[pivots[-1]] ** 2
        pivots.sort(key=candidates.index)
        basis = self.span @ np.linalg.inv(self.span[pivots])
        basis = np.where(np.abs(basis) > RANK / 100, basis, 0) * self.scales[:, None]
        return [row - self.stars for row in pivots[self.stars :]], basis[self.stars :]

    def general(self, centred: bool) -> tuple[Oracle, np.ndarray, list[Point]]:
        """An oracle that knows the most general state, with that state's description and points."""
        oracle = Oracle(self.functions, centred)
        stars = np.eye(self.stars, VECTORS) * (not centred)
        rows = self.basis @ np.vstack([stars, *(oracle.vector() for _ in self.pivots)])
        return oracle, *self.recursion.describe(
            oracle, rows[1 : 1 + len(self.recursion.slots)], rows
        )

    def after(self, oracle: Oracle, rows: np.ndarray, draw: int) -> tuple[np.ndarray, list[Point]]:
        """The description of the next state, and its points."""
        return self.recursion.describe(oracle, multiplied(self.recursion.moves[draw], rows))

    def at_rest(self) -> np.ndarray | None:
        """The rows, over the stars, of a state that asks only about x* and that no draw moves."""
        oracle, rows, points = self.general(centred=False)
        stored, scales = slice(1, 1 + len(self.recursion.slots)), self.scales[self.stars :, None]
        moves = [(moved @ rows - rows[stored]) / scales[stored] for moved in self.recursion.moves]
        zeros = np.vstack([*(p.x for p in points), *(p.g for p in points), *moves])
        given, free = np.split(zeros[:, : oracle.vectors], [self.stars], 1)
        solution = np.linalg.lstsq(free, -given, RANK)[0]
        if np.abs(free @ solution + given).max() > RANK / 100 * max(
            1, np.abs(solution).max(initial=0)
        ):
            return None
        rest = self.basis @ np.vstack([np.eye(self.stars), solution])
        return np.where(np.abs(rest) > RANK * scales, rest, 0)
