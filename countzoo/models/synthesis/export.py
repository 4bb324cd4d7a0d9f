"""Forecast draws as tables: summaries, long draws and hubverse quantiles."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from countzoo.errors import check_share, warn
from countzoo.models.synthesis.panel import Panel
from countzoo.results import scores


class Forecasting(ABC):
    """The tables of a result that holds forecasts."""

    def forecast_draws(self) -> pd.DataFrame:
        """Draws of the counts: a row per series and target period, and a column per draw."""
        panel, periods, draws = self._forecast_counts()
        index = pd.MultiIndex.from_frame(panel.keys(periods))
        return pd.DataFrame(draws.reshape(len(draws), -1).T, index).rename_axis(columns="draw")

    def hubverse(self, quantiles: Sequence[float] = scores.WIS_SHARES, *, target: str | None = None) -> pd.DataFrame:
        """The forecasts as hubverse quantiles. `reference_date` is the period of the last count used."""
        panel, periods, draws = self._forecast_counts()
        shares = np.unique([check_share("quantiles", share) for share in np.atleast_1d(quantiles).tolist()])
        ends, origins = panel.keys(periods), panel.keys(periods - panel.horizon)
        columns = {
            "reference_date": origins[panel.time],
            "target": panel.count if target is None else target,
            "horizon": panel.horizon,
            "location": ends[panel.series],
            "target_end_date": ends[panel.time],
            "output_type": "quantile",
        }
        frame = pd.DataFrame(columns).loc[ends.index.repeat(len(shares))]
        values = np.moveaxis(scores.quantiles(draws, shares), 0, -1).ravel()
        frame = frame.assign(output_type_id=np.tile(shares, len(ends)), value=values)
        return frame.dropna(subset="value").reset_index(drop=True)

    def _forecast_table(self, level: float) -> pd.DataFrame:
        panel, periods, draws = self._forecast_counts()
        lower, upper = scores.interval(draws, level)
        columns = {"mean": draws.mean(axis=0), "median": scores.quantiles(draws, 0.5), "lower": lower, "upper": upper}
        return panel.keys(periods).assign(**{name: values.ravel() for name, values in columns.items()})

    def warn_of_overflow(self) -> None:
        panel, _, draws = self._forecast_counts()
        if len(wild := panel.ids[np.isinf(draws).any(axis=(0, 2))]):
            warn(f"Some forecast draws overflowed and are infinite, for {len(wild)} series such as {wild[0]!r}.")

    @abstractmethod
    def _forecast_counts(self) -> tuple[Panel, np.ndarray, np.ndarray]:
        """The panel, the target periods, and counts[draw, series, target]."""
