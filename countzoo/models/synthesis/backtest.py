"""A backtest's forecasts and scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countzoo.errors import InputError, check_choice
from countzoo.models.base import priors_in_words
from countzoo.models.synthesis import rolling, scoring, words
from countzoo.models.synthesis.agents.regression import autoregression_design
from countzoo.models.synthesis.export import Forecasting
from countzoo.models.synthesis.panel import Panel
from countzoo.models.synthesis.tasks import TaskOptions, require_room
from countzoo.models.synthesis.window import padded_length
from countzoo.results.archive import Result
from countzoo.results.summary import Summary

if TYPE_CHECKING:
    from countzoo.models.synthesis.model import Synthesis


@dataclass(eq=False, repr=False)
class Backtest(Result, Forecasting, tag="synthesis.backtest"):
    """Forecasts of past periods, each from the data up to `horizon` periods earlier, beside what happened.

    All models are scored on the same counts: those that are not blank and that every model forecast.
    """

    model: "Synthesis"
    seed: int
    settings: dict[str, Any]
    _targets: np.ndarray
    _scores: dict[str, scoring.Scores]
    _counts: np.ndarray
    _clusters: np.ndarray

    @property
    def forecasts(self) -> pd.DataFrame:
        """The synthesis's `mean`, `median`, `lower` and `upper` by series and period, and the `observed` count."""
        observed = self.model._panel.counts[:, self._targets]
        return self._forecast_table(self.settings["level"]).assign(observed=observed.ravel())

    def predict(self) -> pd.DataFrame:
        """The same as `forecasts`."""
        return self.forecasts

    def scores(self) -> pd.DataFrame:
        """A row per variant, agent and baseline. `cape` is the total absolute error of the medians.

        `coverage`, `log_score` (the log probability of the count), `crps` and `wis` are means.
        """
        scored = self._scored
        rows = {
            name: {"cape": own["error"][scored].sum()}
            | {score: own[score][scored].mean() for score in ("coverage", "log_score", "crps", "wis")}
            for name, own in self._scores.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def details(self) -> pd.DataFrame:
        """Every model's median, interval and scores, for each series and period."""
        panel = self.model._panel
        keys = panel.keys(self._targets).assign(observed=panel.counts[:, self._targets].ravel())
        parts = {
            name: keys.assign(**{column: values.ravel() for column, values in own.items()})
            for name, own in self._scores.items()
        }
        return pd.concat(parts, names=["model"]).droplevel(1)

    def cape(self) -> pd.DataFrame:
        """The cumulative absolute prediction error over all series: a row per period, a column per model."""
        return self._by_period("error").cumsum()

    def lpdr(self, reference: str | None = None) -> pd.DataFrame:
        """Each period's log predictive density ratio to `reference`, by default the synthesis, over all series.

        Below 0, the reference did better.
        """
        reference = self.model._variant if reference is None else reference
        check_choice("reference", reference, self._scores)
        densities = self._by_period("log_score")
        return densities.sub(densities[reference], axis=0)

    def cluster_counts(self) -> pd.Series:
        """The posterior mean number of clusters behind each period's forecasts."""
        return pd.Series(self._clusters, self._periods, name="clusters")

    def summary(self) -> Summary:
        panel, settings = self.model._panel, self.settings
        notes = [
            f"{self._scored.sum():,} forecasts of {panel.label(self._targets[0])} to {panel.label(self._targets[-1])}, "
            f"from expanding windows: {settings['chains']} chains of {settings['draws']} draws each, seed {self.seed}.",
            f"cape is the total absolute error of the medians, and coverage that of {100 * settings['level']:g}% "
            "intervals, ends included. The rest are means: a higher log_score is better, and a lower crps or wis.",
            *words.data_notes(self.model),
        ]
        return Summary.of(self.scores(), f"Backtest. {self.model.title}", notes)

    @property
    def _scored(self) -> np.ndarray:
        return ~np.any([np.isnan(own["error"]) for own in self._scores.values()], axis=0)

    @property
    def _periods(self) -> pd.Index:
        return self.model._panel.timeline.labels(self._targets).rename(self.model._panel.time)

    def _by_period(self, score: str) -> pd.DataFrame:
        scored = self._scored
        totals = {name: own[score].sum(axis=0, where=scored) for name, own in self._scores.items()}
        return pd.DataFrame(totals, self._periods).rename_axis(columns="model")

    def _forecast_counts(self) -> tuple[Panel, np.ndarray, np.ndarray]:
        return self.model._panel, self._targets, self._counts


def _target_periods(panel: Panel, first: Any, last: Any) -> np.ndarray:
    earliest = panel.start + panel.horizon
    begin, end = panel.position(first, "first"), panel.last if last is None else panel.position(last, "last")
    if not earliest <= begin <= end <= panel.last:
        raise InputError(
            f"first and last must be in order, from {panel.label(earliest)} (start plus the horizon) to "
            f"{panel.label(panel.last)} (the last count), not {panel.label(begin)} to {panel.label(end)}."
        )
    if np.isnan(panel.counts[:, begin : end + 1]).all():
        raise InputError(
            f"There is no count to score from {panel.label(begin)} to {panel.label(end)}. Widen the range."
        )
    return np.arange(begin, end + 1)


def run_backtest(
    model: "Synthesis",
    first: Any,
    last: Any,
    settings: dict[str, Any],
    priors: Mapping[str, Any],
    seed: int | None,
    running: TaskOptions,
) -> Backtest:
    panel, names, level = model._panel, settings["models"], settings["level"]
    targets = _target_periods(panel, first, last)
    kernels = {name: model._kernel(name, settings["thin"]) for name in names}
    require_room(len(targets) * len(panel.ids) * (100_000 + 60 * len(names) * settings["chains"] * settings["draws"]))
    agents = model._forecasts
    plan = rolling.RollingPlan(
        panel.counts[:, panel.start :],
        agents,
        autoregression_design(panel.counts, panel.covariate, panel.horizon)[..., panel.start :],
        panel.horizon,
        padded_length(int(targets[-1]) - panel.horizon + 1 - panel.start),
        kernels,
        {name: model._prior(priors, name) for name in names},
        settings["warmup"],
        settings["draws"],
    )
    places = range(targets[0] - panel.start, targets[-1] + 1 - panel.start)
    rolled, seed = rolling.roll(plan, places, settings["chains"], seed, running)
    observed, available = panel.counts[:, targets], agents.available[:, places]
    clusters = rolled[model._variant]["clusters"].mean(axis=(0, 1))
    results, kept = {}, np.empty(0)
    for name in plan.kernels:
        arrays = rolled.pop(name)
        centre, variance = (
            np.where(available, np.concatenate(arrays["centre"]), np.nan),
            np.concatenate(arrays["variance"]),
        )
        if not np.isfinite(centre[:, available]).all() and name != "fmpr":
            raise InputError(f"The sampler of {name} met a non-finite value. Look for extreme counts or forecasts.")
        results[name], counts = scoring.of_mixture(seed, observed, centre, variance, level)
        kept = counts if name == model._variant else kept
    for name, mean, variance in zip(model._agents.names, agents.means, agents.variances, strict=True):
        mean = np.where(available, mean[:, places], np.nan)
        results[name] = scoring.of_agent(seed, observed, mean, variance[:, places], level)
    for name in scoring.BASELINES:
        results[name] = scoring.of_baseline(name, panel, targets, model._discount, level)
    backtest = Backtest(model, seed, settings | {"priors": priors_in_words(priors)}, targets, results, kept, clusters)
    backtest._warn_of_overflow()
    return backtest
