"""Whether ungrouping beats proportional allocation, tried on counts that are known: neighbours are merged in pairs,
the model is fitted to their sums, and its split of each sum is compared with the two counts.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import expit

from countzoo.inference.running.runtime import float64
from countzoo.likelihoods.pure.composite import Shares
from countzoo.models.composite.kernels import Arrays
from countzoo.models.composite.predict import fine_means
from countzoo.models.composite.problem import CompositeProblem
from countzoo.models.composite.solve import run_solver, starting_plan

_NEIGHBOURS, _SWEEPS, _LEAST_PAIRS, _CONVINCING = 8, 40, 3, 2.0
_WHOLE = 0.98
_WEIGHTS = np.linspace(0, 1, 21)
_TRIALS: WeakKeyDictionary[CompositeProblem, dict[str, "Trial"]] = WeakKeyDictionary()


class Trial(NamedTuple):
    """`gain` is the log score per event over proportional allocation, with a standard error over the `pairs`.

    `weight` is how much of the model's departure from proportional allocation did best, less what may be chance.
    """

    pairs: int
    gain: float
    se: float
    weight: float


def trial(problem: CompositeProblem, axis: str) -> Trial:
    """Across the "units" or the "periods". It takes a fit, so it is run once for a problem."""
    trials = _TRIALS.setdefault(problem, {})
    if axis not in trials:
        trials[axis] = _run(problem, axis)
    return trials[axis]


def split_axes(problem: CompositeProblem) -> list[str]:
    """Those along which the model ungroups."""
    layout = problem.layout
    finer = {"units": layout.space.nnz > layout.space.shape[0], "periods": (layout.time > 0).sum(axis=1).max() > 1}
    return [axis for axis, split in finer.items() if split]


def trial_table(problem: CompositeProblem) -> pd.DataFrame:
    axes = split_axes(problem)
    return pd.DataFrame([trial(problem, axis) for axis in axes], pd.Index(axes, name="merged"), list(Trial._fields))


def kept_share(problem: CompositeProblem) -> float:
    """How much of the surface's detail within units `allocated` keeps.

    Only maps shrink. Along one axis the neighbours on both sides say much, and merged pairs understate that.
    """
    shrinks = problem.arguments["shrink"] and len(problem.basis.coords) > 1 and "units" in split_axes(problem)
    return trial(problem, "units").weight if shrinks else 1.0


def guide(problem: CompositeProblem, fine: np.ndarray) -> np.ndarray:
    """Weights[cell, step] by which the counts are shared out: the means `fine`, moved towards the exposure."""
    layout, kept = problem.layout, kept_share(problem)
    if kept == 1:
        return fine
    units, exposure = layout.cells.maps[-1], layout.exposure
    unit_rates = np.log(np.maximum(units @ fine, 1e-300) / np.maximum(units @ exposure, 1e-300))
    # A split cell would lean each unit's count towards or away from it, were the units' levels left in.
    level = unit_rates.mean(axis=1, keepdims=True)
    in_unit, course = (units.T @ part / units.sum(axis=0)[:, None] for part in (unit_rates, unit_rates - level))
    own = np.log(np.maximum(fine, 1e-300) / np.maximum(exposure, 1e-300))
    weights = exposure * np.exp(np.clip(kept * (own - in_unit) + course, -200, 200))
    # Where no count or several cover a cell, its weight serves as its mean, and needs its unit's level.
    cover = layout.spread(np.ones(len(layout.region)))
    if cover.min() < _WHOLE or cover.max() > 1 / _WHOLE:
        levels = (units @ fine).sum(axis=1) / np.maximum((units @ weights).sum(axis=1), 1e-300)
        return np.where(cover > 0, weights * (units.T @ levels / units.sum(axis=0))[:, None], fine)
    return weights * fine.sum() / weights.sum()


def _run(problem: CompositeProblem, axis: str) -> Trial:
    layout = problem.layout
    rows, exact = np.flatnonzero(layout.used), layout.used & ~layout.hidden
    along = layout.region if axis == "units" else layout.period
    partner = _paired_regions(problem) if axis == "units" else _paired_periods(problem)
    row_at = layout.by_region(np.where(exact, np.arange(len(exact)) + 1, 0)).astype(int) - 1
    other = row_at[partner[along], layout.period] if axis == "units" else row_at[layout.region, partner[along]]
    first = np.flatnonzero(exact & (other >= 0) & (partner[along] > along))
    second, kept = other[first], np.minimum(partner, np.arange(len(partner)))
    telling = layout.least[first] + layout.least[second] > 0
    pairs = len(np.unique(along[first[telling]]))
    if pairs < _LEAST_PAIRS or len(first) <= len(problem.basis.penalty.fixed):
        return Trial(pairs, np.nan, np.nan, 1.0)

    # The merged model keeps every shape, so that it needs no compilation: the second of a pair is left empty.
    least, place = np.where(partner[along] == along, layout.least, 0.0), np.copy(along)
    least[first] = layout.least[first] + layout.least[second]
    idle = (partner[along] != along) & ~np.isin(np.arange(len(along)), first)
    place[idle] = np.maximum(partner, np.arange(len(partner)))[along[idle]]
    arrays = _merged(problem.arrays, axis, kept)
    changes = {"region" if axis == "units" else "period": place[rows], "least": least[rows]}
    hidden = (layout.hidden & (partner[along] == along))[rows]
    solution = _solved(problem, arrays._replace(counts=arrays.counts._replace(**changes, hidden=hidden)))
    with np.errstate(all="ignore"):
        means, room = (np.log(layout.totals(fine)) for fine in (fine_means(problem, solution), layout.exposure))
    even = room[first] - room[second]
    tilt = np.clip(means[first] - means[second] - even, -30, 30)
    if not np.isfinite(tilt).all():
        return Trial(pairs, np.nan, np.nan, 1.0)
    return _scored(layout.least[first], layout.least[second], even, tilt, along[first], pairs)


def _scored(
    first: np.ndarray, second: np.ndarray, even: np.ndarray, tilt: np.ndarray, pair: np.ndarray, pairs: int
) -> Trial:
    """For counts whose log odds are `even` under proportional allocation, and `tilt` more under the model."""
    odds, events = even + _WEIGHTS[:, None] * tilt, np.sum(first + second)
    gains = first * np.log(expit(odds) / expit(even)) + second * np.log(expit(-odds) / expit(-even))
    by_pair = np.bincount(pair, gains[-1]) - np.bincount(pair, first + second) * gains[-1].sum() / events
    # The slope at 0 tests whether any part of the tilt helps.
    slopes = np.bincount(pair, tilt * (first - (first + second) * expit(even)))
    slopes = slopes[np.unique(pair)]
    chance = _CONVINCING**2 * len(slopes) * slopes.var(ddof=1)
    convincing = max(1 - chance / slopes.sum() ** 2, 0.0) if slopes.sum() > 0 else 0.0
    se = np.sqrt(np.sum(by_pair**2) * pairs / (pairs - 1)) / events
    return Trial(pairs, gains[-1].sum() / events, se, float(_WEIGHTS[gains.sum(axis=1).argmax()] * convincing))


@float64
def _solved(problem: CompositeProblem, arrays: Arrays) -> np.ndarray:
    return run_solver(problem, starting_plan(problem, _SWEEPS), arrays)[0].coefficients


def _merged(arrays: Arrays, axis: str, kept: np.ndarray) -> Arrays:
    """Each region's or period's cells and steps moved to the place `kept` for it."""
    if axis == "periods":
        return arrays._replace(time=(kept == np.arange(len(kept))[:, None]) @ arrays.time)
    space, tiles = arrays.space, arrays.tiles
    order = np.argsort(kept[tiles.row], kind="stable")
    return arrays._replace(
        space=Shares(kept[space.row].astype(space.row.dtype), space.cell, space.share, space.size),
        tiles=Shares(kept[tiles.row][order], tiles.cell[order], tiles.share[order], tiles.size),
    )


def _paired_regions(problem: CompositeProblem) -> np.ndarray:
    """Each region's partner, or itself. The nearest centres pair first, among regions that have periods in common."""
    layout, points = problem.layout, problem.basis.points
    partner = np.arange(layout.space.shape[0])
    if len(partner) < 2 or not points.shape[1]:
        return partner
    centres = layout.space @ points / layout.space.sum(axis=1)[:, None]
    distances, nearest = KDTree(centres).query(centres, min(_NEIGHBOURS + 1, len(centres)))
    present = layout.by_region(layout.used) > 0
    for place in np.argsort(distances, axis=None, kind="stable").tolist():
        one, other = place // nearest.shape[1], nearest.flat[place]
        if partner[one] == one and partner[other] == other and (present[one] & present[other]).any():
            partner[one], partner[other] = other, one
    return partner


def _paired_periods(problem: CompositeProblem) -> np.ndarray:
    periods = problem.layout.schedule.periods
    partner, starting = (
        np.arange(len(periods.start)),
        dict(zip(periods.start.tolist(), range(len(periods.start)), strict=True)),
    )
    for one, stop in enumerate(periods.stop.tolist()):
        if (other := starting.get(stop)) is not None and partner[one] == one and partner[other] == other:
            partner[one], partner[other] = other, one
    return partner
