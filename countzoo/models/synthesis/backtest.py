"""A backtest's forecasts and scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from countzoo.errors import InputError, listing
from countzoo.forecasting.backtest import Backtest, Scores, default_first
from countzoo.inference.running.runtime import resolve_seed
from countzoo.inference.running.tasks import Arrays, TaskOptions
from countzoo.inference.samplers.wording import priors_in_words
from countzoo.models.synthesis import rolling, scoring, words
from countzoo.models.synthesis.agents.collect import AVERAGES
from countzoo.models.synthesis.agents.regression import autoregression_design
from countzoo.models.synthesis.export import Forecasting
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.models.synthesis.settings import require_room
from countzoo.models.synthesis.window import window_length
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
        observed = self.model.problem.panel.reported[:, self._targets]
        return self._forecast_table(self.settings["level"]).assign(observed=observed.ravel())

    def cluster_counts(self) -> pd.Series:
        """The posterior mean number of clusters behind each period's forecasts.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> len(model.backtest("2023-09-25", draws=20, warmup=10, chains=1, seed=1).cluster_counts())
        1
        """
        return pd.Series(self._clusters, self._periods, name="clusters")

    def summary(self) -> Summary:
        panel, settings, table = self.model.problem.panel, self.settings, self.scores()
        chains = f": {settings['chains']} chains of {settings['draws']} draws each" * (not self.model.problem.pooled)
        notes = [
            *_verdict(table["wis"]),
            f"{table['forecasts'].iloc[0]:,} forecasts of {panel.label(self._targets[0])} to "
            f"{panel.label(self._targets[-1])}, from expanding windows{chains}, seed {self.seed}.",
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
            observed=panel.reported[:, self._targets].ravel(), horizon=self.model.problem.horizon
        ), self._scores

    def _forecast_counts(self) -> tuple[SynthesisProblem, np.ndarray, np.ndarray]:
        return self.model.problem, self._targets, self._counts


def _verdict(wis: pd.Series) -> list[str]:
    """Backtests saved in format 1 have no rows for the averages."""
    if AVERAGES[0] not in wis:
        return []
    best = wis[list(AVERAGES)].idxmin()
    comparison = f"{wis.iloc[0] / wis[best]:.2f} times that of the agents' plain {best.removeprefix('agents_')}"
    if wis.iloc[0] < wis[best]:
        return [f"The weighted interval score is {comparison}."]
    remedy = "Use that average" + ("." if wis.index[0] == "pool" else ", or try variant='pool'.")
    return [f"The synthesis does no better than an average: its weighted interval score is {comparison}. {remedy}"]


def _target_periods(problem: SynthesisProblem, first: Any, last: Any) -> np.ndarray:
    panel = problem.panel
    # The pool needs no past to start from.
    earliest = panel.start + panel.horizon * (not problem.pooled)
    offered = np.flatnonzero(problem.forecasts.available.any(axis=0)) + panel.start
    offered = offered[offered <= panel.last] if problem.has_gaps else np.arange(panel.last + 1)
    begin = (
        max([earliest, *offered[default_first(len(offered)) :][:1]])
        if first is None
        else panel.position(first, "first")
    )
    end = panel.last if last is None else panel.position(last, "last")
    if not earliest <= begin <= end <= panel.last:
        reason = "the first forecast" if problem.pooled else "start plus the horizon"
        raise InputError(
            f"first and last must be in order, from {panel.label(earliest)} ({reason}) to "
            f"{panel.label(panel.last)} (the last count), not {panel.label(begin)} to {panel.label(end)}."
        )
    targets = offered[(offered >= begin) & (offered <= end)]
    if np.isnan(panel.reported[:, targets]).all():
        raise InputError(
            f"There is no count to score from {panel.label(begin)} to {panel.label(end)}. Widen the range."
        )
    return targets


def run_backtest(
    model: Specification[SynthesisProblem],
    first: Any,
    last: Any,
    settings: dict[str, Any],
    priors: Mapping[str, Any],
    seed: int | None,
    running: TaskOptions,
) -> SynthesisBacktest:
    problem, names, level = model.problem, settings["models"], settings["level"]
    targets = _target_periods(problem, first, last)
    size = len(targets) * len(problem.panel.ids)
    require_room(size * (100_000 + 60 * len(names) * settings["chains"] * settings["draws"]))
    own, paper = (priors, {}) if problem.pooled else ({}, priors)
    rolled, seed = _rolled(problem, targets, settings, paper, seed, running)
    observed, available = (
        problem.panel.reported[:, targets],
        problem.forecasts.available[:, targets - problem.panel.start],
    )
    clusters = np.ones(len(targets)) if problem.pooled else rolled[problem.variant]["clusters"].mean(axis=(0, 1))
    results, kept = {}, np.empty(0)
    for name in names:
        if name == "pool":
            results[name], counts = scoring.of_pool(problem, seed, targets, own, level)
        else:
            centre, variance = (np.concatenate(rolled[name].pop(part)) for part in ("centre", "variance"))
            if not np.isfinite(centre[:, available]).all() and name != "fmpr":
                raise InputError(f"The sampler of {name} met a non-finite value. Look for extreme counts or forecasts.")
            results[name], counts = scoring.of_mixture(
                seed, observed, np.where(available, centre, np.nan), variance, level
            )
        kept = counts if name == problem.variant else kept
    for place, target in enumerate(targets):
        kept[..., place] = problem.joint(kept[..., place], target, seed)
    results |= scoring.of_peers(problem, seed, targets, level)
    used = settings | {"priors": priors_in_words(priors)}
    backtest = SynthesisBacktest(model, seed, used, targets, results, kept, clusters)
    backtest.warn_of_doubts()
    return backtest


def _rolled(
    problem: SynthesisProblem,
    targets: np.ndarray,
    settings: dict[str, Any],
    priors: Mapping[str, Any],
    seed: int | None,
    running: TaskOptions,
) -> tuple[dict[str, Arrays], int]:
    """The forecasts of the models that need a sampler, and the seed."""
    panel, names = problem.panel, [name for name in settings["models"] if name != "pool"]
    if not names:
        return {}, resolve_seed(seed)
    if targets[0] < panel.start + panel.horizon:
        raise InputError(f"{listing(names)} can forecast from {panel.label(panel.start + panel.horizon)}. Move first.")
    plan = rolling.RollingPlan(
        panel.counts[:, panel.start :],
        problem.forecasts,
        autoregression_design(panel.counts, panel.covariate, panel.horizon)[..., panel.start :],
        panel.horizon,
        window_length(int(targets[-1]) - panel.horizon + 1 - panel.start),
        {name: problem.kernel(name, settings["thin"]) for name in names},
        {name: problem.prior(priors, name) for name in names},
        settings["warmup"],
        settings["draws"],
    )
    return rolling.roll(plan, targets - panel.start, settings["chains"], seed, running)
