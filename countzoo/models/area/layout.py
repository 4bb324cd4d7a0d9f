"""From a table's rows to places on the grid of periods × areas."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.graphs.graph import Graph
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.table import Table
from countzoo.data.time.periods import Timeline
from countzoo.effects.simultaneous import Simultaneous
from countzoo.errors import InputError, listing, warn
from countzoo.inference.running.workers import free_memory
from countzoo.models.area.panel import SAR_SCALARS, Grids, Structure

MAX_CELLS = 20_000_000
MAX_BAND_WORK = 2e11
_MAX_PAIRS_OF_LINKS = 1e10


class GridRows(NamedTuple):
    """Rows' inner covariates[row, coefficient], and their places on the grid."""

    covariates: Any
    period: Any
    area: Any


@dataclass(frozen=True)
class Grid:
    """The areas' ids and the periods' positions, both sorted, so that the order of rows never matters.

    Only AR(1) needs distances in time; without it, `periods` count the distinct `labels`.
    """

    structure: Structure
    areas: np.ndarray
    periods: np.ndarray
    labels: np.ndarray
    timeline: Timeline | None
    weights: sparse.csr_array | None = None
    space: Simultaneous | None = None

    @classmethod
    def of(cls, table: Table, structure: Structure, graph: Graph | None) -> "Grid":
        area, *time = table.keys
        ids = table.ids(area)
        if graph is not None and (unknown := locate_ids(ids, graph.ids, "area") < 0).any():
            raise InputError(
                f"The graph has no area {listing(pd.unique(ids[unknown]))}; its ids look like {listing(graph.ids, 3)}. "
                "Use the same ids on both sides, and list an island in the graph without neighbours. If the graph only "
                "numbers its areas, name them in order with read_graph(..., ids=)."
            )
        labels = np.array(sorted(set(table.ids(time[0]))) if time else [""], dtype=object)
        timeline = Timeline(table.column(time[0]), time[0]) if structure.time == "ar1" else None
        periods = np.arange(len(labels)) if timeline is None else np.unique(timeline.positions)
        if structure.area == "sar" and graph is not None:
            return cls(structure, graph.ids, periods, labels, timeline, graph.weights, _space(graph.weights))
        return cls(structure, np.array(sorted(set(ids)), dtype=object), periods, labels, timeline)

    def extended(self, table: Table) -> "Grid":
        """The grid with the table's new areas, as islands, and its new periods."""
        area, *time = table.keys
        ids = table.ids(area)
        fresh = sorted(set(ids[locate_ids(ids, self.areas, "area") < 0]))
        grid = self
        if fresh:
            grid = replace(grid, areas=np.append(self.areas, np.array(fresh, dtype=object)))
            if self.weights is not None:
                warn(
                    f"The graph has no area {listing(fresh)}; it is predicted as an island. Add it to use "
                    "its neighbours."
                )
                weights = sparse.block_diag([self.weights, sparse.csr_array((len(fresh),) * 2)], format="csr")
                grid = replace(grid, weights=weights, space=_space(weights))
        if self.structure.time is None:
            return grid
        if self.timeline is not None:
            table.require(time)
            periods = np.union1d(self.periods, self.timeline.locate(table.column(time[0])))
            return grid if len(periods) == len(self.periods) else replace(grid, periods=periods)
        labels = table.ids(time[0])
        labels = np.append(
            self.labels, np.array(sorted(set(labels[locate_ids(labels, self.labels) < 0])), dtype=object)
        )
        return grid if len(labels) == len(self.labels) else replace(grid, labels=labels, periods=np.arange(len(labels)))

    def place(self, table: Table, covariates: np.ndarray) -> GridRows:
        area, *time = table.keys
        period: Any = np.zeros(len(table), int)
        if self.timeline is not None:
            period = np.searchsorted(self.periods, self.timeline.locate(table.column(time[0])))
        elif time:
            # Without a time effect a new period stays -1, and its place is never looked up.
            period = locate_ids(table.column(time[0]), self.labels)
        return GridRows(covariates, period, locate_ids(id_text(table.column(area)), self.areas))

    def panel(self, rows: GridRows, counts: np.ndarray, exposure: np.ndarray) -> tuple[Grids, np.ndarray]:
        """The kernels' arrays, and the counts on the grid. A blank count gets exposure 0."""
        shape, seen = (len(self.periods), len(self.areas)), ~np.isnan(counts) & (exposure > 0)
        cells, needed = shape[0] * shape[1], 8 * shape[0] * shape[1] * (60 + 8 * rows.covariates.shape[1])
        if cells > MAX_CELLS or needed > free_memory():
            raise InputError(
                f"{shape[1]:,} areas × {shape[0]:,} periods would need about {needed / 1e9:.1f} GB. The limit is "
                f"{MAX_CELLS:,} cells, within the {free_memory() / 1e9:.1f} GB that are free. Merge periods, "
                "or fit regions apart."
            )
        arrays = np.zeros((rows.covariates.shape[1] + 2, *shape))
        arrays[:, rows.period[seen], rows.area[seen]] = np.c_[counts, exposure, rows.covariates][seen].T
        gaps = np.diff(self.periods).astype(np.int32)
        return Grids(self.structure, arrays[2:], arrays[1], gaps, self.space), arrays[0]


def _space(weights: sparse.csr_array) -> Simultaneous:
    size = weights.shape[0]
    remedy = "Use a sparser graph (common borders, or few nearest neighbours), or fit regions apart."
    if np.sum(np.diff(weights.indptr).astype(float) ** 2) > _MAX_PAIRS_OF_LINKS:
        raise InputError(f"A graph of {size:,} areas with {weights.nnz:,} links is too dense. {remedy}")

    def require_room(solver: Any) -> None:
        pattern = solver.band
        needed = 120 * pattern.blocks * pattern.width**2
        if size * pattern.width**2 > MAX_BAND_WORK or needed > free_memory():
            raise InputError(
                f"This graph of {size:,} areas has a band of width {pattern.width:,} and would need about "
                f"{needed / 1e9:.0f} GB. The limit is areas × width² = {MAX_BAND_WORK:.0e}, within the "
                f"{free_memory() / 1e9:.0f} GB that are free. {remedy}"
            )

    return Simultaneous.of("area_effect", SAR_SCALARS, weights, require_room)
