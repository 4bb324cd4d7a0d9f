"""The model's arithmetic on arrays. No Kronecker product of bases or compositions is ever formed."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from countzoo.compiling.kernels import SMALL, compiled
from countzoo.inference.optimisers import sap
from countzoo.likelihoods.pure.composite import Shares, compose, range_log_density, range_moments

if TYPE_CHECKING:
    from countzoo.models.composite.basis import Basis, Places
    from countzoo.models.composite.layout import Composition

_LONGEST_TILE = 256


class Surface(NamedTuple):
    """`Basis` at some cells: dense `space` and `time` bases, the other terms as `SparseRows`, and the offset."""

    space: Any
    time: Any
    term_index: Any
    term_value: Any
    timed: Any
    log_exposure: Any

    @classmethod
    def of(cls, basis: "Basis", sites: "Places", exposure: np.ndarray) -> "Surface":
        with np.errstate(divide="ignore"):
            offset = np.log(exposure) + sites.offset[:, None]
        return cls(basis.space(sites), basis.time, sites.terms.index, sites.terms.value, sites.timed, offset)

    def log_mean(self, coefficients: Array) -> Array:
        size = self.space.shape[1] * self.time.shape[1]
        spline = coefficients[:size].reshape(self.space.shape[1], -1)
        terms = jnp.sum(self.term_value * coefficients[size + self.term_index], axis=1, keepdims=True)
        if timed := self.timed.shape[-1]:
            terms += self.timed @ coefficients[size : size + timed]
        return self.space @ spline @ self.time.T + terms + self.log_exposure


class Counts(NamedTuple):
    """The counts in the likelihood. A `hidden` one is only known to be among `least + offsets`."""

    region: Any
    period: Any
    least: Any
    hidden: Any
    offsets: Any


class Taper(NamedTuple):
    """A prior that the counts run out: imagined `counts` with log means `rows` · coefficients + `offset`."""

    rows: Any
    offset: Any
    counts: Any

    @classmethod
    def of(cls, layout: "Composition", basis: "Basis") -> "Taper":
        """One event, as in R's ungroup; fewer where the last cell holds under a hundred, lest it lift the tail."""
        if basis.taper is None:
            return cls(np.zeros((0, basis.size)), np.zeros(0), np.zeros(0))
        edge = np.argmin(np.abs(basis.points[:, 0] - basis.taper))
        even = layout.spread(np.where(layout.used, layout.least / layout.totals(layout.exposure), 0.0))[edge]
        spline = basis.splines[0]
        rows = np.kron(spline.at(np.array([basis.taper])).matrix() @ spline.rotation, basis.time)
        rows, lengths = np.pad(rows, ((0, 0), (0, basis.size - basis.spline_size))), layout.schedule.lengths
        return cls(rows, np.log(lengths), np.minimum(even * lengths / 100, 1.0))

    def log_density(self, coefficients: Array) -> Array:
        log_means = self.rows @ coefficients + self.offset
        return jnp.sum(self.counts * log_means - jnp.exp(log_means))

    def root_information(self, coefficients: Array) -> Array:
        return self.rows * jnp.exp((self.rows @ coefficients + self.offset) / 2)[:, None]


class Arrays(NamedTuple):
    """`tiles` is `space` again, in equally long runs of entries that each lie within one region."""

    surface: Surface
    space: Shares
    tiles: Shares
    time: Any
    counts: Counts
    penalty: sap.Penalty
    taper: Taper

    @classmethod
    def of(cls, layout: "Composition", basis: "Basis") -> "Arrays":
        offsets = np.arange(np.ptp(layout.suppressed) + 1.0)
        used = layout.used
        surface = Surface.of(basis, basis.sites, layout.exposure)
        counts = Counts(layout.region[used], layout.period[used], layout.least[used], layout.hidden[used], offsets)
        space, tiles = shares_of(layout.space), _tiled(layout.space)
        return cls(surface, space, tiles, layout.time, counts, basis.penalty, Taper.of(layout, basis))

    def solve(self, plan: sap.SweepPlan) -> sap.Smoothed:
        def log_density(coefficients: Array) -> Array:
            return self.log_likelihood(coefficients) + self.taper.log_density(coefficients)

        return sap.solve(log_density, self.root_information, self.penalty, plan)

    def means(self, coefficients: Array) -> Array:
        coarse = compose(jnp.exp(self.surface.log_mean(coefficients)), self.space, self.time)
        return coarse[self.counts.region, self.counts.period]

    def log_likelihood(self, coefficients: Array) -> Array:
        counts = self.counts
        return jnp.sum(range_log_density(counts.least, counts.hidden, self.means(coefficients), counts.offsets))

    def slopes(self, coefficients: Array) -> Array:
        """The derivatives [count, coefficient] of the means. The first, that of the constant, is the mean itself."""
        surface, tiles, counts = self.surface, self.tiles, self.counts
        fine = jnp.exp(surface.log_mean(coefficients))[tiles.cell] * tiles.share[..., None]
        by_step = jnp.einsum("ica,ict->iat", surface.space[tiles.cell], fine)
        by_step = jax.ops.segment_sum(by_step, tiles.row, tiles.size, indices_are_sorted=True)
        slopes = jnp.einsum("rat,ptb->rpab", by_step, self.time[:, :, None] * surface.time)
        slopes = slopes[counts.region, counts.period].reshape(len(counts.least), -1)
        if others := len(coefficients) - slopes.shape[1]:
            parts = surface.term_value[tiles.cell][..., None] * (fine @ self.time.T)[:, :, None, :]
            terms = jnp.zeros((tiles.size, others, len(self.time)))
            terms = terms.at[tiles.row[:, None, None], surface.term_index[tiles.cell]].add(parts)
            if timed := surface.timed.shape[-1]:
                by_tile = jnp.einsum("ict,ictk->ikt", fine, surface.timed[tiles.cell]) @ self.time.T
                terms = terms.at[tiles.row, :timed].add(by_tile)
            slopes = jnp.hstack([slopes, terms[counts.region, :, counts.period]])
        return slopes

    def root_information(self, coefficients: Array) -> Array:
        """W^-½ C Γ [X Z] of the paper. A suppressed count loses the information in its conditional variance."""
        slopes, counts = self.slopes(coefficients), self.counts
        means = jnp.maximum(slopes[:, 0], 1e-150)
        lost = range_moments(counts.least, counts.hidden, means, counts.offsets)[1]
        root = slopes * (jnp.sqrt(jnp.maximum(means - lost, 0.0)) / means)[:, None]
        return jnp.vstack([root, self.taper.root_information(coefficients)])


@compiled(dense=True)
def estimate(problem: Arrays, plan: sap.SweepPlan) -> tuple[sap.Smoothed, Array]:
    """The solution, and the log-likelihood there."""
    solution = problem.solve(plan)
    return solution, problem.log_likelihood(solution.coefficients)


@compiled(quick_below=10 * SMALL)
def slopes_at(problem: Arrays, coefficients: Array) -> Array:
    return problem.slopes(coefficients)


@compiled(quick_below=10 * SMALL)
def root_information_at(problem: Arrays, coefficients: Array) -> Array:
    return problem.root_information(coefficients)


def shares_of(matrix: sparse.csr_array) -> Shares:
    entries = matrix.tocoo()
    return Shares(entries.row, entries.col, entries.data, matrix.shape[0])


def _tiled(matrix: sparse.csr_array) -> Shares:
    """Cut the rows into tiles padded with zero shares, so that sums over cells become batched matrix products."""
    lengths = np.diff(matrix.indptr)
    length = int(np.clip(lengths.mean() // 2, 1, _LONGEST_TILE))
    counts = -(-lengths // length)
    row = np.repeat(np.arange(len(lengths)), counts)
    within = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    entry = (matrix.indptr[row] + length * within)[:, None] + np.arange(length)
    last = matrix.indptr[row + 1, None] - 1
    share = np.where(entry <= last, matrix.data[np.minimum(entry, last)], 0.0)
    return Shares(row, matrix.indices[np.minimum(entry, last)], share, len(lengths))  # type: ignore[arg-type]
