"""A linear model's centred data in NumPy, read where it lies, and always summed in float64."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from vrjax._tree import along
from vrjax.newton import sparse
from vrjax.newton.samples import Curvature, Samples
from vrjax.problems.arrays import squares_of
from vrjax.problems.centring import Centre
from vrjax.problems.linear import LinearModel
from vrjax.problems.storage import Sparse

COPY_UP_TO = 2**19  # Entries. A larger matrix is centred a block at a time, or in the products.
BLOCK = 2**16  # Entries. Larger temporaries leave the cache, and each costs fresh pages.
FAR = 1e3  # Spreads from 0, past which a mean taken off after a product costs too many digits.
NEAR = 10.0  # The same for a Hessian, in which the mean is squared.
WHOLE_UP_TO = 300  # Columns, past which least squares may need only some of its Hessian.
Selection = np.ndarray | slice
ALL = slice(None)


class HostMatrix:
    """X − 1·centreᵀ, where X is an array or SciPy's compressed rows."""

    def __init__(self, problem: LinearModel, shares: np.ndarray) -> None:
        self.shares, self.shape = shares, problem.X.shape
        self.centre = self.pending = np.zeros(self.shape[1])
        self.X: Any = np.asarray(problem.X.values)
        self.sparse = isinstance(problem.X, Sparse)
        if isinstance(problem.X, Sparse):
            self.X = sparse.compressed(problem.X)
        small = self.shape[0] * self.shape[1] <= COPY_UP_TO / (8 if self.sparse else 1)
        if small:
            self.X = np.array(self.X.toarray() if self.sparse else self.X, float, order="F")
        self.sparse &= not small
        self.blockwise = self.X.dtype != float
        self.equal = problem.weights is None
        self._products: np.ndarray | None = None  # XᵀX/n, which is a least squares' Hessian.
        at_once = self.equal and not (self.sparse or self.blockwise or small)
        if at_once and problem.loss.quadratic and self.shape[1] <= WHOLE_UP_TO:
            self._products = self.X.T @ self.X / self.shape[0]
            self.means = self._products[-1].copy() if problem.intercept else shares @ self.X
            self.squares = self._products.diagonal().copy()
        else:
            self.means, self.squares = self._moments()
        if problem.intercept:
            self._centre(small)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        if self.equal and not (self.sparse or self.blockwise):
            return self.shares @ self.X, np.einsum("ij,ij->j", self.X, self.X) / self.shape[0]
        return self.collect(self.shares), self.column_squares(self.shares)

    def _centre(self, owned: bool) -> None:
        means, variances = self.means.copy(), self.squares - self.means**2
        means[-1] = 0
        near = means**2 <= NEAR**2 * variances
        if self.sparse:  # Only a column that is nearly full can be far from 0.
            means[near] = 0
        if self._products is not None and near[:-1].all():
            shift = np.outer(means, self.means - means / 2)
            self._products -= shift + shift.T
        else:
            self._products = None
        far = means**2 > FAR**2 * np.maximum(variances, 0)
        if far.any():  # Measured from one of its entries, a constant column is exactly 0.
            means[far] = self.dense(np.array([self.shares.argmax()]), far, float)[0]
        self.centre = means
        if self.sparse and means.any():
            from scipy.sparse import csr_array

            self.X = self.X - csr_array(np.ones((self.shape[0], 1))) @ csr_array(means[None])
            for stale in ("_squared", "_transposed"):
                vars(self).pop(stale, None)
        elif owned:
            self.X -= means
        elif not self.sparse:
            self.pending, self.blockwise = means, self.blockwise or bool(far.any())
        if far.any():
            self.means, self.squares = self._moments()
        else:
            self.means, self.squares = self.means - means, self.squares - means**2

    def _ranges(self, rows: Selection, width: int, least: int = 1) -> Iterator[Selection]:
        count = self.shape[0] if isinstance(rows, slice) else len(rows)
        length = max(BLOCK // width, least)
        for start in range(0, count, length):
            part = slice(start, start + length)
            yield part if isinstance(rows, slice) else rows[part]

    def dense(self, rows: Selection, columns: Selection, dtype: Any) -> np.ndarray:
        """Some of the centred matrix."""
        block = self.X[rows]
        if self.sparse:
            return block[:, columns].toarray().astype(dtype, copy=False)
        block = block if isinstance(columns, slice) else block[:, columns]
        if not self.pending.any():
            return block.astype(dtype, copy=False)
        return np.subtract(block, self.pending[columns], out=np.empty(block.shape, dtype))

    def predict(self, x: np.ndarray) -> np.ndarray:
        if not self.blockwise:
            return self.X @ x - self.pending @ x if self.pending.any() else self.X @ x
        parts = self._ranges(ALL, self.shape[1])
        return np.concatenate([self.dense(rows, ALL, float) @ x for rows in parts])

    def collect(self, slopes: np.ndarray) -> np.ndarray:
        if self.blockwise:
            parts = self._ranges(ALL, self.shape[1])
            return np.sum([self.dense(rows, ALL, float).T @ slopes[rows] for rows in parts], 0)
        total = self._transposed @ slopes if self.sparse else (slopes.T @ self.X).T
        if self.pending.any():
            total -= np.multiply.outer(self.pending, slopes.sum(0))
        return total

    @functools.cached_property
    def _transposed(self) -> Any:
        return self.X.T  # SciPy checks each view that it makes.

    @functools.cached_property
    def _squared(self) -> Any:
        return sparse.alike(self._transposed, data=squares_of(self.X.data))

    @functools.cached_property
    def counts(self) -> bool:
        """Whether XᵀX only counts rows, which float32 does exactly within a block."""
        return self.sparse and self.equal and self._squared.data is self.X.data

    def column_squares(self, weights: np.ndarray) -> np.ndarray:
        if self.sparse:
            return self._squared @ weights
        parts = self._ranges(ALL, self.shape[1])
        return np.sum([(self.dense(k, ALL, float) ** 2).T @ weights[k] for k in parts], 0)

    def gram(
        self,
        curvature: Curvature,
        rows: Selection,
        columns: Selection,
        dtype: Any,
        basis: np.ndarray | None = None,
    ) -> np.ndarray:
        """The losses' Hessian over some rows and columns, with its products taken in `dtype`."""
        width, plain = len(self.squares[columns]), basis is None and curvature.probabilities is None
        if plain and self._products is not None and curvature.weights is self.shares:
            return self._products[columns][:, columns]
        if plain and dtype is float and not self.sparse and self.X.size <= BLOCK:
            return curvature.take(rows).gram(self.dense(rows, columns, float))
        curvature = curvature.take(rows)
        # Equal weights then leave whole numbers exact, and no weight underflows needlessly.
        unit = curvature.weights.max() or 1.0
        curvature = curvature._replace(weights=curvature.weights / unit)
        classes = 1 if curvature.probabilities is None else curvature.probabilities.shape[1]
        size = width * classes ** (1 + (basis is not None))
        if self.sparse:
            X = self.X if isinstance(rows, slice) else self.X[rows]
            if plain:
                dtype = np.float32 if self.counts and curvature.weights.min() == 1 else dtype
                return sparse.gram(X, columns, np.sqrt(curvature.weights), dtype) * float(unit)
            X = X if isinstance(columns, slice) else X[:, columns]
            blocks = (block for _, block in sparse.blocks(X, X.data.astype(dtype), size))
        else:
            blocks = (self.dense(k, columns, dtype) for k in self._ranges(rows, size, 3 * width))
        total, start = None, 0
        for block in blocks:
            part = curvature.take(slice(start, start := start + len(block))).gram(block, basis)
            total = sparse.added(total, part)
        assert total is not None
        total *= unit
        return total

    def along_few(
        self, weights: np.ndarray, columns: Selection, B: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """BᵀHB and HB from the rows, where H is the Hessian of one output over these columns."""
        X = self.X[:, columns] if self.sparse and not isinstance(columns, slice) else self.X
        inner, image = np.zeros((B.shape[1],) * 2), np.zeros(B.shape)
        for rows in self._ranges(ALL, B.shape[1] if self.sparse else len(B), len(B)):
            A = X[rows] if self.sparse else self.dense(rows, columns, float)
            Z = A @ B
            weighted = weights[rows, None] * Z
            inner += Z.T @ weighted
            image += A.T @ weighted
        return inner, image


def host_data(problem: LinearModel) -> tuple[HostMatrix, Samples, Centre | None]:
    y = np.asarray(problem.y, float)
    offset = None if problem.offset is None else np.asarray(problem.offset, float)
    shares = np.ones(problem.n) if problem.weights is None else np.asarray(problem.weights, float)
    shares = shares / shares.sum()
    if offset is not None:
        offset = np.where(along(shares > 0, offset), offset, 0)
        if problem.loss.targets == "real":
            y, offset = y - offset, None
    matrix, centre = HostMatrix(problem, shares), None
    if problem.intercept:
        centre = Centre(matrix.centre, problem.loss.centre(y, shares))
        y = y - centre.target
    return matrix, Samples(problem.loss, y, offset, shares), centre
