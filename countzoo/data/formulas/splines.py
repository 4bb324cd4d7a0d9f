"""Cubic P-splines in mixed model form, and products of sparse bases."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class SparseRows(NamedTuple):
    """A sparse matrix with equally many entries in each row: `value[i, e]` stands in column `index[i, e]`."""

    index: np.ndarray  # type: ignore[assignment]
    value: np.ndarray
    columns: int

    @classmethod
    def dense(cls, matrix: np.ndarray) -> "SparseRows":
        return cls(np.broadcast_to(np.arange(matrix.shape[1]), matrix.shape), matrix, matrix.shape[1])

    @classmethod
    def padded(cls, matrix: sparse.csr_array) -> "SparseRows":
        lengths = np.diff(matrix.indptr)
        used = np.arange(lengths.max()) < lengths[:, None]
        index, value = np.zeros(used.shape, int), np.zeros(used.shape)
        index[used], value[used] = matrix.indices, matrix.data
        return cls(index, value, matrix.shape[1])

    def take(self, rows: np.ndarray | slice) -> "SparseRows":
        return SparseRows(self.index[rows], self.value[rows], self.columns)

    def beside(self, other: "SparseRows") -> "SparseRows":
        index = np.hstack([self.index, other.index + self.columns])
        return SparseRows(index, np.hstack([self.value, other.value]), self.columns + other.columns)

    def tensor(self, other: "SparseRows") -> "SparseRows":
        """The row-wise Kronecker product."""
        shape = len(self.index), self.index.shape[1] * other.index.shape[1]
        index = self.index[:, :, None] * other.columns + other.index[:, None, :]
        value = self.value[:, :, None] * other.value[:, None, :]
        return SparseRows(index.reshape(shape), value.reshape(shape), self.columns * other.columns)

    def matrix(self) -> sparse.csr_array:
        count, width = self.index.shape
        return sparse.csr_array(
            (self.value.ravel(), self.index.ravel(), width * np.arange(count + 1)), shape=(count, self.columns)
        )


class Spline:
    """Cubic B-splines on equal segments from `low` to `high`, with a penalty on differences of `order`.

    `rotation` turns them into a basis in which the penalty is diagonal, with `eigenvalues` on the
    diagonal. Its columns are orthogonal with mean square 1. The first `order` are the unpenalised
    polynomials in the coefficients' index, so that the first basis function is the constant 1.
    """

    def __init__(self, low: float, high: float, segments: int, order: int) -> None:
        self.low, self.high, self.segments, self.size = low, high, segments, segments + 3
        _, singular, directions = np.linalg.svd(np.diff(np.eye(self.size), order, axis=0), full_matrices=False)
        polynomials, triangle = np.linalg.qr(np.vander(np.linspace(-1, 1, self.size), order, increasing=True))
        # Signs are fixed, so that saved coefficients mean the same under any LAPACK.
        penalised = directions[::-1].T * np.sign(directions[::-1, 0])
        self.rotation = np.hstack([polynomials * np.sign(np.diag(triangle)), penalised]) * np.sqrt(self.size)
        self.eigenvalues = np.concatenate([np.zeros(order), singular[::-1] ** 2])

    def at(self, values: np.ndarray) -> SparseRows:
        """The four B-splines that cover each value."""
        place = (values - self.low) / (self.high - self.low) * self.segments
        segment = np.clip(np.floor(place), 0, self.segments - 1).astype(int)
        u, v = place - segment, 1 - (place - segment)
        value = np.stack([v**3, 4 - 3 * u**2 * (1 + v), 4 - 3 * v**2 * (1 + u), u**3], axis=1) / 6
        return SparseRows(segment[:, None] + np.arange(4), value, self.size)
