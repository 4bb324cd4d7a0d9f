"""From a table's rows to areas, periods and groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.crossing import Crossing
from countzoo.data.graphs.graph import Graph
from countzoo.data.ids import locate_ids, sorted_ids
from countzoo.data.table import Table
from countzoo.data.time.periods import Timeline
from countzoo.errors import InputError, listing, warn
from countzoo.models.mixed.kinds import WALKS, EffectKinds
from countzoo.models.mixed.space import Space


class GridPlaces(NamedTuple):
    """Each row's period and area, and for each further effect its group."""

    period: np.ndarray
    area: np.ndarray
    groups: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Grid:
    """The areas' ids and the periods' positions, both sorted, so that the order of rows never matters.

    Where no effect needs distances in time, `periods` count the distinct `labels`. `fitted` are the positions of
    the model's own periods, and `group_counts` the levels of each of the `crossings`.
    """

    kinds: EffectKinds
    area_name: str | None
    time_name: str | None
    areas: np.ndarray
    periods: np.ndarray
    fitted: np.ndarray
    labels: np.ndarray
    timeline: Timeline | None
    space: Space | None
    crossings: tuple[Crossing, ...]
    group_counts: tuple[int, ...]
    own_areas: tuple[Table, np.ndarray]
    """The fitted table with its rows' areas, since matching ids takes longer than a fit."""

    @classmethod
    def of(
        cls,
        table: Table,
        kinds: EffectKinds,
        area: str | None,
        time: str | None,
        graph: Graph | None,
        observed: np.ndarray | None = None,
        known: Sequence[Crossing] = (),
    ) -> "Grid":
        """Only the groups of `observed` rows, by default all, count as fitted. `known` crossings are reused."""
        ids = np.array([""], dtype=object) if area is None else table.ids(area)
        if graph is not None and (unknown := (in_graph := locate_ids(ids, graph.ids, "area")) < 0).any():
            raise InputError(
                f"The graph has no area {listing(pd.unique(ids[unknown]))}; its ids look like {listing(graph.ids, 3)}. "
                "Use the same ids on both sides, and list an island in the graph without neighbours. If the graph only "
                "numbers its areas, name them in order with read_graph(..., ids=)."
            )
        labels = np.array([""] if time is None else sorted(set(table.ids(time))), dtype=object)
        timeline = Timeline(table.column(time), time) if time is not None and kinds.ordered else None
        periods = np.arange(len(labels)) if timeline is None else _steps(timeline.positions, kinds)
        space, (areas, places) = None, sorted_ids(ids)
        if kinds.spatial and graph is not None:
            space, areas, places = Space.of(kinds, graph.weights), graph.ids, in_graph
        observed = np.ones(len(table), bool) if observed is None else observed
        made = {tuple(crossing.columns): crossing for crossing in known}
        crossings = tuple(made.get(columns) or Crossing(columns, table, observed) for columns in kinds.groups)
        counts = tuple(crossing.count for crossing in crossings)
        return cls(
            kinds, area, time, areas, periods, periods, labels, timeline, space, crossings, counts, (table, places)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods), len(self.areas)

    @property
    def period_labels(self) -> Any:
        return self.labels.astype(str) if self.timeline is None else self.timeline.labels(self.periods)

    def slope_column(self) -> dict[str, Callable[[Table], np.ndarray]]:
        """A second-order walk leaves its linear part to a coefficient, per step from the middle of the periods."""
        timeline, time = self.timeline, self.time_name
        if self.kinds.trend != "rw2" or timeline is None or time is None:
            return {}
        return {"trend_slope": lambda table: timeline.locate(table.column(time)) - self.fitted.mean()}

    def extended(self, table: Table) -> "Grid":
        """The grid with the table's new areas, as islands, and its new periods and groups."""
        grid = self.with_areas(table).with_periods(table)
        counts = tuple(max(one.count, int(one.of_rows(table).max()) + 1) for one in self.crossings)
        return grid if counts == self.group_counts else replace(grid, group_counts=counts)

    def place(self, table: Table) -> GridPlaces:
        return GridPlaces(*self.locate(table), tuple(crossing.of_rows(table) for crossing in self.crossings))

    def locate(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's period and area, or −1. Without an effect in time, the grid needs no place for a new period."""
        period: Any = np.zeros(len(table), int)
        area: Any = period
        if self.time_name is not None and self.timeline is not None:
            period = pd.Index(self.periods).get_indexer(self.timeline.locate(table.column(self.time_name)))
        elif self.time_name is not None:
            period = locate_ids(table.column(self.time_name), self.labels)
        if self.area_name is not None:
            own, places = self.own_areas
            area = places if table is own else locate_ids(table.column(self.area_name), self.areas)
        return period, area

    def with_areas(self, table: Table) -> "Grid":
        if self.area_name is None or not len(fresh := _unknown(table.ids(self.area_name), self.areas, "area")):
            return self
        if self.space is None:
            return replace(self, areas=np.append(self.areas, fresh))
        warn(f"The graph has no area {listing(fresh)}; it is predicted as an island. Add it to use its neighbours.")
        weights = sparse.block_diag([self.space.weights, sparse.csr_array((len(fresh),) * 2)], format="csr")
        return replace(self, areas=np.append(self.areas, fresh), space=Space.of(self.kinds, weights))

    def with_periods(self, table: Table) -> "Grid":
        if self.time_name is None or not self.kinds.timed:
            return self
        if self.timeline is None:
            labels = np.append(self.labels, _unknown(table.ids(self.time_name), self.labels, "id"))
            return (
                self
                if len(labels) == len(self.labels)
                else replace(self, labels=labels, periods=np.arange(len(labels)))
            )
        table.require([self.time_name])
        positions = self.timeline.locate(table.column(self.time_name))
        remedy = "time_effect='ar1_space' starts there. To reach back, fit with blank rows for the earlier periods."
        early = (positions < 0) & (self.kinds.time == "ar1_space")
        table.refuse(early, self.time_name, "is before the first fitted period", remedy)
        periods = _steps(np.r_[self.periods, positions], self.kinds)
        return self if len(periods) == len(self.periods) else replace(self, periods=periods)


def _unknown(ids: np.ndarray, known: np.ndarray, what: str) -> np.ndarray:
    return np.array(sorted(set(ids[locate_ids(ids, known, what) < 0])), dtype=object)


def _steps(positions: np.ndarray, kinds: EffectKinds) -> np.ndarray:
    """A second-order walk is sparse only if it has a value at every step."""
    filled = WALKS.get(kinds.trend or "") == 2
    return np.arange(positions.min(), positions.max() + 1) if filled else np.unique(positions)
