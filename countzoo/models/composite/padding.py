"""A small model with further cells, counts and covariates that change nothing, to share its compiled code."""

import numpy as np

from countzoo.compiling.padding import padded_length, padded_to
from countzoo.inference.optimisers import sap
from countzoo.likelihoods.pure.composite import Shares
from countzoo.models.composite.kernels import Arrays, Counts, Surface

_SMALL = 2_000_000
_CELL_STEP, _COUNT_STEP, _COVARIATE_STEP = 64, 32, 4


def padded(arrays: Arrays, plan: sap.SweepPlan, covariates: int) -> tuple[Arrays, sap.SweepPlan]:
    """Further cells have no exposure, further counts are 0 in a region without cells, and further coefficients come
    last and touch nothing. A large model stays as it is, since there the padding would cost more than compiling.
    """
    surface, counts, penalty, own = arrays.surface, arrays.counts, arrays.penalty, len(plan.coefficients)
    if own * max(surface.log_exposure.size, len(counts.least)) > _SMALL:
        return arrays, plan
    spare = -(covariates + 1) % _COVARIATE_STEP
    size, cells = own + spare, padded_length(len(surface.space), _CELL_STEP)
    terms = cells, surface.term_value.shape[1] + spare
    surface = Surface(
        padded_to(surface.space, (cells,)),
        surface.time,
        padded_to(surface.term_index, terms).astype(np.int32),
        padded_to(surface.term_value, terms),
        padded_to(surface.timed, (cells,)),
        padded_to(surface.log_exposure, (cells,), -np.inf),
    )
    regions, rows = padded_length(arrays.space.size + 1, _COUNT_STEP), (padded_length(len(counts.least), _COUNT_STEP),)
    period, least, hidden = (padded_to(values, rows) for values in (counts.period, counts.least, counts.hidden))
    wider = Arrays(
        surface,
        _longer(arrays.space, regions),
        _longer(arrays.tiles, regions),
        arrays.time,
        Counts(padded_to(counts.region, rows, regions - 1), period, least, hidden, counts.offsets),
        sap.Penalty(padded_to(penalty.diagonals, (len(penalty.diagonals), size)), np.r_[penalty.fixed, own:size]),
        arrays.taper._replace(rows=padded_to(arrays.taper.rows, (len(arrays.taper.rows), size))),
    )
    coefficients, centre = (padded_to(values, (size,)) for values in (plan.coefficients, plan.centre))
    return wider, plan._replace(coefficients=coefficients, centre=centre)


def own_part(solution: sap.Smoothed, size: int) -> sap.Smoothed:
    covariance = sap.Covariance(*(values[..., :size] for values in solution.covariance))
    return solution._replace(coefficients=solution.coefficients[:size], covariance=covariance)


def _longer(shares: Shares, regions: int) -> Shares:
    entries = (padded_length(len(shares.row), _CELL_STEP),)
    row, cell = padded_to(shares.row, entries, regions - 1), padded_to(shares.cell, entries)
    return Shares(row, cell, padded_to(shares.share, entries), regions)
