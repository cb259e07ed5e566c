"""Products XᵀX of sparse rows, in SciPy, by whichever of three ways is cheapest."""

import copy
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from vrjax.problems.storage import Sparse

Rows: TypeAlias = Any  # SciPy's compressed rows. SciPy is imported only when it is needed.
BLOCK = 2**18  # Entries that are written out at a time.
# Nanoseconds, roughly, for a pair of sparse entries, and for each byte of a dense entry when it
# meets a sparse one or a dense one.
SPARSE_SPARSE, SPARSE_DENSE, DENSE_DENSE = 4.0, 0.033, 0.005


def compressed(X: Sparse) -> Rows:
    """A view of our storage, in float64."""
    from scipy.sparse import csr_array

    indices, starts = (np.asarray(a).view(np.int32) for a in (X.indices, X.starts))
    values = np.asarray(X.values)[: starts[-1]].astype(float, copy=False)
    return csr_array((values, indices[: starts[-1]], starts), X.shape)


def alike(X: Rows, **arrays: np.ndarray) -> Rows:
    """X with other arrays. SciPy's constructor would check them, and copy a small view."""
    other = copy.copy(X)
    vars(other).update(arrays)
    return other


def blocks(X: Rows, values: np.ndarray, size: int) -> Iterator[tuple[Rows, np.ndarray]]:
    """X with other values, some rows at a time: transposed and sparse, and dense.

    Each overwrites the last. `size` is the number of entries that the caller makes of a row.
    """
    from scipy.sparse import csc_array

    (n, width), length = X.shape, max(BLOCK // size, X.shape[1])
    buffer, part = np.empty((min(length, n), width), values.dtype), None
    for start in range(0, n, length):
        starts = X.indptr[start : start + length + 1]
        own, count = slice(starts[0], starts[-1]), len(starts) - 1
        if part is None or count < length:
            part = csc_array((width, count), dtype=values.dtype)
        part.data, part.indices, part.indptr = values[own], X.indices[own], starts - starts[0]
        yield part, part.toarray(out=buffer[:count].T).T


def added(total: np.ndarray | None, part: np.ndarray) -> np.ndarray:
    """Sums a small Hessian in float64. A large one has few parts, and stays in their type."""
    if total is None:
        return part.astype(float) if part.size <= BLOCK else part
    total += part
    return total


def gram(X: Rows, columns: np.ndarray | slice, roots: np.ndarray, dtype: Any) -> np.ndarray:
    """Xᵀ·diag(roots²)·X, over some columns."""
    if not isinstance(columns, slice):
        if (count := len(columns)) < X.shape[1] / 8:
            return gram(X[:, columns], slice(None), roots, dtype)
        # Sending the other entries to one spare column is quicker than taking them out.
        places = np.full(X.shape[1], count, X.indices.dtype)
        places[columns] = np.arange(count)
        X = type(X)((X.data, places.take(X.indices), X.indptr), (X.shape[0], count + 1))
        return gram(X, slice(None), roots, dtype)[:count, :count]
    (n, width), lengths, size = X.shape, np.diff(X.indptr), np.dtype(dtype).itemsize
    mixed, dense = SPARSE_DENSE * size * X.nnz * width, DENSE_DENSE * size * n * width**2
    apart = SPARSE_SPARSE * np.square(lengths, dtype=float).sum() < min(mixed, dense)
    values = np.repeat(roots.astype(float if apart else dtype), lengths)
    np.multiply(values, X.data, out=values, casting="same_kind")
    if apart:
        X = alike(X, data=values)
        return (X.T.tocsr() @ X).toarray()
    total = np.zeros((width, width))
    for part, block in blocks(X, values, width):
        total += (part if mixed < dense else block.T) @ block
    return total
