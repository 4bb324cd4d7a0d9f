"""Maps over time and curves for a composite link fit, bootstrap or posterior."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.colors
import matplotlib.dates
import numpy as np
import pandas as pd

from countzoo.data.files.atomic import atomic_file
from countzoo.data.graphs.grids import find_lattice
from countzoo.data.ids import id_text, locate_ids
from countzoo.errors import InputError, check_choice, check_whole, listing
from countzoo.models.composite.fit import CompositeFit
from countzoo.models.composite.model import CompositeLink
from countzoo.models.composite.outputs import cell_shapes
from countzoo.models.composite.words import rate_unit
from countzoo.plots import findings
from countzoo.plots.canvas import BLUE, GREY, ORANGE, Figure, canvas, plain
from countzoo.plots.display import PLAIN, Display
from countzoo.plots.section import Section, leading

__all__ = ["animation", "curve", "maps", "residuals", "sections"]

_PANELS = 12
_MOST_FRAMES = 400


def maps(result: Any, column: str | None = None, times: Sequence[Any] | None = None, *, geometry: Any = None) -> Figure:
    """A column of `predict()`, by default the rate or else the mean, at up to 12 steps or at the given `times`.

    `geometry` has the cells' outlines, for cells that are not on a regular grid.
    """
    model = _model(result)
    return _maps(model, result.predict(), column, _steps(model, times), geometry)


def animation(
    result: Any, path: str | os.PathLike[str], column: str | None = None, *, geometry: Any = None, fps: int = 6
) -> None:
    """Write the map of each step, at most 400 evenly spaced, as an animated GIF."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    model, duration = _model(result), 1000 // check_whole("fps", fps)
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"The animation is a GIF, so {os.fspath(path)!r} should end in .gif.")
    values, label = _values(model, result.predict(), column)
    figure, (panel,) = canvas(size=(5.5, 4.8))
    artist, paint = _painter(panel, model, geometry, _scale(values, column))
    figure.colorbar(artist, label=plain(label), shrink=0.8, extend="max")
    surface, frames = FigureCanvasAgg(figure), []
    for step in _spaced(values.shape[1], _MOST_FRAMES):
        paint(values[:, step])
        panel.set_title(_when(model, step))
        surface.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.asarray(surface.buffer_rgba())).convert("RGB"))
    with atomic_file(path) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)


def curve(result: Any, *, cell: Any = None, unit: Any = None, level: float = 0.95) -> Figure:
    """Expected counts with their interval, beside even spreading of the observed ones.

    They run over time, for one `cell`, one `unit` or all together; or, without steps, along the one coordinate.
    """
    model = _model(result)
    layout, cells, points = model.problem.layout, model.problem.layout.cells, model.problem.basis.points
    if cell is not None and unit is not None:
        raise InputError("Give a cell or a unit, not both.")
    room, known = layout.totals(layout.exposure), layout.used & ~layout.hidden
    cover = layout.spread(known)
    even = layout.exposure * layout.spread(np.where(known, layout.least, 0) / np.where(known, room, 1))
    even = np.where(cover > 0.999, even / np.maximum(cover, 0.999), np.where(layout.exposure > 0, np.nan, 0.0))
    if len(layout.schedule.lengths) == 1:
        if points.shape[1] != 1 or cell is not None or unit is not None:
            raise InputError("Without steps in time there is a curve only along a single coordinate. Use maps().")
        across, along = model.problem.first_axis
        order = np.argsort(along)
        frame, along, even = result.predict(level=level).iloc[order], along[order], even[order, 0]
        title, per = "", "cell" if model.problem.ages is None else "year of age"
    else:
        frame, shares, title = _place(result, cell, unit, level)
        along, even, across = _times(model), shares[shares > 0] @ even[shares > 0], ""
        per = (model.arguments["step"] or "period").removeprefix("sunday_")
        if model.arguments["step"] in ("week", "sunday_week"):
            # A week cut short by the first or last day would look like a dip.
            full = 7 / layout.schedule.lengths
            frame, even = frame[["mean", "lower", "upper"]].mul(full, axis=0), even * full
        title = title or ("" if model.problem.single else f"All {len(cells):,} cells")
    figure, (panel,) = canvas(size=(8, 3.6))
    panel.step(along, even, where="mid", color=GREY, linewidth=1, label="observed, spread evenly")
    panel.plot(along, frame["mean"], color=BLUE, label="estimate")
    top = np.nanmax([frame["mean"].max(), *even])
    panel.fill_between(
        along, frame["lower"], frame["upper"], color=BLUE, alpha=0.2, lw=0, label=f"{100 * level:g}% interval"
    )
    panel.set(title=plain(title), xlabel=plain(across), ylabel=plain(f"{layout.count} per {per}"))
    panel.set_ylim(0, 1.05 * max(top, min(frame["upper"].max(), 3 * top)) or 1)
    _tidy_time(panel, along)
    panel.legend(frameon=False, fontsize=9)
    return figure


def residuals(result: Any) -> Figure:
    """Each count against its fitted mean, and the deviance residuals."""
    _model(result)
    fit = getattr(result, "fit", result)
    if not isinstance(fit, CompositeFit):
        raise InputError("Residuals belong to a fit or its bootstrap, not to a posterior.")
    figure, (left, right) = canvas(1, 2, size=(8, 3.4))
    means, counts = fit.means, fit.model.problem.layout.counts
    left.scatter(means, counts, s=10, color=BLUE, alpha=0.5, linewidths=0)
    left.axline((0, 0), slope=1, color=ORANGE, linewidth=1)
    left.set(xlabel="fitted", ylabel="observed")
    right.scatter(means, fit.residuals("deviance"), s=10, color=BLUE, alpha=0.5, linewidths=0)
    right.axhline(0, color=ORANGE, linewidth=1)
    right.set(xlabel="fitted", ylabel="deviance residual")
    return figure


def sections(result: Any, geometry: Any = None, display: Display = PLAIN) -> list[Section]:
    model, fit, parts = _model(result), getattr(result, "fit", result), []
    timed, axes = len(model.problem.layout.schedule.lengths) > 1, len(model.problem.basis.coords)
    frame = result.predict()
    if axes == 2 or geometry is not None:
        steps = _steps(model, None)
        text = "The smooth estimate. All panels share one scale." if timed else "The smooth estimate."
        parts.append(Section("Maps", text, _maps(model, frame, None, steps, geometry)))
        text = "The standard error of the logarithm of the rate: 0.1 is about ±20%, and 0.35 a factor of 2 either way."
        parts.append(
            Section(
                "Precision", text, _maps(model, frame, "se_log", steps[1::3] if len(steps) > 4 else steps, geometry)
            )
        )
    if axes == 1 and timed:
        parts.append(Section("Surface", "The smooth estimate at each place and time.", _surface(model, frame)))
    if timed or axes == 1:
        # The bootstrap's own intervals for a sum would take a second run.
        text = "Expected counts, with pointwise intervals from the " + (
            "fit." if isinstance(fit, CompositeFit) else "posterior."
        )
        parts.append(Section("Curve", text, curve(fit)))
    if model.problem.has_life_table:
        table = result.life_table().filter(["time", "age", "ex", "ex_lower", "ex_upper"])
        shown = table["age"].isin([table["age"].min(), 65] if timed else [table["age"].min(), *range(20, 101, 20), 65])
        parts.append(
            Section(
                "Life expectancy", "Years left at each age, with 95% intervals.", table[shown].reset_index(drop=True)
            )
        )
    parts.sort(key=lambda part: part.heading == "Precision")
    parts = leading(
        parts,
        sum(part.heading != "Precision" for part in parts),
        findings.of_surface(model.problem, frame, display),
    )
    if isinstance(fit, CompositeFit):
        table = pd.concat([fit.smoothing, fit.effective_dimensions], axis=1)
        text = "Larger smoothing means a smoother surface. The effective dimension counts the parameters in use."
        parts.append(Section("Smoothness", text, table))
        parts.append(
            Section("Residuals", "If the model fits, about 95% of the residuals lie between -2 and 2.", residuals(fit))
        )
        if model.problem.basis.unit_effect:
            parts.append(
                Section(
                    "Unit effects", "Each unit's departure in log rate from the rest of the model.", fit.unit_effects
                )
            )
    return parts


def _model(result: Any) -> CompositeLink:
    if not isinstance(getattr(result, "model", None), CompositeLink):
        raise InputError(f"Expected a CompositeLink fit, bootstrap or posterior, not {type(result).__name__}.")
    return result.model


def _values(model: CompositeLink, frame: pd.DataFrame, column: str | None) -> tuple[np.ndarray, str]:
    """[cell, step], and a label."""
    column = column or ("rate" if "rate" in frame else "mean")
    check_choice("column", column, [name for name in frame if name not in (model.problem.layout.cells.cell, "time")])
    count = model.problem.layout.count
    labels = {
        "rate": f"{count} {rate_unit(model.problem)}",
        "mean": f"expected {count}",
        "allocated": f"allocated {count}",
    }
    return frame[column].to_numpy().reshape(len(model.problem.layout.cells), -1), labels.get(column, column)


def _scale(values: np.ndarray, column: str | None) -> Any:
    """Rates are skewed, so their colours follow the square root."""
    finite = values[np.isfinite(values)]
    top = (np.quantile(finite, 0.999) or finite.max() or 1.0) if len(finite) else 1.0
    return matplotlib.colors.PowerNorm(1.0 if column in ("se_log", "rrmse") else 0.5, 0.0, top)


def _maps(model: CompositeLink, frame: pd.DataFrame, column: str | None, steps: np.ndarray, geometry: Any) -> Figure:
    values, label = _values(model, frame, column)
    columns, scale = min(4, len(steps)), _scale(values[:, steps], column)
    rows, side = -(-len(steps) // columns), min(4.6, 7.6 / columns)
    figure, axes = canvas(rows, columns, size=(side * columns + 1.2, (side + 0.15) * rows + 0.2))
    for panel, step in zip(axes, steps, strict=False):
        artist, paint = _painter(panel, model, geometry, scale)
        paint(values[:, step])
        panel.set_title(_when(model, step), fontsize=9)
    for panel in axes:
        panel.set_axis_off()
    figure.colorbar(artist, ax=axes, label=plain(label), shrink=0.8 if rows == 1 else 0.6, extend="max")
    return figure


def _painter(panel: Any, model: CompositeLink, geometry: Any, scale: Any) -> tuple[Any, Any]:
    """An artist for the cells, and a function that colours it by a value per cell."""
    points, style = model.problem.basis.points, {"cmap": "viridis", "norm": scale}
    lattice = find_lattice(points) if geometry is None and points.shape[1] == 2 else None
    panel.set_axis_off()
    panel.set_aspect("equal")
    if lattice is not None:
        owner = np.full([len(axis) for axis in lattice.axes], -1)
        owner[tuple(lattice.places)] = np.arange(len(points))
        mesh = panel.pcolormesh(*lattice.axes, np.zeros(owner.T.shape), **style)
        return mesh, lambda values: mesh.set_array(np.ma.masked_where(owner.T < 0, values[owner.T]))
    parts = cell_shapes(model.problem, geometry).reset_index(drop=True).explode()
    size = {"markersize": float(np.clip(8000 / len(parts), 2, 60))} if (parts.geom_type == "Point").all() else {}
    parts.plot(ax=panel, **size)
    artist = panel.collections[-1]
    artist.set(**style, facecolor=None, array=np.zeros(len(parts)))
    return artist, lambda values: artist.set_array(values[parts.index])


def _surface(model: CompositeLink, frame: pd.DataFrame) -> Figure:
    (values, label), (across, along) = _values(model, frame, None), model.problem.first_axis
    order, times = np.argsort(along), _times(model)
    figure, (panel,) = canvas()
    mesh = panel.pcolormesh(times, along[order], values[order], norm=_scale(values, None), shading="nearest")
    figure.colorbar(mesh, label=plain(label), extend="max")
    panel.set_ylabel(plain(across))
    _tidy_time(panel, times)
    return figure


def _place(result: Any, cell: Any, unit: Any, level: float) -> tuple[pd.DataFrame, np.ndarray, str]:
    """The estimates by step, each cell's share in the place, and its name."""
    cells = result.model.problem.layout.cells
    if cell is None and unit is None:
        return result.totals(time="step", level=level), np.ones(len(cells)), ""
    what, name, known = ("cell", cell, cells.names) if unit is None else ("unit", unit, cells.units)
    (place,) = locate_ids([name], known, what)
    if place < 0:
        raise InputError(f"There is no {what} {name!r}. The {what}s are {listing(known)}.")
    if unit is None:
        steps = len(result.model.problem.layout.schedule.lengths)
        frame = result.predict(level=level).iloc[place * steps : (place + 1) * steps]
        return frame, (np.arange(len(cells)) == place) * 1.0, f"{cells.cell} {known[place]}"
    shares = next(shares for shares in (part[[place]].toarray()[0] for part in cells.maps[::-1]) if shares.any())
    members = pd.DataFrame({cells.cell: cells.names, "_group": 0, "share": shares})[shares > 0]
    return result.totals(members, "step", level=level), shares, f"{cells.unit} {known[place]}"


def _steps(model: CompositeLink, times: Sequence[Any] | None) -> np.ndarray:
    schedule = model.problem.layout.schedule
    if times is None:
        return _spaced(len(schedule.lengths), _PANELS)
    wanted = pd.Series(times if np.ndim(times) else [times])
    if not model.arguments["period"] or not 0 < len(wanted) <= 4 * _PANELS:
        raise InputError(f"times takes 1 to {4 * _PANELS} labels of a model with periods. For more, use animation().")
    ticks = schedule.first_ticks(wanted, "times")
    if (outside := (ticks < schedule.steps.start[0]) | (ticks >= schedule.steps.stop[-1])).any():
        first, last = _when(model, 0), _when(model, -1)
        raise InputError(f"{listing(wanted[outside])} lies outside the steps, which run from {first} to {last}.")
    return np.searchsorted(schedule.steps.stop, ticks, side="right")


def _spaced(count: int, most: int) -> np.ndarray:
    return np.arange(count) if count <= most else ((np.arange(most) + 0.5) * count / most).astype(int)


def _when(model: CompositeLink, step: int) -> str:
    label = model.problem.layout.schedule.steps.labels[step]
    return plain(label.date() if isinstance(label, pd.Timestamp) else label) if model.arguments["period"] else ""


def _times(model: CompositeLink) -> np.ndarray:
    labels = model.problem.layout.schedule.steps.labels
    if labels.dtype.kind in "Mif":
        return labels.to_numpy()
    return np.array([plain(label) for label in id_text(labels)])


def _tidy_time(panel: Any, along: np.ndarray) -> None:
    if along.dtype.kind == "M":
        panel.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(panel.xaxis.get_major_locator()))
    elif along.dtype.kind == "U":
        panel.set_xticks(_spaced(len(along), 8))
