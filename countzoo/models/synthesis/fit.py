"""The classical fit and its bootstrap."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_choice
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Sums
from countzoo.models.synthesis import chain, em, predict, simulate
from countzoo.models.synthesis.clusters import numbered
from countzoo.models.synthesis.export import warn_of_wild
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.results.bootstrap import Bootstrap
from countzoo.results.fit import Fit
from countzoo.results.laws import CountLaw, Law
from countzoo.results.problem import Specification
from countzoo.results.responses import Responses


class SynthesisBootstrap(Bootstrap[SynthesisProblem], tag="synthesis.bootstrap"):
    """Refits of simulated counts, with the agents' forecasts and the clusters held fixed."""


@dataclass(eq=False, repr=False)
class SynthesisFit(Fit[SynthesisProblem], Responses, tag="synthesis.fit"):
    """`params` are the latest period's, averaged over the series. Errors take the clusters as known."""

    _bootstrap = SynthesisBootstrap

    _paths: dict[str, np.ndarray] = field(default_factory=dict)
    """`labels` by series, and `weights` and `noise_variance` by cluster and synthesised period."""

    @property
    def paths(self) -> dict[str, np.ndarray]:
        return self._paths

    @property
    def dof(self) -> float:
        """An approximate effective number: a path counts as the sum of its smoother's own weights."""
        return self.settings["dof"]

    def clusters(self) -> pd.Series:
        """Each series' cluster, numbered from 1 by falling size.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> len(model.fit().clusters())
        10
        """
        return numbered(self._paths["labels"], self.problem.panel.names)

    def weights(self) -> pd.DataFrame:
        """The smoothed weights of every series and synthesised period.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.fit().weights())
        ['region', 'week', 'Intercept', 'weight.inar', 'weight.trend', 'sd_noise']
        """
        labels = self._paths["labels"]
        return self.problem.weights_frame(
            self._paths["weights"][:, labels], self._paths["noise_variance"][labels] ** 0.5
        )

    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """The expected count given the agents and the smoothed weights, up to `horizon` past the last count.

        It is blank before `start`. These are fitted values: `backtest` gives true forecasts of the past.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.fit().predict())
        ['region', 'week', 'mean']
        """
        check_choice("kind", kind, (None, "mean"))
        keys, series, periods = self.problem.panel.locate(data)
        mean = predict.expected_count(*self.problem.log_moments(**self._paths))
        return keys.assign(mean=self.problem.panel.at_rows(mean, series, periods))

    def forecast(self, level: float = 0.95, *, steps: int | None = None) -> pd.DataFrame:
        """Each series' count `horizon` periods after the last. The weights count as known, so intervals run short.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.fit().forecast())
        ['region', 'week', 'mean', 'median', 'lower', 'upper', 'horizon']
        """
        panel = self.problem.panel
        rows = panel.keys(np.array([self.problem.forecast_period(steps)]))
        table = self.predict(rows).join(self.interval(rows, level)[["median", "lower", "upper"]])
        warn_of_wild(self.problem, np.array([panel.length - 1]), *table[["mean", "upper"]].to_numpy().T[..., None])
        return table.assign(horizon=self.problem.horizon)

    def simulate(self, seed: int | None = None) -> pd.DataFrame:
        """The data with new counts from `start` on, given the agents' forecasts and the fitted paths.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", agents=["inar", "trend"])
        >>> list(model.fit().simulate(seed=1))
        ['region', 'week', 'inpatients', 'log_cases', 'population']
        """
        self.require_finite()
        return simulate.simulated_table(self.problem.panel, *self.problem.log_moments(**self._paths), seed)

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        model, panel = self.model, self.problem.panel
        window, agents = model.problem.window(), model.problem.forecasts
        _, series, periods = panel.locate(data)
        known = ~np.isnan(self.predict(data)["mean"].to_numpy())
        periods = np.where(known, periods - panel.start, 0)
        padded = {
            name: np.pad(path, [(0, 0)] * (path.ndim - 1) + [(int(window.first), 0)], "edge")
            for name, path in self._paths.items()
            if name != "labels"
        }
        places = np.minimum(periods + window.first, window.counts.shape[1] - 1)
        rows = em.ScoredCells(
            series, places, known, agents.means[:, series, periods], agents.variances[:, series, periods]
        )
        shared = em.Estimate(self._paths["labels"], **padded), window, rows, np.arange(len(self.params)), sums
        # One refit to a batch: a batch would wait for its slowest member, and is no quicker per step.
        return Job(em.replicate, shared, max(2000 * window.counts.size, 4_000_000))

    def _own_law(self, kind: str | None) -> CountLaw:
        """The negative binomial with the mean and variance of each count's Poisson-lognormal distribution."""
        centre, variance = (values[self.problem.cells()] for values in self.problem.log_moments(**self._paths))
        return CountLaw(predict.expected_count(centre, variance), excess=np.expm1(variance))

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        centre, variance = self.problem.log_moments(**self._paths)
        return self.problem.laws(data, predict.expected_count(centre, variance)[None], variance)

    def notes(self) -> list[str]:
        return [
            *super().notes(),
            f"Clusters: {self.clusters().max()}. Standard errors take them as known, and AIC and BIC count "
            f"about {self.dof:.0f} effective parameters.",
        ]


class _Uncertainty(NamedTuple):
    covariance: np.ndarray
    dof: float


def fit_em(model: Specification[SynthesisProblem]) -> SynthesisFit:
    """The partition starts where a search with a fixed seed ends, so the fit is repeatable."""
    panel, kernel = model.problem.panel, model.problem.kernel()
    window = model.problem.window()
    labels = kernel.search(0, window, chain.first_labels("one", 0, len(panel.ids)), effort=3)
    shape = kernel.clusters, window.counts.shape[1]
    prior = window.prior
    weights = np.broadcast_to(prior.mean[:, None, None], (len(prior.mean), *shape))
    start = em.Estimate(labels, weights, np.full(shape, prior.noisy * prior.noise_sd**2))
    outcome = jax.device_get(em.maximise(start, window, np.bool_(kernel.clustered)))

    labels, weights, noise_variance = outcome.estimate
    paths = {
        "labels": labels,
        "weights": weights[..., window.first :],
        "noise_variance": noise_variance[:, window.first :],
    }
    count = len(model.problem.parameters.names)
    shares = np.bincount(labels, minlength=kernel.clusters) / len(labels)
    with np.errstate(all="ignore"):
        densities = predict.log_density(panel.counts[:, panel.start :], *model.problem.log_moments(**paths))
        seen = model.problem.forecasts.available & ~np.isnan(panel.counts[:, panel.start :])
        loglik = densities[seen].sum() + kernel.clustered * np.log(shares[labels]).sum()
        covariance, dof = _uncertainty(outcome, shares, window, count, kernel.clustered)
    params, cov = model.problem.parameters.labelled(outcome.params[:count], covariance, np.zeros(count, bool))
    status = Status.from_code(outcome.status) if np.isfinite(loglik) else Status.NON_FINITE
    return SynthesisFit(model, "em", params, cov, float(loglik), status, int(outcome.steps), [], {"dof": dof}, paths)


def _uncertainty(outcome: em.Outcome, shares: np.ndarray, window: Any, count: int, clustered: bool) -> _Uncertainty:
    prior, size = window.prior, len(outcome.params) - 1
    covariance = np.zeros((size + 1, size + 1))
    covariance[:size, :size] = np.tensordot(shares**2, outcome.covariance, 1)
    covariance[size, size] = shares**2 @ outcome.noise_error
    if prior.step_sd is None:
        kept = noise_kept = np.full(len(shares), prior.discount)
    else:
        ratios = np.linalg.det(outcome.covariance) / np.linalg.det(outcome.covariance + np.diag(prior.step_sd**2))
        kept, noise_kept = ratios ** (1 / size), np.ones(len(shares))
    later = window.counts.shape[1] - window.first - 1
    per_path, per_noise = (1 + later * (1 - share) / (1 + share) for share in (kept, noise_kept))
    dof = np.sum((size * per_path + prior.noisy * per_noise + clustered)[shares > 0]) - clustered
    return _Uncertainty(covariance[:count, :count], float(dof))
