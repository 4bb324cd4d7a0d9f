"""The fit and the posterior of the robust pool."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, check_whole, listing, warn
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Sums
from countzoo.inference.running.runtime import resolve_seed
from countzoo.inference.samplers.wording import priors_in_words
from countzoo.models.synthesis.export import Forecasting
from countzoo.models.synthesis.pooling import calibration, draws
from countzoo.models.synthesis.problem import SynthesisProblem
from countzoo.models.synthesis.sample import SamplerRequest
from countzoo.results.fit import Fit
from countzoo.results.laws import Law, normal_scores, pearson
from countzoo.results.posterior import RowPosterior
from countzoo.results.problem import Specification
from countzoo.results.responses import Responses, row_blocks

_PREDICTING_DRAWS = 200


class _Pooled(Forecasting):
    @property
    @abstractmethod
    def problem(self) -> SynthesisProblem: ...

    def forecast(self, level: float = 0.95, *, steps: int | None = None) -> pd.DataFrame:
        """Each series' count in the last period that the agents forecast: `mean`, `median` and an interval.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> options = {"agents": ["inar", "trend"], "variant": "pool"}
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", **options)
        >>> list(model.fit().forecast())
        ['region', 'week', 'mean', 'median', 'lower', 'upper', 'horizon']
        """
        self.problem.forecast_period(steps)
        return self._forecast_table(level).assign(horizon=self.problem.horizon)

    def weights(self) -> pd.DataFrame:
        """Each agent's weight in each period with forecasts. A series that some agents skip shares out their weight.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> options = {"agents": ["inar", "trend"], "variant": "pool"}
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", **options)
        >>> list(model.fit().weights())
        ['week', 'weight.inar', 'weight.trend']
        """
        problem = self.problem
        periods = problem.panel.timeline.labels(np.arange(problem.panel.start, problem.panel.length))
        weights = dict(zip(problem.weight_names[1:], problem.pool.weights, strict=True))
        return pd.DataFrame({problem.panel.time: periods, **weights}).dropna().reset_index(drop=True)

    def warn_of_doubts(self) -> None:
        super().warn_of_doubts()
        panel, period = self.problem.panel, self.problem.forecast_period()
        if period < panel.length - 1:
            warn(
                f"The agents' forecasts end at {panel.label(period)}, and the counts at {panel.label(panel.last)}. So "
                f"the forecast is of the former, from the counts up to {panel.label(period - panel.horizon)}."
            )

    @abstractmethod
    def _forecast_law(self) -> tuple[draws.PooledCounts, np.random.Generator]: ...

    @cached_property
    def _counts(self) -> np.ndarray:
        law, generator = self._forecast_law()
        return draws.erring_together(law.even_counts(), law, self.problem.panel.total, generator)

    def _forecast_counts(self) -> tuple[SynthesisProblem, np.ndarray, np.ndarray]:
        return self.problem, np.array([self.problem.forecast_period()]), self._counts[..., None]


@dataclass(eq=False, repr=False)
class PoolFit(Fit[SynthesisProblem], _Pooled, Responses, tag="synthesis.pool_fit"):
    """`params` and `cov` are the posterior moments of the calibration. Forecasts allow for its uncertainty."""

    @classmethod
    def of(cls, model: Specification[SynthesisProblem]) -> Self:
        problem = model.problem
        mean, covariance = calibration.calibration_moments(problem.evidence(problem.forecast_period()))
        names = pd.Index(problem.parameters.names, name="parameter")
        law = row_law(problem, mean[None], problem.observed)
        loglik = float(law.log_density(problem.values[problem.observed]).sum())
        params, cov = pd.Series(mean, names, name="estimate"), pd.DataFrame(covariance, names, names)
        fit = cls(model, "quadrature", params, cov, loglik, Status.CONVERGED, 1)
        fit.warn_of_doubts()
        return fit

    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """The mean of each period's pool under the latest calibration, blank where no agent forecast.

        >>> import countzoo as cz
        >>> data = cz.load_example("simulated_epidemic").query("week < '2023-10'")
        >>> options = {"agents": ["inar", "trend"], "variant": "pool"}
        >>> model = cz.Synthesis(data, count="inpatients", series="region", time="week", **options)
        >>> list(model.fit().predict())
        ['region', 'week', 'mean']
        """
        check_choice("kind", kind, (None, "mean"))
        return self.problem.panel.locate(data)[0].assign(mean=np.hstack([law.rate[0] for law in self._laws(data)]))

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        raise InputError("The pool has no bootstrap, since its fit is a posterior already. Use sample() or backtest().")

    def _own_law(self, kind: str | None) -> "_Residuals":
        return _Residuals(row_law(self.problem, self.params.to_numpy()[None], self.problem.observed))

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        return _law_blocks(self.problem, self.params.to_numpy()[None], data)

    def _forecast_law(self) -> tuple[draws.PooledCounts, np.random.Generator]:
        generator = np.random.default_rng(0)
        return self.problem.pooled_law(self.problem.forecast_period(), generator, {}), generator


@dataclass(eq=False, repr=False)
class PoolPosterior(RowPosterior[SynthesisProblem], _Pooled, tag="synthesis.pool_posterior"):
    """Independent draws of the calibration. The weights follow from past scores, and count as known."""

    @classmethod
    def of(
        cls,
        model: Specification[SynthesisProblem],
        request: SamplerRequest,
        priors: Mapping[str, Any],
        seed: int | None,
    ) -> Self:
        problem, seed = model.problem, resolve_seed(seed)
        unused = [name for name in ("init", "dispersion", "target_accept") if getattr(request, name) is not None]
        if unused := unused + ["sampler"] * (request.sampler != "gibbs"):
            raise InputError(
                f"The pool's posterior is drawn exactly, so it takes no {listing(unused)}. Leave that out."
            )
        shape = check_whole("chains", request.chains), check_whole("draws", request.draws)
        generator, evidence = np.random.default_rng(seed), problem.evidence(problem.forecast_period())
        params = calibration.draw_calibration(evidence, priors, shape[0] * shape[1], generator)
        counts = problem.values[problem.observed]
        groups = {
            "posterior": dict(zip(problem.parameters.names, params.T.reshape(-1, *shape), strict=True)),
            "observed_data": {"response": counts},
        }
        law = row_law(problem, params, problem.observed)
        if request.log_likelihood:
            groups["log_likelihood"] = {"response": law.log_density(counts).reshape(*shape, -1)}
        if request.predictive:
            groups["posterior_predictive"] = {"response": law.draw(generator, 1).reshape(*shape, -1)}
        settings = {"sampler": "quadrature", "chains": shape[0], "draws": shape[1], "priors": priors_in_words(priors)}
        posterior = cls(model, seed, settings, groups)
        posterior.warn_of_doubts()
        return posterior

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        check_choice("kind", kind, (None, "mean"))
        return _law_blocks(self.problem, self.params.to_numpy()[:_PREDICTING_DRAWS], data)

    def _forecast_law(self) -> tuple[draws.PooledCounts, np.random.Generator]:
        quantiles = self.problem.pool.quantiles[:, self.problem.forecast_period() - self.problem.panel.start]
        return draws.pooled_counts(quantiles, self.params.to_numpy()), np.random.default_rng([self.seed, 1])

    def _labels(self) -> tuple[dict[str, list[str]], dict[str, Any]]:
        return {"response": ["row"]}, {"row": np.flatnonzero(self.problem.observed)}

    def _problems(self) -> list[str]:
        return []


def row_law(problem: SynthesisProblem, params: np.ndarray, rows: Any, data: TableLike = None) -> draws.PooledCounts:
    """The distribution of these `rows` of the data under each of params[draw, parameter]."""
    _, series, periods = problem.panel.locate(data)
    quantiles = problem.panel.at_rows(np.moveaxis(problem.pool.quantiles, -1, 0), series[rows], periods[rows])
    return draws.pooled_counts(quantiles.T, params, periods[rows])


def _law_blocks(problem: SynthesisProblem, params: np.ndarray, data: TableLike) -> Iterator[Law]:
    return (row_law(problem, params, rows, data) for rows in row_blocks(len(problem.select(data)[0])))


class _Residuals(NamedTuple):
    law: draws.PooledCounts

    def residuals(self, counts: np.ndarray, type: str, generator: np.random.Generator) -> np.ndarray:
        check_choice("type", type, ("pearson", "response", "quantile"))
        law = self.law
        if type == "quantile":
            below, upto = (ndtr((edge - law.bias[0]) / law.spread[0]) for edge in law.curve.steps(counts))
            return normal_scores(below, upto, generator)
        errors = counts - law.rate[0]
        return errors if type == "response" else pearson(errors, law.even_counts().var(axis=0))
