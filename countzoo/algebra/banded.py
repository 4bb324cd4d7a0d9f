"""Sparse positive definite systems in pure JAX: reorder to a narrow band, then factor it block by block."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from countzoo.algebra.lapack import inverse_root

_SMALLEST_BLOCK = 12


class Factor(NamedTuple):
    """The Cholesky factor's diagonal blocks, inverted, and the blocks to their left."""

    inverse: Array
    left: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Band:
    """Where a symmetric matrix's entries go among its diagonal and sub-diagonal blocks.

    Entries are listed as (`rows`, `columns`), the diagonal first. `copies` is 2 for those whose mirror image
    is not stored. `rank` is each variable's place in the band.
    """

    rows: np.ndarray
    columns: np.ndarray
    slots: np.ndarray
    copies: np.ndarray
    rank: np.ndarray
    blocks: int = field(metadata={"static": True})
    width: int = field(metadata={"static": True})

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Band":
        size, entries = matrix.shape[0], matrix.tocoo()
        off = entries.row != entries.col
        rows, columns = (np.concatenate([np.arange(size), index[off]]) for index in (entries.row, entries.col))
        rank = min(_orderings(matrix), key=lambda rank: np.abs(rank[rows] - rank[columns]).max())
        width = int(min(size, max(_SMALLEST_BLOCK, np.abs(rank[rows] - rank[columns]).max())))
        blocks = max(1, size // width)
        width = -(-size // blocks)
        (block, row), (other, column) = divmod(rank[rows], width), divmod(rank[columns], width)
        kept = block >= other
        slots = ((2 * block + block - other) * width + row) * width + column
        return cls(rows[kept], columns[kept], slots[kept], (1.0 + block - other)[kept], rank, blocks, width)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.blocks, self.width

    @property
    def stored(self) -> int:
        """Roughly how many values each of a factorisation's arrays holds."""
        return self.blocks * self.width**2

    @property
    def work(self) -> float:
        return float(self.stored) * self.width

    def factorise(self, values: Array) -> Factor:
        blocks, width = self.blocks, self.width
        identity = jnp.eye(width)
        # Places past the last variable keep the 1 that they start with.
        empty = jnp.broadcast_to(jnp.stack([identity, 0 * identity]), (blocks, 2, width, width))
        matrix = empty.reshape(-1).at[self.slots].set(values, unique_indices=True)

        def step(before: Array, pair: Array) -> tuple[Array, Factor]:
            left = pair[1] @ before.T
            inverse = inverse_root(pair[0] - left @ left.T)
            return inverse, Factor(inverse, left)

        return lax.scan(step, identity, matrix.reshape(empty.shape))[1]

    def solve(self, factor: Factor, vector: Array) -> Array:
        padded = jnp.zeros(self.blocks * self.width).at[self.rank].set(vector, unique_indices=True)

        def step(before: Array, parts: tuple[Factor, Array]) -> tuple[Array, Array]:
            value = parts[0].inverse @ (parts[1] - parts[0].left @ before)
            return value, value

        halfway = lax.scan(step, jnp.zeros(self.width), (factor, padded.reshape(self.blocks, -1)))[1]
        return self.colour(factor, halfway)

    def colour(self, factor: Factor, noise: Array) -> Array:
        """Back-substitution. From standard normal noise[blocks, width] it gives a draw with the matrix as precision."""

        def step(pushed: Array, parts: tuple[Factor, Array]) -> tuple[Array, Array]:
            value = (parts[1] - pushed) @ parts[0].inverse
            return value @ parts[0].left, value

        return lax.scan(step, jnp.zeros(self.width), (factor, noise), reverse=True)[1].reshape(-1)[self.rank]

    def inverse_entries(self, factor: Factor) -> Array:
        """The inverse at the listed entries, by Takahashi's recursion."""

        def step(after: tuple[Array, Array], block: Factor) -> tuple[tuple[Array, Array], Array]:
            covariance, left = after
            gain = left @ block.inverse
            below = -covariance @ gain
            covariance = block.inverse.T @ block.inverse - gain.T @ below
            return (covariance, block.left), jnp.stack([covariance, below])

        zero, area = jnp.zeros((self.width,) * 2), self.width**2
        pairs = lax.scan(step, (zero, zero), factor, reverse=True)[1]
        # A sub-diagonal block comes out with its column's block, one before the block that stores it.
        return pairs.reshape(-1)[self.slots - 2 * area * (self.copies > 1)]

    def log_determinant(self, factor: Factor) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(factor.inverse, axis1=1, axis2=2)))


def _orderings(matrix: sparse.csr_array) -> list[np.ndarray]:
    """Reverse Cuthill-McKee from a few starts, since its band depends on where it begins."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = matrix.shape[0]
    ranks = [np.arange(size)]
    for shuffle in (np.arange(size), *(np.random.default_rng(seed).permutation(size) for seed in range(3))):
        order = reverse_cuthill_mckee(sparse.csr_matrix(matrix[shuffle][:, shuffle]), symmetric_mode=True)
        ranks.append(np.argsort(shuffle[order]))
    return ranks
