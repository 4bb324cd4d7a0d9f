"""Areas' outlines, from a GeoDataFrame or any file that GeoPandas reads, joined by id."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from countzoo.data.ids import id_text, locate_ids
from countzoo.data.table import find_column
from countzoo.errors import InputError, listing

SHAPE_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg", ".zip", ".fgb")


def read_shapes(source: Any, key: str) -> Any:
    """A GeoSeries indexed by id as text, from the column `key` or else from a labelled index.

    Rows that share an id are merged into one outline.
    """
    import geopandas

    if isinstance(source, str | os.PathLike):
        if not Path(source).is_file():
            raise InputError(f"There is no file {os.fspath(source)!r}. Check the path.")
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
    if ids.has_duplicates:
        return geopandas.GeoDataFrame(geometry=shapes).dissolve(level=0, sort=False).geometry
    return shapes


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
