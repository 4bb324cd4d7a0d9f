"""A backtest's forecasts and scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countzoo.errors import InputError
from countzoo.forecasting.backtest import Backtest, Scores, default_first
from countzoo.forecasting.baselines import BASELINES, baseline_scores
from countzoo.inference.running.tasks import TaskOptions
from countzoo.inference.samplers.wording import priors_in_words
from countzoo.models.synthesis import rolling, scoring, words
from countzoo.models.synthesis.agents.regression import autoregression_design
from countzoo.models.synthesis.export import Forecasting
from countzoo.models.synthesis.panel import Panel
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.models.synthesis.settings import require_room
from countzoo.models.synthesis.window import padded_length
from countzoo.results.problem import Specification
from countzoo.results.summary import Summary


@dataclass(eq=False, repr=False)
class SynthesisBacktest(Backtest, Forecasting, tag="synthesis.backtest"):
    """Forecasts of past periods, each from the data up to `horizon` periods earlier, beside what happened."""

    model: Specification[SynthesisProblem]
    seed: int
    settings: dict[str, Any]
    _targets: np.ndarray
    _scores: dict[str, Scores]
    _counts: np.ndarray
    _clusters: np.ndarray

    _leading = ("cape", "coverage", "log_score", "crps", "wis")

    @property
    def targets(self) -> np.ndarray:
        """The positions of the forecast periods."""
        return self._targets

    @property
    def forecasts(self) -> pd.DataFrame:
        """The synthesis's `mean`, `median`, `lower` and `upper` by series and period, and the `observed` count."""
        observed = self.model.problem.panel.counts[:, self._targets]
        return self._forecast_table(self.settings["level"]).assign(observed=observed.ravel())

    def cluster_counts(self) -> pd.Series:
        """The posterior mean number of clusters behind each period's forecasts."""
        return pd.Series(self._clusters, self._periods, name="clusters")

    def summary(self) -> Summary:
        panel, settings, table = self.model.problem.panel, self.settings, self.scores()
        notes = [
            f"{table['forecasts'].iloc[0]:,} forecasts of {panel.label(self._targets[0])} to "
            f"{panel.label(self._targets[-1])}, "
            f"from expanding windows: {settings['chains']} chains of {settings['draws']} draws each, seed {self.seed}.",
            f"cape is the total absolute error of the medians, and coverage that of {100 * settings['level']:g}% "
            "intervals, ends included. The rest are means: a higher log_score is better, and a lower crps or wis.",
            *words.data_notes(self.model.problem),
        ]
        return Summary.of(table[list(self._leading)], f"Backtest. {self.model.title}", notes)

    @property
    def _periods(self) -> pd.Index:
        return self.model.problem.panel.timeline.labels(self._targets).rename(self.model.problem.panel.time)

    def _scored_forecasts(self) -> tuple[pd.DataFrame, dict[str, Scores]]:
        panel = self.model.problem.panel
        return panel.keys(self._targets).assign(
            observed=panel.counts[:, self._targets].ravel(), horizon=panel.horizon
        ), self._scores

    def _forecast_counts(self) -> tuple[Panel, np.ndarray, np.ndarray]:
        return self.model.problem.panel, self._targets, self._counts


def _target_periods(panel: Panel, first: Any, last: Any) -> np.ndarray:
    earliest = panel.start + panel.horizon
    begin = max(earliest, default_first(panel.last + 1)) if first is None else panel.position(first, "first")
    end = panel.last if last is None else panel.position(last, "last")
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
    model: Specification[SynthesisProblem],
    first: Any,
    last: Any,
    settings: dict[str, Any],
    priors: Mapping[str, Any],
    seed: int | None,
    running: TaskOptions,
) -> SynthesisBacktest:
    panel, names, level = model.problem.panel, settings["models"], settings["level"]
    targets = _target_periods(panel, first, last)
    kernels = {name: model.problem.kernel(name, settings["thin"]) for name in names}
    require_room(len(targets) * len(panel.ids) * (100_000 + 60 * len(names) * settings["chains"] * settings["draws"]))
    agents = model.problem.forecasts
    plan = rolling.RollingPlan(
        panel.counts[:, panel.start :],
        agents,
        autoregression_design(panel.counts, panel.covariate, panel.horizon)[..., panel.start :],
        panel.horizon,
        padded_length(int(targets[-1]) - panel.horizon + 1 - panel.start),
        kernels,
        {name: model.problem.prior(priors, name) for name in names},
        settings["warmup"],
        settings["draws"],
    )
    places = range(targets[0] - panel.start, targets[-1] + 1 - panel.start)
    rolled, seed = rolling.roll(plan, places, settings["chains"], seed, running)
    observed, available = panel.counts[:, targets], agents.available[:, places]
    clusters = rolled[model.problem.variant]["clusters"].mean(axis=(0, 1))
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
        kept = counts if name == model.problem.variant else kept
    for name, mean, variance in zip(model.problem.agents.names, agents.means, agents.variances, strict=True):
        mean = np.where(available, mean[:, places], np.nan)
        results[name] = scoring.of_agent(seed, observed, mean, variance[:, places], level)
    for name in BASELINES:
        results[name] = baseline_scores(name, panel.counts, panel.horizon, targets, model.problem.discount, level)
    backtest = SynthesisBacktest(
        model, seed, settings | {"priors": priors_in_words(priors)}, targets, results, kept, clusters
    )
    backtest.warn_of_overflow()
    return backtest
