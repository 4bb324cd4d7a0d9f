"""Simulated designs for the area models, shared with the validation studies."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, spatial

import countzoo as cz

THESIS_PARAMS = {"Intercept": -3.0, "x": 0.8, "sd_area": 0.5, "sd_time": 0.5}


def thesis_model(areas: int, periods: int, area_effect: str, time_effect: str, graph: Any = None) -> Any:
    """The design of the thesis's sections 4.5 and 5.7, with placeholder counts."""
    area, time = np.repeat(np.arange(1, areas + 1), periods), np.tile(np.arange(1, periods + 1), areas)
    data = pd.DataFrame({"area": area, "time": time, "x": (area + time / periods) / areas, "size": 100, "count": 1})
    if area_effect == "sar" and graph is None:
        band = sparse.diags_array([1.0, 2, 5, 5, 2, 1], offsets=[-3, -2, -1, 1, 2, 3], shape=(areas, areas))
        graph = band, np.arange(1, areas + 1)
    effects = {"area_effect": area_effect, "time_effect": time_effect}
    return cz.AreaPoisson("count ~ x", data, area="area", time="time", exposure="size", graph=graph, **effects)


def planar_graph(areas: int) -> tuple[Any, np.ndarray]:
    """Common borders of the Voronoi cells of random points in a rectangle twice as wide as high."""
    points = np.random.default_rng(0).random((areas, 2)) * [2, 1]
    cells = spatial.Voronoi(points)
    corners = np.array(cells.ridge_vertices)
    inside = ((cells.vertices > 0) & (cells.vertices < [2, 1])).all(axis=1)
    links = cells.ridge_points[(inside[corners] & (corners >= 0)).any(axis=1)]
    matrix = sparse.coo_array((np.ones(len(links)), tuple(links.T)), shape=(areas, areas))
    return matrix + matrix.T, np.arange(1, areas + 1)
