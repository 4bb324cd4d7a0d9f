"""A classical fit of an area model, and what can be asked of it."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_whole, warn
from countzoo.inference.latent.estimation import (
    Start,
    evaluated,
    held_maximum,
    maximise,
    measured_hessian,
    positive_definite,
)
from countzoo.inference.latent.prediction import Predicted, Wanted, predict
from countzoo.inference.latent.quadrature import posterior_grids
from countzoo.inference.latent.simulation import Experiment
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Options, Sums
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, keys
from countzoo.inference.running.workers import Executor
from countzoo.models.area import hypotheses, survey
from countzoo.models.area.bootstrap import AreaBootstrap
from countzoo.models.area.estimation import estimator_for
from countzoo.models.area.mse import analytic_mse
from countzoo.models.area.predict import predictor_for
from countzoo.models.area.problem import AreaProblem, AreaTarget
from countzoo.models.area.sandwich import sandwich
from countzoo.models.area.start import rough_curvature
from countzoo.parameters import invert_information
from countzoo.results.bootstrap import with_errors
from countzoo.results.groups import By, group_rows, known_totals
from countzoo.results.laws import RESIDUALS, CountLaw, Law
from countzoo.results.problem import Specification
from countzoo.results.profile import ProfiledFit
from countzoo.results.responses import Responses, row_blocks

_SHARES = (np.arange(1000) + 0.5) / 1000


class AreaFit(ProfiledFit[AreaProblem], Responses, tag="area.fit"):
    """After "moments" or "pql", `loglik` is Laplace's at their estimates, which do not maximise it."""

    _bootstrap = AreaBootstrap
    _exceedance_of_rate = True

    def predict(
        self, data: TableLike = None, kind: str | None = "ebp", *, draws: int = 2500, seed: int = 0
    ) -> pd.DataFrame:
        """Expected counts and rates of the fitted rows, or of others, given the fitted counts.

        `kind` is "ebp" (the mean given all counts), "ebp_marginal" (given the area's own), "ebp_monte_carlo"
        (from `draws` antithetic pairs), "plugin" or "synthetic". New areas and periods are allowed.
        """
        (target,) = self.problem.targets(data)
        return self._frame(target, self.predicted(target, kind, draws, seed)[0])

    def effects(self, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Each row's predicted `area_effect` and `time_effect` on the log rate, as far as the model has them."""
        (target,) = self.problem.targets(data)
        effects, frame = self.predicted(target, kind)[1].effects, target.table.key_frame()
        for term, values in zip(target.panel.latent.terms, effects, strict=True):
            frame[term.effect.name] = target.wanted.at(values) if values.ndim == 2 else values[target.rows.area]
        return frame

    def residuals(self, kind: str | None = "ebp", *, type: str | None = None, seed: int | None = None) -> pd.Series:
        """By row, of the `type` "pearson", "deviance", "response" or "quantile", around the predictor `kind`."""
        if kind in RESIDUALS:
            kind, type = None, type or kind
        return self._residuals(type or "pearson", seed, kind)

    @float64
    def analytic_mse(self, corrected: bool = False, *, seed: int = 0) -> pd.DataFrame:
        """The best predictions with their second-order MSE (2.7.4), optionally `corrected` for its own bias.

        It needs one count per independent effect. The moment estimator's bias is analytic; that of the others
        comes from 1,000 refits with this `seed`.
        """
        return with_errors(self.predict(), analytic_mse(self, corrected, seed))

    def totals(self, by: By = None, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Expected counts summed over all rows, or over each group of the column or columns `by`."""
        return super().totals(by, data, kind)

    def benchmark(self, total: Any, by: By = None, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Predictions scaled to add up to a known `total`: a number or, with `by`, a mapping from group to number."""
        (target,) = self.problem.targets(data)
        groups, labels = group_rows(target.table, by)
        rates = self.predicted(target, kind)[0]
        sums = np.bincount(groups, rates * target.exposure)
        if (sums == 0).any():
            raise InputError(
                f"No total can be met without exposure, as in {target.table.rows(sums[groups] == 0)}. Leave them out."
            )
        return self._frame(target, rates * (known_totals(total, labels) / sums)[groups])

    def test(
        self,
        parameter: str = "sd_area",
        n: int = 1000,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """The bootstrap test (Algorithms 5 to 10) that `sd_area`, `rho_space`, `sd_time` or `rho_time` is 0."""
        return hypotheses.bootstrap_test(self, parameter, n, seed, Options(executor, checkpoint, None, progress))

    def moran(self, graph: Any = None, kind: str | None = "ebp", n: int = 9999, *, seed: int = 0) -> pd.Series:
        """Moran's I of the areas' Pearson residuals, with a one-sided p-value from `n` permutations."""
        return hypotheses.moran_test(self, graph, kind, n, seed)

    def compare_direct(self, direct: TableLike = None) -> pd.DataFrame:
        """The model's `rate` beside the `direct` and `fay_herriot` estimates, each of those with its MSE.

        `direct` is a table from `direct_estimates`. Without one, the direct estimate is count / exposure.
        """
        return survey.comparison(self, direct)

    @float64
    def predicted(
        self, target: AreaTarget, kind: str | None, draws: int = 2500, seed: int = 0
    ) -> tuple[np.ndarray, Predicted]:
        self.require_finite()
        key = keys(check_whole("seed", seed, least=0), 1)[0]
        predictor = predictor_for(self.problem.structure, kind, draws)
        rates, predicted = jax.device_get(
            predict(self.inner, target.panel.latent, target.data, predictor, target.wanted, key)
        )
        if not predicted.converged:
            warn("The best predictor's iteration did not converge. Check it against model.sample().")
        if not np.isfinite(rates).all():
            warn(f"The prediction overflows in {target.table.rows(~np.isfinite(rates))}. Check those covariates.")
        return rates, predicted

    def _frame(self, target: AreaTarget, rates: np.ndarray) -> pd.DataFrame:
        frame = target.table.key_frame().assign(mean=rates * target.exposure)
        return frame if self.problem.exposure_name is None else frame.assign(rate=rates)

    def replicates(
        self,
        target: AreaTarget,
        kind: str | None,
        rows: Wanted | None,
        sums: Sums | None = None,
        truth: Any = None,
        double: bool = False,
    ) -> Job:
        """Replicates that simulate from the fit, or from another `truth`, and score these `rows`."""
        latent, structure = target.panel.latent, self.problem.structure
        start, predictor = Start.at(latent, self.inner, self._curvature).for_refits(), predictor_for(structure, kind)
        estimator, truth = estimator_for(structure, **self.settings), self.inner if truth is None else truth
        dense = 80 * len(target.grid.areas) ** 2 * (self.settings.get("rho") == "equations")
        return Experiment(latent, target.panel.exposure, truth, start, estimator, predictor, rows, sums).job(
            double, dense
        )

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        (target,) = self.problem.targets(data)
        return self.replicates(target, kind, target.wanted, sums)

    def double_job(self, data: TableLike, kind: str | None) -> Job:
        if not self.problem.structure.present:
            return super().double_job(data, kind)
        (target,) = self.problem.targets(data)
        return self.replicates(target, kind, target.wanted, double=True)

    @cached_property
    @float64
    def _curvature(self) -> np.ndarray:
        """Where refits start BFGS from."""
        own, latent = self.problem.own, self.problem.own.panel.latent
        rough = rough_curvature(own.panel, self.inner)
        if latent.independent or self.method != "laplace":
            return rough
        hessian = measured_hessian(latent, own.data, evaluated(latent, own.data, Start.at(latent, self.inner, rough)))
        return positive_definite(hessian, ~self.params.index.isin(self.at_boundary), rough)

    def _held(self, x: np.ndarray, place: int, value: float) -> tuple[float, np.ndarray]:
        if self.method in ("moments", "pql"):
            raise InputError(
                f"A profile needs a maximum likelihood fit, and {self.method!r} gives none. Use 'laplace'."
            )
        latent, data = self.problem.own.panel.latent, self.problem.own.data
        height, point = held_maximum(
            latent, data, Start.at(latent, x, self._curvature), self.settings["nodes"], place, value
        )
        return height + latent.likelihood.constant(data), point

    def _own_law(self, kind: str | None) -> CountLaw:
        return CountLaw(self.predict(kind=kind)["mean"].to_numpy()[self.problem.observed])

    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        """Each row's rate at 1,000 even quantiles of its distribution given the counts, in a shuffled order."""
        (target,) = self.problem.targets(data)
        predicted, beta = self.predicted(target, "ebp")[1], self.inner[: len(target.panel.covariates)]
        pooled = np.asarray if self.problem.structure.time else partial(np.sum, axis=0)
        mean = pooled(target.panel.exposure * np.exp(np.tensordot(beta, target.panel.covariates, 1)))
        cells, generator = (
            (pooled(target.counts), mean * np.exp(predicted.centre), predicted.variance),
            np.random.default_rng(0),
        )
        for block in row_blocks(len(target.table)):
            rows = target.wanted.take(block)
            count, level, variance = map(rows.at, cells)
            points, weights = posterior_grids(count, level, variance, 512)
            effects = [
                np.interp(_SHARES, *pair) for pair in zip(weights.cumsum(axis=1) - weights / 2, points, strict=True)
            ]
            log_rates = rows.covariates @ beta + rows.at(predicted.centre) + generator.permuted(effects, axis=1).T
            yield CountLaw(np.exp(log_rates), target.exposure[block])

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.method == "pql":
            notes.append(
                "PQL, as the thesis prints it, shrinks the deviation towards 0 and gives it no standard error."
            )
        if self.method == "moments":
            ending = " Not all equations have a root; Laplace's method may do better." * (
                self.status == Status.BOUNDARY
            )
            rho = " They hold rho_space fixed; the bootstrap gives its error." * ("rho_space" in self.params)
            notes.append(f"Standard errors are the moment equations' sandwich.{rho}{ending}")
        return notes


def fit_area(model: Specification[AreaProblem], method: str, nodes: int, rho: str) -> AreaFit:
    problem = model.problem
    panel, latent, data = problem.own.panel, problem.own.panel.latent, problem.own.data
    start = Start.at(latent, problem.start, rough_curvature(panel, problem.start))
    estimator = estimator_for(problem.structure, method, nodes, rho)
    found: Any = maximise(latent, data, start, estimator)
    status = Status.from_code(found.status)
    value = found.value if estimator.by_likelihood else evaluated(latent, data, start._replace(theta=found.x)).value
    if not status.usable:
        covariance = np.full_like(found.hessian, np.nan)
    elif method == "moments":
        covariance = sandwich(panel, found.x, found.pinned)
    else:
        covariance = invert_information(found.hessian, found.pinned)
    params, cov = problem.parameters.labelled(found.x, covariance, found.pinned)
    loglik = latent.likelihood.constant(data) - float(value) if np.isfinite(value) else np.nan
    pinned, settings = list(params.index[found.pinned]), {"method": method, "nodes": nodes, "rho": rho}
    return AreaFit(model, method, params, cov, loglik, status, int(found.steps), pinned, settings).announced()
