"""The model's two parts as arrays. Rows that share a group and covariates are pooled into one cell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from countzoo.data.formula import Design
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


class Part:
    """A part's design and groups. Groups are numbered in sorted order, over the rows that have an amount."""

    def __init__(self, design: Design, columns: Sequence[str], table: Table, observed: np.ndarray) -> None:
        self.design, self.columns = design, list(columns)
        self._levels = [np.array(sorted(set(table.ids(name)[observed])), dtype=object) for name in self.columns]
        self._known = self._codes(table)[observed].unique().sort_values()
        self.count = len(self._known)
        self.rows = Rows(design.matrix, self._groups(table))
        covariates, group = design.matrix[observed], self.rows.group[observed]
        frame = pd.DataFrame(np.c_[group, covariates])
        of_row = frame.groupby(list(frame.columns)).ngroup().to_numpy()
        first = np.unique(of_row, return_index=True)[1]
        self.cells = Cells(covariates[first], Grouping(group[first], self.count) if self.columns else None, of_row)

    def rows_of(self, table: Table) -> Rows:
        return Rows(self.design.rows(table), self._groups(table))

    def labels(self) -> list[str]:
        columns = [levels[self._known.get_level_values(place)] for place, levels in enumerate(self._levels)]
        return [", ".join(values) for values in zip(*columns, strict=True)]

    def _codes(self, table: Table) -> pd.MultiIndex:
        columns = []
        for name, levels in zip(self.columns, self._levels, strict=True):
            ids = table.ids(name)
            codes = locate_ids(ids, levels, f"value of {name!r}")
            codes[codes < 0] = len(levels) + pd.factorize(ids[codes < 0], sort=True)[0]
            columns.append(codes)
        return pd.MultiIndex.from_arrays(columns or [np.zeros(len(table), int)])

    def _groups(self, table: Table) -> np.ndarray:
        codes = self._codes(table)
        groups = self._known.get_indexer(codes)
        if (groups < 0).any():
            groups[groups < 0] = self.count + codes[groups < 0].factorize(sort=True)[0]
        return groups
