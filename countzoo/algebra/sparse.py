"""The one interface to sparse symmetric systems, with or without linear constraints.

Most variables go into a sparse pattern: a narrow band or, for a large map, a tree of fronts. The few that touch many
others, such as a shared trend's, form a dense border, and so do the constraints' multipliers.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg, sparse

from countzoo.algebra.banded import Band
from countzoo.algebra.frontal import Fronts
from countzoo.algebra.lapack import one_at_a_time

_MOST_FOR_A_BAND = 3e8
_invert = one_at_a_time(lambda matrix: (jnp.linalg.inv(matrix), jnp.linalg.slogdet(matrix)[1]))


class Border(NamedTuple):
    """`entries` go to the `slots` of the last columns of the reordered matrix, of which `zeros` has the width."""

    entries: Any
    slots: Any
    zeros: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solver:
    """How a list of entries is factorised. An entry stands for its mirror image too, and repeated ones add up.

    `merged` takes the listed entries, followed by the `constants` that constraints add, to the distinct ones. Of those,
    `in_pattern` picks the pattern's, and `found` says where each one's inverse lies. `rank` reorders the variables.
    """

    pattern: Band | Fronts
    border: Border | None
    constants: Any
    merged: Any
    copies: Any
    in_pattern: Any
    found: Any
    rank: Any

    @classmethod
    def of(cls, rows: Any, columns: Any, constraints: np.ndarray | None = None, *, dense: bool = True) -> "Solver":
        """Every diagonal entry must be listed. Solutions are orthogonal to the orthonormal rows of `constraints`.

        The matrix may be singular along the constraints. Without `dense`, no variable leaves the pattern.
        """
        size, copies = int(np.max(rows)) + 1, 2.0 - (rows == columns)
        last = _hubs(_links(rows, columns, size)) if dense else np.zeros(size, bool)
        constants = np.zeros(0)
        if constraints is not None:
            # A 1 on the diagonal for each constraint makes the pattern definite. A further variable takes it out again.
            count, (held, places) = len(constraints), np.nonzero(constraints)
            anchors, undo = linalg.qr(constraints, mode="r", pivoting=True)[1][:count], size + count + np.arange(count)
            rows, columns = (
                np.r_[rows, size + held, anchors, undo, undo],
                np.r_[columns, places, anchors, anchors, undo],
            )
            constants, last = (
                np.r_[constraints[held, places], np.ones(3 * count)],
                np.r_[last, np.ones(2 * count, bool)],
            )
        total, inner, rank = len(last), int(np.sum(~last)), np.argsort(np.argsort(last, kind="stable"))
        codes, merged = np.unique(_codes(rank[rows], rank[columns], total), return_inverse=True)
        high, low = np.divmod(codes, total)
        pattern = _pattern(_links(high[high < inner], low[high < inner], inner))
        in_pattern = np.searchsorted(codes, _codes(pattern.rows, pattern.columns, total))
        edge, width = np.flatnonzero(high >= inner), total - inner
        found, slots = np.zeros(len(codes), int), low[edge] * width + high[edge] - inner
        found[in_pattern], found[edge] = np.arange(len(in_pattern)), len(in_pattern) + slots
        corner = edge[low[edge] >= inner]
        mirrored = np.r_[edge, corner], np.r_[slots, high[corner] * width + low[corner] - inner]
        border = Border(*mirrored, np.zeros(width)) if width else None
        return cls(pattern, border, constants, merged, copies, in_pattern, found, rank[:size])

    @property
    def footprint(self) -> int:
        """Bytes that a search with this solver needs."""
        return 100 * self.pattern.stored + 30 * self._border_width * len(self.found)

    @property
    def work(self) -> float:
        """Roughly the multiplications of one factorisation."""
        return self.pattern.work + self._border_width * (
            2.0 * self.pattern.stored + self._border_width * len(self.rank)
        )

    @property
    def _border_width(self) -> int:
        return 0 if self.border is None else len(self.border.zeros)

    def factorise(self, values: Array) -> "Factorised":
        """Derivatives do not pass through the result; `log_determinant` has its own."""
        listed = jnp.concatenate([lax.stop_gradient(values), self.constants])
        distinct = jax.ops.segment_sum(listed, self.merged, len(self.found))
        factor: Any = self.pattern.factorise(distinct[self.in_pattern])
        if self.border is None:
            return Factorised(self, factor, None, None, self.pattern.log_determinant(factor))
        inner, width = len(self.pattern.rank), len(self.border.zeros)
        edge = jnp.zeros((inner + width) * width).at[self.border.slots].set(distinct[self.border.entries])
        edge = edge.reshape(-1, width)
        passed = jax.vmap(lambda column: self.pattern.solve(factor, column), 1, 1)(edge[:inner])
        corner, over_border = _invert(edge[inner:] - edge[:inner].T @ passed)
        return Factorised(self, factor, passed, corner, self.pattern.log_determinant(factor) + over_border)


class Factorised(NamedTuple):
    """`passed` is the pattern's solution for each column of the border, and `corner` the inverse's last block."""

    solver: Solver
    factor: Any
    passed: Any
    corner: Any
    log_volume: Array

    def solve(self, vector: Array) -> Array:
        pattern, rank = self.solver.pattern, self.solver.rank
        if self.corner is None:
            return pattern.solve(self.factor, vector)
        inner, outer = jnp.split(jnp.zeros(sum(self.passed.shape)).at[rank].set(vector), [len(self.passed)])
        outer = self.corner @ (outer - inner @ self.passed)
        return jnp.concatenate([pattern.solve(self.factor, inner) - self.passed @ outer, outer])[rank]

    def inverse_entries(self) -> Array:
        """The inverse, within any constraints, at the listed entries."""
        solver, entries = self.solver, self.solver.pattern.inverse_entries(self.factor)
        if self.corner is not None:
            gain = self.passed @ self.corner
            entries += jnp.sum(gain[solver.pattern.rows] * self.passed[solver.pattern.columns], axis=1)
            entries = jnp.concatenate([entries, -gain.ravel(), self.corner.ravel()])
        return entries[jnp.asarray(solver.found)[solver.merged[: len(solver.copies)]]]

    def draw(self, key: Array, count: int | None = None) -> Array:
        """A normal draw, or `count` of them, with the matrix as precision, up to a move along the constraints.

        It needs `dense=False`.
        """
        pattern = self.solver.pattern
        colour = partial(pattern.colour, self.factor)
        if count is None:
            return colour(jax.random.normal(key, pattern.noise_shape))
        return jax.vmap(colour)(jax.random.normal(key, (count, *pattern.noise_shape)))


@jax.custom_jvp
def log_determinant(factorised: Factorised, values: Array) -> Array:
    """Of the matrix within its constraints, differentiable once in the `values` that were factorised."""
    return factorised.log_volume


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Factorised, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    factorised = primals[0]
    return factorised.log_volume, (factorised.solver.copies * factorised.inverse_entries()) @ tangents[1]


def _codes(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    return np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)


def _links(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(2 * len(rows)), (np.r_[rows, columns], np.r_[columns, rows])), (size, size))


def _pattern(links: sparse.csr_array) -> Band | Fronts:
    """A band is one loop and compiles far sooner, so it serves until its work tells."""
    band = Band.of(links)
    if band.work <= _MOST_FOR_A_BAND:
        return band
    fronts = Fronts.of(links)
    return fronts if fronts.work < band.work else band


def _hubs(links: sparse.csr_array) -> np.ndarray:
    """The variables for the border: those above the one of the widest gaps in degree that leaves the least work."""
    degrees = np.diff(links.indptr)
    steps = np.unique(degrees)
    gaps = steps[1:] / steps[:-1]
    choices = [degrees > steps[-1], *(degrees > steps[place] for place in np.argsort(-gaps)[:3] if gaps[place] > 1.3)]

    def work(last: np.ndarray) -> float:
        return float(np.sum(~last)) * (Band.of(links[~last][:, ~last]).width + last.sum()) ** 2 + last.sum() ** 3.0

    return min(choices, key=work) if len(choices) > 1 else choices[0]
