"""Finds data that loses its meaning when it is rounded to the problem's precision."""

from collections.abc import Sequence

import numpy as np

from vrjax._errors import warn
from vrjax._types import ArrayDType, Data

USE_FLOAT64 = "use float64 data with jax.config.update('jax_enable_x64', True)"
SPOILT = 0.005  # The rounding error, as a share of a column's spread, that is worth a warning.
SAMPLE = 128  # Rows that are read to clear most columns without a pass over the data.
CELLS = 2**20  # Entries examined at a time.


def column(j: int, names: Sequence[object] | None) -> str:
    named = names is not None and isinstance(names[j], str)
    return f"column {j}" + (f", {names[j]!r}" if names is not None and named else "")


def narrows(source: np.dtype, target: ArrayDType) -> bool:
    """Whether some values of `source` are rounded in the floating-point type `target`."""
    target = np.dtype(target)
    if target.kind != "f":
        return False
    return source.itemsize + (source.kind in "iu") > target.itemsize


def check(name: str, array: Data, dtype: ArrayDType, names: Sequence[object] | None = None) -> None:
    """Warns of columns whose variation rounding destroys. `array` is NumPy's, or a CSR matrix."""
    if not narrows(array.dtype, dtype) or array.ndim == 0 or 0 in array.shape:
        return
    dense = isinstance(array, np.ndarray)
    table = array.reshape(len(array), -1) if dense else array
    suspects = (_dense_suspects if dense else _sparse_suspects)(table, np.finfo(dtype))
    width, spoilt = max(1, CELLS // table.shape[0]), []
    for start in range(0, len(suspects), width):
        some = suspects[start : start + width]
        values = table[:, some] if dense else table[:, some].toarray()
        spoilt += [(some[k], values[:, k]) for k in np.flatnonzero(_spoilt(values, dtype))]
    if not spoilt:
        return
    (j, values), kind = spoilt[0], np.dtype(dtype).name
    where = name if array.ndim == 1 else f"{name} ({column(j, names)})"
    if abs(values).max() < np.finfo(dtype).tiny / SPOILT:
        fault, remedy = f"is too small for {kind}, which takes values as 0", "Scale it up"
    else:
        fault, remedy = f"varies too little beside its size for {kind}", "Subtract its mean"
    others = ", ".join(str(j) for j, _ in spoilt[1:6]) + ", …" * (len(spoilt) > 6)
    warn(
        f"{where} {fault}: it runs from {values.min()} to {values.max()}, and rounding changes "
        f"the problem. {remedy} first{f', or {USE_FLOAT64}' * (kind != 'float64')}"
        + f". Other such columns: {others}"
        * bool(others)
    )


def _dense_suspects(table: np.ndarray, info: np.finfo) -> np.ndarray:
    sample = table[:: -(-len(table) // SAMPLE)].astype(float)
    # The margin covers a sample that spreads more than its column does.
    error = float(info.eps) * abs(sample).max(0) + float(info.tiny)
    return np.flatnonzero(sample.std(0) * SPOILT <= 10 * error)


def _sparse_suspects(table: Data, info: np.finfo) -> np.ndarray:
    # The zeros of a column that is not nearly full give it a spread like its size.
    n, sizes = table.shape[0], abs(table.data)
    shared = np.intersect1d(
        *(table.indices[table.indptr[i] : table.indptr[i + 1]] for i in (0, n - 1))
    )
    tiny = table.indices[(sizes > 0) & (sizes < info.tiny)]
    return np.union1d(
        shared[_dense_suspects(table[:: -(-n // SAMPLE)][:, shared].toarray(), info)], tiny
    )


def _spoilt(values: np.ndarray, dtype: ArrayDType) -> np.ndarray:
    whole = values.dtype.kind in "iu"
    exact, rounded = values.astype(np.longdouble if whole else float), values.astype(dtype)
    rounded[abs(rounded) < np.finfo(dtype).tiny] = 0  # As XLA does.
    size = np.maximum(abs(exact).max(0), np.finfo(float).tiny)
    error, spread = ((rounded - exact) / size).std(0), ((exact - exact[0]) / size).std(0)
    # A column that varies only by the rounding of float64 is meant to be constant.
    varies = spread > (0 if whole else 8 * np.finfo(float).eps)
    return (varies & (error > SPOILT * spread)) | (exact.any(0) & ~rounded.any(0))
