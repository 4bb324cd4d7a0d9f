"""The sentences that open each family's report."""

from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.ids import id_text
from countzoo.plots.display import Display, rounded, with_interval

_MOST_RATIOS = 3


def of_areas(ranked: pd.DataFrame, overall: float, unit: str, period: str | None) -> list[str]:
    """`ranked` has each area's `name` and `estimate`, the highest first, and may have `lower` and `upper`."""
    ends = [f"{row['name']}, at {with_interval(row, 'estimate')}" for row in (ranked.iloc[0], ranked.iloc[-1])]
    when = "" if period is None else f" in {period}"
    found = [
        f"Over all {len(ranked):,} areas{when}, the estimate is {rounded(overall)} {unit}. It is highest in {ends[0]}, "
        f"and lowest in {ends[1]}."
    ]
    if "lower" in ranked:
        above, below = (ranked["lower"] > overall).sum(), (ranked["upper"] < overall).sum()
        found.append(
            f"The 95% intervals, in brackets, lie wholly above the overall figure for {above:,} of the areas, and "
            f"below it for {below:,}."
        )
    return found


def of_ratios(ratios: Any) -> list[str]:
    """Those that most clearly differ from 1."""
    if not len(ratios):
        return []
    clear = ratios[(ratios["lower"] > 1) | (ratios["upper"] < 1)]
    what = ratios.title.split()[0].lower()
    if not len(clear):
        return [f"No term of the formula clearly changes the {what}."]
    with np.errstate(divide="ignore", invalid="ignore"):
        clarity = np.abs(np.log(clear["ratio"])) / np.log(clear["upper"] / clear["lower"])
    chosen = clear.loc[clarity.nlargest(_MOST_RATIOS).index]
    listed = "; ".join(f"{name} by {with_interval(row, 'ratio')}" for name, row in chosen.iterrows())
    return [f"One unit more of a term multiplies the {what}: {listed}."]


def of_amounts(problem: Any, predictions: pd.DataFrame, display: Display) -> list[str]:
    name, seen = problem.response, problem.values[problem.observed]
    found = [
        f"Of the {len(seen):,} values of {name}, {np.mean(seen == 0):.0%} are 0, and the others have a median of "
        f"{rounded(np.median(seen[seen > 0]))}. Averaged over the rows, the model expects "
        f"{rounded(predictions['mean'].mean())}, beside an observed {rounded(seen.mean())}."
    ]
    key = problem.area or next(iter(problem.arguments["group"] or problem.table.keys), None)
    if key in predictions and np.isfinite(predictions["mean"]).all():
        means = predictions.groupby(key)["mean"].mean().sort_values()
        names = display.names(problem, means.index)
        found.append(
            f"By {key}, it expects most for {names[-1]}, at {rounded(means.iloc[-1])} a row, and least for {names[0]}, "
            f"at {rounded(means.iloc[0])}."
        )
    return found


def of_series(problem: Any, forecast: pd.DataFrame | None) -> list[str]:
    own = np.flatnonzero(problem.observed)
    seen, last = problem.values[own], own[problem.own.positions[own].argmax()]
    found = [
        f"The {len(seen):,} counts of {problem.response} average {rounded(seen.mean())}, and {np.mean(seen == 0):.0%} "
        f"are 0. The latest is {rounded(problem.values[last])}."
    ]
    if forecast is not None:
        ends = (forecast.iloc[[place]] for place in dict.fromkeys([0, len(forecast) - 1]))
        listed = [f"{with_interval(row.iloc[0], 'median')} for {_when(row, problem.time)}" for row in ends]
        found.append(f"The median forecast, with its 95% interval, is {', and '.join(listed)}.")
    return found


def of_forecasts(forecast: pd.DataFrame, problem: Any, key: str, time: str, display: Display) -> list[str]:
    """Of many series, for the first period of each."""
    first = forecast.groupby(key, sort=False).head(1).dropna(subset="median").sort_values("median")
    if first.empty:
        return []
    names = display.names(problem, first[key])
    return [
        f"Among {len(first):,} series, the median forecast for {_when(first.tail(1), time)} is highest in {names[-1]}, "
        f"at {with_interval(first.iloc[-1], 'median')}, and lowest in {names[0]}, at "
        f"{with_interval(first.iloc[0], 'median')}. In brackets are 95% intervals."
    ]


def of_backtest(backtest: Any) -> list[str]:
    scores = backtest.scores("model")
    own, rivals = scores.iloc[0], scores.iloc[1:].dropna(subset="mae")
    if rivals.empty:
        return ["No forecast could be scored."]
    return [
        f"Over {own['forecasts']:,.0f} forecasts of past counts, the median missed by {rounded(own['mae'])} on "
        f"average, and the 95% intervals held {own['coverage']:.0%} of the counts.",
        f"The best of the others, {rivals['mae'].idxmin()}, missed by {rounded(rivals['mae'].min())}.",
    ]


def of_surface(problem: Any, predictions: pd.DataFrame, display: Display) -> list[str]:
    layout, cell = problem.layout, problem.arguments["cell"]
    found = [
        f"The {layout.used.sum():,} counts of {problem.response}, which add up to "
        f"{rounded(np.nansum(layout.counts[layout.used]))}, are spread over {len(predictions):,} finer estimates."
    ]
    peaks = []
    if cell in predictions:
        sums = predictions.groupby(cell, sort=False)["mean"].sum()
        peaks.append(f"in {cell} {display.names(problem, [sums.idxmax()])[0]}, with {rounded(sums.max())}")
    if "time" in predictions and predictions["time"].nunique() > 1:
        sums = predictions.groupby("time", sort=False, as_index=False)["mean"].sum()
        peaks.append(f"at {_when(sums.nlargest(1, 'mean'), 'time')}, with {rounded(sums['mean'].max())}")
    return found + [f"The expected count is highest {', and '.join(peaks)}."] * bool(peaks)


def _when(row: pd.DataFrame, time: str) -> str:
    return f"{time} {id_text(row[time])[0].removesuffix(' 00:00:00')}"
