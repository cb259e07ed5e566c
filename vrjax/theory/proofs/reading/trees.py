"""PyTrees whose entries are symbols, and the places in them that hold vectors."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from vrjax._types import PyTree
from vrjax.theory.classes.functions import FunctionClass
from vrjax.theory.proofs.reading.symbols import Unknown, is_symbol


class Slot(NamedTuple):
    """Where a PyTree stores one vector, or if `rows` is an axis, one for each sample."""

    leaf: int
    place: tuple[Any, ...]  # It has a slice on the axis of the coordinates.
    rows: int | None
    path: tuple[Any, ...]  # The keys that lead to the leaf.
    name: str
    joined: bool  # Whether several vectors lie end to end on the axis of the coordinates.

    def at(self, entry: int) -> tuple[Any, ...]:
        """The index of a table's entry 0, which is any that was not drawn, or its drawn entry 1."""
        return tuple(entry if axis == self.rows else k for axis, k in enumerate(self.place))


def leaf_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path).removeprefix(".").replace("table.stored", "table")


def _typed(array: np.ndarray, dtype: Any, missing: float) -> np.ndarray:
    if array.dtype != object:
        return array.astype(dtype)
    known = [missing if is_symbol(entry) else entry for entry in array.flat]
    return np.array(known, float).reshape(array.shape).astype(dtype)


class Tree(NamedTuple):
    """A PyTree's structure, its leaves' shapes and types, and the leaves as `axes` keeps them."""

    structure: Any
    avals: tuple[Any, ...]
    arrays: list[np.ndarray]

    @classmethod
    def leaf(cls, array: Any, shape: tuple[Any, ...], dtype: Any) -> "Tree":
        return cls(jax.tree.structure(0), (jax.ShapeDtypeStruct(shape, dtype),), [np.array(array)])

    def row(self, k: int) -> "Tree":
        """Entry k along every leaf's leading axis."""
        avals = tuple(jax.ShapeDtypeStruct(aval.shape[1:], aval.dtype) for aval in self.avals)
        return Tree(self.structure, avals, [array[k, ...] for array in self.arrays])

    def copy(self) -> "Tree":
        return self._replace(arrays=[np.array(array) for array in self.arrays])

    def same(self, other: "Tree") -> bool:
        """Whether the two agree in all that is known of them."""
        entries = (itertools.chain(*(a.flat for a in tree.arrays)) for tree in (self, other))
        return all(a == b or type(a) is type(b) is Unknown for a, b in zip(*entries, strict=True))

    def typed(self) -> PyTree:
        """A draw as the real method takes it, with 0 for what is unknown and so is never read."""
        pairs = zip(self.arrays, self.avals, strict=True)
        return self.structure.unflatten([_typed(a, v.dtype, 0) for a, v in pairs])

    def concrete(self) -> PyTree:
        """The PyTree itself, with NaN for whatever depends on the function or the dimension."""
        leaves = []
        for array, aval in zip(self.arrays, self.avals, strict=True):
            leaf = _typed(array, float, np.nan) if array.dtype == object else array
            if any(map(jax.export.is_symbolic_dim, aval.shape)):
                leaf = np.full(array.shape, np.nan)
            elif leaf.shape != aval.shape:
                alike = (leaf == leaf.flat[0]).all()
                leaf = np.broadcast_to(leaf.flat[0] if alike else np.nan, aval.shape)
            leaves.append(leaf[()])
        return self.structure.unflatten(leaves)

    def paths(self) -> list[tuple[Any, ...]]:
        marked = self.structure.unflatten(range(len(self.arrays)))
        return [path for path, _ in jax.tree.leaves_with_path(marked)]

    def slots(self, functions: FunctionClass) -> Iterator[Slot]:
        """Each place whose shape is that of a vector."""
        d, n = functions.coordinates, functions.samples * (functions.averaged == "samples")
        for leaf, (path, aval) in enumerate(zip(self.paths(), self.avals, strict=True)):
            sizes = [None if jax.export.is_symbolic_dim(size) else size for size in aval.shape]
            along = [k for k, size in enumerate(sizes) if size == (d or None)]
            if not along or self.arrays[leaf].dtype != object:
                continue
            rows = sizes.index(n) if n and n in sizes else None
            shape = list(self.arrays[leaf].shape)
            for axis in [along[-1]] * bool(d) + [rows] * (rows is not None):
                shape[axis] = 1  # type: ignore[index]
            for place in np.ndindex(*shape):
                index: list[Any] = list(place)
                k = place[along[-1]]
                index[along[-1]] = slice(None) if d else slice(k, k + 1)
                shown = [str(k) for k, size in zip(place, shape, strict=True) if size > 1]
                name = leaf_name(path) + f"[{', '.join(shown)}]" * bool(shown)
                yield Slot(leaf, tuple(index), rows, path, name, shape[along[-1]] > 1)
