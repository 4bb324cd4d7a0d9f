"""A classical fit of an area model, and what can be asked of it."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_share, check_whole, warn
from countzoo.inference.latent.estimation import (
    Start,
    evaluated,
    held_maximum,
    maximise,
    refit_curvature,
)
from countzoo.inference.latent.prediction import Predicted, Wanted, predict
from countzoo.inference.latent.simulation import Experiment
from countzoo.inference.latent.structure import Latent
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Options, Sums
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.inference.running.workers import Executor
from countzoo.models.area import hypotheses, survey
from countzoo.models.area.bootstrap import AreaBootstrap
from countzoo.models.area.estimation import estimator_for
from countzoo.models.area.layout import AreaTarget
from countzoo.models.area.mse import analytic_mse
from countzoo.models.area.predict import predictor_for
from countzoo.models.area.problem import AreaProblem
from countzoo.models.area.ratios import coefficient_ratios
from countzoo.models.area.sandwich import sandwich
from countzoo.models.area.start import search_from
from countzoo.models.area.words import near_the_limit
from countzoo.models.mixed.labels import effect_columns
from countzoo.models.mixed.results import LatentFit, posterior_kind
from countzoo.results.bootstrap import with_errors, with_spread
from countzoo.results.groups import By, group_rows, known_totals
from countzoo.results.laws import RESIDUALS
from countzoo.results.problem import Specification
from countzoo.results.responses import check_threshold
from countzoo.results.summary import Summary


class AreaFit(LatentFit[AreaProblem], tag="area.fit"):
    """After "reml", "moments" or "pql", `loglik` is Laplace's at their estimates, which do not maximise it.

    Intervals, draws and probabilities are given the counts, and allow for the parameters' uncertainty even at a
    boundary. They are those of the nested Laplace `posterior`.
    """

    _bootstrap = AreaBootstrap

    def predict(
        self,
        data: TableLike = None,
        kind: str | None = "ebp",
        *,
        level: float | None = None,
        draws: int = 2500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Expected counts and rates of the fitted rows, or of others, given the fitted counts.

        `kind` is "ebp" (the mean given all counts), "ebp_marginal" (given the area's own), "ebp_monte_carlo"
        (from `draws` antithetic pairs), "plugin" or "synthetic". New areas and periods are allowed. A `level` adds
        `sd`, `lower` and `upper` of the expected count, and the same of the rate.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().predict(level=0.95))
        ['fips', 'mean', 'rate', 'sd', 'lower', 'upper', 'rate_sd', 'rate_lower', 'rate_upper']
        """
        (target,) = self.problem.targets(data)
        rates = self.predicted(target, kind, draws, seed)[0]
        frame = self._frame(target, rates)
        if self.problem.family.inflated:
            law = self._law(target, rates)
            frame = frame.assign(count_mean=law.count_mean, p_extra_zero=law.extra)
        if level is None:
            return frame
        return with_spread(frame, self.posterior.predict(data, posterior_kind(kind), level=check_share("level", level)))

    def effects(self, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Each row's predicted effects, such as `area_effect`, on the scale of the linear predictor.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().effects())
        ['fips', 'area_effect']
        """
        (target,) = self.problem.targets(data)
        pairs = zip(target.latent.terms, self.predicted(target, kind)[1].effects, strict=True)
        by_row = [values.ravel()[target.wanted.levels(target.latent, term)] for term, values in pairs]
        return target.table.key_frame().assign(**effect_columns(target.latent, by_row))

    def interval(self, data: TableLike = None, level: float = 0.95) -> pd.DataFrame:
        """The `median` and the equal-tailed interval of a new count.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().interval())
        ['fips', 'lower', 'median', 'upper']
        """
        return self.posterior.interval(data, level)

    def draws(self, data: TableLike = None, n: int | None = 1000, *, seed: int | None = None) -> np.ndarray:
        """`n` new counts of each row, as an array[draw, row]. They are joint, so rows can be summed.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.fit().draws(n=100, seed=1).shape
        (100, 100)
        """
        return self.posterior.draws(data, n, seed=resolve_seed(seed))

    def rate_draws(self, data: TableLike = None, n: int | None = None) -> np.ndarray:
        """Joint draws[draw, row] of the rates.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.fit().rate_draws(n=100).shape
        (100, 100)
        """
        return self.posterior.rate_draws(data, n)

    def exceedance(self, threshold: float, data: TableLike = None) -> pd.DataFrame:
        """The `probability` that the rate is above `threshold`.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().exceedance(0.003))
        ['fips', 'probability']
        """
        return self.posterior.exceedance(check_threshold(threshold), data)

    def rate_ratios(self, level: float = 0.95) -> Summary:
        """The `ratio` by which one unit more of each term multiplies the rate, or a binomial model's odds.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().rate_ratios())
        ['ratio', 'lower', 'upper']
        """
        return coefficient_ratios(self, level)

    def relative_rates(
        self, by: By = None, data: TableLike = None, *, reference: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Each row's rate, or each group's of `by`, over that of all rows or of the `reference` among them.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().relative_rates())
        ['fips', 'ratio', 'sd', 'lower', 'upper', 'probability']
        """
        return self.posterior.relative_rates(by, data, reference=reference, level=level)

    def residuals(self, kind: str | None = "ebp", *, type: str | None = None, seed: int | None = None) -> pd.Series:
        """By row, of the `type` "pearson", "deviance", "response" or "quantile", around the predictor `kind`.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> len(model.fit().residuals(type="quantile", seed=1))
        100
        """
        if kind in RESIDUALS:
            kind, type = None, type or kind
        return self._residuals(type or "pearson", seed, kind)

    @float64
    def analytic_mse(self, corrected: bool = False, *, seed: int = 0) -> pd.DataFrame:
        """The best predictions with their second-order MSE, optionally `corrected` for its own bias.

        It needs one count per independent effect. The moment estimator's bias is analytic; that of the others
        comes from 1,000 refits with this `seed`.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().analytic_mse())
        ['fips', 'mean', 'rate', 'mse', 'rrmse', 'rate_mse']
        """
        return with_errors(self.predict(), analytic_mse(self, corrected, seed))

    def totals(
        self, by: By = None, data: TableLike = None, kind: str | None = "ebp", *, level: float | None = None
    ) -> pd.DataFrame:
        """Expected counts summed over all rows, or over each group of the column or columns `by`.

        A `level` adds `sd`, `lower` and `upper`, which allow for the correlation between rows.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().totals(level=0.95))
        ['mean', 'rate', 'sd', 'lower', 'upper', 'rate_sd', 'rate_lower', 'rate_upper']
        """
        frame = super().totals(by, data, kind)
        if level is None:
            return frame
        return with_spread(
            frame, self.posterior.totals(by, data, posterior_kind(kind), level=check_share("level", level))
        )

    def benchmark(self, total: Any, by: By = None, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """Predictions scaled to add up to a known `total`: a number or, with `by`, a mapping from group to number.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().benchmark(700))
        ['fips', 'mean', 'rate']
        """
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
        """Test that an effect's deviation, correlation or share is 0, by `n` refits of data simulated without it.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().test("sd_area", 100, seed=1).index)
        ['estimate', 'p_value', 'replicates', 'failed', 'seed']
        """
        return hypotheses.bootstrap_test(self, parameter, n, seed, Options(executor, checkpoint, None, progress))

    def moran(self, graph: Any = None, kind: str | None = "ebp", n: int = 9999, *, seed: int = 0) -> pd.Series:
        """Moran's I of the areas' Pearson residuals, with a one-sided p-value from `n` permutations.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().moran(cz.load_example("nc_sids_graph")).index)
        ['statistic', 'expected', 'p_value']
        """
        return hypotheses.moran_test(self, graph, kind, n, seed)

    def compare_direct(self, direct: TableLike = None) -> pd.DataFrame:
        """The model's `rate` beside the `direct` and `fay_herriot` estimates, each of those with its MSE.

        `direct` is a table from `direct_estimates`. Without one, the direct estimate is count / exposure.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().compare_direct())
        ['fips', 'rate', 'direct', 'direct_mse', 'fay_herriot', 'fay_herriot_mse']
        """
        return survey.comparison(self, direct)

    @float64
    def predicted(
        self, target: AreaTarget, kind: str | None, draws: int = 2500, seed: int = 0
    ) -> tuple[np.ndarray, Predicted]:
        self.require_finite()
        key = keys(check_whole("seed", seed, least=0), 1)[0]
        predictor = predictor_for(self.problem, kind, draws)
        rates, predicted = predict(self.inner, target.latent, target.data, predictor, target.wanted, key)
        if not predicted.converged:
            warn("The best predictor's iteration did not converge. Check it against model.sample().")
        if not np.isfinite(rates).all():
            warn(f"The prediction overflows in {target.table.rows(~np.isfinite(rates))}. Check those covariates.")
        return rates, predicted

    def _latents(self) -> list[Latent]:
        return [self.problem.own.latent]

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
        start = Start.at(target.latent, self.inner, self._curvature).for_refits()
        estimator, predictor = estimator_for(self.problem.kinds, **self.settings), predictor_for(self.problem, kind)
        truth, dense = (
            self.inner if truth is None else truth,
            80 * len(target.grid.areas) ** 2 * (self.settings.get("rho") == "equations"),
        )
        return Experiment(target.latent, target.data.size, truth, start, estimator, predictor, rows, sums).job(
            double, dense
        )

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        (target,) = self.problem.targets(data)
        return self.replicates(target, kind, target.wanted, sums)

    def double_job(self, data: TableLike, kind: str | None) -> Job:
        if not self.problem.own.latent.terms:
            return super().double_job(data, kind)
        (target,) = self.problem.targets(data)
        return self.replicates(target, kind, target.wanted, double=True)

    @cached_property
    @float64
    def _curvature(self) -> np.ndarray:
        """Where refits start BFGS from."""
        own = self.problem.own
        start = search_from(own, self.problem.family, self.inner)
        estimator = estimator_for(self.problem.kinds, **self.settings)
        return refit_curvature(own.latent, own.data, start, estimator, ~self.params.index.isin(self.at_boundary))

    def _held(self, x: np.ndarray, place: int, value: float) -> tuple[float, np.ndarray]:
        if self.method in ("moments", "pql", "reml"):
            raise InputError(
                f"A profile needs a maximum likelihood fit, and {self.method!r} gives none. Use 'laplace'."
            )
        latent, data = self.problem.own.latent, self.problem.own.data
        height, point = held_maximum(
            latent, data, Start.at(latent, x, self._curvature), self.settings["nodes"], place, value
        )
        return height + latent.likelihood.constant(data), point

    def law(self, kind: str | None, rows: np.ndarray) -> Any:
        """The distribution of these fitted rows' counts, around the predictor `kind`."""
        own = self.problem.own
        some = own._replace(wanted=own.wanted.take(rows), exposure=own.exposure[rows])
        return self._law(some, self.predicted(own, kind)[0][rows])

    def _own_law(self, kind: str | None) -> Any:
        return self.law(kind, self.problem.observed)

    def _law(self, target: AreaTarget, rates: np.ndarray) -> Any:
        side = target.wanted.side
        logit = -np.inf if side is None else side @ self.inner[-side.shape[1] :]
        excess = 1 / self.params["dispersion"] if self.problem.family.dispersed else 0.0
        return self.problem.family.law(rates / expit(-logit), target.exposure, excess, logit)

    def announced(self) -> Self:
        if self.problem.kinds.area == "sar" and (note := self._near_the_limit().get("rho_space")):
            warn(note)
        return super().announced()

    def _near_the_limit(self) -> dict[str, str]:
        usable = self.status.usable and self.method in ("laplace", "reml")
        return near_the_limit(self.problem, self.params, self.se) if usable else {}

    def notes(self) -> list[str]:
        notes = [*super().notes(), *self._near_the_limit().values()]
        if self.method == "reml":
            notes.append(
                "REML allows for the estimated coefficients. The log-likelihood is the full one at its estimates."
            )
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
    latent, data, start = problem.own.latent, problem.own.data, search_from(problem.own, problem.family, problem.start)
    estimator = estimator_for(problem.kinds, method, nodes, rho)
    found: Any = maximise(latent, data, start, estimator)
    status = Status.from_code(found.status)
    maximised = method in ("laplace", "quadrature")
    value = found.value if maximised else evaluated(latent, data, start._replace(theta=found.x)).value
    params, cov, pinned = problem.parameters.estimates(
        found.x, found.hessian * (1 if status.usable else np.nan), found.pinned
    )
    if method == "moments" and status.usable:
        cov = problem.parameters.labelled(found.x, sandwich(problem.own.panel, found.x, found.pinned), found.pinned)[1]
        pinned = list(params.index[found.pinned])
    loglik = latent.likelihood.constant(data) - float(value) if np.isfinite(value) else np.nan
    settings = {"method": method, "nodes": nodes, "rho": rho}
    return AreaFit(model, method, params, cov, loglik, status, int(found.steps), pinned, settings).announced()
