"""The public class of the area-level Poisson mixed models."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.formulas.formula import Design, Formula
from countzoo.data.graphs.graph import MAX_DENSE_AREAS, completed
from countzoo.data.graphs.reader import read_graph
from countzoo.data.names import check_names, check_optional_names
from countzoo.data.table import Table, TableLike, require_events
from countzoo.errors import InputError, check_choice, check_whole, warn
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.models.area import words
from countzoo.models.area.estimation import Estimator
from countzoo.models.area.fit import AreaFit
from countzoo.models.area.layout import Grid
from countzoo.models.area.panel import Grids, Structure
from countzoo.models.area.posterior import AreaPosterior
from countzoo.models.area.predict import Rows
from countzoo.models.area.simulate import simulate
from countzoo.models.area.start import starting_values
from countzoo.models.base import Model
from countzoo.parameters import Parameters

if TYPE_CHECKING:
    from countzoo.inference.samplers.sampling import Hints


class Target(NamedTuple):
    """Rows to predict, with the fitted data on a grid that reaches them."""

    table: Table
    exposure: np.ndarray
    rows: Rows
    grid: Grid
    panel: Grids
    counts: np.ndarray


class AreaPoisson(Model, tag="area.model"):
    """Counts by area and period, after Boubeta, "Poisson mixed models: applications to small area data".

        count[d, t] ~ Poisson(exposure[d, t] · rate[d, t])
        log rate[d, t] = x[d, t]·β + sd_area · v[d] + sd_time · w[d, t]

    The area effects v are "iid", "sar" (v = rho_space·Wv + e over the `graph`) or None. The time effects w are
    "iid", "ar1" within each area, or None. Both have unit innovations. W is the graph's weights with each row
    scaled to sum to 1; an island's effect is independent, and a graph's area without data keeps its place.

    A blank count adds nothing to the likelihood and is predicted. Any other blank is an error, unless
    `missing="drop"`. docs/area.md lists the departures from the thesis.
    """

    methods = ("laplace", "quadrature", "moments", "pql")

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        area: str,
        time: str | None = None,
        exposure: str | None = None,
        area_effect: str | None = "iid",
        time_effect: str | None = None,
        graph: Any = None,
        missing: str = "raise",
    ) -> None:
        check_names(area=area)
        check_optional_names(time=time, exposure=exposure)
        check_choice("area_effect", area_effect, (*words.AREA_EFFECTS, None))
        check_choice("time_effect", time_effect, (*words.TIME_EFFECTS, None))
        if time_effect is not None and time is None:
            raise InputError(f"time_effect={time_effect!r} needs periods. Name their column with time= (--time).")
        if area_effect == "sar" and graph is None:
            raise InputError("area_effect='sar' needs neighbours. Give them with graph= (--graph).")
        if time == area:
            raise InputError(f"area and time are both {area!r}. Name two different columns.")
        self._formula, self._exposure_name = Formula(formula), exposure
        table = Table(data, [area, time])
        self._graph = None if graph is None else completed(read_graph(graph, area), table.column(area).dropna())
        self._arguments = {
            "formula": formula,
            "data": table.frame,
            "area": area,
            "time": time,
            "exposure": exposure,
            "area_effect": area_effect,
            "time_effect": time_effect,
            "graph": None if self._graph is None else tuple(self._graph),
            "missing": missing,
        }
        table.require([area, time, exposure, *self._formula.columns], missing)
        self._counts = table.counts(self._formula.response)
        exposures = table.exposure(exposure, self._counts)
        self._observed = ~np.isnan(self._counts) & (exposures > 0)
        self.n_observed = int(self._observed.sum())
        require_events(self._counts[self._observed], self._formula.response)
        table.ids(area)
        table.check_blanks(self._formula.response, self._counts[exposures > 0])
        table.check_for_totals(area, self._counts, exposures)
        self._design = Design(self._formula, table, self._observed)
        structure = Structure(area_effect, time_effect)
        self._parameters = Parameters([self._design, *structure.scalars])

        grid = Grid.of(table, structure, self._graph)
        rows = grid.place(table, self._design.matrix)
        remedy = "Add up the rows" + (", or name the column of periods with time= (--time)." if time is None else ".")
        table.require_unique(rows.period * len(grid.areas) + rows.area, remedy)
        self._own = Target(table, exposures, rows, grid, *grid.panel(rows, self._counts, exposures))
        self._require_identified()
        self.title = words.title(structure, formula)
        if graph is not None and area_effect != "sar":
            warn(
                f"With area_effect={area_effect!r} the fit does not use the graph. For spatial effects, give "
                "area_effect='sar' (--area-effect sar); a graph for Moran's test alone goes to fit.moran(graph), and "
                "a map to --geometry."
            )
        for note in words.islands(self):
            warn(note)

    @float64
    def fit(self, method: str = "laplace", *, nodes: int = 25, rho: str = "moran") -> AreaFit:
        """Estimate by "laplace", "quadrature" with so many `nodes`, "moments" or "pql". A failure warns.

        Quadrature and PQL need a single independent effect. For SAR by moments, `rho` is "moran" (the thesis's
        option 2) or "equations" (option 1).
        """
        self._require_method(method)
        check_choice("rho", rho, ("moran", "equations"))
        if not 1 <= check_whole("nodes", nodes) <= 100:
            raise InputError(f"nodes={nodes} is more than the 100 allowed. 25 are ample.")
        by_moments = method == "moments" and self._own.panel.space is not None
        if by_moments and rho == "equations" and len(self._own.grid.areas) > MAX_DENSE_AREAS:
            raise InputError(
                f"rho='equations' sums over all pairs of areas, so it allows {MAX_DENSE_AREAS:,}. Use 'moran'."
            )
        estimator = Estimator(method, nodes if method == "quadrature" else 1, rho if by_moments else "moran")
        return AreaFit._estimate(self, estimator)

    @float64
    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        own, theta = self._own, self._parameters.to_inner(params)
        grid = np.asarray(simulate(keys(resolve_seed(seed), 1)[0], theta, own.panel)[0])
        counts = grid[own.rows.period, own.rows.area]
        if np.isnan(counts).any():
            raise InputError(f"The mean overflows in {own.table.rows(np.isnan(counts))}. Use smaller parameters.")
        blank = np.isnan(self._counts)
        return own.table.replaced(
            self._formula.response, np.where(blank, np.nan, counts) if blank.any() else counts.astype(int)
        )

    def _target(self, data: TableLike, *more: TableLike) -> list[Target]:
        """The model's own rows for None, else each table's, all on one grid."""
        own = self._own
        if data is None and not more:
            return [own]
        tables = [own.table if part is None else Table(part, own.table.keys) for part in (data, *more)]
        grid = own.grid
        for table in tables:
            grid = grid.extended(table)
        arrays = own.panel, own.counts
        if grid is not own.grid:
            arrays = grid.panel(grid.place(own.table, self._design.matrix), self._counts, own.exposure)
        return [
            Target(
                table, table.exposure(self._exposure_name), grid.place(table, self._design.rows(table)), grid, *arrays
            )
            for table in tables
        ]

    @cached_property
    def _start(self) -> np.ndarray:
        return starting_values(self._own.panel, self._own.counts, self._design.intercept)

    def _require_identified(self) -> None:
        structure, seen = self._own.panel.structure, self._own.panel.exposure > 0
        if structure.area is not None and seen.any(axis=0).sum() < 2:
            raise InputError("An area effect needs counts from at least two areas. Use area_effect=None.")
        if (structure.time == "ar1" or (structure.area == "iid" and structure.time)) and seen.sum(axis=0).max() < 2:
            raise InputError(
                "No area has counts for two periods, so the time effect cannot be told apart. Use time_effect=None."
            )
        if structure.area == "sar" and self._graph is not None and not self._graph.weights.nnz:
            raise InputError(
                "The graph has no links, so there is no spatial correlation to estimate. Use area_effect='iid'."
            )

    def _require_method(self, method: str) -> None:
        super()._require_method(method)
        if method in ("quadrature", "pql") and not self._own.panel.structure.independent:
            raise InputError(f"method={method!r} needs a single independent effect. Use 'laplace' or 'moments' here.")

    def _response(self) -> np.ndarray:
        return self._counts[self._observed]

    def _description(self) -> str:
        return words.description(self)

    def _notes(self) -> list[str]:
        return words.notes(self)

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        from countzoo.models.area.program import bind

        return bind(self, priors)

    def _hints(self) -> "Hints":
        from countzoo.models.area.program import hints

        return hints(self)

    def _posterior_type(self) -> type[AreaPosterior]:
        return AreaPosterior
