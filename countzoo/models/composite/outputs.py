"""Predictions as labelled arrays and as maps."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.graphs.grids import find_lattice
from countzoo.data.graphs.shapes import locate_shapes, read_shapes
from countzoo.errors import InputError
from countzoo.models.composite.problem import CompositeProblem


class Outputs(ABC):
    """Conversions shared by the fit, the bootstrap and the posterior."""

    model: Any
    problem: Any
    totals: Any

    @abstractmethod
    def predict(self, *arguments: Any, **options: Any) -> pd.DataFrame: ...

    def aggregate(self, by: Any = None, time: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The same as `totals`.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().aggregate())
        ['mean', 'allocated', 'se_log', 'lower', 'upper']
        """
        return self.totals(by, time, level=level)

    def to_xarray(self, *, grid: bool = False, level: float = 0.95) -> Any:
        """`predict()` as a Dataset over cell and time or, with `grid`, over time and the coordinates.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().to_xarray().data_vars)
        ['mean', 'allocated', 'se_log', 'lower', 'upper']
        """
        import xarray

        problem = self.problem
        cells, basis, labels = problem.layout.cells, problem.basis, problem.layout.schedule.steps.labels
        frame = self.predict(level=level).drop(columns=[cells.cell, "time"], errors="ignore")
        values = {name: column.to_numpy().reshape(len(cells), -1) for name, column in frame.items()}
        coords: dict[str, Any] = {"time": np.asarray(labels)}
        if grid:
            lattice = find_lattice(basis.points)
            if lattice is None:
                raise InputError("The cells do not lie on a regular grid. Leave grid out, or use to_geopandas().")
            dims, coords = ["time", *basis.coords[::-1]], coords | dict(zip(basis.coords, lattice.axes, strict=True))
            for name, flat in values.items():
                full = np.full([*map(len, lattice.axes), len(labels)], np.nan)
                full[tuple(lattice.places)] = flat
                values[name] = full.T
        else:
            dims = [cells.cell, "time"]
            coords |= {name: (cells.cell, column) for name, column in zip(basis.coords, basis.points.T, strict=True)}
            coords[cells.cell] = np.asarray(cells.latest.column(cells.cell))
        data = xarray.Dataset(
            {name: (dims, array) for name, array in values.items()}, coords, {"title": self.model.title}
        )
        unused = ["time"] * (not problem.arguments["period"]) + [cells.cell] * problem.single
        return data.squeeze(unused, drop=True)

    def to_geopandas(self, geometry: Any = None, *, level: float = 0.95) -> Any:
        """`predict()` as a GeoDataFrame.

        The outlines come from `geometry` (joined by cell) or the cells' own table; else cells on a regular
        grid become rectangles, and others points.

        >>> import countzoo as cz
        >>> data, outlines = cz.load_example("nc_sids"), cz.load_example("nc_sids_map")
        >>> options = {"count": "deaths", "unit": "fips", "exposure": "births", "segments": 2, "unit_effect": "iid"}
        >>> model = cz.CompositeLink.from_polygons(data, outlines, size=50_000, **options)
        >>> model.fit().to_geopandas().geometry.name
        'geometry'
        """
        import geopandas

        problem, frame = self.problem, self.predict(level=level)
        shapes = cell_shapes(problem, geometry)
        repeated = shapes.array.take(np.repeat(np.arange(len(shapes)), len(frame) // len(shapes)))
        return geopandas.GeoDataFrame(frame, geometry=repeated)


def cell_shapes(problem: CompositeProblem, geometry: Any) -> Any:
    """A GeoSeries in the order of the cells."""
    import geopandas
    import shapely

    cells, points = problem.layout.cells, problem.basis.points
    if geometry is not None:
        shapes = read_shapes(geometry, cells.cell)
        return shapes.iloc[locate_shapes(shapes, cells.names)]
    if isinstance(cells.latest.frame, geopandas.GeoDataFrame):
        return cells.latest.frame.geometry
    if points.shape[1] != 2:
        raise InputError("A map needs two coordinates, or geometry= with the cells' outlines.")
    lattice, crs = find_lattice(points), problem.arguments["crs"]
    if lattice is None:
        return geopandas.GeoSeries(shapely.points(points), crs=crs)
    half = np.array([axis[1] - axis[0] for axis in lattice.axes]) / 2
    return geopandas.GeoSeries(shapely.box(*(points - half).T, *(points + half).T), crs=crs)
