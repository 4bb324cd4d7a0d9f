"""`countzoo ungroup`."""

from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from countzoo.cli.command import command
from countzoo.cli.options import READING, RUNNING, Reading, Running, split_words
from countzoo.cli.run import analyse
from countzoo.errors import InputError

_Several = Parameter(consume_multiple=True)
_Step = Literal["day", "week", "sunday_week", "month", "quarter", "year"]


@command(lambda o: {"totals": o.by or o.time, "intervals": o.intervals, "life_table": o.bins and o.exposure})
def ungroup(
    file: Path,
    /,
    *,
    count: str,
    cells: Path | None = None,
    unit: str | None = None,
    cell: str | None = None,
    coords: Annotated[list[str] | None, _Several] = None,
    polygons: Path | None = None,
    size: float | None = None,
    assign: Literal["area", "centroid"] = "area",
    bins: str | None = None,
    end: float | None = None,
    width: float = 1,
    open_end: Annotated[bool | None, Parameter(negative="--no-open-end")] = None,
    ages: Annotated[bool | None, Parameter(negative="--no-ages")] = None,
    period: Annotated[list[str] | None, _Several] = None,
    step: _Step | None = None,
    exposure: str | None = None,
    covariates: str | None = None,
    indicators: Path | None = None,
    segments: Annotated[list[str] | None, _Several] = None,
    order: Annotated[list[str] | None, _Several] = None,
    smoothing: Annotated[list[str] | None, _Several] = None,
    unit_effect: Literal["none", "iid"] = "none",
    share: str | None = None,
    cell_size: str | None = None,
    since: str | None = None,
    suppressed: tuple[int, int] | None = None,
    absent: Literal["raise", "zero", "unknown"] = "raise",
    missing: Literal["raise", "drop"] = "raise",
    fractional: bool = False,
    shrink: Annotated[bool, Parameter(negative="--no-shrink")] = True,
    intervals: bool = False,
    variation: float | None = None,
    method: Literal["sap"] = "sap",
    geometry: Path | None = None,
    by: Annotated[list[str] | None, _Several] = None,
    time: Literal["step", "period"] | _Step | None = None,
    animate: bool = False,
    reading: Reading = READING,
    running: Running = RUNNING,
) -> int:
    """Fine maps and curves from coarse counts.

    Example: countzoo ungroup fires.csv --count fires --unit unit --period month --step week --cells cells.csv --cell cell --coords x y --exposure km2 --out results

    From a map: --polygons units.geojson --size 2000. From age groups: --bins age --end 111.

    Parameters
    ----------
    file
        Table with a row per unit, per unit and period, or per bin.
    count
        Column of counts.
    cells
        Table of the fine cells, with each one's unit and coordinates.
    unit
        Column of unit ids, in both tables.
    cell
        Column of cell ids.
    coords
        Columns of the cells' coordinates.
    polygons
        GeoJSON file or shapefile of the units, to be cut into cells.
    size
        Side of those cells; in metres for a map in degrees.
    assign
        How cells on a border go to units.
    bins
        Column of each bin's lower end, or of labels such as 5-9 and 85+.
    end
        Where the last bin ends.
    width
        Width of the cells under the bins.
    open_end
        Whether the counts run out within the last bin. By default, if it is much wider than the others.
    ages
        Whether the bins hold deaths by age. By default, if they start 0, 1 and end at 100 or later.
    period
        Column of periods, or two columns with the first and last day. With ages, the column of years.
    step
        Fine step of time.
    exposure
        Column of populations or areas, in the cells or else in the counts.
    covariates
        Columns of the cells, as in "elevation + C(soil)".
    indicators
        Table of covariates that change over time, with a column time and perhaps the cell or unit.
    segments
        Spline segments: one number, or one for each coordinate and then time.
    order
        Order of the penalty, likewise.
    smoothing
        Fixed smoothing parameters, likewise.
    unit_effect
        Random effect of each unit.
    share
        Column of the share of a cell that lies in its unit.
    cell_size
        Column of the cells' sizes, where there is no fine exposure.
    since
        Column of the cells that says from when a row holds, if boundaries change.
    suppressed
        The least and the most that a blank count can be.
    absent
        What a unit and period without a row means.
    missing
        What to do with cells that have a blank.
    fractional
        Accept counts that are not whole numbers, as --bins does.
    shrink
        On a map, move the allocated counts towards proportional allocation where ungrouping does not help.
    intervals
        Write intervals.csv, with an interval of each fine count that occurred.
    variation
        For those, how much single cells vary around the surface, as in 0.3 for 30%. By default it is estimated.
    method
        Classical estimator.
    geometry
        GeoJSON file or shapefile of the cells, for maps of cells that are not on a grid.
    by
        Columns of the cells to sum the estimates by; written to totals.csv.
    time
        Spans of time to sum the estimates by; written to totals.csv.
    animate
        Also write the maps as animation.gif.
    """  # noqa: E501
    if sum(source is not None for source in (cells, polygons, bins)) > 1:
        raise InputError("Give only one of --cells, --polygons and --bins.")
    end = 111 if ages and end is None else end
    if variation is not None and not intervals:
        raise InputError("--variation belongs to --intervals. Add that.")
    if (polygons is None) != (size is None) or (bins is None) != (end is None):
        raise InputError("--polygons goes with --size, the side of a cell, and --bins with --end, the last bin's end.")
    if running.out is None and (by or time or animate or intervals):
        raise InputError("--by, --time, --intervals and --animate write files. Name a folder with --out.")
    if smoothing and running.sample:
        raise InputError("--sample estimates the smoothing. Leave out --smoothing.")
    import countzoo as cz
    from countzoo.models.composite.aggregate import Grouping
    from countzoo.models.composite.outputs import cell_shapes

    given = {
        "unit": unit,
        "cell": cell,
        "coords": split_words(coords) or None,
        "period": period,
        "step": step,
        "exposure": exposure,
        "covariates": covariates,
        "share": share,
        "cell_size": cell_size,
        "since": since,
        "segments": _numbers("segments", segments),
        "order": _numbers("order", order),
        "suppressed": suppressed,
        "unit_effect": None if unit_effect == "none" else unit_effect,
        "absent": absent,
        "missing": missing,
        "fractional": fractional or None,
        "shrink": shrink,
        "indicators": None if indicators is None else reading.other_table(indicators, cell, unit),
    }
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    counts, held = reading.table(file, unit, bins), _numbers("smoothing", smoothing)
    if bins is not None:
        model = _from_bins(counts, count, bins, end, ages, width=width, open_end=open_end, **options)
    elif polygons is not None:
        if unit is None:
            raise InputError("--polygons needs --unit, the column of ids in both the table and the map.")
        model = cz.CompositeLink.from_polygons(counts, polygons, count=count, size=size or 0, assign=assign, **options)
    else:
        fine = None if cells is None else reading.other_table(cells, cell, unit)
        model = cz.CompositeLink(counts, fine, count=count, **options)

    # A mistake in these should show before the fit, not after it.
    groups = by[0] if by and len(by) == 1 else by
    if by or time:
        Grouping(model.problem, groups, time)
    if geometry is not None or animate:
        cell_shapes(model.problem, geometry)

    def tables(result: Any) -> dict[str, Any]:
        if animate and running.out is not None:
            from countzoo.plots.composite import animation

            prefix = "posterior_" * (running.bootstrap is not None and hasattr(type(result), "idata"))
            animation(result, running.out / f"{prefix}animation.gif", geometry=geometry)
        further = {"totals": result.totals(groups, time)} if by or time else {}
        further |= {"intervals": result.interval(variation=variation)} if intervals else {}
        return further | ({"life_table": result.life_table()} if model.problem.has_life_table else {})

    return analyse(model, running, lambda: model.fit(method, smoothing=held), geometry=geometry, tables=tables)


def _numbers(name: str, words: list[str] | None) -> Any:
    try:
        numbers = [int(word) if word.isdigit() else float(word) for word in split_words(words)]
    except ValueError:
        raise InputError(f"--{name} takes numbers, as in --{name} 12 12 8.") from None
    return numbers[0] if len(numbers) == 1 else numbers or None


def _from_bins(frame: Any, count: str, bins: str, end: Any, ages: bool | None, **options: Any) -> Any:
    import numpy as np
    import pandas as pd

    import countzoo as cz
    from countzoo.data.table import Table
    from countzoo.models.composite.tables import lower_ends

    years = options.pop("period", [])
    table = Table(frame, [bins, *years[:1]])
    table.require(table.keys)
    group, labels = pd.factorize(table.ids(bins))
    starts = lower_ends(Table(table.frame.iloc[np.unique(group, return_index=True)[1]], [bins]), bins)
    edges, width, open_end = [*np.sort(starts), end], options.pop("width"), options.pop("open_end")
    if ages is None:
        ages = (
            edges[:2] == [0, 1]
            and 100 <= end <= 131
            and width == 1
            and open_end is not False
            and not (starts % 1).any()
        )
    unusable = {"unit", "cell", "coords", "step", "covariates", "indicators", "share", "cell_size", "since"}
    if options.keys() & unusable or len(years) > ages:
        raise InputError(
            "--bins takes one set of counts or, with --ages, one for each year of --period. For other periods or "
            "covariates, list the cells with --cells."
        )
    if ages and width != 1:
        raise InputError("--ages ungroups to single years. Leave out --width.")
    year, names = pd.factorize(table.column(years[0])) if years else (np.zeros(len(table), int), [0])
    table.require_unique(year * len(labels) + group, "Add up those rows, or ungroup each population apart.")

    def by_year(values: Any) -> Any:
        grid = np.full((len(labels), len(names)), np.nan)
        grid[group, year] = values
        return pd.DataFrame(grid[np.argsort(starts)], columns=names) if years else grid[np.argsort(starts), 0]

    if "exposure" in options:
        options["exposure"] = by_year(table.exposure(options["exposure"]))
    table.settle_suppression(count, options.get("suppressed"))
    if ages:
        return cz.CompositeLink.from_ages(edges, by_year(table.amounts(count)), **options)
    return cz.CompositeLink.from_bins(edges, by_year(table.amounts(count)), width=width, open_end=open_end, **options)


def demo_arguments() -> list[Any]:
    from countzoo.data.examples import example_path

    coarse = ["--count", "fires", "--unit", "unit", "--period", "month", "--step", "week"]
    fine = ["--cells", example_path("fires_grouped_cells"), "--cell", "cell", "--coords", "x", "y", "--exposure", "km2"]
    return [example_path("fires_grouped_counts"), *coarse, *fine, "--segments", 4, 4, 11, "--unit-effect", "iid"]
