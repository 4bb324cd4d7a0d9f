"""The model's two parts, each a latent model. Rows that share a group and covariates are pooled into one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from countzoo.data.formulas.formula import Design
from countzoo.data.ids import locate_ids
from countzoo.data.table import Table
from countzoo.effects.independent import Independent
from countzoo.inference.latent.prediction import Wanted
from countzoo.inference.latent.structure import Latent, Levels, Term
from countzoo.likelihoods.families.base import Likelihood, Observed
from countzoo.parameters import Scalar


class Pair(NamedTuple):
    """The same thing for each part."""

    positive: Any
    zero: Any


def tally(pools: Pair, zero: Any, log_amount: Any, module: Any = jnp) -> Pair:
    """Each part's pooled responses, from whether each observed row is 0 and the logarithm that it has if not."""

    def pooled(pool: Levels, *values: Any) -> Observed:
        return Observed(*(pool.sum(part) if module is jnp else np.bincount(pool.index, part) for part in values))

    logs, present = module.where(zero, 0.0, log_amount), 1.0 - zero
    return Pair(
        pooled(pools.positive, present * module.exp(logs), present, logs),
        pooled(pools.zero, 1.0 * zero, present + zero),
    )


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
    """A part's design and groups. `pool` takes its observed rows to the engine's, of which each has a `group`."""

    def __init__(
        self, likelihood: Likelihood, prefix: str, design: Design, crossing: Crossing, observed: np.ndarray
    ) -> None:
        self.design, self.crossing, self.columns, self.count = design, crossing, crossing.columns, crossing.count
        self.likelihood, self.effect_name = likelihood, f"{prefix}effect"
        self.deviations = (Scalar.deviation(f"{prefix}sd_group", 1.5),) * bool(self.columns)
        self.rows = Wanted(design.matrix, crossing.of_own_rows)
        covariates, group = self.rows.take(observed)
        order = np.lexsort([*covariates.T[::-1], group])
        opens = np.r_[True, (np.diff(np.c_[group, covariates][order], axis=0) != 0).any(axis=1)]
        of_row, first = np.empty(len(order), int), order[opens]
        of_row[order] = np.cumsum(opens) - 1
        self.pool, self.covariates, self.group = Levels((len(first),), of_row), covariates[first], group[first]

    def latent(self, rows: Wanted | None = None) -> Latent:
        """With a cell for each fitted group, and for each new one among `rows`."""
        count = self.count if rows is None else max(self.count, int(rows.cell.max()) + 1)
        cells = Levels((count,), None if len(self.group) == count == self.count else self.group)
        terms = [Term(Independent(self.effect_name, self.deviations, (count,)), int(not self.likelihood.log_link))]
        return Latent.of(self.likelihood, np.ascontiguousarray(self.covariates.T), cells, terms * bool(self.columns))

    def rows_of(self, table: Table) -> Wanted:
        return Wanted(self.design.rows(table), self.crossing.of_rows(table))
