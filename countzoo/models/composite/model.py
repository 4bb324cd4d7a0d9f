"""The composite link mixed model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from countzoo.data.formulas.formula import Formula
from countzoo.data.graphs.grids import grid_cells
from countzoo.data.names import check_names, check_optional_names, column_names
from countzoo.data.table import Table, TableLike, as_frame
from countzoo.data.time.steps import Schedule
from countzoo.errors import InputError, check_choice, check_whole, listing
from countzoo.models.base import Model
from countzoo.models.composite import tables, words
from countzoo.models.composite.basis import Basis
from countzoo.models.composite.cells import Cells
from countzoo.models.composite.fit import CompositeFit, fit_sap, require_identified
from countzoo.models.composite.kernels import Arrays
from countzoo.models.composite.layout import Composition
from countzoo.models.composite.limits import MAX_SUPPRESSED_RANGE, require_fine_room
from countzoo.models.composite.posterior import CompositePosterior
from countzoo.models.composite.predict import OUTPUT_COLUMNS
from countzoo.models.composite.simulate import simulate_counts

if TYPE_CHECKING:
    from countzoo.inference.samplers.sampling import Hints
    from countzoo.models.composite.whitening import Whitening

ByAxis = float | Sequence[float] | Mapping[str, float] | None


class CompositeLink(Model, tag="composite.model"):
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
    """

    methods = ("sap",)
    _data_argument = "counts"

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
    ) -> None:
        check_choice("unit_effect", unit_effect, (None, "iid"))
        check_choice("missing", missing, ("raise", "drop"))
        check_names(count=count)
        check_optional_names(unit=unit, cell=cell, exposure=exposure, share=share, cell_size=cell_size, since=since)
        coords, periods, suppressed = column_names("coords", coords), column_names("period", period), _range(suppressed)
        if len(periods) > 2:
            raise InputError("period is one column of labels, or two columns with the first and the last day.")
        if since is not None and not periods:
            raise InputError("since= dates changes in the cells, so the counts need a period= too.")
        if taper is not None and exposure is not None:
            raise InputError("taper says where the counts run out, which an exposure already does. Leave one out.")
        if cell in OUTPUT_COLUMNS:
            raise InputError(f"Predictions have their own column {cell!r}. Rename the cell column.")
        self._single, formula = cells is None, _formula(covariates)
        coarse = Table(counts, [unit, *periods])
        crs = getattr(cells, "crs", None) if crs is None else crs
        cells = None if cells is None else as_frame(cells, [name for name in (cell, unit) if name])
        self._arguments = {
            "counts": coarse.frame,
            "cells": cells,
            "count": count,
            "unit": unit,
            "cell": cell,
            "coords": coords,
            "period": periods,
            "step": step,
            "exposure": exposure,
            "covariates": formula.text,
            "segments": segments,
            "order": order,
            "unit_effect": unit_effect,
            "share": share,
            "overlap": overlap,
            "cell_size": cell_size,
            "since": since,
            "suppressed": suppressed,
            "absent": absent,
            "missing": missing,
            "taper": taper,
            "crs": crs.to_wkt() if hasattr(crs, "to_wkt") else crs,
        }
        if cells is None:
            if unit or cell or coords or share or since or unit_effect or formula.columns or not periods:
                raise InputError("Without cells, the counts are one series: give period=, and no unit, cell or coords.")
            cell = unit = "series"
            cells, coarse = pd.DataFrame({cell: [0]}), Table(coarse.frame.assign(series=0), periods)
        if cell is None or unit is None:
            raise InputError("Name the columns that identify a cell and its unit, with cell= and unit=.")
        fine = Table(cells, [cell, unit, since])
        if missing == "drop":
            exposed = exposure if exposure is not None and fine.has(exposure) else None
            fine.require([cell, unit, share, cell_size, exposed, *coords, *formula.columns], missing)
            coarse.require([unit, *periods, None if exposed else exposure], missing)
        self._dropped = len(cells) - len(fine) + len(self._arguments["counts"]) - len(coarse)

        schedule = Schedule(coarse, periods, step)
        places = Cells(fine, schedule, cell=cell, unit=unit, share=share, since=since, overlap=overlap)
        require_fine_room(len(places), len(schedule.lengths))
        self._layout = Composition(
            coarse,
            places,
            schedule,
            count=count,
            period=periods,
            exposure=exposure,
            cell_size=cell_size,
            suppressed=suppressed,
            absent=absent,
        )
        self._basis = Basis(
            self._layout,
            coords,
            formula,
            segments=segments,
            order=order,
            unit_effect=unit_effect is not None,
            taper=taper,
        )
        self._parameters = self._basis.parameters
        self.n_observed = int(self._layout.used.sum())
        require_identified(self._layout, self._basis)
        self.title = words.title(self)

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

        A cell is named by its lower end. `exposure` has a value per cell or per bin. With `open_end`, the
        last bin is one like "85 and over", and the counts taper off towards its end; by default that is
        assumed if it is over twice as wide as any other and there is no exposure. `options` go to the class.
        """
        return cls(**tables.from_bins(edges, counts, width, exposure, open_end) | options)

    @classmethod
    def from_matrix(cls, counts: Any, matrix: Any, coords: Any, *, exposure: Any = None, **options: Any) -> Self:
        """Counts whose means are `matrix` (dense or sparse, non-negative) times the cells' means.

        `counts` is a vector, or a frame with a column per period. `coords` is an array or a frame with a row
        per cell; its columns that `covariates` uses are not coordinates. `exposure` has a value per cell or count.
        """
        arguments = tables.from_matrix(counts, matrix, coords, exposure)
        covariates = _formula(options.get("covariates")).columns
        arguments["coords"] = [name for name in arguments["coords"] if name not in covariates]
        return cls(**arguments | options)

    @classmethod
    def from_polygons(
        cls, counts: TableLike, polygons: Any, *, unit: str, size: float, assign: str = "area", **options: Any
    ) -> Self:
        """The model on `grid(polygons, ...)`. The exposure is the cells' area unless `options` name another."""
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
        """
        return grid_cells(polygons, unit, size, assign)

    def fit(self, method: str = "sap", *, smoothing: ByAxis = None, max_steps: int = 200) -> CompositeFit:
        """Penalised quasi-likelihood, with the smoothing parameters from the SAP equations.

        `smoothing` holds some or all of them at given values. A fit that fails warns and says so in `status`.
        """
        self._require_method(method)
        return fit_sap(self, smoothing, check_whole("max_steps", max_steps))

    def simulate(self, params: Mapping[str, float] | pd.Series, seed: int | None = None) -> pd.DataFrame:
        """The counts under a new random surface with these trends and deviations. Unknown counts stay blank."""
        return simulate_counts(self, params, seed)

    @cached_property
    def _problem(self) -> Arrays:
        return Arrays.of(self._layout, self._basis)

    @cached_property
    def _whitening(self) -> "Whitening":
        from countzoo.models.composite.whitening import whiten

        return whiten(self)

    def _response(self) -> np.ndarray:
        """The counts in the likelihood, suppressed ones at the least that they can be."""
        return self._layout.least[self._layout.used]

    def _description(self) -> str:
        return words.description(self)

    def _notes(self) -> list[str]:
        return words.notes(self)

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        from countzoo.models.composite.program import build_program

        return build_program(self, priors)

    def _hints(self) -> "Hints":
        from countzoo.models.composite.program import build_hints

        return build_hints(self)

    def _posterior_type(self) -> type[CompositePosterior]:
        return CompositePosterior


def _formula(covariates: str | Sequence[str] | None) -> Formula:
    """From a formula, with or without its '~', or from a list of columns."""
    if not isinstance(covariates, str):
        covariates = " + ".join(f"`{name}`" for name in column_names("covariates", covariates)) or "1"
    return Formula(covariates if "~" in covariates else f"~ {covariates}", response=False)


def _range(suppressed: Any) -> tuple[int, int] | None:
    if suppressed is None:
        return None
    if np.shape(suppressed) != (2,):
        raise InputError(
            f"suppressed is the least and the most that a blank count can be, as in (1, 4), not {suppressed!r}."
        )
    least, most = (check_whole("Each end of suppressed", end, least=0) for end in suppressed)
    if not least <= most < least + MAX_SUPPRESSED_RANGE:
        raise InputError(
            f"suppressed=({listing([least, most])}) must run upwards over at most {MAX_SUPPRESSED_RANGE:,} values. "
            "Leave it out to treat blanks as unknown."
        )
    return least, most
