"""Figures in one style, made without pyplot so that no global setting or window is involved."""

import io
import warnings
from typing import Any

import matplotlib.figure
from matplotlib.text import Text

from countzoo.plots.fonts import choose_fonts

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#6b7280"


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook, and finds fonts for users' text."""

    def draw(self, renderer: Any) -> None:
        # Tick labels have no text until they are asked for.
        ticks = [label for axes in self.axes for label in (*axes.get_xticklabels(), *axes.get_yticklabels())]
        choose_fonts([*ticks, *self.findobj(Text)])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
            super().draw(renderer)

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.png()


def canvas(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (8, 4), share: bool = False
) -> tuple[Figure, list[Any]]:
    """A figure and its axes, row by row."""
    figure = Figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=share, sharey=share).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def plain(text: Any) -> str:
    """Users' text for a title, label or legend, safe from being read as mathematics or hidden."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
