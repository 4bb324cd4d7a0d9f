"""Figures for the hurdle models. Each takes a fit, a bootstrap or a posterior, unless it says otherwise."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countzoo.data.graphs.shapes import read_shapes
from countzoo.data.time.periods import period_order
from countzoo.errors import InputError
from countzoo.plots import findings
from countzoo.plots.canvas import BLUE, GREY, ORANGE, Figure, canvas, plain
from countzoo.plots.display import PLAIN, Display, rounded
from countzoo.plots.maps import choropleth
from countzoo.plots.pointable import PointableMap, pointable_map
from countzoo.plots.section import Section, leading

_MOST_LABELS = 14


def maps(result: Any, geometry: Any, area: str | None = None) -> Figure:
    """Each area's average expected amount and chance of a zero. `area` is the first group column by default."""
    frame = result.predict()
    area = area or next(iter(result.model.problem.table.keys), None)
    if area is None or area not in frame:
        raise InputError(f"A map needs the areas among the group columns, and {area!r} is not. Add it to group.")
    averages, shapes = frame.groupby(area)[["mean", "p_zero"]].mean(), read_shapes(geometry, area)
    figure, (left, right) = canvas(1, 2, size=(9, 3.8))
    choropleth(left, shapes, averages.index, averages["mean"], f"Expected {_response(result)}")
    choropleth(right, shapes, averages.index, averages["p_zero"], "Chance of a zero", colours="cividis")
    return figure


def over_time(result: Any, time: str | None = None) -> Figure:
    """Observed and expected average amount and share of zeros, by any column; the model's `time` by default."""
    model = result.model
    time = time or model.problem.time
    if time is None:
        raise InputError("Name the column to plot against, such as time='week'.")
    frame = _beside_data(result).groupby(model.problem.table.column(time).to_numpy()[model.problem.observed]).mean()
    frame = frame.iloc[period_order(frame.index, time)]
    numeric = frame.index.dtype.kind in "iufM"
    places = frame.index if numeric else np.arange(len(frame))
    figure, axes = canvas(2, 1, size=(8, 5))
    panels = (("amount", "mean", f"Average {_response(result)}"), ("zero", "p_zero", "Share of zeros"))
    for panel, (observed, expected, label) in zip(axes, panels, strict=True):
        panel.plot(places, frame[observed], "o", color=ORANGE, label="Observed")
        panel.plot(places, frame[expected], color=BLUE, label="Expected")
        panel.set(ylabel=plain(label))
        step = -(-len(frame) // _MOST_LABELS)
        if not numeric:
            panel.set_xticks(places[::step], [plain(name) for name in frame.index[::step]], rotation=30)
        elif frame.index.dtype.kind in "iu":
            panel.locator_params(axis="x", integer=True)
    axes[0].legend(frameon=False)
    axes[1].set(xlabel=plain(time))
    return figure


def calibration(result: Any) -> Figure:
    """Observed against expected, for both parts, in ten bins of the prediction."""
    frame = _beside_data(result)
    figure, (left, right) = canvas(1, 2, size=(8, 3.6))
    for panel, rows, expected, observed in (
        (left, frame, "p_zero", "zero"),
        (right, frame[frame["amount"] > 0], "positive_mean", "amount"),
    ):
        bins = rows.groupby((rows[expected].rank(pct=True) * 9.999).astype(int)).mean()
        panel.plot(*[[bins[expected].min(), bins[expected].max()]] * 2, color=GREY, linewidth=1)
        panel.plot(bins[expected], bins[observed], "o", color=BLUE)
    left.set(xlabel="Expected share of zeros", ylabel="Observed")
    right.set(xscale="log", yscale="log", xlabel=plain(f"Expected {_response(result)}, if positive"), ylabel="Observed")
    return figure


def residuals(result: Any) -> Figure:
    """A normal quantile plot of the randomised quantile residuals of a fit or its bootstrap."""
    values = np.sort(getattr(result, "fit", result).residuals().dropna())
    figure, (axes,) = canvas(size=(5.5, 4))
    axes.axline((0, 0), slope=1, color=GREY, linewidth=1)
    axes.plot(special.ndtri((np.arange(len(values)) + 0.5) / len(values)), values, ".", color=BLUE, markersize=4)
    axes.set(xlabel="Normal quantile", ylabel="Quantile residual")
    return figure


def sections(result: Any, geometry: Any, display: Display = PLAIN) -> list[Section]:
    model, predicted, found = result.model, result.predict(), []
    keys, said = model.problem.table.key_frame(), findings.of_amounts(model.problem, predicted, display)
    if geometry is not None:
        figure, drawn = maps(result, geometry), _pointable(model.problem, predicted, geometry, display)
        found.append(Section("Maps", "Averages over each area's rows.", figure, pointable=drawn))
    if not predicted.filter(keys.columns).equals(keys):
        # A bootstrap of other rows has no amounts to be checked against.
        return leading(found, 1, said)
    means = np.isfinite(predicted["mean"]).all()
    if model.problem.time is not None and means:
        found.append(Section("Over time", "Averages over the rows of each period.", over_time(result)))
    text = "Points should lie near the lines. Group effects follow the data, so slightly steeper points are normal."
    found += [Section("Observed and expected", text, calibration(result))] if means else []
    if hasattr(getattr(result, "fit", result), "residuals"):
        text = (
            "Points above the line on the right are amounts larger than the family allows: try family='lognormal' "
            "or 'gengamma'."
        )
        found.append(Section("Residuals", text, residuals(result)))
    return leading(found, 1 + (geometry is not None and model.problem.time is not None), said)


def _pointable(problem: Any, predicted: pd.DataFrame, geometry: Any, display: Display) -> PointableMap | None:
    name, area = problem.response, problem.table.keys[0]
    averages = predicted.groupby(area)[["mean", "p_zero"]].mean()
    texts = [
        f"{own}: expected {name} {rounded(mean)}, chance of a zero {zero:.0%}"
        for own, mean, zero in zip(display.names(problem, averages.index), *averages.to_numpy().T, strict=True)
    ]
    return pointable_map(read_shapes(geometry, area), averages.index, averages["mean"], texts, f"Expected {name}")


def _response(result: Any) -> str:
    return result.model.problem.response


def _beside_data(result: Any) -> pd.DataFrame:
    model = result.model
    frame = result.predict()[["mean", "p_zero", "positive_mean"]]
    return frame.assign(amount=model.problem.values, zero=model.problem.values == 0)[
        model.problem.observed
    ].reset_index(drop=True)
