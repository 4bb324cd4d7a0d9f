"""Figures for area models. Each takes a fit, a bootstrap or a posterior, unless it says otherwise."""

from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.graphs.shapes import read_shapes
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.time.periods import period_order
from countzoo.errors import InputError, listing
from countzoo.plots.canvas import BLUE, GREY, ORANGE, Figure, canvas, plain
from countzoo.plots.maps import choropleth
from countzoo.plots.report import Section

_NAMED_AREAS = 30


def maps(result: Any, geometry: Any, period: Any = None) -> Figure:
    """Maps of the estimate and, where there are errors, of the relative error, for one period (the last by default)."""
    frame, area, column = _one_period(result, period)
    shapes = read_shapes(geometry, area)
    layers = {_label(result): (frame[column], "viridis")}
    if "rrmse" in frame or "sd" in frame:
        relative = (
            frame["rrmse"] if "rrmse" in frame else frame["rate_sd" if column == "rate" else "sd"] / frame[column]
        )
        layers["Relative error (%)"] = 100 * relative, "magma_r"
    west, south, east, north = shapes.total_bounds
    wide = east - west > 1.8 * (north - south)
    size = (8, 2.7 * len(layers)) if wide else (4.5 * len(layers), 4)
    figure, axes = canvas(*((len(layers), 1) if wide else (1, len(layers))), size=size)
    for panel, (label, (values, colours)) in zip(axes, layers.items(), strict=True):
        choropleth(panel, shapes, frame[area], values, label, colours=colours)
    if frame.attrs["period"] is not None:
        figure.suptitle(plain(frame.attrs["period"]))
    return figure


def estimates(result: Any, period: Any = None) -> Figure:
    """The areas in order of their estimates, with intervals where there are any, for one period."""
    frame, area, column = _one_period(result, period)
    frame, prefix = frame.sort_values(column), "rate_" if column == "rate" else ""
    figure, (axes,) = canvas()
    ranks = np.arange(1, len(frame) + 1)
    if "lower" in frame:
        axes.vlines(ranks, frame[f"{prefix}lower"], frame[f"{prefix}upper"], color=BLUE, alpha=0.4)
    axes.plot(ranks, frame[column], ".", color=BLUE)
    axes.set(xlabel="Areas, by rank", ylabel=plain(_label(result)), title=plain(frame.attrs["period"] or ""))
    if len(frame) <= _NAMED_AREAS:
        axes.set_xticks(ranks, [plain(name) for name in frame[area]], rotation=90)
    return figure


def against_direct(result: Any, direct: Any = None) -> Figure:
    """Model estimates against direct ones and, for a bootstrap, both errors against the exposure."""
    own, frame = result.problem.own, result.predict()
    column, observed = _column(frame), result.problem.values / np.where(own.exposure > 0, own.exposure, np.nan)
    variance = observed / own.exposure.clip(1e-300)
    if direct is not None:
        table = getattr(result, "fit", result).compare_direct(direct)
        observed, variance = table["direct"], table["direct_mse"]
    figure, axes = canvas(1, 2 if "rate_mse" in frame else 1, size=(8, 3.8))
    axes[0].axline((0, 0), slope=1, color=GREY, linewidth=1)
    axes[0].plot(observed, frame[column], ".", color=BLUE, alpha=0.7)
    axes[0].set(xlabel="Direct estimate", ylabel="Model estimate")
    axes[0].locator_params(nbins=5)
    if "rate_mse" in frame:
        # A count of 0 claims an error of 0, which is left out.
        axes[1].plot(own.exposure, np.sqrt(np.where(variance > 0, variance, np.nan)), ".", color=ORANGE, label="Direct")
        axes[1].plot(own.exposure, np.sqrt(frame["rate_mse"]), ".", color=BLUE, label="Model")
        axes[1].set(xscale="log", xlabel=plain(result.problem.exposure_name), ylabel="Root MSE")
        axes[1].legend(frameon=False)
    return figure


def residuals(result: Any) -> Figure:
    """Pearson residuals against the expected count, and their histogram."""
    model = result.model
    mean = result.predict()["mean"].to_numpy()[model.problem.observed]
    values = (model.problem.values[model.problem.observed] - mean) / np.sqrt(mean)
    figure, (left, right) = canvas(1, 2, size=(8, 3.4))
    left.axhline(0, color=GREY, linewidth=1)
    left.plot(mean, values, ".", color=BLUE, alpha=0.7)
    left.set(xscale="log", xlabel="Expected count", ylabel="Pearson residual")
    right.hist(values, 25, color=BLUE, alpha=0.7)
    right.set(xlabel="Pearson residual", ylabel="Rows")
    return figure


def sections(result: Any, geometry: Any) -> list[Section]:
    keys = result.problem.own.table.key_frame()
    if not result.predict()[keys.columns].equals(keys):
        # A bootstrap of other rows, such as a forecast, has no counts to be checked against.
        checks = []
    else:
        checks = [
            Section(
                "Model and direct estimates",
                "The model pulls the direct estimates towards the regression, most where the counts are small.",
                against_direct(result),
            ),
            Section(
                "Residuals",
                "Look for a trend or for outliers. Random effects follow the counts, so a spread below 1 is normal.",
                residuals(result),
            ),
        ]
    shown = [] if geometry is None else [Section("Maps", "Grey areas have no row in the data.", maps(result, geometry))]
    return [*shown, Section("Estimates by area", "Lines, if any, are 95% intervals.", estimates(result)), *checks]


def _column(frame: pd.DataFrame) -> str:
    return "rate" if "rate" in frame else "mean"


def _label(result: Any) -> str:
    model = result.model
    return model.problem.formula.response + (
        "" if model.problem.exposure_name is None else f" / {model.problem.exposure_name}"
    )


def _one_period(result: Any, period: Any) -> tuple[pd.DataFrame, str, str]:
    frame, own = result.predict(), result.problem.own
    area, *time = own.table.keys
    frame.attrs["period"] = None
    if time:
        labels = frame[time[0]]
        if period is None:
            period = labels.iloc[period_order(labels, time[0])[-1]]
        chosen = locate_ids(labels, [period]) == 0
        if not chosen.any():
            raise InputError(f"There is no period {period!r}. Choose from {listing(pd.unique(id_text(labels)), 12)}.")
        frame = frame[chosen]
        frame.attrs["period"] = f"{time[0]} {period}"
    return frame, area, _column(frame)
