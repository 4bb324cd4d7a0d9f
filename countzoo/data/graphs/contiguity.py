"""Neighbours from outlines."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from countzoo.data.graphs.graph import MAX_DENSE_AREAS, Graph, from_matrix
from countzoo.errors import InputError, check_whole, listing, warn

# Gaps as shares of a typical area's width: one that rounding explains, and one that careless drawing does.
_ROUNDING, _NEAR = 1e-6, 2e-3


def by_borders(shapes: Any, tolerance: float | None) -> Graph:
    """Outlines that come within `tolerance` of each other. By default it only closes gaps from rounding."""
    import shapely

    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance < np.inf):
        raise InputError(f"tolerance must be a distance of 0 or more in the map's units, not {tolerance!r}.")
    outlines = shapes.to_numpy()
    width, tree = float(np.sqrt(np.median(shapely.area(outlines)))), shapely.STRtree(outlines)
    reach = _ROUNDING * width if tolerance is None else tolerance
    rows, columns = tree.query(outlines, "dwithin", distance=max(reach, _NEAR * width))
    rows, columns = rows[rows < columns], columns[rows < columns]
    shapely.prepare(outlines)
    linked = shapely.intersects(outlines[rows], outlines[columns])
    linked[~linked] = shapely.dwithin(outlines[rows[~linked]], outlines[columns[~linked]], reach)
    if tolerance is None:
        _warn_of_gaps(shapes, rows[~linked], columns[~linked], _NEAR * width)
    links = sparse.coo_array((np.ones(linked.sum()), (rows[linked], columns[linked])), shape=(len(shapes),) * 2)
    return from_matrix(links + links.T, shapes.index)


def _warn_of_gaps(shapes: Any, rows: np.ndarray, columns: np.ndarray, gap: float) -> None:
    """Warn of outlines that run side by side without touching. Corners that merely come close are left alone."""
    import shapely

    first, second = shapes.to_numpy()[rows], shapes.to_numpy()[columns]
    alongside = shapely.length(shapely.intersection(shapely.boundary(first), shapely.buffer(second, gap))) > 30 * gap
    if alongside.any():
        pairs = [
            f"{a} and {b}" for a, b in zip(shapes.index[rows[alongside]], shapes.index[columns[alongside]], strict=True)
        ]
        warn(
            f"The outlines of {listing(pairs, 3)} run side by side without touching, so they are not neighbours. To "
            f"link them, use read_graph(..., tolerance={1.1 * gap:.2g}) (--graph-tolerance); 0 accepts the gaps."
        )


def by_centroids(shapes: Any, rule: str, k: int) -> Graph:
    import shapely
    from scipy import spatial

    count = len(shapes)
    points = shapely.get_coordinates(shapely.centroid(shapes.to_numpy()))
    if shapes.crs is not None and shapes.crs.is_geographic:
        longitude, latitude = np.radians(points.T)
        points = np.c_[np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    tree = spatial.KDTree(points)
    if together := tree.query_pairs(0.0):
        raise InputError(
            f"Areas {listing(shapes.index[list(min(together))])} have the same centroid. Use rule='border'."
        )
    if rule == "nearest":
        if check_whole("k", k) >= count:
            raise InputError(f"k={k} needs more than {count} areas. Lower it.")
        places = np.repeat(np.arange(count), k), tree.query(points, k + 1)[1][:, 1:].ravel()
        return from_matrix(sparse.coo_array((np.ones(count * k), places), shape=(count, count)), shapes.index)
    if count > MAX_DENSE_AREAS:
        raise InputError(
            f"Inverse distances link all pairs, so they allow {MAX_DENSE_AREAS:,} areas, not {count:,}. Use "
            "rule='nearest'."
        )
    return from_matrix(spatial.distance.squareform(1 / spatial.distance.pdist(points)), shapes.index)
