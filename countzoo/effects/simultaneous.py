"""The simultaneous autoregression over a graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import sparse

from countzoo.data.graphs.graph import row_standardised
from countzoo.effects.base import Own, SparseEffect
from countzoo.likelihoods.pure.autoregression import Neighbours
from countzoo.parameters import Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Simultaneous(SparseEffect):
    """v = ρWv + e, so Q = (I − ρW)'(I − ρW). Its `terms` go with 1, ρ and ρ²."""

    terms: Any
    neighbours: Any

    @classmethod
    def of(cls, name: str, scalars: Sequence[Scalar], weights: sparse.csr_array, check: Any = id) -> "Simultaneous":
        """`check(solver)` may refuse the graph before the costly log-determinant is prepared."""
        shares, size = row_standardised(weights), weights.shape[0]
        parts = [sparse.eye_array(size, format="csr"), -(shares + shares.T), shares.T @ shares]
        draft = cls.over(
            name, scalars, sparse.tril(parts[2] - parts[1], -1).nonzero(), size, terms=None, neighbours=None
        )
        check(draft.solver)
        terms = np.array([sparse.csr_array(part)[draft.rows, draft.columns] for part in parts])
        return replace(draft, terms=terms, neighbours=Neighbours.of(weights))

    def precision(self, own: Own) -> Array:
        return self.terms[0] + own[1] * self.terms[1] + own[1] ** 2 * self.terms[2]

    def log_determinant(self, own: Own) -> Any:
        return 2 * self.neighbours.log_determinant(own[1])

    def form(self, own: Own, left: Array, right: Array) -> Array:
        return self.neighbours.innovations(own[1], left) @ self.neighbours.innovations(own[1], right)

    def prior(self, deviation: Array, own: Own) -> Any:
        from countzoo.likelihoods.sar import SAR

        return SAR(own[1], deviation, self.neighbours)
