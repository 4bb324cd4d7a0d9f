"""An area model's checked data on its grid."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from countzoo.data.formulas.formula import Design, Formula
from countzoo.data.graphs.graph import completed
from countzoo.data.graphs.reader import read_graph
from countzoo.data.names import check_names, check_optional_names
from countzoo.data.table import Table, TableLike, require_events
from countzoo.errors import InputError, check_choice
from countzoo.inference.latent.prediction import Wanted
from countzoo.likelihoods.families.base import Observed
from countzoo.models.area.layout import Grid, GridRows
from countzoo.models.area.panel import Grids, Structure
from countzoo.models.area.start import starting_values
from countzoo.parameters import Parameters
from countzoo.results.problem import Problem


class AreaTarget(NamedTuple):
    """Rows to predict, with the fitted data on a grid that reaches them."""

    table: Table
    exposure: np.ndarray
    rows: GridRows
    grid: Grid
    panel: Grids
    counts: np.ndarray

    @property
    def data(self) -> Observed:
        return Observed(self.counts, self.panel.exposure)

    @property
    def wanted(self) -> Wanted:
        timed = self.panel.structure.time is not None
        return Wanted(self.rows.covariates, timed * self.rows.period * len(self.grid.areas) + self.rows.area)


class AreaProblem(Problem):
    def __init__(
        self,
        formula: str,
        data: TableLike,
        area: str,
        time: str | None,
        exposure: str | None,
        area_effect: str | None,
        time_effect: str | None,
        graph: Any,
        missing: str,
    ) -> None:
        check_names(area=area)
        check_optional_names(time=time, exposure=exposure)
        check_choice("area_effect", area_effect, ("iid", "sar", None))
        check_choice("time_effect", time_effect, ("iid", "ar1", None))
        if time_effect is not None and time is None:
            raise InputError(f"time_effect={time_effect!r} needs periods. Name their column with time= (--time).")
        if area_effect == "sar" and graph is None:
            raise InputError("area_effect='sar' needs neighbours. Give them with graph= (--graph).")
        if time == area:
            raise InputError(f"area and time are both {area!r}. Name two different columns.")
        self.formula, self.exposure_name = Formula(formula), exposure
        self.response = self.formula.response
        self.table = table = Table(data, [area, time])
        self.graph = None if graph is None else completed(read_graph(graph, area), table.column(area).dropna())
        self.arguments = {
            "formula": formula,
            "data": table.frame,
            "area": area,
            "time": time,
            "exposure": exposure,
            "area_effect": area_effect,
            "time_effect": time_effect,
            "graph": None if self.graph is None else tuple(self.graph),
            "missing": missing,
        }
        table.require([area, time, exposure, *self.formula.columns], missing)
        self.values = table.counts(self.response)
        exposures = table.exposure(exposure, self.values)
        self.observed = ~np.isnan(self.values) & (exposures > 0)
        require_events(self.values[self.observed], self.response)
        table.check_blanks(self.response, self.values[exposures > 0])
        self.design = Design(self.formula, table, self.observed)
        self.structure = structure = Structure(area_effect, time_effect)
        self.parameters = Parameters([self.design, *structure.scalars])

        grid = Grid.of(table, structure, self.graph)
        table.check_for_totals(area, self.values, exposures)
        rows = grid.place(table, self.design.matrix)
        remedy = "Add up the rows" + (", or name the column of periods with time= (--time)." if time is None else ".")
        table.require_unique(rows.period * len(grid.areas) + rows.area, remedy)
        self.own = AreaTarget(table, exposures, rows, grid, *grid.panel(rows, self.values, exposures))
        self._require_identified()

    def select(self, data: TableLike) -> tuple[Table, np.ndarray | None]:
        table = self.table if data is None else Table(data, self.table.keys)
        return table, None if self.exposure_name is None else table.exposure(self.exposure_name)

    def targets(self, data: TableLike, *more: TableLike) -> list[AreaTarget]:
        """The model's own rows for None, else each table's, all on one grid."""
        own = self.own
        if data is None and not more:
            return [own]
        tables = [own.table if part is None else Table(part, own.table.keys) for part in (data, *more)]
        grid = own.grid
        for table in tables:
            grid = grid.extended(table)
        arrays = own.panel, own.counts
        if grid is not own.grid:
            arrays = grid.panel(grid.place(own.table, self.design.matrix), self.values, own.exposure)
        return [
            AreaTarget(
                table, table.exposure(self.exposure_name), grid.place(table, self.design.rows(table)), grid, *arrays
            )
            for table in tables
        ]

    @cached_property
    def start(self) -> np.ndarray:
        return starting_values(self.own.panel, self.own.counts, self.design.intercept)

    def _require_identified(self) -> None:
        structure, seen = self.own.panel.structure, self.own.panel.exposure > 0
        if structure.area is not None and seen.any(axis=0).sum() < 2:
            raise InputError("An area effect needs counts from at least two areas. Use area_effect=None.")
        if (structure.time == "ar1" or (structure.area == "iid" and structure.time)) and seen.sum(axis=0).max() < 2:
            raise InputError(
                "No area has counts for two periods, so the time effect cannot be told apart. Use time_effect=None."
            )
        if structure.area == "sar" and self.graph is not None and not self.graph.weights.nnz:
            raise InputError(
                "The graph has no links, so there is no spatial correlation to estimate. Use area_effect='iid'."
            )
