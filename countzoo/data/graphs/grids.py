"""Square grids over polygons, and the grid that a set of points lies on."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countzoo.data.graphs.shapes import read_shapes
from countzoo.errors import InputError, check_choice, listing, warn

MAX_SQUARES = 2_000_000
_COLUMNS = ("cell", "x", "y", "share", "cell_area")
# Outlines that were drawn or projected apart overlap in slivers of about this share of a cell.
_SLIVER = 0.01
# Beyond this share of the smaller unit, an overlap is no slip of the pen.
_MOST_OVERLAP = 0.05


def grid_cells(polygons: Any, unit: str, size: float, assign: str) -> Any:
    """A GeoDataFrame with a row per square and unit: `cell`, the unit, `x`, `y`, `share` and `cell_area`.

    Longitudes and latitudes are projected to the local UTM zone first, so that `size` is in metres.
    """
    import geopandas
    import shapely

    check_choice("assign", assign, ("area", "centroid"))
    if not isinstance(size, Real) or not 0 < float(size) < np.inf:
        raise InputError(f"size must be a positive number, the side of a cell in the map's units, not {size!r}.")
    if unit in _COLUMNS:
        raise InputError(f"The grid has its own column {unit!r}. Rename the unit column.")
    shapes = read_shapes(polygons, unit)
    if (flat := ~shapes.geom_type.isin(["Polygon", "MultiPolygon"])).any():
        raise InputError(f"The outline of {listing(shapes.index[flat])} is not a polygon. Give areas, not points.")
    if shapes.crs is not None and shapes.crs.is_geographic:
        if np.abs(shapes.total_bounds[[1, 3]]).max() > 90:
            raise InputError("The map claims longitudes and latitudes but holds other numbers. Set its true CRS.")
        shapes = shapes.to_crs(shapes.estimate_utm_crs())
    outlines = shapes.to_numpy()
    low, high = np.floor(shapes.total_bounds[:2] / size), np.ceil(shapes.total_bounds[2:] / size)
    if (squares := np.prod(high - low)) > MAX_SQUARES:
        least = size * np.sqrt(squares / MAX_SQUARES)
        raise InputError(
            f"size={size:g} gives {squares:,.0f} squares, and the limit is {MAX_SQUARES:,}. Use more than {least:.3g}; "
            "for a map in degrees the size is in metres."
        )
    x, y = (size * (part.ravel() + 0.5) for part in np.meshgrid(*map(np.arange, low, high)))

    def squares_at(places: Any) -> Any:
        return shapely.box(x[places] - size / 2, y[places] - size / 2, x[places] + size / 2, y[places] + size / 2)

    if assign == "centroid":
        centres = shapely.points(x, y)
        owner, square = shapely.STRtree(centres).query(outlines, "intersects")
        inside = shapely.contains(outlines[owner], centres[square])
        clash = inside & (np.bincount(square, inside)[square] > 1)
        # A centre on a border goes to the unit that the map lists first.
        keep = np.unique(square, return_index=True)[1]
        areas = np.full(len(square), float(size) ** 2)
    else:
        boxes = squares_at(slice(None))
        owner, square = shapely.STRtree(boxes).query(outlines, "intersects")
        shapely.prepare(outlines)
        areas, cut = np.full(len(square), float(size) ** 2), ~shapely.contains(outlines[owner], boxes[square])
        areas[cut] = shapely.area(shapely.intersection(outlines[owner[cut]], boxes[square[cut]]))
        clash = np.bincount(square, areas)[square] > (1 + _SLIVER) * size**2
        keep = np.flatnonzero(areas > 1e-9 * size**2)
        keep = keep[np.argsort(square[keep], kind="stable")]
    if clash.any():
        _require_slivers(outlines, shapes.index)
    owner, square, areas = owner[keep], square[keep], areas[keep]
    if len(lost := np.setdiff1d(np.arange(len(shapes)), owner)):
        raise InputError(
            f"The unit {listing(shapes.index[lost])} gets no cell of size {size:g}. Use a smaller size, "
            'or assign="area".'
        )
    covered = np.bincount(square, areas)[square]
    columns = {"cell": pd.factorize(square)[0], unit: shapes.index[owner], "x": x[square], "y": y[square]}
    columns |= {"share": areas / covered, "cell_area": np.where(covered > (1 + _SLIVER) * size**2, size**2, covered)}
    return geopandas.GeoDataFrame(columns, geometry=squares_at(square), crs=shapes.crs)


def _require_slivers(outlines: Any, names: pd.Index) -> None:
    import shapely

    first, second = shapely.STRtree(outlines).query(outlines, "intersects")
    first, second, areas = first[first < second], second[first < second], shapely.area(outlines)
    shares = shapely.area(shapely.intersection(outlines[first], outlines[second])) / np.minimum(
        areas[first], areas[second]
    )
    worst = shares.argmax()
    overlap = (
        f"The outlines of {listing(names[[first[worst], second[worst]]])} overlap by {shares[worst]:.2%} of the smaller"
    )
    if shares[worst] > _MOST_OVERLAP:
        raise InputError(f"{overlap}. Correct the map, so that each place has one unit.")
    warn(f"{overlap}, and no others by more. Cells in such slivers count once; correct the map if they matter.")


class Lattice(NamedTuple):
    """The positions along each axis of a regular grid, and each point's place on them."""

    axes: list[np.ndarray]
    places: list[np.ndarray]


def find_lattice(points: np.ndarray) -> Lattice | None:
    """The regular grid that the points fill at least in part, each in a place of its own, if there is one."""
    axes, places, size = [], [], 1.0
    for values in points.T:
        gaps = np.diff(np.unique(values))
        gaps = gaps[gaps > 1e-9 * np.ptp(values)]
        if not len(gaps):
            return None
        count = round(np.ptp(values) / gaps[gaps < 1.5 * gaps.min()].mean())
        place = (values - values.min()) / np.ptp(values) * count
        size *= count + 1
        if size > 20 * len(points) or np.abs(place - np.round(place)).max() > 0.05:
            return None
        axes.append(np.linspace(values.min(), values.max(), count + 1))
        places.append(np.round(place).astype(int))
    distinct = len(np.unique(np.ravel_multi_index(places, [len(axis) for axis in axes]))) if axes else 0
    return Lattice(axes, places) if distinct == len(points) else None
