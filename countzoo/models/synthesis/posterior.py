"""Posterior draws of a synthesis, and what users ask of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_choice, listing
from countzoo.models.synthesis import clusters, sites
from countzoo.models.synthesis.export import Forecasting
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.results import arviz
from countzoo.results.laws import Law
from countzoo.results.posterior import RowPosterior
from countzoo.results.summary import Summary

R_HAT_LIMIT = 1.05
_LEAST_SIZE = 100


@dataclass(eq=False, repr=False)
class SynthesisPosterior(RowPosterior[SynthesisProblem], Forecasting, tag="synthesis.posterior"):
    """`params` are the latest period's, averaged over the series, so the clusters' labels do not matter."""

    _arrays: dict[str, np.ndarray] = field(default_factory=dict)
    """Forecast `counts`, and means over the draws of `weights`, `noise_sd`, `factors` and their `products`."""

    def summary(self, level: float = 0.95) -> Summary:
        summary, counts = super().summary(level), self._draws("clusters")
        notes = [f"Clusters: {self.clusters().max()} in the representative partition, {counts.mean():.1f} on average."]
        limit = self.problem.kernel().clusters
        if limit < len(self.problem.panel.ids) and np.mean(counts == limit) > 0.5:
            notes.append(f"Most draws use all {limit} clusters, so max_clusters binds.")
        if self.settings["sampler"] != "variational":
            notes.append(
                f"Largest R-hat of the series' forecast means: {self._forecast_diagnostics['r_hat'].max():.3f}."
            )
        if (size := self.settings.get("dispersion")) is not None:
            notes.append(f"This sampler fits a negative binomial of size {size:g} in place of the Poisson.")
        summary.notes[1:1] = notes
        return summary

    def forecast(self, level: float = 0.95, *, steps: int | None = None) -> pd.DataFrame:
        """Each series' count `horizon` periods after the last: `mean`, `median` and a prediction interval.

        `r_hat` and `ess_bulk` are those of the forecast's mean over the draws.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.sample(20, 20, 1, seed=1).forecast())
        ['region', 'week', 'mean', 'median', 'lower', 'upper', 'r_hat', 'ess_bulk', 'horizon']
        """
        self.problem.forecast_period(steps)
        checks = self._forecast_diagnostics[["r_hat", "ess_bulk"]].reset_index(drop=True)
        return self._forecast_table(level).join(checks).assign(horizon=self.problem.horizon)

    def clusters(self) -> pd.Series:
        """The representative partition: the draw nearest to `co_clustering()`, numbered from 1 by falling size.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> len(model.sample(20, 20, 1, seed=1).clusters())
        10
        """
        return clusters.numbered(clusters.representative(self._draws("cluster")), self.problem.panel.names)

    def co_clustering(self) -> pd.DataFrame:
        """The probability that two series are in one cluster.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> model.sample(20, 20, 1, seed=1).co_clustering().shape
        (10, 10)
        """
        names = self.problem.panel.names
        return pd.DataFrame(clusters.co_clustering(self._draws("cluster")), names, names.rename(None))

    def weights(self) -> pd.DataFrame:
        """The posterior mean weights of every series and synthesised period.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.sample(20, 20, 1, seed=1).weights())
        ['region', 'week', 'Intercept', 'weight.inar', 'weight.trend', 'sd_noise']
        """
        return self.problem.weights_frame(self._arrays["weights"], self._arrays["noise_sd"])

    def factors(self) -> pd.DataFrame:
        """The posterior means of the agents' latent factors, on the log scale.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.sample(20, 20, 1, seed=1).factors())
        ['region', 'week', 'inar', 'trend']
        """
        model, offsets = self.model, self._arrays["factors"]
        means = model.problem.forecasts.means[..., : offsets.shape[-1]] + offsets
        return model.problem.period_frame(dict(zip(model.problem.agents.names, means, strict=True)))

    def r_squared(self, paired: bool = False) -> pd.DataFrame:
        """Over the draws, the R² of each agent's latent factor on all the others or, if `paired`, on each other.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.sample(20, 20, 1, seed=1).r_squared())
        ['region', 'week', 'inar', 'trend']
        """
        offsets = self._arrays["factors"]
        covariance = np.moveaxis(self._arrays["products"] - offsets * offsets[:, None], (0, 1), (-2, -1))
        with np.errstate(all="ignore"):
            return self.problem.period_frame(clusters.r_squared(covariance, self.problem.agents.names, paired))

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        """The spread around each draw's expected count is that at the posterior mean weights."""
        check_choice("kind", kind, (None, "mean"))
        own = np.arange(len(self.problem.panel.ids)), self._arrays["weights"], self._arrays["noise_sd"] ** 2
        return self.problem.laws(data, self._draws("mean"), self.problem.log_moments(*own)[1])

    def _forecast_counts(self) -> tuple[SynthesisProblem, np.ndarray, np.ndarray]:
        return self.problem, np.array([self.problem.forecast_period()]), self._arrays["counts"][..., None]

    @cached_property
    def _forecast_diagnostics(self) -> pd.DataFrame:
        return arviz.diagnostics(self._groups["posterior"]["forecast_mean"]).set_axis(self.problem.panel.ids)

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        panel = self.problem.panel
        dims = {"cluster": ["series"], "forecast_mean": ["series"], "mean": ["series", "period"], "response": ["row"]}
        periods = [panel.label(period) for period in range(panel.start, panel.length)]
        rows = np.flatnonzero(self.problem.observed)
        coords = {"series": panel.ids.astype(str), "period": periods, "row": rows, "weight": self.problem.weight_names}
        return dims | sites.DIMS, coords | {"synthesised": periods[: panel.last + 1 - panel.start]}

    def _problems(self) -> list[str]:
        """Partitions change slowly, so the limits are wider than for other models."""
        if self.settings["sampler"] not in ("gibbs", "plain"):
            return super()._problems()
        table = pd.concat([self._diagnostics, self._forecast_diagnostics.add_prefix("forecast of ", axis=0)])
        problems = []
        if len(unmixed := table.index[~(table["r_hat"] <= R_HAT_LIMIT)]):
            problems.append(f"R-hat is above {R_HAT_LIMIT} for {listing(unmixed)}: the chains disagree. Raise thin.")
        if len(scarce := table.index[~(table["ess_bulk"] >= _LEAST_SIZE)]):
            problems.append(f"The effective sample size is below {_LEAST_SIZE} for {listing(scarce)}. Raise draws.")
        return problems
