"""A classical fit of the zero-inflated Gamma model."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from countzoo.data.table import Table, TableLike
from countzoo.errors import check_share, check_whole, warn
from countzoo.inference.latent.estimation import Estimator, Start, evaluated, held_maximum, maximise
from countzoo.inference.latent.prediction import predict
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Sums
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.models.gamma.bootstrap import GammaBootstrap
from countzoo.models.gamma.kernels import (
    HurdleExperiment,
    Hurdles,
    gamma_replicate,
    mean_odds,
    predict_parts,
    predictor_for,
)
from countzoo.models.gamma.parts import Pair
from countzoo.models.gamma.predictive import AmountLaw, Mixture
from countzoo.models.gamma.problem import GammaProblem
from countzoo.parameters import invert_information
from countzoo.results.problem import Specification
from countzoo.results.profile import ProfiledFit
from countzoo.results.responses import check_threshold


class GammaFit(ProfiledFit[GammaProblem], tag="gamma.fit"):
    """Rows of other `data` may be new periods of known groups, or new groups."""

    _bootstrap = GammaBootstrap

    @float64
    def predict(self, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """The expected amount `mean`, and its components `p_zero` and `positive_mean`.

        `kind` is "ebp" (means given the data), "plugin" (the paper's, at the modal effects) or "synthetic" (no
        effects).
        """
        predictor, (table, fitted) = predictor_for(kind), self._fitted(data)
        chance, mean = jax.device_get(predict_parts(fitted, self.problem.data, predictor))
        if not np.isfinite(mean).all():
            warn(f"The prediction overflows in {table.rows(~np.isfinite(mean))}. Check those covariates.")
        return table.key_frame().assign(mean=chance * mean, p_zero=1 - chance, positive_mean=mean)

    @float64
    def effects(self, data: TableLike = None) -> pd.DataFrame:
        """Each row's modal `effect` on the log mean and `zero_effect` on the log odds, as far as the model has them."""
        table, fitted = self._fitted(data)
        modes = [
            np.sum(predict(theta, latent, observed, predictor_for("plugin"), rows)[1].effects, axis=0)
            for theta, latent, rows, observed in zip(*fitted, self.problem.data, strict=True)
        ]
        return self.problem.effects_frame(table, fitted.rows, modes)

    def interval(self, data: TableLike = None, level: float = 0.95) -> pd.DataFrame:
        """The `median` and the equal-tailed interval of a new amount, with the parameters taken as known."""
        tail, (table, mixture) = (1 - check_share("level", level)) / 2, self._mixture(data)
        shares = {"lower": tail, "median": 0.5, "upper": 1 - tail}
        return table.key_frame().assign(**{name: mixture.quantile(share) for name, share in shares.items()})

    def exceedance(self, threshold: float, data: TableLike = None) -> pd.DataFrame:
        """The `probability` that a new amount is above `threshold`, with the parameters taken as known."""
        table, mixture = self._mixture(data)
        return table.key_frame().assign(probability=mixture.exceedance(np.array(check_threshold(threshold))))

    def draws(self, data: TableLike = None, n: int = 1000, *, seed: int | None = None) -> np.ndarray:
        """New amounts[draw, row] from each row's own predictive distribution, for scoring. Rows are independent."""
        return self._mixture(data)[1].draws(check_whole("n", n), np.random.default_rng(resolve_seed(seed)))

    @float64
    def residuals(self, seed: Any = 0, *, type: str = "quantile") -> pd.Series:  # type: ignore[override]
        """By row, of the `type` "pearson", "deviance", "response" or, by default, "quantile".

        The quantile residuals hold each row against its group's other rows, and are standard normal if the model holds.
        """
        if isinstance(seed, str):
            seed, type = 0, seed
        if type != "quantile":
            return self._residuals(type, seed)
        problem, mixture = self.problem, self._mixture(None)[1]
        amounts, (odds, inverse_odds) = (
            np.nan_to_num(problem.values),
            np.asarray(mean_odds(self._fitted(None)[1], problem.data)),
        )
        # Leaving a row out divides the posterior by that row's likelihood.
        zero = np.where(amounts == 0, 1 / (1 + inverse_odds), odds / (1 + odds))
        others = mixture._replace(
            p_zero=zero,
            shapes=np.maximum(mixture.shapes - mixture.shape * (amounts > 0), 0),
            scaled=np.maximum(mixture.scaled - mixture.shape * amounts * np.exp(-mixture.log_mean), 0),
        )
        shares = np.random.default_rng(seed).random(len(amounts)) * zero
        values = np.where(amounts == 0, special.ndtri(shares), -special.ndtri(others.exceedance(amounts).clip(1e-300)))
        return pd.Series(values, problem.table.frame.index, name="residual").where(problem.observed)

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        problem, truth, nodes = self.problem, self._fitted(data)[1], self.settings["nodes"]
        experiment = HurdleExperiment(truth, problem.pools, problem.order, Estimator(nodes), predictor_for(kind), sums)
        pooled = sum(part.covariates.size + 8 * nodes * len(part.covariates) for part in problem.parts)
        return Job(gamma_replicate, experiment, 80 * (self.model.n_observed + len(truth.rows.zero.cell) + pooled))

    def _fitted(self, data: TableLike) -> tuple[Table, Hurdles]:
        self.require_finite()
        table, rows = self.problem.target(data)
        latents = Pair(*(part.latent(wanted) for part, wanted in zip(self.problem.parts, rows, strict=True)))
        return table, Hurdles(self.problem.split(self.inner), latents, rows)

    @float64
    def _mixture(self, data: TableLike) -> tuple[Table, Mixture]:
        (table, fitted), part, amounts = self._fitted(data), self.problem.parts.positive, self.problem.data.positive
        chance = np.asarray(predict_parts(fitted, self.problem.data, predictor_for("ebp"))[0])
        rows, latent, shape = fitted.rows.positive, fitted.latents.positive, self.params["shape"]
        beta, owns, _ = latent.split(fitted.theta.positive)
        sums = amounts.size, amounts.value * np.exp(-part.covariates @ beta)
        count, scaled = (
            shape * bool(owns) * rows.at(np.bincount(part.group, values, *latent.cells.shape)) for values in sums
        )
        return table, Mixture(
            1 - chance, rows.covariates @ beta, count, scaled, float(owns[0][0]) if owns else 0.0, shape
        )

    def _own_law(self, kind: str | None) -> AmountLaw:
        fitted = self.predict()[self.problem.observed]
        return AmountLaw(1 - fitted["p_zero"].to_numpy(), fitted["positive_mean"].to_numpy(), self.params["shape"])

    def _held(self, x: np.ndarray, place: int, value: float) -> tuple[float, np.ndarray]:
        """The parts share no parameter, so the other one stays at its maximum."""
        problem, nodes, x = self.problem, self.settings["nodes"], x.copy()
        latent, data, places = next(
            own for own in zip(problem.latents, problem.data, problem.places, strict=True) if place in own[2]
        )
        best = -evaluated(latent, data, Start.at(latent, self.inner[places]), nodes).value
        height, x[places] = held_maximum(
            latent, data, Start.at(latent, x[places]), nodes, list(places).index(place), value
        )
        return self.loglik + height - float(best), x


def fit_gamma(model: Specification[GammaProblem], method: str, nodes: int) -> GammaFit:
    """The parts share no parameter and no effect, so each is fitted alone."""
    problem, order = model.problem, model.problem.order
    found = [
        maximise(latent, data, Start.at(latent, start), Estimator(nodes))
        for latent, data, start in zip(problem.latents, problem.data, problem.start, strict=True)
    ]
    x, pinned = (
        np.concatenate([part.x for part in found])[order],
        np.concatenate([part.pinned for part in found])[order],
    )
    status = Status.from_code(max(int(part.status) for part in found))
    covariance = invert_information(block_diag(*(part.hessian for part in found))[np.ix_(order, order)], pinned)
    params, cov = problem.parameters.labelled(x, covariance if status.usable else covariance * np.nan, pinned)
    loglik, steps = -float(sum(part.value for part in found)), max(int(part.steps) for part in found)
    return GammaFit(
        model, method, params, cov, loglik, status, steps, list(params.index[pinned]), {"nodes": nodes}
    ).announced()
