"""The search for a Lyapunov function (Taylor, Van Scoy and Lessard 2018), and its check.

V is a quadratic form in the coordinates of a state, measured from the resting one, plus a linear
form in the heights of the functions above their tangents at x*, at the points that it asks about.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from vrjax.theory.proofs.programme import Space, minimise
from vrjax.theory.proofs.reading.oracle import Oracle, Point
from vrjax.theory.proofs.reading.symbols import inner
from vrjax.theory.proofs.states import States

PRECISION = 1e-5  # Of the rate.
SLOWEST = 1 - 1e-6
ROUNDING = 1e-13  # An eigenvalue is positive if it is this large beside the terms that make it.


class Certificate(NamedTuple):
    """A proof that V ≥ `floor`·‖x − x*‖² and E V(next) ≤ `rate`·V at every state."""

    rate: float
    weights: np.ndarray  # V's coefficients.
    floor: float
    above: np.ndarray  # The multipliers of the interpolation inequalities, for the first claim.
    falls: np.ndarray  # And for the second.


class Search:
    """Both inequalities as matrices, which act on V's coefficients and on the multipliers."""

    def __init__(self, states: States) -> None:
        self.states = states
        oracle, rows, points = states.general(centred=True)
        # The first question about each distinct point, unless that is x* or the function is known.
        self.heights = [
            j for j, p in enumerate(points) if p.f.any() and not any(p is q for q in points[:j])
        ]
        self.pairs = np.triu_indices(len(states.pivots))
        every = [inner(row, row) for row in rows]
        self.now = Space(oracle, every)
        self.distance = self.now.packed(every[0])
        self.V = self._terms(self.now, oracle, rows, points)
        oracle, rows, points = states.general(centred=True)
        after = [states.after(oracle, rows, k) for k in range(len(states.recursion.odds))]
        self.both = Space(oracle, every)
        self.V_before = self._terms(self.both, oracle, rows, points)
        pairs = zip(states.recursion.odds, after, strict=True)
        self.V_after = sum(p * self._terms(self.both, oracle, *one) for p, one in pairs)

    def _terms(
        self, space: Space, oracle: Oracle, rows: np.ndarray, points: list[Point]
    ) -> np.ndarray:
        """V's terms as columns: the products of two coordinates, and then the heights."""
        states, (a, b) = self.states, self.pairs
        z = (rows / states.scales[states.stars :, None])[states.pivots][:, space.vectors]
        products = np.hstack([np.zeros((len(a), space.count)), space.products(z[a], z[b])])
        asked = states.recursion.questions
        heights = [space.packed(oracle.height(asked[j].function, points[j])) for j in self.heights]
        return np.vstack([products, *heights]).T

    def proves(self, proof: Certificate) -> bool:
        """The check: multipliers that are not negative, and slacks that are positive definite."""
        if not (proof.floor > 0 and (np.r_[proof.above, proof.falls] >= 0).all()):
            return False
        first = (
            self.now,
            np.c_[self.V, -self.distance],
            np.r_[proof.weights, proof.floor],
            proof.above,
        )
        second = (self.both, proof.rate * self.V_before - self.V_after, proof.weights, proof.falls)
        for space, terms, weights, multipliers in (first, second):
            size = np.abs(terms) @ np.abs(weights) + abs(space.inequalities) @ multipliers
            slack = terms @ weights - space.inequalities @ multipliers
            if not space.least(slack) > ROUNDING * size.max():
                return False
        return True

    def attempt(self, rate: float) -> tuple[Certificate | None, float]:
        """A checked certificate for `rate` if one is found, and Newton's guess at the best rate.

        It maximises the least eigenvalue of both slacks, among certificates of one size.
        """
        now, both, count = self.now, self.both, self.V.shape[1]
        a, b = now.inequalities.shape[1], both.inequalities.shape[1]
        slacks = sparse.block_array(
            [
                [sparse.csr_array(self.V), -now.inequalities, None],
                [sparse.csr_array(rate * self.V_before - self.V_after), None, -both.inequalities],
            ]
        )
        identity = np.r_[now.identity, both.identity]
        size = identity @ slacks + np.r_[np.zeros(count), np.ones(a + b)]
        matrix = sparse.block_array(
            [
                [sparse.csr_array(size[None]), None],
                [sparse.eye_array(a + b, count + a + b, k=count), None],
                [slacks, sparse.csr_array(-identity[:, None])],
            ]
        )
        offset, cost = (
            -1e3 * np.eye(1, matrix.shape[0])[0],
            -np.eye(1, matrix.shape[1], count + a + b)[0],
        )
        found = minimise(cost, matrix, offset, 1, a + b, [now, both])
        weights, above, falls, (margin,) = np.split(found.x, np.cumsum([count, a, b]))
        floor = margin / 2 / (now.identity @ self.distance)
        proof = Certificate(rate, weights, floor, np.maximum(above, 0), np.maximum(falls, 0))
        slope = found.dual[-len(both.identity) :] @ self.V_before @ weights
        return proof if self.proves(proof) else None, rate - margin / slope

    def best(self) -> Certificate | None:
        """The certificate of the smallest rate, by Newton's method inside a bisection."""
        proof, guess = self.attempt(SLOWEST)
        low, turns = 0.0, 0
        while proof and proof.rate - low > PRECISION:
            rate = (low + proof.rate) / 2
            if low - PRECISION < guess < proof.rate + PRECISION and (turns < 10 or turns % 2):
                # Just above the guess, and once that is proved, far enough below it to finish.
                rate = min(
                    max(guess + 0.4 * PRECISION, low + 0.99 * PRECISION),
                    proof.rate - 0.99 * PRECISION,
                )
            found, guess = self.attempt(rate)
            proof, low = (found, low) if found else (proof, rate)
            turns += 1
        return proof and self._scaled(proof)

    def _scaled(self, proof: Certificate) -> Certificate:
        """The same proof with V as small as it can be while it stays above ‖x − x*‖²."""
        now, V, count = self.now, self.V @ proof.weights, len(proof.above)
        margin = now.least(V - now.inequalities @ proof.above) / 10
        matrix = sparse.vstack(
            [
                sparse.eye_array(1 + count),
                -sparse.hstack([self.distance[:, None], now.inequalities]),
            ]
        )
        offset = np.r_[np.zeros(1 + count), V - margin * now.identity]
        x = minimise(-np.eye(1, 1 + count)[0], matrix, offset, 0, 1 + count, [now]).x
        better = proof._replace(floor=x[0], above=np.maximum(x[1:], 0))
        rate, weights, floor, above, falls = better if self.proves(better) else proof
        return Certificate(rate, weights / floor, 1.0, above / floor, falls / floor)
