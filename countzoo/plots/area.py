"""Figures for area models. Each takes a fit, a bootstrap or a posterior, unless it says otherwise."""

from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.graphs.shapes import read_shapes
from countzoo.data.ids import id_text, locate_ids
from countzoo.data.time.periods import period_order
from countzoo.errors import InputError, listing
from countzoo.plots import findings
from countzoo.plots.canvas import BLUE, GREY, ORANGE, Figure, canvas, plain
from countzoo.plots.display import PLAIN, Display, rounded, with_interval
from countzoo.plots.maps import choropleth
from countzoo.plots.pointable import pointable_map
from countzoo.plots.section import Section, leading
from countzoo.results.fit import Fit
from countzoo.results.groups import group_rows, summing
from countzoo.results.responses import check_threshold

_NAMED_AREAS, _EXTREMES = 30, 5


def maps(result: Any, geometry: Any, period: Any = None, *, per: float = 1) -> Figure:
    """Maps of the estimate and of its relative deviation given the counts, for one period (the last by default)."""
    return _maps(result, read_shapes(geometry, result.problem.area), period, per)


def _maps(result: Any, shapes: Any, period: Any, per: float) -> Figure:
    frame, area, column = _one_period(result, period)
    layers = {_label(result, per): (per * frame[column], "viridis", (None, None))}
    if "sd" in frame or "rrmse" in frame:
        relative = frame["rate_sd" if column == "rate" else "sd"] / frame[column] if "sd" in frame else frame["rrmse"]
        layers["Relative deviation (%)"] = 100 * relative, "magma_r", (None, None)
    return _mapped(shapes, frame, area, layers)


def exceedance(result: Any, geometry: Any, threshold: float | None = None, period: Any = None) -> Figure:
    """A map of the chance that each area's rate is above `threshold`, or else above the rate of all areas together."""
    return _exceedance(result, read_shapes(geometry, result.problem.area), threshold, period)


def _exceedance(result: Any, shapes: Any, threshold: float | None, period: Any) -> Figure:
    problem, (rows, title) = result.problem, _rows_of_period(result, period)
    if threshold is None:
        frame, label = result.relative_rates(problem.area, rows), "P(rate above the overall rate)"
    else:
        table, exposure = problem.select(rows)
        (groups, frame), weights = (
            group_rows(table, problem.area),
            np.ones(len(table)) if exposure is None else exposure,
        )
        excess = (result.rate_draws(rows) - check_threshold(threshold)) @ summing(groups, weights)
        frame, label = frame.assign(probability=np.mean(excess > 0, axis=0)), f"P(rate > {threshold:g})"
    frame.attrs["period"] = title
    return _mapped(shapes, frame, problem.area, {label: (frame["probability"], "RdBu_r", (0, 1))})


def trend(result: Any, *, per: float = 1) -> Figure:
    """The rate over all areas in each period, with its 95% interval and the observed rate."""
    problem, fitted = result.problem, getattr(result, "fit", result)
    frame, groups = fitted.totals(problem.time, level=0.95), group_rows(problem.table, problem.time)[0]
    column, order = _column(frame), period_order(frame[problem.time], problem.time)
    prefix, sizes = ("rate_", np.bincount(groups, problem.own.exposure)) if column == "rate" else ("", 1.0)
    frame, places = (
        frame.assign(observed=np.bincount(groups, problem.values) / np.maximum(sizes, 1e-300)).iloc[order],
        np.arange(len(order)),
    )
    figure, (axes,) = canvas()
    axes.fill_between(
        places, per * frame[f"{prefix}lower"], per * frame[f"{prefix}upper"], color=BLUE, alpha=0.25, linewidth=0
    )
    axes.plot(places, per * frame[column], color=BLUE, label="Model")
    axes.plot(places, per * frame["observed"], "o", color=ORANGE, label="Observed")
    ticks = places[:: -(-len(places) // 8)]
    axes.set_xticks(ticks, [plain(label) for label in id_text(frame[problem.time].iloc[ticks])])
    axes.set(xlabel=plain(problem.time), ylabel=plain(_label(result, per)))
    axes.legend(frameon=False)
    return figure


def estimates(result: Any, period: Any = None, *, label: str | None = None, per: float = 1) -> Figure:
    """The areas in order of their estimates, with intervals where there are any, for one period."""
    frame, area, column = _one_period(result, period)
    frame, prefix = frame.sort_values(column), "rate_" if column == "rate" else ""
    figure, (axes,) = canvas()
    ranks = np.arange(1, len(frame) + 1)
    if "lower" in frame:
        axes.vlines(ranks, per * frame[f"{prefix}lower"], per * frame[f"{prefix}upper"], color=BLUE, alpha=0.4)
    axes.plot(ranks, per * frame[column], ".", color=BLUE)
    axes.set(xlabel="Areas, by rank", ylabel=plain(_label(result, per)), title=plain(frame.attrs["period"] or ""))
    if len(frame) <= _NAMED_AREAS:
        axes.set_xticks(ranks, [plain(name) for name in Display(label).names(result.problem, frame[area])], rotation=90)
    return figure


def against_direct(result: Any, direct: Any = None) -> Figure:
    """Model estimates against direct ones and, for a bootstrap, both errors against the exposure."""
    own, frame = result.problem.own, result.predict()
    column, observed = _column(frame), result.problem.values / np.where(own.exposure > 0, own.exposure, np.nan)
    variance = observed * (1 - result.problem.family.binomial * observed) / own.exposure.clip(1e-300)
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
    shown = result.problem.observed & ~np.isnan(result.problem.values)
    mean, values = result.predict()["mean"].to_numpy()[shown], result.residuals(type="pearson").to_numpy()[shown]
    figure, (left, right) = canvas(1, 2, size=(8, 3.4))
    left.axhline(0, color=GREY, linewidth=1)
    left.plot(mean, values, ".", color=BLUE, alpha=0.7)
    left.set(xscale="log", xlabel="Expected count", ylabel="Pearson residual")
    right.hist(values, 25, color=BLUE, alpha=0.7)
    right.set(xlabel="Pearson residual", ylabel="Rows")
    return figure


def sections(result: Any, geometry: Any, display: Display = PLAIN) -> list[Section]:
    problem, per, ranked = result.problem, display.scale, _ranked(result, display)
    unit, shapes = _label(result, per), None if geometry is None else read_shapes(geometry, problem.area)
    said = findings.of_areas(ranked, ranked.attrs["overall"], unit, ranked.attrs["period"])
    figure = estimates(result, label=display.label, per=per)
    by_rank = Section("Estimates by area", "Lines, if any, are 95% intervals.", figure)
    if shapes is None:
        answer, further = [by_rank], []
    else:
        texts = [_pointed_at(row, problem, unit) for row in ranked.to_dict("records")]
        drawn = pointable_map(shapes, ranked["id"], ranked["estimate"], texts, unit)
        text = "Point at an area for its figures. " * (drawn is not None) + "Grey areas have no row in the data."
        answer, further = [Section("Maps", text, _maps(result, shapes, None, per), pointable=drawn)], [by_rank]
    answer.append(_extremes(ranked, problem, unit))
    if _has_intervals(result):
        if len(ratios := result.rate_ratios()):
            answer.append(Section(ratios.title, "", ratios))
        said += findings.of_ratios(ratios)
        if problem.kinds.trend is not None:
            answer.append(Section("Trend", "All areas together, with a 95% interval.", trend(result, per=per)))
        if shapes is not None:
            text = "Areas above 0.9 or below 0.1 very likely differ from the overall rate."
            further.append(Section("Exceedance", text, _exceedance(result, shapes, None, None)))
    return leading([*answer, *further, *_beside_the_counts(result)], len(answer), said)


def _beside_the_counts(result: Any) -> list[Section]:
    """A bootstrap of other rows, such as a forecast, has no counts, and gets none."""
    keys = result.problem.own.table.key_frame()
    if not result.predict()[keys.columns].equals(keys):
        return []
    pulled = "The model pulls the direct estimates towards the regression, most where the counts are small."
    spread = "Look for a trend or for outliers. Random effects follow the counts, so a spread below 1 is normal."
    return [
        Section("Model and direct estimates", pulled, against_direct(result)),
        Section("Residuals", spread, residuals(result)),
    ]


def predictions(result: Any) -> pd.DataFrame:
    """With intervals, where they are quick."""
    return result.predict(**({"level": 0.95} if isinstance(result, Fit) and _has_intervals(result) else {}))


def _ranked(result: Any, display: Display) -> pd.DataFrame:
    """The areas in the last period, from the highest estimate down. Its attrs have the `overall` one."""
    problem, (frame, area, column) = result.problem, _one_period(result, None)
    table, exposure = problem.select(_rows_of_period(result, None)[0])
    places, prefix = locate_ids(table.column(area), id_text(frame[area])), "rate_" * (column == "rate")
    counts = np.full(len(table), np.nan)
    if getattr(result, "data", None) is None:
        counts = problem.values[_in_period(problem.table.key_frame(), problem.time, None)[0]]
    sizes = np.ones(len(frame)) if exposure is None else np.bincount(places, exposure, len(frame))
    shown = {"estimate": column, "lower": f"{prefix}lower", "upper": f"{prefix}upper"}
    ranked = pd.DataFrame(
        {
            "id": id_text(frame[area]),
            "name": display.names(problem, frame[area]),
            "observed": np.bincount(places, counts, len(frame)),
            "exposure": sizes,
            **{name: display.scale * frame[own].to_numpy() for name, own in shown.items() if own in frame},
        }
    )
    overall = display.scale * frame["mean"].sum() / sizes.sum()
    ranked = ranked.assign(ratio=ranked["estimate"] / overall).dropna(subset="estimate")
    ranked.attrs = {"overall": overall, "period": frame.attrs["period"]}
    return ranked.sort_values("estimate", ascending=False)


def _pointed_at(row: dict[str, Any], problem: Any, unit: str) -> str:
    of = "" if problem.exposure_name is None else f" in {rounded(row['exposure'])} {problem.exposure_name}"
    observed = "" if np.isnan(row["observed"]) else f"\nObserved: {rounded(row['observed'])}{of}"
    ratio = f"{rounded(row['ratio'])} times the overall figure"
    return f"{row['name']}\n{with_interval(row, 'estimate')} {unit}, {ratio}{observed}"


def _extremes(ranked: pd.DataFrame, problem: Any, unit: str) -> Section:
    ends = ranked if len(ranked) <= 2 * _EXTREMES else pd.concat([ranked.head(_EXTREMES), ranked.tail(_EXTREMES)])
    columns = ["name", "estimate", "lower", "upper", "ratio", "observed", *["exposure"] * bool(problem.exposure_name)]
    names = {"name": "area", "observed": problem.response, "exposure": problem.exposure_name}
    text = f"Estimates of {unit}, their ratio to the overall figure, and the data behind them."
    return Section("Highest and lowest areas", text, ends.filter(columns).rename(columns=names).reset_index(drop=True))


def _has_intervals(result: Any) -> bool:
    """A failed fit gets none, and neither does one so large that they would hold up its figures."""
    return not isinstance(result, Fit) or (result.status.usable and result.problem.modest)


def _mapped(shapes: Any, frame: pd.DataFrame, area: str, layers: dict[str, tuple[Any, str, Any]]) -> Figure:
    """A map for each layer's values, colours and limits."""
    west, south, east, north = shapes.total_bounds
    wide = east - west > 1.8 * (north - south)
    size = (8, 2.7 * len(layers)) if wide else (4.5 * len(layers), 4)
    figure, axes = canvas(*((len(layers), 1) if wide else (1, len(layers))), size=size)
    for panel, (label, (values, colours, limits)) in zip(axes, layers.items(), strict=True):
        choropleth(panel, shapes, frame[area], values, label, colours=colours, limits=limits)
    if frame.attrs["period"] is not None:
        figure.suptitle(plain(frame.attrs["period"]))
    return figure


def _column(frame: pd.DataFrame) -> str:
    return "rate" if "rate" in frame else "mean"


def _label(result: Any, per: float) -> str:
    problem = result.problem
    words = Display(per=per).settled(problem).per_words
    return problem.response + ("" if problem.exposure_name is None else f" {words} {problem.exposure_name}")


def _rows_of_period(result: Any, period: Any) -> tuple[pd.DataFrame, str | None]:
    """The result's rows in one period, and words for it."""
    problem = result.problem
    table = problem.select(getattr(result, "data", None))[0]
    chosen, title = _in_period(table.key_frame(), problem.time, period)
    return table.frame[chosen], title


def _in_period(keys: pd.DataFrame, time: str | None, period: Any) -> tuple[np.ndarray, str | None]:
    if time is None:
        return np.ones(len(keys), bool), None
    labels = keys[time]
    if period is None:
        period = labels.iloc[period_order(labels, time)[-1]]
    chosen = locate_ids(labels, [period]) == 0
    if not chosen.any():
        raise InputError(f"There is no period {period!r}. Choose from {listing(pd.unique(id_text(labels)), 12)}.")
    return chosen, f"{time} {period}"


def _one_period(result: Any, period: Any) -> tuple[pd.DataFrame, str, str]:
    """A row per area, with any strata summed."""
    problem, fitted = result.problem, getattr(result, "fit", result)
    level = 0.95 if _has_intervals(result) else None
    if problem.strata:
        rows, title = _rows_of_period(result, period)
        frame = fitted.totals(problem.area, rows, level=level)
    else:
        frame = predictions(result)
        chosen, title = _in_period(frame, problem.time, period)
        frame = frame[chosen]
    frame.attrs["period"] = title
    return frame, problem.area, _column(frame)
