"""A classical fit of an area model, and what can be asked of it."""

from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_whole, warn
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Options
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, keys
from countzoo.inference.running.workers import Executor
from countzoo.models.area import estimation, hypotheses, survey
from countzoo.models.area.bootstrap import AreaBootstrap
from countzoo.models.area.groups import By, group_rows, known_totals
from countzoo.models.area.likelihood import constant
from countzoo.models.area.mse import analytic_mse
from countzoo.models.area.predict import Predicted, Predictor, Rows, checked_predictor, predict_rows
from countzoo.models.area.resample import Setup, Sums
from countzoo.models.area.sandwich import sandwich
from countzoo.parameters import invert_information
from countzoo.results.bootstrap import with_errors
from countzoo.results.fit import Fit

if TYPE_CHECKING:
    from countzoo.models.area.model import AreaPoisson, Target


class AreaFit(Fit["AreaPoisson"], tag="area.fit"):
    """After "moments" or "pql", `loglik` is Laplace's at their estimates, which do not maximise it."""

    @classmethod
    def _estimate(cls, model: "AreaPoisson", estimator: estimation.Estimator) -> "AreaFit":
        panel, counts = model._own.panel, model._own.counts
        found: Any = estimation.run(panel, counts, estimation.Start.at(panel, model._start), estimator)
        status, value = Status.from_code(found.status), found.value
        if not estimator.by_likelihood:
            value = estimation.evaluated(panel, counts, found.x, estimation.Estimator("laplace")).value
        if not status.usable:
            covariance = np.full_like(found.hessian, np.nan)
        elif estimator.method == "moments":
            covariance = sandwich(panel, found.x, found.pinned)
        else:
            covariance = invert_information(found.hessian, found.pinned)
        params, cov = model._parameters.labelled(found.x, covariance, found.pinned)
        loglik = constant(counts, panel.exposure) - float(value) if np.isfinite(value) else np.nan
        pinned = list(params.index[found.pinned])
        return cls(
            model, estimator.method, params, cov, loglik, status, int(found.steps), pinned, asdict(estimator)
        )._announced()

    def predict(
        self, data: TableLike = None, kind: str | None = "ebp", *, draws: int = 2500, seed: int = 0
    ) -> pd.DataFrame:
        """Expected counts and rates of the fitted rows, or of others, given the fitted counts.

        `kind` is "ebp" (the mean given all counts), "ebp_marginal" (given the area's own), "ebp_monte_carlo"
        (from `draws` antithetic pairs), "plugin" or "synthetic". New areas and periods are allowed.
        """
        (target,) = self.model._target(data)
        return self._frame(target, self._predicted(target, kind, draws, seed)[0])

    def effects(self, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Each row's predicted `area_effect` and `time_effect` on the log rate, as far as the model has them."""
        (target,) = self.model._target(data)
        predicted, rows, frame = self._predicted(target, kind)[1], target.rows, target.table.key_frame()
        if target.panel.structure.area is not None:
            frame["area_effect"] = predicted.area[rows.area]
        if target.panel.structure.time is not None:
            frame["time_effect"] = predicted.time[rows.period, rows.area]
        return frame

    def residuals(self, kind: str | None = "ebp") -> pd.Series:
        """Pearson residuals around the predictor `kind`; NaN for rows without data."""
        mean = self.predict(kind=kind)["mean"].where(self.model._observed)
        return ((self.model._counts - mean) / np.sqrt(mean)).rename("residual")

    @float64
    def analytic_mse(self, corrected: bool = False, *, seed: int = 0) -> pd.DataFrame:
        """The best predictions with their second-order MSE (2.7.4), optionally `corrected` for its own bias.

        It needs one count per independent effect. The moment estimator's bias is analytic; that of the others
        comes from 1,000 refits with this `seed`.
        """
        return with_errors(self.predict(), analytic_mse(self, corrected, seed))

    def totals(self, by: By = None, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Expected counts summed over all rows, or over each group of the column or columns `by`."""
        (target,) = self.model._target(data)
        groups, frame = group_rows(target.table, by)
        frame["mean"] = np.bincount(groups, self._predicted(target, kind)[0] * target.exposure)
        if self.model._exposure_name is not None:
            with np.errstate(invalid="ignore"):
                frame["rate"] = frame["mean"] / np.bincount(groups, target.exposure)
        return frame

    def benchmark(self, total: Any, by: By = None, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Predictions scaled to add up to a known `total`: a number or, with `by`, a mapping from group to number."""
        (target,) = self.model._target(data)
        groups, labels = group_rows(target.table, by)
        rates = self._predicted(target, kind)[0]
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
    def _predicted(
        self, target: "Target", kind: str | None, draws: int = 2500, seed: int = 0
    ) -> tuple[np.ndarray, Predicted]:
        self._require_finite()
        key = keys(check_whole("seed", seed, least=0), 1)[0]
        arguments = self._inner, target.panel, target.counts, self._predictor(kind, draws), key, target.rows
        rates, predicted = jax.device_get(predict_rows(*arguments))
        if not predicted.converged:
            warn("The best predictor's iteration did not converge. Check it against model.sample().")
        if not np.isfinite(rates).all():
            warn(f"The prediction overflows in {target.table.rows(~np.isfinite(rates))}. Check those covariates.")
        return rates, predicted

    def _predictor(self, kind: str | None, draws: int = 2500) -> Predictor:
        return checked_predictor(self.model._own.panel.structure, kind, draws)

    def _frame(self, target: "Target", rates: np.ndarray) -> pd.DataFrame:
        frame = target.table.key_frame().assign(mean=rates * target.exposure)
        return frame if self.model._exposure_name is None else frame.assign(rate=rates)

    @cached_property
    @float64
    def _curvature(self) -> np.ndarray:
        """Where refits start BFGS from."""
        panel, counts, estimator = self.model._own.panel, self.model._own.counts, estimation.Estimator(**self.settings)
        rough = estimation.Start.at(panel, self._inner).curvature
        if panel.structure.independent or not estimator.by_likelihood:
            return rough
        hessian = estimation.measured_hessian(
            panel, counts, estimation.evaluated(panel, counts, self._inner, estimator)
        )
        return estimation.positive_definite(hessian, ~self.params.index.isin(self.at_boundary), rough)

    def _setup(self, target: "Target", kind: str | None, rows: Rows | None, sums: Sums | None = None) -> Setup:
        # A thousandth of a standard error is far below the bootstrap's own noise.
        start = estimation.Start.at(target.panel, self._inner, self._curvature)._replace(tolerance=1e-6)
        estimator = estimation.Estimator(**self.settings)
        return Setup(target.panel, self._inner, start, estimator, self._predictor(kind), rows, sums)

    def _job(self, data: TableLike, kind: str | None) -> Job:
        (target,) = self.model._target(data)
        return self._setup(target, kind, target.rows).job()

    def _double_job(self, data: TableLike, kind: str | None) -> Job:
        (target,) = self.model._target(data)
        if not target.panel.structure.present:
            return super()._double_job(data, kind)
        return self._setup(target, kind, target.rows).job(double=True)

    def _bootstrap_type(self) -> type[AreaBootstrap]:
        return AreaBootstrap

    def _notes(self) -> list[str]:
        notes = super()._notes()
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
