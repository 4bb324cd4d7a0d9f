"""A classical fit of a hurdle model."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from countzoo.data.table import Table, TableLike
from countzoo.errors import check_share, check_whole, warn
from countzoo.inference.latent.estimation import Estimator, Start, evaluated, held_maximum, maximise, refit_curvature
from countzoo.inference.latent.prediction import predict
from countzoo.inference.latent.simulation import solver_bytes
from countzoo.inference.latent.start import fixed_predictor
from countzoo.inference.latent.structure import Latent
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Sums
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.memory import require_memory
from countzoo.models.gamma.bootstrap import GammaBootstrap
from countzoo.models.gamma.kernels import (
    Expected,
    FittedPart,
    HurdleExperiment,
    expected_amounts,
    gamma_replicate,
    mean_odds,
    predictor_for,
)
from countzoo.models.gamma.predictive import AmountLaw, Mixture
from countzoo.models.gamma.problem import GammaProblem
from countzoo.models.gamma.words import about_the_tail
from countzoo.models.mixed.labels import effect_columns
from countzoo.models.mixed.results import LatentFit, posterior_kind
from countzoo.results.bootstrap import with_spread
from countzoo.results.groups import By
from countzoo.results.problem import Specification
from countzoo.results.responses import check_threshold


class GammaFit(LatentFit[GammaProblem], tag="gamma.fit"):
    """Rows of other `data` may be new periods of known groups, or new groups.

    A single amount's distribution takes the parameters as known. Whatever takes `level=` in `predict` and `totals` is
    from the nested Laplace `posterior`, and allows for their uncertainty.
    """

    _bootstrap = GammaBootstrap

    def predict(self, data: TableLike = None, kind: str | None = "ebp", *, level: float | None = None) -> pd.DataFrame:
        """The expected amount `mean`, its components `p_zero` and `positive_mean`, and any `rate` per exposure.

        `kind` is "ebp" (means given the data), "plugin" (the paper's, at the modal effects) or "synthetic" (no
        effects). A `level` adds `sd`, `lower` and `upper` of the mean.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().predict())
        ['area', 'year', 'mean', 'p_zero', 'positive_mean']
        """
        table, fitted = self._fitted(data)
        expected, exposure = self._expected(fitted, kind), self.problem.exposures(table)
        if not np.isfinite(expected.scale).all():
            warn(f"The prediction overflows in {table.rows(~np.isfinite(expected.scale))}. Check those covariates.")
        if np.isinf(expected.factor).any():
            warn(f"The mean does not exist in {table.rows(np.isinf(expected.factor))}. Use interval() or exceedance().")
        rate = expected.scale * expected.factor
        positive = rate if exposure is None else np.where(exposure > 0, rate, 0.0) * exposure
        frame = table.key_frame().assign(
            mean=expected.chance * positive, p_zero=1 - expected.chance, positive_mean=positive
        )
        frame = frame if exposure is None else frame.assign(rate=expected.chance * rate)
        if level is None:
            return frame
        return with_spread(frame, self.posterior.predict(data, posterior_kind(kind), level=check_share("level", level)))

    def totals(
        self,
        by: By = None,
        data: TableLike = None,
        kind: str | None = None,
        *,
        level: float | None = None,
        threshold: float | None = None,
    ) -> pd.DataFrame:
        """Expected amounts summed over all rows, or over each group of the column or columns `by`.

        A `level` or a `threshold` adds `sd`, `lower` and `upper` of that expectation; `amount_lower`, `amount_median`
        and `amount_upper` of the sum that will occur; and the `probability` that it is above the threshold.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().totals("year"))
        ['year', 'mean']
        """
        frame = super().totals(by, data, kind)
        if level is None and threshold is None:
            return frame
        drawn = self.posterior.totals(
            by, data, posterior_kind(kind), level=0.95 if level is None else level, threshold=threshold
        )
        return frame.join(drawn.drop(columns=frame.columns))

    @float64
    def effects(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's modal effects, such as `effect` on the log amount and `zero_effect` on the log odds.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().effects())
        ['area', 'year', 'effect', 'zero_effect']
        """
        (table, fitted), columns = self._fitted(data), dict[str, Any]()
        for (theta, latent, rows), observed in zip(fitted, self.problem.data, strict=True):
            modes = predict(theta, latent, observed, predictor_for("plugin"), rows)[1].effects
            by_row = [own.ravel()[rows.levels(latent, term)] for own, term in zip(modes, latent.terms, strict=True)]
            columns |= effect_columns(latent, by_row)
        return table.key_frame().assign(**columns)

    def interval(self, data: TableLike = None, level: float = 0.95) -> pd.DataFrame:
        """The `median` and the equal-tailed interval of a new amount, with the parameters taken as known.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().interval())
        ['area', 'year', 'lower', 'median', 'upper']
        """
        tail, (table, mixture) = (1 - check_share("level", level)) / 2, self._mixture(data)
        shares = {"lower": tail, "median": 0.5, "upper": 1 - tail}
        return table.key_frame().assign(**{name: mixture.quantile(share) for name, share in shares.items()})

    def exceedance(self, threshold: float, data: TableLike = None) -> pd.DataFrame:
        """The `probability` that a new amount is above `threshold`, with the parameters taken as known.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().exceedance(100))
        ['area', 'year', 'probability']
        """
        table, mixture = self._mixture(data)
        return table.key_frame().assign(probability=mixture.exceedance(np.array(check_threshold(threshold))))

    def draws(self, data: TableLike = None, n: int = 1000, *, seed: int | None = None) -> np.ndarray:
        """New amounts[draw, row] from each row's own predictive distribution, for scoring. Rows are independent.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> model.fit().draws(n=10, seed=1).shape
        (10, 6642)
        """
        mixture = self._mixture(data)[1]
        require_memory(48 * check_whole("n", n) * len(mixture.location), "These draws", "Lower n.")
        return mixture.draws(n, np.random.default_rng(resolve_seed(seed)))

    @float64
    def residuals(self, seed: Any = 0, *, type: str = "quantile") -> pd.Series:  # type: ignore[override]
        """By row, of the `type` "pearson", "deviance", "response" or, by default, "quantile".

        The quantile residuals hold each row against all others, and are standard normal if the model holds.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> len(model.fit().residuals())
        6642
        """
        if isinstance(seed, str):
            seed, type = 0, seed
        if type != "quantile":
            return self._residuals(type, seed)
        problem, mixture, fitted = self.problem, self._mixture(None)[1], self._fitted(None)[1]
        amounts = np.nan_to_num(problem.values)
        odds, inverse = np.asarray(mean_odds(fitted[1], problem.data[1])) if len(fitted) > 1 else (0.0, np.inf)
        # Leaving a row out divides the posterior by that row's likelihood.
        zero = np.where(amounts == 0, 1 / (1 + inverse), odds / (1 + odds))
        others = mixture._replace(p_zero=zero).without(np.where(problem.observed, amounts, 0.0), self._exact)
        shares = np.random.default_rng(seed).random(len(amounts)) * zero
        values = np.where(amounts == 0, special.ndtri(shares), -special.ndtri(others.exceedance(amounts).clip(1e-300)))
        return pd.Series(values, problem.table.frame.index, name="residual").where(problem.observed)

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        problem, truth, nodes = self.problem, self._fitted(data)[1], self.settings["nodes"]
        amounts = int(np.sum(np.ceil(problem.units.weights + np.zeros(self.model.n_observed))))
        require_memory(100 * amounts, f"The {amounts:,} amounts that the weights stand for", "Scale the weights down.")
        starts = [
            Start.at(part.latent, part.theta, own).for_refits()
            for part, own in zip(truth, self._curvatures, strict=True)
        ]
        experiment = HurdleExperiment(
            truth, starts, problem.units.repeated(), problem.order, Estimator(nodes), predictor_for(kind), sums
        )
        pooled = sum(part.latent.covariates.size + 8 * nodes * part.latent.covariates.shape[1] for part in truth)
        solvers = sum(solver_bytes(part.latent) for part in truth)
        return Job(gamma_replicate, experiment, 80 * (amounts + len(truth[0].rows.cell) + pooled) + solvers)

    def notes(self) -> list[str]:
        return [*super().notes(), *self._tail_notes()]

    def alarms(self) -> list[str]:
        return [*super().alarms(), *self._tail_notes()]

    def announced(self) -> Self:
        for note in self._tail_notes():
            warn(note)
        return super().announced()

    def _tail_notes(self) -> list[str]:
        if not self.status.usable or self.problem.family == "gamma":
            return []
        positive = self.problem.observed & (self.problem.values > 0)
        return about_the_tail(
            int(positive.sum()), *(own[positive] for own in self._general_form(self._fitted(None)[1][0]))
        )

    def _latents(self) -> list[Latent]:
        return [part.latent for part in self.problem.parts]

    @property
    def _exact(self) -> bool:
        """Whether the amounts' effect has a posterior in closed form."""
        return self.problem.family == "gamma" and self.problem.parts[0].latent.independent

    @cached_property
    @float64
    def _curvatures(self) -> list[np.ndarray]:
        """Where each part's refits start BFGS from."""
        problem, pinned = self.problem, self.params.index.isin(self.at_boundary)
        parts = zip(problem.parts, problem.data, problem.starts, problem.places, strict=True)
        return [
            refit_curvature(
                part.latent,
                data,
                start._replace(theta=self.inner[places]),
                Estimator(self.settings["nodes"]),
                ~pinned[places],
            )
            for part, data, start, places in parts
        ]

    def _fitted(self, data: TableLike) -> tuple[Table, list[FittedPart]]:
        self.require_finite()
        table, targets = self.problem.target(data)
        thetas = self.problem.split(self.inner)
        return table, [FittedPart(theta, own.latent, own.wanted) for theta, own in zip(thetas, targets, strict=True)]

    @float64
    def _expected(self, fitted: list[FittedPart], kind: str | None) -> Expected:
        expected = expected_amounts(fitted, self.problem.data, predictor_for(kind))
        if not expected.converged:
            warn("The best predictor's iteration did not converge. Check it against model.sample().")
        return expected

    def _general_form(self, amounts: FittedPart) -> list[np.ndarray]:
        """Each row's sigma and q."""
        family, side, last = self.problem.amounts, amounts.rows.side, len(amounts.theta) - amounts.latent.side_size
        extra = [
            *amounts.theta[last - len(family.scalars) : last],
            *([] if side is None else [side @ amounts.theta[last:]]),
        ]
        return [own + np.zeros(len(amounts.rows.cell)) for own in family.general_form(extra, np)]

    def _mixture(self, data: TableLike) -> tuple[Table, Mixture]:
        """Outside the closed form, the effects' posterior is taken as normal, with its true mean and variance."""
        table, fitted = self._fitted(data)
        (theta, latent, rows), expected, exposure = (
            fitted[0],
            self._expected(fitted, "ebp"),
            self.problem.exposures(table),
        )
        with np.errstate(divide="ignore"):
            location = rows.linear(theta[: len(latent.covariates)]) + np.log(1.0 if exposure is None else exposure)
        effects, evidence = expected.effects, [np.zeros(len(table))] * 2
        if self._exact and latent.terms:
            pooled, cell = self.problem.data[0], latent.cells.positions(latent.covariates.shape[1:])
            shape = np.exp(theta[-1] if latent.side is None else theta[-latent.side_size :] @ latent.side)
            sums = pooled.size, pooled.value * np.exp(-fixed_predictor(latent, theta))
            evidence = [rows.at(np.bincount(cell, shape * values, *latent.cells.shape)) for values in sums]
        elif latent.terms:
            pairs = zip(effects.effects, latent.terms, strict=True)
            location = location + sum(values.ravel()[rows.levels(latent, term)] for values, term in pairs)
        variance = rows.at(effects.variance if self._exact else effects.spread)
        return table, Mixture(
            1 - expected.chance, location, evidence[0], evidence[1], variance, *self._general_form(fitted[0])
        )

    def _own_law(self, kind: str | None) -> AmountLaw:
        (table, fitted), seen = self._fitted(None), self.problem.observed
        expected, exposure = self._expected(fitted, "ebp"), self.problem.exposures(table)
        fields: list[Any] = [
            expected.chance,
            np.log(expected.scale),
            *self._general_form(fitted[0]),
            *([] if exposure is None else [exposure]),
        ]
        return AmountLaw(*(values[seen] for values in fields))

    def _held(self, x: np.ndarray, place: int, value: float) -> tuple[float, np.ndarray]:
        """The parts share no parameter, so the other one stays at its maximum."""
        problem, nodes, x = self.problem, self.settings["nodes"], x.copy()
        number = next(number for number, places in enumerate(problem.places) if place in places)
        latent, data, places = problem.parts[number].latent, problem.data[number], problem.places[number]
        start = Start.at(latent, x[places], self._curvatures[number])
        best = -evaluated(latent, data, start._replace(theta=self.inner[places]), nodes).value
        height, x[places] = held_maximum(latent, data, start, nodes, list(places).index(place), value)
        return self.loglik + height - float(best), x


def fit_gamma(model: Specification[GammaProblem], method: str, nodes: int) -> GammaFit:
    """The parts share no parameter and no effect, so each is fitted alone."""
    problem, order = model.problem, model.problem.order
    searches = zip(problem.parts, problem.data, problem.starts, strict=True)
    found = [maximise(part.latent, data, start, Estimator(nodes)) for part, data, start in searches]
    x, pinned = (np.concatenate([getattr(part, name) for part in found])[order] for name in ("x", "pinned"))
    status = Status.from_code(max(int(part.status) for part in found))
    hessian = block_diag(*(part.hessian for part in found))[np.ix_(order, order)] * (1 if status.usable else np.nan)
    params, cov, at_boundary = problem.parameters.estimates(x, hessian, pinned)
    loglik, steps = -float(sum(part.value for part in found)), max(int(part.steps) for part in found)
    return GammaFit(model, method, params, cov, loglik, status, steps, at_boundary, {"nodes": nodes}).announced()
