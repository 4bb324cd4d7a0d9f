"""An area model's rows as the engine's arrays."""

from typing import Any, NamedTuple

import numpy as np

from countzoo.data.table import Table
from countzoo.errors import InputError
from countzoo.inference.latent.prediction import Wanted
from countzoo.inference.latent.structure import Latent, Levels
from countzoo.inference.running.workers import usable_memory
from countzoo.likelihoods.families.base import Observed
from countzoo.memory import require_memory
from countzoo.models.area.counts import CountFamily
from countzoo.models.area.panel import Grids, Structure
from countzoo.models.mixed.grid import Grid, GridPlaces
from countzoo.models.mixed.space import require_room
from countzoo.models.mixed.terms import arrange

MAX_CELLS = 20_000_000


class AreaRows(NamedTuple):
    """A table with its exposures, its inner covariates[row, coefficient], and any `offset` and zero part's `side`."""

    table: Table
    exposure: np.ndarray
    covariates: np.ndarray
    offset: Any
    side: Any


class AreaTarget(NamedTuple):
    """Rows to predict, with the fitted data on a grid that reaches them.

    `slots` are the fitted rows' flat positions in `data`.
    """

    table: Table
    exposure: np.ndarray
    rows: GridPlaces
    wanted: Wanted
    grid: Grid
    latent: Latent
    data: Observed
    slots: np.ndarray

    @property
    def panel(self) -> Grids:
        """For the thesis's own models only."""
        return Grids.of(Structure(self.grid.kinds.area, self.grid.kinds.time), self.latent, self.data.size)


def lay_out(
    grid: Grid,
    family: CountFamily,
    fitted: AreaRows,
    counts: np.ndarray,
    strata: np.ndarray | None,
    wanted: list[AreaRows],
) -> list[AreaTarget]:
    """A target for each of the `wanted`. A blank count gets size 0, unless it is suppressed.

    The fitted rows fill the grid if each has a place of its own. With `strata` or groups they are a sorted list.
    """
    own = grid.place(fitted.table)
    places = [own if rows is fitted else grid.place(rows.table) for rows in wanted]
    listed = strata is not None or bool(grid.kinds.groups)
    if grid.kinds.timed or not listed:
        _require_few_cells(grid, 0 if listed else fitted.covariates.shape[1])
    arranged = arrange(grid, [own, *places])
    shape: tuple[int, ...] = grid.shape
    slots, cells = own.period * len(grid.areas) + own.area, Levels(arranged.shape)
    if listed:
        order = np.lexsort([slots] if strata is None else [strata, slots])
        shape, slots, cells = (len(order),), np.argsort(order), Levels(arranged.shape, arranged.cells[0][order])
    hidden = np.isnan(counts) & (family.suppressed is not None)
    seen = (hidden | ~np.isnan(counts)) & (fitted.exposure > 0)

    def filled(values: Any) -> Any:
        if values is None:
            return None
        array = np.zeros((*values.shape[1:], np.prod(shape)), values.dtype)
        array[..., slots[seen]] = values[seen].T
        return array.reshape(*values.shape[1:], *shape)

    latent = Latent.of(
        family.likelihood, filled(fitted.covariates), cells, arranged.terms, filled(fitted.offset), filled(fitted.side)
    )
    if latent.solver is not None:
        require_room(latent.solver)
    data = Observed(filled(counts), filled(fitted.exposure))
    if family.suppressed is not None:
        values = (np.ptp(family.suppressed) + 1) * data.size.size
        require_memory(1000 * values, "Suppression over so wide a range", "Narrow the range, or fit regions apart.")
        # The middle of the range serves searches as a start.
        middle = np.minimum(np.mean(family.suppressed), fitted.exposure if family.binomial else np.inf)
        data = data._replace(value=filled(np.where(hidden, middle, counts)), hidden=filled(hidden))
    return [
        AreaTarget(
            rows.table,
            rows.exposure,
            at,
            Wanted(rows.covariates, cell, rows.offset, rows.side),
            grid,
            latent,
            data,
            slots,
        )
        for rows, at, cell in zip(wanted, places, arranged.cells[1:], strict=True)
    ]


def _require_few_cells(grid: Grid, coefficients: int) -> None:
    periods, areas = grid.shape
    needed = 8 * periods * areas * (60 + 8 * coefficients)
    free = usable_memory()
    if periods * areas > MAX_CELLS or needed > free:
        raise InputError(
            f"{areas:,} areas × {periods:,} periods would need about {needed / 1e9:.1f} GB. The limit is "
            f"{MAX_CELLS:,} cells, within the {free / 1e9:.1f} GB that are free. Merge periods, "
            "or fit regions apart."
        )
