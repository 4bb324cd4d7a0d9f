"""The composite link mixed model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import pandas as pd

from countzoo.data.graphs.grids import grid_cells
from countzoo.data.table import TableLike
from countzoo.errors import check_whole
from countzoo.models.base import Model
from countzoo.models.composite import ages, tables, words
from countzoo.models.composite.fit import CompositeFit, fit_sap
from countzoo.models.composite.posterior import CompositePosterior
from countzoo.models.composite.problem import CompositeProblem, covariate_formula
from countzoo.models.composite.simulate import simulate_counts

ByAxis = float | Sequence[float] | Mapping[str, float] | None


class CompositeLink(Model[CompositeProblem], tag="composite.model"):
    """A smooth rate on fine cells and steps, estimated from counts over coarse units and periods.

        count[unit, period] ~ Poisson(Σ space[unit, cell] time[period, step] mean[cell, step])
        mean = exposure × exp(spline(coords, step) + covariates + unit effect)

    The spline is a tensor product of cubic P-splines with a smoothing parameter for each axis (Ayma,
    Durbán, Lee and van de Kassteele, "Modelling latent trends from spatio-temporally grouped data using
    composite link mixed models"). Covariates, unit effects, suppression and changing boundaries are
    additions to the paper.

    `counts` has a row per `unit` and `period`. `cells` has a row per `cell` with its `unit`, `coords`,
    and any `covariates`; it may be None for a single series. `period` is a column of labels, or two
    columns with the first and last day, and `step` is "day", "week", "sunday_week", "month", "quarter" or
    "year". `exposure` is a column of `cells`, or else of `counts`, from which it is spread evenly;
    `cell_size` then says how large cells are, if they differ.

    `segments` and the penalty's `order` are given for all axes, for each in turn, or by name.
    `unit_effect="iid"` adds a normal effect for each unit. `taper` is the place on a single coordinate,
    such as age, where the counts have run out. A cell that is split between units has a row
    for each and a `share`; units may `overlap`. Where boundaries or exposures change, `cells` lists each
    version with the period `since` which it holds. Blank counts are unknown or, with
    `suppressed=(least, most)`, lie in that range. `absent` says whether units and periods without a row
    are "zero" or "unknown". `missing="drop"` leaves out rows with other blanks. `crs` is that of the coordinates.

    `indicators` is a table of covariates that change over time, by its column "time" and perhaps by cell or unit.
    `fractional` admits counts that are not whole. `offset` is a column of the cells that is added to the log rate, and
    `ages` one of single ages, for a life table. `exposure_error` is the relative error of a cell's exposure, which
    widens `interval()`. On a map, `allocated` moves towards proportional allocation as far as `merge_test()` says,
    unless `shrink=False`.

    >>> import countzoo as cz
    >>> counts, cells = cz.load_example("fires_grouped_counts"), cz.load_example("fires_grouped_cells")
    >>> columns = {"count": "fires", "unit": "unit", "period": "month", "cell": "cell", "coords": ["x", "y"]}
    >>> cz.CompositeLink(counts, cells, **columns, step="week", exposure="km2", segments=4).n_observed
    864
    """

    methods = ("sap",)
    _posterior = CompositePosterior
    data_argument = "counts"

    def __init__(
        self,
        counts: TableLike,
        cells: TableLike = None,
        *,
        count: str,
        unit: str | None = None,
        cell: str | None = None,
        coords: str | Sequence[str] = (),
        period: str | Sequence[str] | None = None,
        step: str | None = None,
        exposure: str | None = None,
        covariates: str | Sequence[str] | None = None,
        segments: ByAxis = None,
        order: ByAxis = 2,
        unit_effect: str | None = None,
        taper: float | None = None,
        share: str | None = None,
        cell_size: str | None = None,
        overlap: bool = False,
        since: str | None = None,
        suppressed: tuple[int, int] | None = None,
        absent: str = "raise",
        missing: str = "raise",
        crs: Any = None,
        fractional: bool = False,
        indicators: TableLike = None,
        offset: str | None = None,
        exposure_error: float = 0.0,
        ages: str | None = None,
        shrink: bool = True,
    ) -> None:
        given = dict(locals())
        del given["self"]
        self.problem = CompositeProblem(given)
        self.title = words.title(self.problem)

    @classmethod
    def from_bins(
        cls,
        edges: Any,
        counts: Any,
        *,
        width: float = 1,
        exposure: Any = None,
        open_end: bool | None = None,
        **options: Any,
    ) -> Self:
        """Counts in the bins from each edge up to the next, ungrouped to cells of `width`.

        A cell is named by its lower end. `exposure` has a value per cell, or per bin, and is then first ungrouped
        smoothly. With `open_end`, the last bin is one like "85 and over", and the exposure or else the counts taper
        off towards its end; by default that is assumed if it is over twice as wide as any other. `options` go to the
        class. For deaths by age, `from_ages` is more accurate.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> model.fit().predict().shape
        (30, 6)
        """
        return cls(**tables.from_bins(edges, counts, width, exposure, open_end) | options)

    @classmethod
    def from_ages(cls, edges: Any, deaths: Any, *, exposure: Any = None, **options: Any) -> Self:
        """Deaths by age group, ungrouped to single ages, which the column `cell` names.

        `edges` are the groups' first ages and the last one's end, by default 111. `deaths` has a row per group and may
        have a column per year. `exposure` is laid out likewise, in person-years by group or by single age; with it,
        results have a `life_table()`. Infancy has its own term, and the oldest ages follow Kannisto's logistic law.

        >>> import countzoo as cz
        >>> deaths = [40, 9, 12, 310, 1500, 2100, 3900, 3100]
        >>> model = cz.CompositeLink.from_ages([0, 1, 5, 15, 45, 65, 75, 85], deaths)
        >>> len(model.fit().predict())
        111
        """
        return cls(**ages.from_ages(edges, deaths, exposure) | options)

    @classmethod
    def from_matrix(cls, counts: Any, matrix: Any, coords: Any, *, exposure: Any = None, **options: Any) -> Self:
        """Counts whose means are `matrix` (dense or sparse, non-negative) times the cells' means.

        `counts` is a vector, or a frame with a column per period. `coords` is an array or a frame with a row
        per cell; its columns that `covariates` uses are not coordinates. `exposure` has a value per cell or count.

        >>> import countzoo as cz
        >>> import numpy as np
        >>> matrix = np.kron(np.eye(10), np.ones(3))
        >>> counts = [4, 9, 21, 30, 22, 15, 17, 26, 12, 3]
        >>> len(cz.CompositeLink.from_matrix(counts, matrix, np.arange(30.0)).fit().predict())
        30
        """
        arguments = tables.from_matrix(counts, matrix, coords, exposure)
        covariates = covariate_formula(options.get("covariates")).columns
        arguments["coords"] = [name for name in arguments["coords"] if name not in covariates]
        return cls(**arguments | options)

    @classmethod
    def from_polygons(
        cls, counts: TableLike, polygons: Any, *, unit: str, size: float, assign: str = "area", **options: Any
    ) -> Self:
        """The model on `grid(polygons, ...)`. The exposure is the cells' area unless `options` name another.

        >>> import countzoo as cz
        >>> data, outlines = cz.load_example("nc_sids"), cz.load_example("nc_sids_map")
        >>> options = {"count": "deaths", "unit": "fips", "exposure": "births", "segments": 2, "unit_effect": "iid"}
        >>> model = cz.CompositeLink.from_polygons(data, outlines, size=50_000, **options)
        >>> model.n_observed
        100
        """
        cells = cls.grid(polygons, unit=unit, size=size, assign=assign)
        defaults: dict[str, Any] = {
            "cell": "cell",
            "coords": ["x", "y"],
            "share": "share",
            "exposure": "cell_area",
            "cell_size": "cell_area",
        }
        return cls(counts, cells, unit=unit, **defaults | options)

    @staticmethod
    def grid(polygons: Any, *, unit: str, size: float, assign: str = "area") -> Any:
        """Square cells of side `size` over the units' outlines, shared by "area" or assigned by "centroid".

        Gives a GeoDataFrame with `cell`, the unit, `x`, `y`, `share` and `cell_area`, to which exposures and
        covariates can be joined. A map in degrees is projected to its UTM zone, and `size` is then in metres.

        >>> import countzoo as cz
        >>> list(cz.CompositeLink.grid(cz.load_example("nc_sids_map"), unit="fips", size=50_000))
        ['cell', 'fips', 'x', 'y', 'share', 'cell_area', 'geometry']
        """
        return grid_cells(polygons, unit, size, assign)

    def fit(self, method: str = "sap", *, smoothing: ByAxis = None, max_steps: int = 200) -> CompositeFit:
        """Penalised quasi-likelihood, with the smoothing parameters from the SAP equations.

        `smoothing` holds some or all of them at given values. A fit that fails warns and says so in `status`.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> model.fit().status.usable
        True
        """
        self.require_method(method)
        return fit_sap(self, smoothing, check_whole("max_steps", max_steps))

    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The counts under a new random surface with these trends and deviations. Unknown counts stay blank.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.simulate(model.fit().params, seed=1))
        ['bin', 'count']
        """
        return simulate_counts(self.problem, params, seed)

    @classmethod
    def from_saved(cls, state: dict[str, Any]) -> Self:
        """Models of format 1 did not shrink."""
        released: dict[str, Any] = {"shrink": False}
        return cls(**released | state)
