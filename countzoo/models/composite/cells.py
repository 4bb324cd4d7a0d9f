"""The fine cells, and the units that they belong to at each time."""

import operator
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.ids import id_text
from countzoo.data.schedule import Schedule, Spans
from countzoo.data.table import Table
from countzoo.errors import InputError, listing

_ALWAYS = np.iinfo(np.int32).max


class Cells:
    """A checked table with a row per cell, unit and epoch.

    An epoch is a stretch of time with one set of boundaries and exposures. `maps[epoch][unit, cell]` is
    the share of the cell that lies in the unit, and `latest` has one row per cell, from the last epoch.
    """

    def __init__(
        self,
        table: Table,
        schedule: Schedule,
        *,
        cell: str,
        unit: str,
        share: str | None,
        since: str | None,
        overlap: bool,
    ) -> None:
        self.table, self.cell, self.unit = table, cell, unit
        remedy = 'Give each cell its unit, or leave out cells beyond the map (the model takes missing="drop").'
        table.refuse(table.blank(unit), unit, "leaves a cell in no unit", remedy)
        table.require([cell, share, since])
        self.code, self.names = pd.factorize(id_text(table.column(cell)))
        self.unit_code, self.units = pd.factorize(table.ids(unit))
        ticks = np.zeros(len(table), int) if since is None else schedule.first_ticks(table.column(since), since)
        starts, first, self.epoch = np.unique(ticks, return_index=True, return_inverse=True)
        labels = pd.Index([0] if since is None else table.column(since).iloc[first])
        if since is not None and starts[0] > schedule.steps.start[0]:
            raise InputError(
                f"The cells' column {since!r} starts at {labels[0]}, after the first count "
                f"({schedule.periods.labels[0]}). Add the cells as they were then."
            )
        self.epochs = Spans(labels, np.append(-_ALWAYS, starts[1:]), np.append(starts[1:], _ALWAYS))

        self._slot = self.epoch * len(self.names) + self.code
        table.require_unique(
            self._slot if share is None else self._slot * len(self.units) + self.unit_code,
            "Keep one row. A cell split between units needs share=, and boundaries that change need since=.",
        )
        self.shares = shares = np.ones(len(table)) if share is None else table.amounts(share)
        self._require_placed(shares, share, overlap)
        shape = len(self.units), len(self.names)
        self.maps = [
            sparse.csr_array((shares[rows], (self.unit_code[rows], self.code[rows])), shape=shape)
            for rows in ((self.epoch == epoch) & (shares > 0) for epoch in range(len(starts)))
        ]
        order = np.lexsort((-shares, -self.epoch, self.code))
        self._latest = order[np.searchsorted(self.code[order], np.arange(len(self.names)))]
        self.latest = Table(table.frame.iloc[self._latest], [cell])

    def __len__(self) -> int:
        return len(self.names)

    def require_constant(self, names: Sequence[str]) -> None:
        """Refuse coordinates or covariates that differ between the rows of one cell."""
        for name in names:
            values = pd.factorize(self.table.column(name))[0]
            differs = values != values[self._latest][self.code]
            self.table.refuse(differs, name, "differs between the rows of a cell", "Give each cell one value.")

    def exposures(self, name: str) -> np.ndarray:
        """By epoch and cell."""
        values, result = self.table.exposure(name), np.zeros(len(self.maps) * len(self))
        result[self._slot] = values
        remedy = "Give the whole cell's exposure in each of its rows; the shares divide it."
        self.table.refuse(result[self._slot] != values, name, "differs between the rows of a cell", remedy)
        return result.reshape(-1, len(self))

    def membership(self, durations: np.ndarray) -> sparse.csr_array:
        """[cell, unit]: each cell's mix of units, averaged over epochs of these durations."""
        mix = sparse.csr_array(sum(map(operator.mul, self.maps, durations))).T
        return sparse.csr_array(mix / mix.sum(axis=1)[:, None])

    def _require_placed(self, shares: np.ndarray, share: str | None, overlap: bool) -> None:
        totals = np.bincount(self._slot, shares, len(self.epochs.labels) * len(self))
        for label, placed in zip(self.epochs.labels, totals.reshape(-1, len(self)) > 0, strict=True):
            if not placed.all():
                when = f" from {label} on" if len(self.epochs.labels) > 1 else ""
                raise InputError(
                    f"The cell {listing(self.names[~placed])} lies in no unit{when}. Give every cell a unit and a "
                    "positive share at all times, or remove it."
                )
        if share is not None and not overlap:
            remedy = "Give shares from 0 to 1, not percentages or areas. If units do overlap, pass overlap=True."
            self.table.refuse(totals[self._slot] > 1.011, share, "adds up to more than 1 for a cell", remedy)
