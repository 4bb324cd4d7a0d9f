"""What the checks measure, alike in the data and in each simulated set. Arrays are [set, row], with the data first."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from countzoo.results.groups import summing

_TAIL_SHARE, _LEAST_TAIL = 0.01, 3
_LEAST_PAIRS, _LEAST_UNITS, _MOST_LAGS = 12, 5, 7
_SWEEPS, _MOST_LINKS = 2, 12


class DrawnEffect(NamedTuple):
    """Each row's `level` in an effect of this `variance`, which the simulations draw anew."""

    level: np.ndarray
    variance: float


class Discrepancies:
    """Each measure gives a value for each set, or None where the rows' layout has no room for it.

    Rows belong to a `unit`, such as an area, and to a `period`, numbered in order of time. `links` joins the units.
    """

    def __init__(
        self,
        values: np.ndarray,
        unit: np.ndarray,
        period: np.ndarray,
        *,
        links: Any = None,
        effects: Sequence[DrawnEffect] = (),
        amounts: bool = False,
    ) -> None:
        # A simulation that overflowed counts as very large.
        self._values, self.amounts = np.nan_to_num(values, nan=1e30, posinf=1e30), amounts
        self._effects = [DrawnEffect(_renumbered(own.level), max(own.variance, 1e-9)) for own in effects]
        units, self._unit = np.unique(unit, return_inverse=True)
        self._period, self._links = period - period.min(), None if links is None else _strongest(links[units][:, units])
        self.units, self._periods = len(units), len(np.unique(period))

    def dispersion(self) -> np.ndarray:
        """The mean square of the standardised residuals."""
        return np.sum(self._residuals**2, axis=1) / self._counted.sum(axis=1).clip(1)

    def zeros(self) -> np.ndarray:
        """The number of zeros, less what each set's own effects add to it."""
        counts, expected = np.sum(self._values == 0, axis=1), np.exp(-self._means).sum(axis=1)
        return (counts - (expected - expected[0])).clip(0).round(1)

    def tail(self) -> np.ndarray | None:
        """The mean of the largest 1% of the standardised residuals."""
        count = max(round(_TAIL_SHARE * self._counted[0].sum()), _LEAST_TAIL)
        if self._counted[0].sum() < 4 * count:
            return None
        return np.partition(self._residuals, -count, axis=1)[:, -count:].mean(axis=1)

    def shared_time(self) -> np.ndarray | None:
        """The share of the scores' variance, within units, that their periods' means explain."""
        if self._periods < 2 or len(self._unit) < 2 * self._periods or len(self._unit) < 2 * self.units:
            return None
        within = self._scores - _group_means(self._scores, self._unit)
        return _ratio(np.sum(_group_means(within, self._period) ** 2, axis=1), np.sum(within**2, axis=1))

    def serial(self) -> np.ndarray | None:
        """The correlation of a unit's scores with its previous period's. For a single unit, the largest of 7 lags."""
        scores, unit, period = self._cells
        if self.units > 1:
            scores = scores - _group_means(scores, period) if self.units >= _LEAST_UNITS else scores
        else:
            scores = scores - scores.mean(axis=1, keepdims=True)
        codes, found = unit * (period.max() + _MOST_LAGS + 1) + period, []
        for lag in range(1, 1 + (_MOST_LAGS if self.units == 1 else 1)):
            later = np.flatnonzero(np.isin(codes - lag, codes))
            if len(later) >= _LEAST_PAIRS * lag:
                products = scores[:, later] * scores[:, np.searchsorted(codes, codes[later] - lag)]
                found.append(_ratio(products.mean(axis=1), np.mean(scores**2, axis=1)))
        if not found:
            return None
        return np.abs(found).max(axis=0) if self.units == 1 else found[0]

    def spatial(self) -> np.ndarray | None:
        """Moran's I of the scores, between neighbours in the same period."""
        if self._links is None:
            return None
        scores, unit, period = self._cells
        member = sparse.csr_array((np.ones(len(unit)), (np.arange(len(unit)), unit)), (len(unit), self.units))
        # Each cell's neighbouring units, and then their cells in its period.
        one, neighbour = sparse.csr_array(member @ self._links).nonzero()
        width = period.max() + 1
        codes, wanted = unit * width + period, neighbour.astype(np.int64) * width + period[one]
        if (present := np.isin(wanted, codes)).sum() < 2 * _LEAST_PAIRS:
            return None
        pairs = one[present], np.searchsorted(codes, wanted[present])
        weights = sparse.csr_array((1 / np.bincount(pairs[0])[pairs[0]], pairs), (len(unit),) * 2)
        centred = scores - _group_means(scores, period)
        return _ratio(np.sum(centred * (centred @ weights.T), axis=1) / weights.sum(), np.mean(centred**2, axis=1))

    @cached_property
    def _counted(self) -> np.ndarray:
        return self._values > 0 if self.amounts else np.ones(self._values.shape, bool)

    @cached_property
    def _means(self) -> np.ndarray:
        """Each row's mean count, times a shrunken ratio for each effect. That stands in for a refit of each set."""
        counts = np.minimum(self._values, np.quantile(self._values, 0.99, axis=0) + 1)
        means = np.broadcast_to(counts.mean(axis=0) + 1e-9, counts.shape)
        ratios: list[Any] = [1.0] * len(self._effects)
        for place, (level, variance) in [*enumerate(self._effects)] * _SWEEPS:
            means, sums = means / ratios[place], summing(level, np.ones(len(level)))
            ratios[place] = ((self._values @ sums + 1 / variance) / (means @ sums + 1 / variance))[:, level]
            means = means * ratios[place]
        return means

    @cached_property
    def _residuals(self) -> np.ndarray:
        """With a mean square of about 1 in each row. For amounts they are of the logarithms, and 0 at a 0."""
        if not self.amounts:
            errors = (self._values - self._means) / np.sqrt(self._means + 0.1)
            return errors / np.sqrt(np.mean(errors**2, axis=0) + 0.01)
        present = self._counted
        errors = np.log(np.where(present, self._values, 1.0))
        errors -= present * errors.sum(axis=0) / present.sum(axis=0).clip(1)
        shifts: list[Any] = [0.0] * len(self._effects)
        for place, (level, variance) in [*enumerate(self._effects)] * _SWEEPS:
            errors, sums = errors + shifts[place], summing(level, np.ones(len(level)))
            shifts[place] = present * (errors @ sums / (present @ sums + 1 / variance))[:, level]
            errors -= shifts[place]
        spread = np.sqrt(np.sum(errors**2, axis=0) / present.sum(axis=0).clip(1) + 1e-30)
        return errors / spread

    @cached_property
    def _scores(self) -> np.ndarray:
        """Normal scores of each value's rank among its row's sets, which no outlier can sway. Ties share their rank."""
        order = np.argsort(self._values.T, axis=1)
        ranked, places = np.take_along_axis(self._values.T, order, 1), np.arange(len(self._values))
        opens = np.diff(ranked, prepend=-np.inf) > 0
        first = np.maximum.accumulate(np.where(opens, places, 0), axis=1)
        closes = np.where(np.roll(opens, -1, axis=1), places, len(places))
        last = np.minimum.accumulate(closes[:, ::-1], axis=1)[:, ::-1]
        table, scores = special.ndtri((np.arange(2 * len(places) - 1) + 1) / (2 * len(places))), np.empty(order.shape)
        np.put_along_axis(scores, order, table[first + last], 1)
        return scores.T - scores.mean(axis=1)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scores summed for each unit and period, with those units and periods, sorted."""
        width = self._period.max() + 1
        codes, cell = np.unique(self._unit * width + self._period, return_inverse=True)
        return self._scores @ summing(cell, np.bincount(cell)[cell] ** -0.5), *np.divmod(codes, width)


def _strongest(links: Any) -> sparse.csr_array:
    """Each unit's heaviest links, since weights by distance join all pairs."""
    entries = sparse.coo_array(links)
    order = np.lexsort([-entries.data, entries.row])
    rows = entries.row[order]
    kept = order[np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_LINKS]
    return sparse.csr_array((np.ones(len(kept)), (entries.row[kept], entries.col[kept])), entries.shape)


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]


def _group_means(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """In the place of each member."""
    groups = _renumbered(labels)
    return (values @ summing(groups, 1 / np.bincount(groups)[groups]))[:, groups]


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.maximum(whole, 1e-300)
