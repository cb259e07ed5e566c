"""A method that is the same linear map at every step.

A state is described by rows: its iterate x, the vectors that it stores, and the answer to each
question that its next step could ask under any draw. Answers are in units of L.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from vrjax.theory.proofs.reading.formal import refuse
from vrjax.theory.proofs.reading.oracle import Oracle, Point
from vrjax.theory.proofs.reading.reader import Reader, Tree
from vrjax.theory.proofs.reading.symbols import (
    VECTORS,
    Combination,
    Unknown,
    added,
    first_unknown,
    multiplied,
)


class Slot(NamedTuple):
    """Where a state stores one vector."""

    leaf: int
    place: tuple[int, ...]
    path: tuple[Any, ...]  # The keys that lead to the leaf.
    name: str


class Question(NamedTuple):
    """Asks for the gradient of a function at the point p with p + step·gradient = `row`."""

    function: int
    step: float  # Above 0 for a prox.
    row: np.ndarray


def _name(path: tuple[Any, ...]) -> str:
    # A settled table keeps its first entry apart, as the write that is pending.
    name = jax.tree_util.keystr(path).removeprefix(".")
    return name.replace("table.stored", "table").replace("table.pending", "table[0]")


def _row(entry: Any) -> np.ndarray | None:
    if isinstance(entry, Combination):
        return entry.row
    return np.zeros(VECTORS) if isinstance(entry, float) and entry == 0 else None


class Recursion:
    """The map from a state's description to the next state's vectors, for each draw.

    Whatever else in a state changes, such as a counter, is made unknown while the step is read. So
    if the vectors are still known after it, they do not depend on that, at any of its values.
    """

    def __init__(self, reader: Reader, whole: bool = False) -> None:
        """With `whole`, it keeps the vectors on which x never depends too."""
        self.reader, self.functions = reader, reader.problem.functions
        draws = [(reader.any_draw(), 1.0)] if reader.deterministic else reader.outcomes()
        self.draws, self.odds = [draw for draw, _ in draws], np.array([p for _, p in draws])
        oracle = Oracle(self.functions)
        first = reader.first(oracle, oracle.x_star + oracle.vector())
        self.fixed = first._replace(arrays=[np.array(a) for a in first.arrays])
        marked = first.structure.unflatten(range(len(first.arrays)))
        self.paths = [path for path, _ in jax.tree.leaves_with_path(marked)]
        self.slots = list(self._slots(first))
        while not self._read():
            pass
        if not whole:
            self._drop_what_x_ignores()
        self.size = 1 + len(self.slots) + len(self.questions)

    def _slots(self, first: Tree) -> Any:
        for leaf, (path, array) in enumerate(zip(self.paths, first.arrays, strict=True)):
            if first.holds_vectors(leaf):
                shape, name = first.avals[leaf].shape, _name(path)
                for index in np.ndindex(array.shape):
                    shown = [
                        str(k)
                        for k, size in zip(index, shape, strict=True)
                        if size != 1 and isinstance(size, int)
                    ]
                    if _row(array[index]) is not None:
                        yield Slot(
                            leaf,
                            index,
                            path,
                            name
                            if name.endswith("table[0]")
                            else name + f"[{', '.join(shown)}]" * bool(shown),
                        )
            elif array.dtype == object:
                cause = f"depends on its state's {_name(path)}, a number computed from the iterates"
                self.fixed.arrays[leaf] = np.full(
                    array.shape, first_unknown(array) or Unknown(cause)
                )

    def state(self, rows: np.ndarray) -> Tree:
        """The state that stores these vectors."""
        arrays = [
            a.astype(object) if self.fixed.holds_vectors(k) else a
            for k, a in enumerate(self.fixed.arrays)
        ]
        for slot, row in zip(self.slots, rows, strict=True):
            arrays[slot.leaf][slot.place] = Combination.of(row)
        return self.fixed._replace(arrays=arrays)

    def _read(self) -> bool:
        """Reads a step from the most general state. False if more of it has turned out unknown."""
        plain = dataclasses.replace(self.functions, mu=0.0)
        oracle = Oracle(plain, centred=True)
        oracle.vector()  # The place of x.
        state = self.state(np.array([oracle.vector() for _ in self.slots]))
        if (x := _row(entry := self.reader.point(oracle, state))) is None:
            refuse(self.reader.name, getattr(entry, "cause", "adds a constant to every coordinate"))
        for i in range(plain.samples):
            oracle.at(i, x)
        after = [self.reader.step(oracle, state, draw) for draw in self.draws]
        if any([self._forget(state, one) for one in after]):  # noqa: C419
            return False
        size, L = oracle.vectors, plain.L
        self.x = x[:size]
        self.questions = [
            Question(i, step, added(p.x, step * L * p.g)[:size]) for i, p, step in oracle.asked
        ]
        rows = [[_row(one.arrays[s.leaf][s.place]) for s in self.slots] for one in after]
        self.moves = np.array(rows)[..., :size]
        return True

    def _forget(self, state: Tree, after: Tree) -> bool:
        """Makes unknown what a step leaves neither the same nor linear. Was there any?"""
        slots, forgot = {(slot.leaf, slot.place): slot for slot in self.slots}, False
        for leaf, (old, new) in enumerate(zip(self.fixed.arrays, after.arrays, strict=True)):
            changes = Unknown(
                f"depends on its state's {_name(self.paths[leaf])}, which changes from step to step"
            )
            for index in np.ndindex(old.shape):
                if (slot := slots.get((leaf, index))) and _row(new[index]) is None:
                    self.slots.remove(slot)
                elif slot or isinstance(old[index], Unknown) or old[index] == new[index]:
                    continue
                old = self.fixed.arrays[leaf] = old.astype(object)
                old[index], forgot = (
                    new[index] if isinstance(new[index], Unknown) else changes,
                    True,
                )
        return forgot

    def _drop_what_x_ignores(self) -> None:
        reads = (
            np.vstack([self.x, np.abs(self.moves).sum(0), *(q.row for q in self.questions)]) != 0
        )
        live = np.arange(len(reads)) == 0
        live[1 + len(self.slots) :][: self.functions.samples] = True  # The gradients at x.
        for _ in reads:
            live |= reads[live].any(0)
        stored, asked = np.split(live[1:], [len(self.slots)])
        self.slots = [slot for slot, keep in zip(self.slots, stored, strict=True) if keep]
        self.questions = [
            q._replace(row=q.row[live])
            for q, keep in zip(self.questions, asked, strict=True)
            if keep
        ]
        self.x, self.moves = self.x[live], self.moves[:, stored][..., live]

    def first_vectors(self, oracle: Oracle) -> np.ndarray:
        """What the first state stores, at a start that is a new unknown."""
        first = self.reader.first(oracle, oracle.x_star + oracle.vector())
        return np.array([_row(first.arrays[slot.leaf][slot.place]) for slot in self.slots])

    def describe(
        self, oracle: Oracle, stored: np.ndarray, known: Any = None
    ) -> tuple[np.ndarray, list[Point]]:
        """The description of the state that stores these vectors, and the points it asks about.

        `known` is that description, where the oracle is to take its answers from there.
        """
        rows, points, L = np.zeros((self.size, VECTORS)), [], self.functions.L
        rows[1 : 1 + len(stored)] = stored
        rows[0] = multiplied(self.x, rows)
        for j, (i, step, row) in enumerate(self.questions, 1 + len(stored)):
            points.append(
                oracle.at(i, multiplied(row, rows), step, None if known is None else L * known[j])
            )
            rows[j] = oracle.gradient(i, points[-1]) / L
        return rows, points

    def matches(self, other: "Recursion", tolerance: float) -> bool:
        """Whether it takes the same steps, from the same first state."""
        shapes = [
            ([s.name for s in r.slots], [q.function for q in r.questions], r.moves.shape)
            for r in (self, other)
        ]
        if shapes[0] != shapes[1]:
            return False
        numbers = [
            [
                r.x,
                r.moves,
                r.odds,
                *([q.step, *q.row] for q in r.questions),
                r.first_vectors(Oracle(self.functions)),
            ]
            for r in (self, other)
        ]
        return all(np.allclose(a, b, tolerance, 0) for a, b in zip(*numbers, strict=True))
