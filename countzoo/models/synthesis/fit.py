"""The classical fit and its bootstrap."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_choice
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job
from countzoo.models.synthesis import chain, em, predict, simulate
from countzoo.models.synthesis.clusters import numbered
from countzoo.results.bootstrap import Bootstrap, Tally
from countzoo.results.fit import Fit

if TYPE_CHECKING:
    from countzoo.models.synthesis.model import Synthesis


class SynthesisBootstrap(Bootstrap["SynthesisFit"], tag="synthesis.bootstrap"):
    """Refits of simulated counts, with the agents' forecasts and the clusters held fixed."""

    def _with_errors(self, predictions: pd.DataFrame, tally: Tally, level: float) -> pd.DataFrame:
        frame = super()._with_errors(predictions, tally, level)
        return frame.assign(mse=frame["mse"].where(frame["mean"].notna()))


@dataclass(eq=False, repr=False)
class SynthesisFit(Fit["Synthesis"], tag="synthesis.fit"):
    """`params` are the latest period's, averaged over the series. Errors take the clusters as known."""

    _paths: dict[str, np.ndarray] = field(default_factory=dict)
    """`labels` by series, and `weights` and `noise_variance` by cluster and synthesised period."""

    @property
    def dof(self) -> float:
        """An approximate effective number: a path counts as the sum of its smoother's own weights."""
        return self.settings["dof"]

    def clusters(self) -> pd.Series:
        """Each series' cluster, numbered from 1 by falling size."""
        return numbered(self._paths["labels"], self.model._panel.names)

    def weights(self) -> pd.DataFrame:
        """The smoothed weights of every series and synthesised period."""
        labels = self._paths["labels"]
        return self.model._weights_frame(
            self._paths["weights"][:, labels], self._paths["noise_variance"][labels] ** 0.5
        )

    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """The expected count given the agents and the smoothed weights, up to `horizon` past the last count.

        It is blank before `start`. These are fitted values: `backtest` gives true forecasts of the past.
        """
        check_choice("kind", kind, (None, "mean"))
        keys, series, periods = self.model._panel.locate(data)
        mean = predict.expected_count(*self.model._log_moments(**self._paths))
        return keys.assign(mean=self.model._panel.at_rows(mean, series, periods))

    def residuals(self) -> pd.Series:
        """Pearson residuals under the Poisson-lognormal distribution of each count."""
        panel = self.model._panel
        centre, variance = self.model._log_moments(**self._paths)
        mean = predict.expected_count(centre, variance)
        residuals = (panel.counts[:, panel.start :] - mean) / np.sqrt(mean + mean**2 * np.expm1(variance))
        rows = panel.at_rows(residuals, panel.row_series, panel.row_period)
        return pd.Series(rows, panel.table.frame.index, name="residual")

    def simulate(self, seed: int | None = None) -> pd.DataFrame:
        """The data with new counts from `start` on, given the agents' forecasts and the fitted paths."""
        self._require_finite()
        return simulate.simulated_table(self.model._panel, *self.model._log_moments(**self._paths), seed)

    def _job(self, data: TableLike, kind: str | None) -> Job:
        model, panel = self.model, self.model._panel
        window, agents = model._window(), model._forecasts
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
        shared = em.Estimate(self._paths["labels"], **padded), window, rows, np.arange(len(self.params))
        # One refit to a batch: a batch would wait for its slowest member, and is no quicker per step.
        return Job(em.replicate, shared, max(2000 * window.counts.size, 4_000_000))

    def _bootstrap_type(self) -> type[Bootstrap[Any]]:
        return SynthesisBootstrap

    def _notes(self) -> list[str]:
        return [
            *super()._notes(),
            f"Clusters: {self.clusters().max()}. Standard errors take them as known, and AIC and BIC count "
            f"about {self.dof:.0f} effective parameters.",
        ]


class _Uncertainty(NamedTuple):
    covariance: np.ndarray
    dof: float


def fit_em(model: "Synthesis") -> SynthesisFit:
    """The partition starts where a search with a fixed seed ends, so the fit is repeatable."""
    panel, kernel = model._panel, model._kernel()
    window = model._window()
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
    count = len(model._parameters.names)
    shares = np.bincount(labels, minlength=kernel.clusters) / len(labels)
    with np.errstate(all="ignore"):
        densities = predict.log_density(panel.counts[:, panel.start :], *model._log_moments(**paths))
        seen = model._forecasts.available & ~np.isnan(panel.counts[:, panel.start :])
        loglik = densities[seen].sum() + kernel.clustered * np.log(shares[labels]).sum()
        covariance, dof = _uncertainty(outcome, shares, window, count, kernel.clustered)
    params, cov = model._parameters.labelled(outcome.params[:count], covariance, np.zeros(count, bool))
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
