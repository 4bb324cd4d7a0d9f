"""Values by area, drawn on their outlines."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from countzoo.data.graphs.shapes import locate_shapes
from countzoo.plots.canvas import plain


def choropleth(
    axes: Any,
    shapes: Any,
    ids: Iterable[Any],
    values: Any,
    label: str,
    *,
    colours: str = "viridis",
    limits: tuple[float | None, float | None] = (None, None),
) -> None:
    """Colour the `shapes` of `read_shapes` by one value per id. Areas without a value are grey."""
    column = np.full(len(shapes), np.nan)
    column[locate_shapes(shapes, ids)] = values
    shapes.to_frame("geometry").plot(
        column=column,
        ax=axes,
        cmap=colours,
        vmin=limits[0],
        vmax=limits[1],
        edgecolor="white",
        linewidth=0.3 if len(shapes) < 1000 else 0.0,
        legend=True,
        legend_kwds={"label": plain(label), "shrink": 0.75},
        missing_kwds={"color": "lightgrey"},
    )
    axes.set_axis_off()
