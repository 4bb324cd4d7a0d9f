"""Forecasts of past periods beside what happened, and the tables that compare them."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from countzoo.errors import check_choice
from countzoo.results import scores
from countzoo.results.archive import Result
from countzoo.results.checks import Checks

Scores = dict[str, np.ndarray]
"""For each forecast: `median`, `lower`, `upper`, `error`, `coverage`, `log_score`, `crps` and `wis`."""

SCORE_COLUMNS = ("crps", "wis", "log_score", "coverage", "mae", "naive_mae", "forecasts", "failed", "cape")


class Backtest(Result):
    """All models are scored on the same counts: those that are not blank and that every model forecast."""

    model: Any
    _leading: ClassVar[tuple[str, ...]] = ()
    _grouping: ClassVar[str] = "model"

    def predict(self) -> pd.DataFrame:
        """The same as `forecasts`.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.backtest(256, seed=1).predict())
        ['origin', 'week', 'horizon', 'observed', 'mean', 'median', 'lower', 'upper', 'p_zero', 'overflowed', 'crps',
         'wis', 'log_score', 'covered', 'naive', 'status']
        """
        return self.forecasts.copy()  # type: ignore[attr-defined]

    def checked(self, seed: int) -> Checks:
        """Those of the model's fit to all counts. `scores` judges the forecasts."""
        return self.model.fit().checked(seed)

    def details(self) -> pd.DataFrame:
        """Every model's median, interval and scores for each forecast. The first model is the one that was tested.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.backtest(256, seed=1).details())
        ['origin', 'week', 'observed', 'median', 'lower', 'upper', 'error', 'coverage', 'log_score', 'crps', 'wis',
         'horizon']
        """
        keys, models = self._scored_forecasts()
        parts = {
            name: keys.drop(columns="horizon").assign(
                **{c: values.ravel() for c, values in own.items()}, horizon=keys["horizon"]
            )
            for name, own in models.items()
        }
        return pd.concat(parts, names=["model"]).droplevel(1)

    def scores(self, by: str | None = None) -> pd.DataFrame:
        """Mean scores by "model", baselines included, or of the tested model by "horizon".

        `log_score` is the log probability of the count, so higher is better. `mae` is the error of the median,
        `naive_mae` that of the last known count, and `cape` the total error. `failed` counts the forecasts left out.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.backtest(256, seed=1).scores("model"))
        ['crps', 'wis', 'log_score', 'coverage', 'mae', 'naive_mae', 'forecasts', 'failed', 'cape']
        """
        by = by or self._grouping
        check_choice("by", by, ("model", "horizon"))
        table = self._comparable()
        table = table.assign(
            naive=np.resize(table.loc["last_value", "error"], len(table)), failed=table["error"].isna()
        )
        table = table[table["observed"].notna()]
        groups = (table if by == "model" else table.loc[table.index[:1]]).groupby(by, sort=by == "horizon")
        means = groups[["crps", "wis", "log_score", "coverage", "error", "naive"]].mean()
        found = means.set_axis(SCORE_COLUMNS[:6], axis=1)
        found = found.assign(
            forecasts=groups["error"].count(), failed=groups["failed"].sum(), cape=groups["error"].sum()
        )
        return found[list(dict.fromkeys([*self._leading, *SCORE_COLUMNS]))]

    def cape(self) -> pd.DataFrame:
        """The cumulative absolute prediction error: a row per period, a column per model.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.backtest(256, seed=1).cape())
        ['arma', 'last_value', 'damped_trend']
        """
        return self._by_period("error").cumsum()

    def lpdr(self, reference: str | None = None) -> pd.DataFrame:
        """Each period's log predictive density ratio to `reference`, by default the tested model.

        Below 0, the reference did better.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.backtest(256, seed=1).lpdr())
        ['arma', 'last_value', 'damped_trend']
        """
        densities = self._by_period("log_score")
        reference = densities.columns[0] if reference is None else reference
        check_choice("reference", reference, list(densities.columns))
        return densities.sub(densities[reference], axis=0)

    @abstractmethod
    def _scored_forecasts(self) -> tuple[pd.DataFrame, dict[str, Scores]]:
        """A row per forecast that ends in its period, `observed` and `horizon`; and each model's scores of those."""

    def _comparable(self) -> pd.DataFrame:
        table = self.details()
        lacking = table["error"].isna().to_numpy().reshape(table.index.nunique(), -1).any(axis=0)
        table.loc[np.resize(lacking, len(table)), "error":"wis"] = np.nan
        return table

    def _by_period(self, score: str) -> pd.DataFrame:
        table = self._comparable()
        time = table.columns[table.columns.get_loc("observed") - 1]
        return pd.concat(
            {name: own.groupby(time, sort=False)[score].sum() for name, own in table.groupby("model", sort=False)},
            axis=1,
            names=["model"],
        )


def default_first(periods: int) -> int:
    """Unless told otherwise, a backtest covers the last quarter of the periods."""
    return periods * 3 // 4


def scores_of(observed: np.ndarray, draws: np.ndarray, median: np.ndarray, density: np.ndarray, level: float) -> Scores:
    """From draws[draw, series, period], and the log `density` of each observed count."""
    lower, upper = scores.interval(draws, level)
    with np.errstate(invalid="ignore"):
        crps = np.stack([scores.crps(counts, draws[:, series]) for series, counts in enumerate(observed)])
    return {
        "median": median,
        "lower": lower,
        "upper": upper,
        "error": np.abs(observed - median),
        "coverage": scores.covered(observed, lower, upper),
        "log_score": density,
        "crps": np.where(np.isinf(draws).any(axis=0) & ~np.isnan(observed), np.inf, crps),
        "wis": scores.wis(observed, draws),
    }
