"""From a solver's floats to multipliers that the checker accepts, or to nothing."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from vrjax import checker
from vrjax.checker import Json, Sum, total
from vrjax.theory.classes.functions import text
from vrjax.theory.classes.rationals import Span
from vrjax.theory.proofs.solver.space import triangle
from vrjax.theory.proofs.solver.system import Block

Rounder = Callable[[float], Fraction]


def decimal(x: float) -> Fraction:
    return Fraction(repr(float(x)))


def simple(most: int) -> Rounder:
    return lambda x: Fraction(float(x)).limit_denominator(most)


def _spectrum(block: Block, weights: np.ndarray) -> list[tuple[Json, Fraction]]:
    """The matrix of the spectrum's multipliers, as inequalities at combinations of points."""
    if not (names := block.face.space.combined):
        return []
    (i, j, _), matrix = triangle(len(names)), np.zeros((len(names), len(names)))
    matrix[i, j] = matrix[j, i] = weights[-len(i) :]
    scales = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    sizes, directions = np.linalg.eigh(matrix / np.outer(scales, scales))
    return [
        (
            ["spectrum", {name: text(decimal(c)) for name, c in zip(names, u, strict=True)}],
            decimal(w),
        )
        for w, u in zip(sizes, directions.T * scales, strict=True)
        if w > 0
    ]


def _repaired(block: Block, claim: Sum, weights: dict[int, Any], sizes: np.ndarray) -> bool:
    """Moves a few weights, the large ones first, so that the equations hold exactly."""
    face, columns = block.face, block.face.space.columns
    equations = block.equations[:, block.count :]
    equations = equations / np.abs(equations).max(1, keepdims=True, initial=1e-300)
    residues: dict[int, Sum] = {}
    for _ in range(4):
        rest = face.residue(claim - total(columns[k] * w for k, w in weights.items() if w))
        if not rest:
            return True
        if not equations.size:
            return False
        R, order = scipy.linalg.qr(equations * sizes, mode="r", pivoting=True)
        rank, span, moves = (np.abs(np.diag(R)) > 1e-10 * sizes.max()).sum(), Span(), None
        for tried, place in enumerate(order[sizes[order] > 0], 1):
            if (k := int(block.chosen[block.count + place])) not in residues:
                residues[k] = face.residue(columns[k])
            if span.add(place, residues[k]) and tried >= rank and (moves := span.weights(rest)):
                break
        if moves is None and (moves := span.weights(rest)) is None:
            return False
        fine = True
        for place, move in moves.items():
            weights[k] = weights.get(k := int(block.chosen[block.count + place]), 0) + move
            if weights[k] < 0 and block.signed[place]:
                weights[k], sizes[place], fine = 0, 0, False
        if fine:
            return True
    return False


def proof(
    block: Block, own: np.ndarray, claim: Sum, rounder: Rounder = decimal, least: float = 0.0
) -> Json | None:
    """Multipliers near `own` that prove `claim`. Those under `least` are dropped."""
    space, chosen = block.face.space, block.chosen[block.count :]
    if not np.isfinite(own).all():
        return None
    real = own * -block.scales[block.count :] * block.unit
    extra = _spectrum(block, real)
    plain = np.arange(len(own)) < len(own) - len(triangle(len(space.combined))[0])
    used = plain & (np.where(block.signed, own, np.abs(own)) > least)
    weights = {int(k): rounder(w) for k, w in zip(chosen[used], real[used], strict=True)}
    rest = claim - total((space.world.inequality(label) or Sum()) * w for label, w in extra)
    sizes = plain * np.where(block.signed, np.abs(own) + 1e-12, np.abs(own).max(initial=0) + 1)
    if not _repaired(block, rest, weights, sizes):
        return None
    pairs = [(list(space.labels[k - block.count]), w) for k, w in sorted(weights.items()) if w]
    # An equality with a negative weight is the same one with its points swapped.
    pairs = [(one if w > 0 else [one[0], *one[:0:-1]], abs(w)) for one, w in pairs] + extra
    found = {"inequalities": [one for one, _ in pairs], "multipliers": [text(w) for _, w in pairs]}
    try:
        space.world.prove(claim, found, space.given)
    except (checker.Fault, checker.Damaged):
        return None
    return found
