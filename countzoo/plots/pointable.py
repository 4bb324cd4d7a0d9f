"""A map for the report whose areas show their figures when pointed at. It is plain SVG, and needs no script."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np

from countzoo.data.graphs.shapes import locate_shapes
from countzoo.plots.display import rounded

_WIDTH, _MOST_AREAS = 1000, 20_000


class PointableMap(NamedTuple):
    """Each of the `areas` is a path, a colour and a text. The key has `colours` between its `ticks`."""

    box: str
    areas: list[tuple[str, str, str]]
    label: str
    colours: list[str]
    ticks: list[str]


def pointable_map(shapes: Any, ids: Any, values: Any, texts: Sequence[str], label: str) -> PointableMap | None:
    """None for so many areas that a picture serves better, and for shapes without an outline."""
    import shapely

    values = np.asarray(values, float)
    known = values[np.isfinite(values)]
    if len(shapes) > _MOST_AREAS or not len(known) or not shapes.geom_type.str.endswith("Polygon").all():
        return None
    west, south, east, north = shapes.total_bounds
    degrees = shapes.crs is not None and shapes.crs.is_geographic
    stretch = np.array([np.cos(np.radians((south + north) / 2)) if degrees else 1.0, -1.0])
    stretch *= _WIDTH / np.abs(stretch * [east - west, north - south]).max()
    outlines = shapely.simplify(shapely.transform(shapes.to_numpy(), lambda xy: (xy - [west, north]) * stretch), 0.2)

    def colour(share: float) -> str:
        return matplotlib.colors.to_hex(matplotlib.colormaps["viridis"](share)) if np.isfinite(share) else "#d3d3d3"

    least, most = known.min(), known.max()
    shares = (values - least) / ((most - least) or 1.0)
    drawn = dict(zip(locate_shapes(shapes, ids), zip(map(colour, shares), texts, strict=True), strict=True))
    areas = [
        (_path(outline), *drawn.get(place, (colour(np.nan), f"{name}: no data")))
        for place, (name, outline) in enumerate(zip(shapes.index, outlines, strict=True))
    ]
    width, height = np.abs(stretch * [east - west, north - south])
    ticks = [rounded(tick) for tick in np.linspace(least, most, 3)]
    return PointableMap(f"0 0 {width:.0f} {height:.0f}", areas, label, list(map(colour, np.linspace(0, 1, 9))), ticks)


def _path(outline: Any) -> str:
    import shapely

    rings = map(shapely.get_coordinates, shapely.get_rings(shapely.get_parts(outline)))
    return "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring[:-1]) + "Z" for ring in rings)
