"""The model's two parts as arrays. Rows that share a group and covariates are pooled into one cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from countzoo.data.formulas.formula import Design
from countzoo.data.ids import locate_ids
from countzoo.data.table import Table
from countzoo.inference.logistic import Grouping


class Rows(NamedTuple):
    """One part's inner covariates[row, coefficient] and groups. Those from the fitted count on are new."""

    covariates: Any
    group: Any


class Cells(NamedTuple):
    """`of_row` is each observed row's cell. Without a random effect there are no `groups`."""

    covariates: Any
    groups: Grouping | None
    of_row: Any

    def sum(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.of_row, len(self.covariates))

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The coefficients, and the effect's variance."""
        size = self.covariates.shape[1]
        return theta[:size], jnp.zeros(()) if self.groups is None else theta[size]


class Pair(NamedTuple):
    """The same thing for each part."""

    positive: Any
    zero: Any


class Tallies(NamedTuple):
    """Sufficient statistics: per cell of the positive part, then per cell of the zero part."""

    positives: Any
    total: Any
    log_total: Any
    size: Any
    zeros: Any


def tally(cells: Pair, zero: Array, log_amount: Array) -> Tallies:
    log_amount = jnp.where(zero, 0.0, log_amount)
    amount = jnp.where(zero, 0.0, jnp.exp(log_amount))
    positives, total, log_total = (cells.positive.sum(values) for values in (1.0 - zero, amount, log_amount))
    return Tallies(positives, total, log_total, cells.zero.sum(jnp.ones_like(log_amount)), cells.zero.sum(1.0 * zero))


class Crossing:
    """The groups that some columns form, numbered in sorted order over the rows that have an amount."""

    def __init__(self, columns: Sequence[str], table: Table, observed: np.ndarray) -> None:
        self.columns = list(columns)
        ids = [pd.factorize(table.ids(name), sort=True) for name in self.columns]
        self._levels = [names[np.unique(codes[observed])] for codes, names in ids]
        codes = self._codes(ids, len(table))
        self._known = codes[observed].unique().sort_values()
        self.count = len(self._known)
        self.of_own_rows = self._groups(codes)

    def of_rows(self, table: Table) -> np.ndarray:
        return self._groups(
            self._codes([pd.factorize(table.ids(name), sort=True) for name in self.columns], len(table))
        )

    def labels(self) -> list[str]:
        columns = [levels[self._known.get_level_values(place)] for place, levels in enumerate(self._levels)]
        return [", ".join(values) for values in zip(*columns, strict=True)]

    def _codes(self, ids: list[tuple[np.ndarray, np.ndarray]], rows: int) -> pd.MultiIndex:
        columns = []
        for name, levels, (codes, names) in zip(self.columns, self._levels, ids, strict=True):
            places = locate_ids(names, levels, f"value of {name!r}")
            columns.append(np.where(places < 0, len(levels) + np.arange(len(names)), places)[codes])
        return pd.MultiIndex.from_arrays(columns or [np.zeros(rows, int)])

    def _groups(self, codes: pd.MultiIndex) -> np.ndarray:
        groups = self._known.get_indexer(codes)
        if (groups < 0).any():
            groups[groups < 0] = self.count + codes[groups < 0].factorize(sort=True)[0]
        return groups


class Part:
    """A part's design and groups, and the cells that its observed rows pool into."""

    def __init__(self, design: Design, crossing: Crossing, observed: np.ndarray) -> None:
        self.design, self.crossing, self.columns, self.count = design, crossing, crossing.columns, crossing.count
        self.rows = Rows(design.matrix, crossing.of_own_rows)
        covariates, group = design.matrix[observed], self.rows.group[observed]
        order = np.lexsort([*covariates.T[::-1], group])
        opens = np.r_[True, (np.diff(np.c_[group, covariates][order], axis=0) != 0).any(axis=1)]
        of_row, first = np.empty(len(order), int), order[opens]
        of_row[order] = np.cumsum(opens) - 1
        self.cells = Cells(covariates[first], Grouping(group[first], self.count) if self.columns else None, of_row)

    def rows_of(self, table: Table) -> Rows:
        return Rows(self.design.rows(table), self.crossing.of_rows(table))
