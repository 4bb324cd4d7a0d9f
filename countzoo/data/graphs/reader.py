"""Neighbour graphs from every accepted form."""

import os
import zipfile
from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from countzoo.data.files.containers import unpacked
from countzoo.data.files.reader import file_rows, read_table
from countzoo.data.files.text import first_bytes, read_text
from countzoo.data.files.typed import r_objects, typed_format
from countzoo.data.graphs import formats
from countzoo.data.graphs.contiguity import by_borders, by_centroids
from countzoo.data.graphs.edges import from_table, table_in_file
from countzoo.data.graphs.graph import Graph, from_mapping, from_matrix, named_in_order
from countzoo.data.graphs.shapes import SHAPE_SUFFIXES, read_shapes
from countzoo.data.table import as_frame
from countzoo.errors import InputError, check_choice, warn


def read_graph(
    source: Any,
    area: str = "id",
    *,
    rule: str = "border",
    k: int = 5,
    tolerance: float | None = None,
    weights: str | None = None,
    ids: Any = None,
) -> Graph:
    """A graph from a neighbour file, a libpysal object, an edge list, a mapping, lists, a matrix or outlines.

    Files are GAL, GWT, INLA, WinBUGS, a saved spdep list, or tables. An edge list has two ids and optionally a weight
    in each row; a pair that is listed one way counts both ways. A matrix is a labelled table or a pair (matrix, ids).
    Where areas are only numbered, as in lists of neighbour lists, `ids` names them in order.

    Outlines, with their ids in the column `area`, become neighbours by `rule`: a common "border" (one point is
    enough, across a gap of up to `tolerance`), the `k` "nearest" centroids, or the inverse "distance" between all
    centroids.

    `weights` makes the links' values "binary", takes their "inverse", or keeps them as "given". The default keeps
    them too, but warns if they may be distances.

    >>> import countzoo as cz
    >>> cz.read_graph([("a", "b"), ("b", "c")]).weights.toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 1.0], [0.0, 1.0, 0.0]]
    """
    check_choice("rule", rule, ("border", "nearest", "distance"))
    check_choice("weights", weights, ("binary", "inverse", "given", None))
    is_path = isinstance(source, str | os.PathLike)
    if holds_outlines(Path(source)) if is_path else hasattr(source, "geometry"):
        shapes = read_shapes(source, area)
        graph, distances = by_borders(shapes, tolerance) if rule == "border" else by_centroids(shapes, rule, k), False
    elif rule != "border" or tolerance is not None:
        option = "tolerance" if rule == "border" else f"rule={rule!r}"
        raise InputError(f"{option} needs outlines: a GeoDataFrame, a GeoJSON file or a shapefile.")
    elif isinstance(source, list | tuple) and _lists_neighbours(source, ids):
        graph, distances, ids = from_mapping(formats.read_neighbour_lists(source, ids)), False, None
    elif ids is not None and (sparse.issparse(source) or _is_square(source)):
        graph, distances, ids = from_matrix(source, ids), False, None
    else:
        graph, distances = _from_file(Path(source)) if is_path else _from_object(source)
    return _weighted(graph if ids is None else named_in_order(graph, ids), weights, distances)


def holds_outlines(path: Path) -> bool:
    if path.suffix.lower() == ".zip" and first_bytes(path) and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith((*SHAPE_SUFFIXES, ".gdbtable")) for name in archive.namelist())
    return path.suffix.lower() in SHAPE_SUFFIXES


def _from_file(path: Path) -> tuple[Graph, bool]:
    """The graph, and whether its weights may be distances."""
    with unpacked(path, None) as (file, _):
        suffix, kind = file.suffix.lower(), typed_format(file)
        if kind == "R data" and len(lists := [nb for nb in r_objects(file).values() if isinstance(nb, Mapping)]) == 1:
            return from_mapping(lists[0]), False
        if kind is not None:
            return from_table(read_table(file))
        if suffix == ".gwt":
            return formats.read_gwt(file), True
        text = "" if suffix in (".xlsx", ".xlsm", ".xls", ".ods") else read_text(file)
        if formats.is_winbugs(text):
            return from_mapping(formats.read_winbugs(text, file.name)), False
        if suffix in (".gal", ".graph") or formats.is_inla(text):
            return from_mapping(formats.read_gal(file)), False
        return from_table(table_in_file(file_rows(file)[0], file.name))


def _from_object(source: Any) -> tuple[Graph, bool]:
    if isinstance(source, Graph):
        return source, False
    if hasattr(source, "sparse") and (hasattr(source, "unique_ids") or hasattr(source, "id_order")):
        return from_matrix(
            source.sparse, source.unique_ids if hasattr(source, "unique_ids") else source.id_order
        ), False
    if isinstance(source, Mapping):
        return from_mapping(source), False
    if _is_matrix_with_ids(source):
        return from_matrix(*source), False
    bare = isinstance(source, list | tuple | np.ndarray)
    if sparse.issparse(source) or (bare and np.ndim(source) == 2 and np.shape(source)[1] > 3):
        raise InputError("A matrix needs ids to be joined by. Pass (matrix, ids), or label a DataFrame on both axes.")
    if bare:
        return from_table(pd.DataFrame(source).rename(columns=dict(enumerate(["from", "to", "weight"]))))
    return from_table(as_frame(source))


def _is_matrix_with_ids(source: Any) -> bool:
    return isinstance(source, tuple) and len(source) == 2 and (sparse.issparse(source[0]) or _is_square(source[0], 1))


def _is_square(source: Any, least: int = 3) -> bool:
    """Whether it is a square of weights, as opposed to as many edges or neighbour lists."""
    try:
        matrix = np.asarray(source, dtype=float)
    except (TypeError, ValueError):
        return False
    return matrix.ndim == 2 and (least == 1 or len(matrix) == matrix.shape[1] >= least)


def _lists_neighbours(source: Any, ids: Any) -> bool:
    """Whether a list has an entry for each area, and not for each edge or row of a matrix."""
    if isinstance(source, Graph) or _is_matrix_with_ids(source) or any(isinstance(row, Mapping) for row in source):
        return False
    lengths = {np.size(row) for row in source}
    if len(lengths) != 1:
        return bool(lengths)
    if lengths == {len(source)}:
        return False
    if not lengths <= {2, 3}:
        return True
    # On a ring, every area has two neighbours, and its list looks like an edge.
    if any(isinstance(row, tuple) for row in source) and ids is None:
        return False
    if ids is not None and len(ids) == len(source) and not any(isinstance(row, tuple) for row in source):
        return True
    return any(map(formats.is_symmetric, formats.numbered_readings(source)))


def _weighted(graph: Graph, weights: str | None, distances: bool) -> Graph:
    values = graph.weights.data
    if weights in ("binary", "inverse"):
        graph = deepcopy(graph)
        graph.weights.data = np.ones_like(values) if weights == "binary" else 1 / values
    elif weights is None and distances and len(values) and np.ptp(values) > 0:
        sums = graph.weights.sum(axis=1)
        if not np.allclose(sums[sums > 0], 1, atol=1e-3):
            warn(
                "The graph's values may be distances, as GeoDa writes them; taken as weights, they make the farthest "
                "neighbour count most. Give read_graph weights='binary', 'inverse' or 'given' (--graph-weights)."
            )
    return graph
