"""Neighbour graphs from every accepted form, as sparse weights with ids."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.graph_files import read_gal, read_gwt
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.shapes import SHAPE_SUFFIXES, read_shapes
from countzoo.data.table import Table
from countzoo.errors import InputError, check_choice, check_whole, listing

MAX_DENSE_AREAS = 2000


class Graph(NamedTuple):
    """`weights[i, j]` is what area j counts for as a neighbour of area i. Ids are text, in sorted order."""

    weights: sparse.csr_array
    ids: np.ndarray

    @property
    def islands(self) -> np.ndarray:
        return self.ids[self.weights.sum(axis=1) == 0]

    def __repr__(self) -> str:
        return f"<Graph of {len(self.ids)} areas with {self.weights.nnz} links and {len(self.islands)} islands>"


def read_graph(source: Any, area: str = "id", *, rule: str = "border", k: int = 5) -> Graph:
    """A graph from a GAL or GWT file, a libpysal object, an edge list, a mapping, a matrix or outlines.

    An edge list has two ids and optionally a weight in each row; a pair that is listed one way counts both
    ways. A matrix is a square DataFrame or a pair (matrix, ids). Outlines, with their ids in the column
    `area`, become neighbours by `rule`: a common "border" (one point is enough), the `k` "nearest"
    centroids, or the inverse "distance" between all centroids.
    """
    check_choice("rule", rule, ("border", "nearest", "distance"))
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else None
    if suffix in SHAPE_SUFFIXES or hasattr(source, "geometry"):
        return _from_shapes(read_shapes(source, area), rule, k)
    if rule != "border":
        raise InputError(f"rule={rule!r} needs outlines: a GeoDataFrame, a GeoJSON file or a shapefile.")
    if suffix in (".gal", ".gwt"):
        source = read_gal(Path(source)) if suffix == ".gal" else read_gwt(Path(source))
    if hasattr(source, "sparse") and (hasattr(source, "unique_ids") or hasattr(source, "id_order")):
        return _from_matrix(source.sparse, source.unique_ids if hasattr(source, "unique_ids") else source.id_order)
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if isinstance(source, tuple) and len(source) == 2 and np.ndim(source[0]) == 2:
        return _from_matrix(*source)
    if isinstance(source, pd.DataFrame) and source.shape[0] == source.shape[1]:
        columns = locate_ids(source.index, source.columns)
        if (columns >= 0).all():
            return _from_matrix(source.to_numpy()[:, columns], source.index)
    if sparse.issparse(source) or (np.ndim(source) == 2 and np.shape(source)[1] > 3):
        raise InputError("A matrix needs ids to be joined by. Pass (matrix, ids), or label a DataFrame on both axes.")
    return _from_edges(Table(pd.DataFrame(source) if isinstance(source, list | tuple | np.ndarray) else source))


def row_standardised(weights: sparse.csr_array) -> sparse.csr_array:
    """Rows that sum to 1. An island keeps its row of zeros."""
    totals = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1.0)) @ weights)


def _from_matrix(matrix: Any, ids: Any) -> Graph:
    names = id_text(ids)
    if np.shape(matrix) != (len(names), len(names)):
        raise InputError(
            f"The graph has {len(names)} ids but a matrix of shape {np.shape(matrix)}. Give one id per row."
        )
    if len(repeated := names[pd.Index(names).duplicated()]):
        raise InputError(f"The graph lists {listing(repeated)} more than once. Give each area one entry.")
    entries = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float), dtype=float)
    if (bad := ~(np.isfinite(entries.data) & (entries.data >= 0))).any():
        raise InputError(
            f"The graph has a negative or missing weight for {listing(set(names[entries.row[bad]]))}. Correct it."
        )
    # No area is its own neighbour.
    kept, order = (entries.row != entries.col) & (entries.data > 0), np.argsort(names)
    rank = np.argsort(order)
    places = rank[entries.row[kept]], rank[entries.col[kept]]
    return Graph(sparse.csr_array((entries.data[kept], places), shape=entries.shape), names[order])


def _from_links(links: pd.DataFrame, listed: Any = ()) -> Graph:
    """From columns (area, neighbour, weight). Ids that are only named as neighbours join the graph."""
    ids = id_text(listed)
    for end in (0, 1):
        names = id_text(links[end])
        ids = np.concatenate([ids, pd.unique(names[locate_ids(names, pd.unique(ids)) < 0])])
    if pd.Index(ids).has_duplicates:
        return _from_matrix(sparse.eye_array(len(ids)), ids)
    placed = links.assign(row=locate_ids(links[0], ids), column=locate_ids(links[1], ids))
    placed = placed.drop_duplicates(["row", "column"])
    weights = placed[2].to_numpy(float), (placed["row"], placed["column"])
    return _from_matrix(sparse.coo_array(weights, shape=(len(ids),) * 2), ids)


def _from_mapping(neighbours: Mapping[Any, Any]) -> Graph:
    links = [
        (area, other, others[other] if isinstance(others, Mapping) else 1.0)
        for area, others in neighbours.items()
        for other in ([others] if np.isscalar(others) else others)
    ]
    return _from_links(pd.DataFrame(links, columns=range(3), dtype=object), list(neighbours))


def _from_edges(table: Table) -> Graph:
    columns = list(table.frame.columns)
    if len(columns) not in (2, 3):
        raise InputError(f"An edge list has two columns of ids and optionally a weight, not {listing(columns)}.")
    table.require(columns)
    ends = [id_text(table.column(name)) for name in columns[:2]]
    weights = table.amounts(columns[2]) if len(columns) == 3 else np.ones(len(table))
    links = pd.DataFrame({0: np.concatenate(ends), 1: np.concatenate(ends[::-1]), 2: np.tile(weights, 2)})
    return _from_links(links)


def _from_shapes(shapes: Any, rule: str, k: int) -> Graph:
    import shapely
    from scipy import spatial

    count = len(shapes)
    if rule == "border":
        rows, columns = shapes.sindex.query(shapes, predicate="intersects")
        return _from_matrix(sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(count, count)), shapes.index)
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
        return _from_matrix(sparse.coo_array((np.ones(count * k), places), shape=(count, count)), shapes.index)
    if count > MAX_DENSE_AREAS:
        raise InputError(
            f"Inverse distances link all pairs, so they allow {MAX_DENSE_AREAS:,} areas, not {count:,}. Use "
            "rule='nearest'."
        )
    return _from_matrix(spatial.distance.squareform(1 / spatial.distance.pdist(points)), shapes.index)
