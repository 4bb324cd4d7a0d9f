"""Areas' outlines, from a GeoDataFrame or any file that GeoPandas reads, joined by id."""

import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.files.containers import require_expandable
from countzoo.data.files.text import first_bytes
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.names import find_column
from countzoo.errors import InputError, listing, warn

SHAPE_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".zip", ".fgb")


def read_shapes(source: Any, key: str) -> Any:
    """A GeoSeries indexed by id as text, from the column `key` or else from a labelled index.

    Invalid polygons are repaired, and rows that share an id are merged into one outline.
    """
    import geopandas

    if isinstance(source, str | os.PathLike):
        if first_bytes(Path(source)).startswith(b"PK") and zipfile.is_zipfile(source):
            with zipfile.ZipFile(source) as archive:
                require_expandable(sum(entry.file_size for entry in archive.filelist) // 4, Path(source).name)
        try:
            source = geopandas.read_file(Path(source))
        except RuntimeError as error:
            raise InputError(f"{os.fspath(source)!r} cannot be read as GeoJSON or a shapefile: {error}") from None
    if not isinstance(source, geopandas.GeoDataFrame | geopandas.GeoSeries):
        raise InputError(f"Expected a GeoDataFrame, or a GeoJSON file or shapefile, not {type(source).__name__}.")
    columns = getattr(source, "columns", [])
    column = find_column(columns, key)
    if column is None and source.index.name is None and pd.api.types.is_integer_dtype(source.index):
        raise InputError(
            f"The map has no column {key!r} to join by; it has {listing(columns, 12)}. Rename its id column."
        )
    ids = pd.Index(id_text(source.index if column is None else source[column]), name=key)
    shapes = geopandas.GeoSeries(source.geometry.array, ids)
    if (hollow := shapes.isna() | shapes.is_empty).any():
        raise InputError(f"The map has no outline for {listing(ids[hollow])}. Add it, or remove those rows.")
    if (invalid := ~shapes.is_valid.to_numpy()).any():
        outlines = shapes.to_numpy().copy()
        outlines[invalid] = [_repaired(outline) for outline in outlines[invalid]]
        shapes = geopandas.GeoSeries(outlines, ids, crs=shapes.crs)
    if not ids.has_duplicates:
        return shapes
    if apart := [name for name, parts in shapes[ids.duplicated(False)].groupby(level=0) if _lie_apart(parts)]:
        warn(
            f"The map has several outlines called {listing(apart)} that lie apart, and they were merged. If they are "
            "different areas, join by a column of unique codes; if they are one area's islands, dissolve them first."
        )
    return geopandas.GeoDataFrame(geometry=shapes).dissolve(level=0, sort=False).geometry


def _repaired(outline: Any) -> Any:
    """The valid polygons that an outline covers, without the lines that a spike leaves."""
    import shapely

    valid = shapely.make_valid(outline)
    polygons = [part for part in shapely.get_parts(shapely.get_parts(valid)) if part.geom_type == "Polygon"]
    return shapely.union_all(polygons) if polygons else valid


def _lie_apart(parts: Any) -> bool:
    """Whether gaps of over a quarter of the largest part's width divide the parts."""
    import shapely
    from scipy.sparse.csgraph import connected_components

    outlines = parts.to_numpy()
    near = shapely.dwithin(outlines[:, None], outlines, np.sqrt(shapely.area(outlines).max()) / 4)
    return bool(connected_components(near)[0] > 1)


def locate_shapes(shapes: Any, ids: Iterable[Any]) -> Any:
    """The position of each id among the shapes. An id without one is an error."""
    names = id_text(ids)
    places = locate_ids(names, shapes.index)
    if (places < 0).any():
        raise InputError(
            f"The map has no area {listing(pd.unique(names[places < 0]))}; its ids look like "
            f"{listing(shapes.index, 3)}. Use the same ids in the table and the map."
        )
    return places
