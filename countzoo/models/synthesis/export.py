"""Forecast draws as tables: summaries, totals, long draws and hubverse quantiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from countzoo.errors import check_share, listing, warn
from countzoo.forecasting.hub.submission import submission
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.results import scores

_WILD_FACTOR, _SMALL_COUNT = 50.0, 10.0


class Forecasting(ABC):
    """The tables of a result that holds forecasts."""

    def forecast_draws(self) -> pd.DataFrame:
        """Draws of the counts: a row per series and target period, and a column per draw.

        Within a period the draws are joint, so the rows of any series can be added up.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> len(model.sample(20, 20, 1, seed=1).forecast_draws())
        10
        """
        problem, periods, draws = self._forecast_counts()
        index = pd.MultiIndex.from_frame(problem.panel.keys(periods))
        return pd.DataFrame(draws.reshape(len(draws), -1).T, index).rename_axis(columns="draw")

    def forecast_total(self, level: float = 0.95) -> pd.DataFrame:
        """The sum over the series in each target period: `mean`, `median`, `lower`, `upper` and any `observed` sum.

        `summed` counts the series in it: those with a forecast, but for the one named as the `total`.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.sample(20, 20, 1, seed=1).forecast_total())
        ['week', 'mean', 'median', 'lower', 'upper', 'observed', 'summed']
        """
        problem, periods, draws = self._forecast_counts()
        panel = problem.panel
        summed = ~np.isnan(draws[0]) & panel.parts[:, None]
        sums = np.where(summed.any(axis=0), np.sum(draws, axis=1, where=summed), np.nan)
        observed = np.where(summed.any(axis=0), np.sum(panel.reported[:, periods], axis=0, where=summed), np.nan)
        labels = {panel.time: panel.timeline.labels(periods)}
        return pd.DataFrame(labels | _described(sums, level) | {"observed": observed, "summed": summed.sum(axis=0)})

    def hubverse(self, quantiles: Sequence[float] = scores.WIS_SHARES, *, target: str | None = None) -> pd.DataFrame:
        """The forecasts as hubverse quantiles, in whole numbers. By default at the hub's levels, or the usual 23.

        A model that was read from a hub writes that hub's columns, rounds and horizon. Otherwise `reference_date` is
        the period of the last count used or, with `first_horizon=0`, the period after it.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.sample(20, 20, 1, seed=1).hubverse())
        ['reference_date', 'target', 'horizon', 'location', 'target_end_date', 'output_type', 'output_type_id', 'value']
        """
        problem, periods, draws = self._forecast_counts()
        panel, horizon = problem.panel, problem.panel.horizon - 1 + problem.first_horizon
        if quantiles is scores.WIS_SHARES and problem.hub is not None:
            quantiles = problem.hub["quantiles"]
        shares = np.unique([check_share("quantiles", share) for share in np.atleast_1d(quantiles).tolist()])
        ends = panel.keys(periods)
        columns = {
            "reference_date": panel.keys(periods - horizon)[panel.time],
            "target": panel.count if target is None else target,
            "horizon": horizon,
            "location": ends[panel.series],
            "target_end_date": ends[panel.time],
            "output_type": "quantile",
        }
        frame = pd.DataFrame(columns).loc[ends.index.repeat(len(shares))]
        values = np.moveaxis(scores.quantiles(draws, shares), 0, -1).ravel()
        frame = frame.assign(output_type_id=np.tile(shares, len(ends)), value=values)
        frame = frame.dropna(subset="value").reset_index(drop=True)
        if (frame["value"] < 2**62).all():
            frame = frame.astype({"value": np.int64})
        return frame if problem.hub is None else submission(frame, problem.hub)

    def _forecast_table(self, level: float) -> pd.DataFrame:
        problem, periods, draws = self._forecast_counts()
        columns = {name: values.ravel() for name, values in _described(draws, level).items()}
        return problem.panel.keys(periods).assign(**columns)

    def warn_of_doubts(self) -> None:
        problem, periods, draws = self._forecast_counts()
        warn_of_wild(problem, periods, draws.mean(axis=0), scores.interval(draws)[1])

    @abstractmethod
    def _forecast_counts(self) -> tuple[SynthesisProblem, np.ndarray, np.ndarray]:
        """The problem, the target periods, and counts[draw, series, target]."""


def warn_of_wild(problem: SynthesisProblem, periods: np.ndarray, mean: np.ndarray, upper: np.ndarray) -> None:
    """Name the series whose forecasts [series, target] reach far beyond every count known at their origin."""
    panel = problem.panel
    record = np.fmax.accumulate(panel.counts, axis=1)[:, (periods - panel.horizon).clip(0)]
    reach = np.fmax(mean, upper)
    wild = np.isinf(reach) | (reach > _WILD_FACTOR * (record + _SMALL_COUNT))
    if wild.any():
        series, target = np.argwhere(wild)[0]
        warn(
            f"Do not rely on the forecasts for {listing(panel.ids[wild.any(axis=1)], 60)}. That of "
            f"{panel.ids[series]!r} for {panel.label(periods[target])} reaches {reach[series, target]:.3g}, and its "
            f"largest count is {record[series, target]:,.0f}. Look for a faulty count or agent, or use variant='pool'."
        )
    if np.isnan(mean).all():
        warn(f"No agent has a forecast for {panel.label(periods[-1])}, so the synthesis has none. Add their forecasts.")


def _described(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    lower, upper = scores.interval(draws, level)
    return {"mean": draws.mean(axis=0), "median": scores.quantiles(draws, 0.5), "lower": lower, "upper": upper}
