"""Figures for count series."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text
from countzoo.errors import InputError
from countzoo.models.arma.backtest import ARMABacktest
from countzoo.models.arma.fit import ARMAFit
from countzoo.models.arma.forecast import Forecaster
from countzoo.models.arma.many import ARMAFits
from countzoo.models.arma.problem import ARMAProblem
from countzoo.models.arma.search import OrderSearch
from countzoo.plots import findings
from countzoo.plots.canvas import BLUE, GREY, ORANGE, Figure, canvas, plain
from countzoo.plots.display import PLAIN, Display
from countzoo.plots.section import Section, leading

_MOST_PANELS, _MOST_PERIODS, _REPORT_STEPS = 12, 2000, 8


def series(result: Any, forecast: pd.DataFrame | None = None, *, last: int = _MOST_PERIODS) -> Figure:
    """The `last` counts with the one-step means of a fit, bootstrap or posterior, and a `forecast` table."""
    if not isinstance(result, Forecaster):
        raise InputError(
            f"This figure needs the fit, bootstrap or posterior of one series, not {type(result).__name__}."
        )
    figure, (axes,) = canvas(size=(8, 3.6))
    _draw_series(axes, result, forecast, last)
    axes.set(xlabel=plain(result.problem.time), ylabel=plain(result.problem.response))
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    return figure


def panels(fits: ARMAFits, forecast: pd.DataFrame | None = None) -> Figure:
    """As `series`, for the first 12 of many series."""
    shown = [(name, fits[name]) for name in fits if fits[name].status.usable][:_MOST_PANELS]
    columns = 1 + (len(shown) > 2)
    rows = max(1, -(-len(shown) // columns))
    figure, axes = canvas(rows, columns, size=(8, 0.3 + 1.9 * rows))
    for panel, (name, fit) in zip(axes, shown, strict=False):
        own = None if forecast is None else forecast[forecast[fits.status.index.name] == name]
        _draw_series(panel, fit, own, _MOST_PERIODS, ticks=6 // columns)
        panel.set_title(plain(name), fontsize=10)
    for panel in axes[len(shown) :]:
        panel.set_axis_off()
    return figure


def diagnostics(fit: ARMAFit) -> Figure:
    """Pearson residuals over time, their ACF and PACF with 95% bands, and the PIT histogram."""
    problem, table, pit = fit.problem, fit.autocorrelation(), fit.pit()
    figure, (over_time, histogram, *correlations) = canvas(2, 2, size=(8, 5.2))
    over_time.plot(problem.own.positions, fit.residuals(), ".", color=BLUE, markersize=3)
    over_time.set(title="Pearson residuals", xlabel=plain(problem.time))
    _label_time(over_time, problem, 0, problem.timeline.length, 3)
    histogram.bar(pit["lower"], pit["density"], 1 / len(pit), align="edge", color=BLUE, edgecolor="white")
    histogram.axhline(1, color=GREY, linestyle="--")
    histogram.set(title="PIT histogram", xlabel="Probability integral transform")
    band = 1.96 / np.sqrt(fit.model.n_observed)
    for panel, name in zip(correlations, ("acf", "pacf"), strict=True):
        panel.axhspan(-band, band, color=GREY, alpha=0.15, linewidth=0)
        panel.bar(table.index, table[name], 0.4, color=BLUE)
        panel.set(title=f"Residual {name.upper()}", xlabel="Lag")
        panel.locator_params(axis="x", integer=True)
    for panel in (over_time, *correlations):
        panel.axhline(0, color=GREY, linewidth=0.8)
    return figure


def backtest(result: ARMABacktest, horizon: int = 1) -> Figure:
    """The forecasts made `horizon` steps ahead, against the counts that came."""
    problem, table = result.model.problem, result.forecasts.query("horizon == @horizon")
    if table.empty:
        raise InputError(f"The backtest has no forecasts at horizon {horizon!r}. See its scores() for those it has.")
    places = problem.timeline.locate(table[problem.time])
    figure, (axes,) = canvas(size=(8, 3.6))
    _draw_forecast(axes, places, table)
    axes.plot(places, table["observed"], ".", color="black", markersize=4, label="Count")
    _limit_height(axes, table["observed"], table["upper"])
    _label_time(axes, problem, places[0], places[-1] + 1, 6)
    axes.set(xlabel=plain(problem.time), ylabel=plain(problem.response))
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def sections(result: Any, geometry: Any, display: Display = PLAIN) -> list[Section]:
    """Series have no geometry; a mapping in its place holds arguments for the forecast that is shown."""
    if isinstance(result, OrderSearch):
        return [*sections(result.best, geometry), Section("Best fit", "", result.best.summary())]
    if isinstance(result, ARMABacktest):
        text = "Each forecast comes from a fit to the earlier counts alone."
        horizons = result.forecasts["horizon"]
        shown = [
            Section(f"Forecasts at horizon {h}", text, backtest(result, h))
            for h in sorted({horizons.min(), horizons.max()})
        ]
        return leading(shown, len(shown), findings.of_backtest(result))
    forecast = _report_forecast(result, geometry)
    tables = (
        []
        if forecast is None
        else [Section("Forecast", "From simulated paths; lower and upper are for the count.", forecast)]
    )
    text = "The line is each period's mean given the counts before it."
    if isinstance(result, ARMAFits):
        model, said = result.model, []
        if forecast is not None:
            said = findings.of_forecasts(forecast, model, model.arguments["by"], model.arguments["time"], display)
        first = Section("Counts and fits", f"{text} At most {_MOST_PANELS} series are shown.", panels(result, forecast))
        return leading([first, *tables, Section("Series", "", result.overview())], 1 + len(tables), said)
    shown = [Section("Counts and fit", text, series(result, forecast)), *tables]
    shown = leading(shown, len(shown), findings.of_series(result.problem, forecast))
    fit = getattr(result, "fit", result)
    if not isinstance(fit, ARMAFit):
        return shown
    tests = fit.autocorrelation()
    return [
        *shown,
        Section(
            "Diagnostics",
            "A good model leaves correlations inside the bands, and a flat PIT histogram.",
            diagnostics(fit),
        ),
        Section("Goodness of fit", "mse and mad are of the one-step errors.", fit.goodness().to_frame().T),
        Section(
            "Ljung-Box tests",
            "A small p-value means that correlation is left, up to that lag.",
            tests.iloc[min(4, len(tests) - 1) :: 5, 2:],
        ),
        Section(
            "Finding the zeros", "A period is called 0 where its mean is below the threshold.", fit.zero_detection()
        ),
    ]


def _report_forecast(result: Any, arguments: Any) -> pd.DataFrame | None:
    if isinstance(arguments, Mapping):
        return result.forecast(**arguments)
    for steps in (_REPORT_STEPS, None):
        try:
            return result.forecast(steps, seed=0)
        except InputError:
            # The covariates do not reach that far, or the fit failed.
            continue
    return None


def _draw_series(axes: Any, result: Any, forecast: pd.DataFrame | None, last: int, ticks: int = 6) -> None:
    problem: ARMAProblem = result.problem
    fitted = getattr(result, "fit", result).predict()
    counts, mean = np.full((2, problem.timeline.length), np.nan)
    counts[problem.own.positions], mean[problem.own.positions] = problem.values, fitted["mean"]
    places = np.arange(max(0, problem.end - last), problem.end)
    axes.plot(places, counts[places], ".", color="black", markersize=3, label="Count")
    axes.plot(places, mean[places], color=BLUE, linewidth=1.2, label="One-step mean")
    stop, others = problem.end, mean[places]
    if forecast is not None:
        _draw_forecast(axes, stop + np.arange(len(forecast)), forecast)
        stop, others = stop + len(forecast), np.append(others, forecast["upper"])
    _limit_height(axes, counts[places], others)
    _label_time(axes, problem, places[0], stop, ticks)


def _draw_forecast(axes: Any, places: np.ndarray, table: pd.DataFrame) -> None:
    width = np.diff(places).min() if len(places) > 1 else 1
    heights = table["upper"].clip(upper=1e15) - table["lower"]
    axes.bar(places, heights, width, table["lower"], color=ORANGE, alpha=0.25, linewidth=0, label="Forecast interval")
    axes.plot(places, table["median"], ".-", color=ORANGE, markersize=3, label="Forecast median")


def _limit_height(axes: Any, counts: Any, others: Any) -> None:
    """One explosive mean or interval must not flatten the counts."""
    highest = max(np.nanmax(counts), 1)
    top = 1.05 * np.clip(np.max(np.nan_to_num(others)), highest, 2.5 * highest + 5)
    axes.set_ylim(-0.03 * top, top)


def _label_time(axes: Any, problem: ARMAProblem, start: int, stop: int, most: int) -> None:
    places = np.arange(start, stop, max(1, -(-(stop - start) // most)))
    labels = [text.removesuffix(" 00:00:00") for text in id_text(problem.labels(places))]
    axes.set_xticks(places, [plain(label) for label in labels])
