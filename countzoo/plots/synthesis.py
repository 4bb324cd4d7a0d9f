"""Figures for predictive syntheses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, ticker

from countzoo.data.ids import locate_ids
from countzoo.errors import InputError, listing
from countzoo.models.synthesis.backtest import SynthesisBacktest
from countzoo.models.synthesis.fit import SynthesisFit
from countzoo.models.synthesis.pool import PoolFit, PoolPosterior
from countzoo.models.synthesis.posterior import SynthesisPosterior
from countzoo.plots import findings
from countzoo.plots.canvas import BLUE, GREY, ORANGE, Figure, canvas, plain
from countzoo.plots.display import PLAIN, Display
from countzoo.plots.section import Section, leading

_Pool = PoolFit | PoolPosterior
_SHOWN_SERIES, _NAMED_SERIES, _SHOWN_CLUSTERS = 6, 60, 10
_COLOURS = [colormaps["tab20"](place) for place in (*range(0, 20, 2), *range(1, 20, 2))]


def forecasts(result: Any, series: Sequence[Any] | None = None) -> Figure:
    """Counts beside a backtest's forecasts, or a fit's or posterior's fitted means and the posterior's forecast.

    `series` are by default six that span the sizes.
    """
    panel = result.model.problem.panel
    places = _chosen(panel, series)
    figure, axes = _grid(len(places), 2.2)
    if isinstance(result, SynthesisBacktest):
        periods, table, centre, label = result.targets, result.forecasts, "median", "Forecast"
        past = np.arange(max(0, periods[0] - len(periods) // 2 - 2), periods[-1] + 1)
    else:
        past = periods = np.arange(panel.start, result.model.problem.forecast_period() + 1)
        table, centre, label = getattr(result, "fit", result).predict(panel.keys(periods)), "mean", "Fitted mean"
    ahead = result.forecast() if isinstance(result, SynthesisPosterior | _Pool) else None
    for ax, place in zip(axes, places, strict=True):
        own, x = table.iloc[place * len(periods) : (place + 1) * len(periods)], _times(panel, periods, ax)
        ax.plot(_times(panel, past, ax), panel.reported[place, past], ".", color="black", markersize=4, label="Count")
        if isinstance(result, SynthesisBacktest):
            # Lines break where there were no forecasts.
            covered = np.arange(periods[0], periods[-1] + 1)
            own, x = own.set_axis(periods).reindex(covered), _times(panel, covered, ax)
        ax.plot(x, own[centre], color=BLUE, label=label)
        if isinstance(result, SynthesisBacktest):
            share = f"{100 * result.settings['level']:g}% interval"
            ax.fill_between(x, own["lower"], own["upper"], color=BLUE, alpha=0.2, linewidth=0, label=share)
        if ahead is not None:
            ax.vlines(x[-1:], ahead["lower"].iloc[place], ahead["upper"].iloc[place], color=ORANGE, linewidth=2)
            ax.plot(x[-1:], [ahead["median"].iloc[place]], "o", color=ORANGE, label="Forecast, 95% interval")
        ax.set_title(plain(panel.ids[place]), fontsize=10)
        ax.set_ylim(bottom=0)
    figure.supylabel(plain(panel.count), fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def scores(backtest: SynthesisBacktest) -> Figure:
    """Each model's coverage, CRPS and weighted interval score."""
    table = _require(backtest, SynthesisBacktest, "a backtest").scores().iloc[::-1]
    figure, axes = canvas(1, 3, size=(8, 0.9 + 0.27 * len(table)))
    colours = [BLUE if name == backtest.model.problem.variant else "#b8bec8" for name in table.index]
    for ax, (column, label) in zip(axes, {"coverage": "Coverage", "crps": "CRPS", "wis": "WIS"}.items(), strict=True):
        ax.barh(range(len(table)), table[column].where(np.isfinite(table[column])), color=colours)
        ax.set(xlabel=label, yticks=[])
    axes[0].set_yticks(range(len(table)), [plain(name) for name in table.index])
    axes[0].axvline(backtest.settings["level"], color=ORANGE)
    axes[0].set_xlim(0, 1)
    return figure


def cape(backtest: SynthesisBacktest) -> Figure:
    """The cumulative absolute prediction error over all series."""
    figure, ax = _by_model(backtest, _require(backtest, SynthesisBacktest, "a backtest").cape())
    ax.set(ylabel="Cumulative absolute error", ylim=(0, None))
    return figure


def lpdr(backtest: SynthesisBacktest, reference: str | None = None) -> Figure:
    """Each period's log predictive density ratio to `reference`, by default the synthesis."""
    figure, ax = _by_model(backtest, _require(backtest, SynthesisBacktest, "a backtest").lpdr(reference))
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylabel(plain(f"Log density ratio to {reference or backtest.model.problem.variant}"))
    return figure


def cluster_counts(backtest: SynthesisBacktest) -> Figure:
    """The mean number of clusters behind each period's forecasts."""
    counts = _require(backtest, SynthesisBacktest, "a backtest").cluster_counts()
    figure, (ax,) = canvas(size=(8, 2.4))
    ax.plot(_times(backtest.model.problem.panel, backtest.targets, ax), counts, ".-", color=BLUE)
    ax.set(ylabel="Clusters", ylim=(0, counts.max() + 1))
    return figure


def weights(result: Any) -> Figure:
    """The weights of a fit or posterior over time, averaged within each of the ten largest clusters."""
    if isinstance(result, _Pool):
        return _pool_weights(result.problem)
    fit = _require(getattr(result, "fit", result), SynthesisFit | SynthesisPosterior, "a fit or posterior")
    panel, table, clusters = fit.model.problem.panel, fit.weights().iloc[:, 2:], fit.clusters().to_numpy()
    figure, axes = _grid(table.shape[1], 2.0)
    for ax, (name, column) in zip(axes, table.items(), strict=True):
        x, paths = (
            _times(panel, np.arange(panel.start, panel.last + 1), ax),
            column.to_numpy().reshape(len(clusters), -1),
        )
        for number in range(1, min(clusters.max(), _SHOWN_CLUSTERS) + 1):
            label = f"Cluster {number} ({np.sum(clusters == number)})"
            ax.plot(x, paths[clusters == number].mean(axis=0), color=_COLOURS[number - 1], label=label)
        ax.axhline(0, color=GREY, linewidth=0.5)
        ax.set_title(plain(name), fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    return figure


def co_clustering(posterior: SynthesisPosterior) -> Figure:
    """The probability that two series share a cluster, in the order of the representative partition."""
    order = np.argsort(_require(posterior, SynthesisPosterior, "a posterior").clusters().to_numpy(), kind="stable")
    side = float(np.clip(3.5 + 0.08 * len(order), 4, 8))
    figure, (ax,) = canvas(size=(side + 1, side))
    image = ax.imshow(posterior.co_clustering().to_numpy()[np.ix_(order, order)], cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, label="Probability of one cluster", shrink=0.7)
    names = [plain(name) for name in posterior.model.problem.panel.ids[order]] if len(order) <= _NAMED_SERIES else []
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    ax.set_yticks(range(len(names)), names, fontsize=8)
    return figure


def r_squared(posterior: SynthesisPosterior) -> Figure:
    """The empirical and the paired R² of the agents' latent factors, averaged over the series."""
    panel = _require(posterior, SynthesisPosterior, "a posterior").model.problem.panel
    figure, axes = canvas(1, 2, size=(8, 3.6), share=True)
    for ax, paired in zip(axes, (False, True), strict=True):
        x = _times(panel, np.arange(panel.start, panel.last + 1), ax)
        for colour, (name, column) in zip(_COLOURS, posterior.r_squared(paired).iloc[:, 2:].items(), strict=False):
            ax.plot(x, column.to_numpy().reshape(-1, len(x)).mean(axis=0), color=colour, label=plain(name))
        ax.set_title("Each pair" if paired else "Each agent on the others", fontsize=10)
        if ax.lines:
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False, fontsize=8)
    axes[0].set(ylabel="R²", ylim=(-0.02, 1))
    return figure


def cluster_map(result: Any, geometry: Any) -> Figure:
    """The clusters of a fit or posterior on the series' outlines."""
    from countzoo.data.graphs.shapes import locate_shapes, read_shapes

    fit = _require(getattr(result, "fit", result), SynthesisFit | SynthesisPosterior, "a fit or posterior")
    clusters = fit.clusters()
    shapes = read_shapes(geometry, fit.model.problem.panel.series)
    own = shapes.iloc[locate_shapes(shapes, clusters.index)].to_frame("geometry").assign(cluster=clusters.to_numpy())
    figure, (ax,) = canvas(size=(8, 5))
    shapes.plot(ax=ax, color="lightgrey")
    legend = {"title": "Cluster", "loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    own.plot("cluster", ax=ax, categorical=True, cmap="tab20", edgecolor="white", legend=True, legend_kwds=legend)
    ax.set_axis_off()
    return figure


def sections(result: Any, geometry: Any = None, display: Display = PLAIN) -> list[Section]:
    if isinstance(result, SynthesisBacktest):
        return leading(_details(result, geometry), 2, findings.of_backtest(result))
    problem, (figure, *others) = result.problem, _details(result, geometry)
    try:
        forecast = getattr(result, "fit", result).forecast()
    except InputError:
        # The agents' own tables end with the counts.
        return leading([figure, *others], 1, [])
    table = Section("Forecast", "The next count of each series, with its 95% interval.", forecast)
    said = findings.of_forecasts(forecast, problem, problem.panel.series, problem.panel.time, display)
    return leading([figure, table, *others], 2, said)


def _details(result: Any, geometry: Any) -> list[Section]:
    if isinstance(result, SynthesisBacktest):
        return [
            Section("Forecasts", "Each forecast was made without the counts after its origin.", forecasts(result)),
            Section("Scores", "Coverage should be near the line. For the other two, lower is better.", scores(result)),
            Section("Cumulative error", "The absolute errors of the medians, over all series.", cape(result)),
            Section("Predictive density", "Below 0, the synthesis gave the counts more probability.", lpdr(result)),
            _pool_section(result.model.problem)
            if result.model.problem.pooled
            else Section("Number of clusters", "The posterior mean in each window.", cluster_counts(result)),
        ]
    if isinstance(result, _Pool):
        return [
            Section("Counts and forecasts", "Each period's pool, under the latest calibration.", forecasts(result)),
            _pool_section(result.problem),
        ]
    fit = getattr(result, "fit", result)
    members = fit.clusters().index.astype(str).to_series().groupby(fit.clusters().to_numpy()).agg(", ".join)
    parts = [
        Section("Fitted counts", "Fitted means use all the data, so they flatter the forecasts.", forecasts(result)),
        Section("Weights", "Weights may be negative, and need not add up to 1.", weights(result)),
        Section("Clusters", "Series that combine the agents alike.", members.rename_axis("cluster").to_frame("series")),
    ]
    if geometry is not None:
        parts.append(Section("Map of the clusters", "", cluster_map(result, geometry)))
    if isinstance(result, SynthesisPosterior):
        parts += [
            Section("Co-clustering", "How sure the partition is.", co_clustering(result)),
            Section("Dependence between agents", "Near 1, the other factors determine an agent's.", r_squared(result)),
        ]
    return parts


def _pool_section(problem: Any) -> Section:
    return Section("Weights", "Each agent's weight, from the scores known at the time.", _pool_weights(problem))


def _pool_weights(problem: Any) -> Figure:
    figure, (ax,) = canvas()
    x, paths = _times(problem.panel, np.arange(problem.panel.start, problem.panel.length), ax), problem.pool.weights
    for colour, place in zip(_COLOURS, np.argsort(-np.nanmean(paths, axis=1)), strict=False):
        ax.plot(x, paths[place], color=colour, label=plain(problem.agents.names[place]))
    ax.set(ylabel="Weight", ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def _require(result: Any, kind: Any, words: str) -> Any:
    if not isinstance(result, kind):
        raise InputError(f"This figure needs {words} of a Synthesis, not {type(result).__name__}.")
    return result


def _chosen(panel: Any, series: Sequence[Any] | None) -> np.ndarray:
    if series is None:
        ranks = np.linspace(0, len(panel.ids) - 1, min(_SHOWN_SERIES, len(panel.ids))).round().astype(int)
        return np.argsort(-np.nanmean(panel.counts, axis=1))[ranks]
    wanted = np.atleast_1d(np.asarray(series, dtype=object))
    places = locate_ids(wanted, panel.ids, "series")
    if not len(places) or (places < 0).any():
        raise InputError(f"There is no series {listing(wanted[places < 0])}. Choose from {listing(panel.ids)}.")
    return places


def _grid(count: int, height: float) -> tuple[Figure, list[Any]]:
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure, axes = canvas(rows, columns, size=(8, 0.6 + height * rows))
    for ax in axes[count:]:
        ax.set_axis_off()
    return figure, axes[:count]


def _times(panel: Any, periods: np.ndarray, ax: Any) -> np.ndarray:
    """Places on the time axis, whose ticks are set to suit the labels."""
    labels = panel.timeline.labels(periods)
    if labels.dtype.kind in "iuf" and labels.max() < 1e5:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, integer=labels.dtype.kind != "f"))
        return labels.to_numpy()
    if labels.astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d").all():
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, show_offset=False))
        return pd.to_datetime(labels.astype(str)).to_numpy()
    ax.xaxis.set_major_locator(ticker.MaxNLocator(3, integer=True))
    ax.xaxis.set_major_formatter(lambda x, _: plain(panel.label(round(x))) if 0 <= x < panel.length else "")
    return periods


def _by_model(backtest: SynthesisBacktest, table: pd.DataFrame) -> tuple[Figure, Any]:
    figure, (ax,) = canvas()
    x = _times(backtest.model.problem.panel, backtest.targets, ax)
    for colour, (name, column) in zip(_COLOURS, table.items(), strict=False):
        style = "--" if name in ("last_value", "damped_trend") else "-"
        width = 2.5 if name == backtest.model.problem.variant else 1.2
        ax.plot(x, column.to_numpy(), style, color=colour, linewidth=width, label=plain(name))
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure, ax
