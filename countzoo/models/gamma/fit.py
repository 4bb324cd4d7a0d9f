"""A classical fit of the zero-inflated Gamma model."""

from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from countzoo.data.table import Table, TableLike
from countzoo.errors import check_choice, check_share, check_whole, warn
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.models.gamma.bootstrap import GammaBootstrap
from countzoo.models.gamma.estimation import estimate, gamma_kernel
from countzoo.models.gamma.parts import Pair, Rows
from countzoo.models.gamma.posterior import check_threshold
from countzoo.models.gamma.predict import KINDS, modal_effects, predict_rows, zero_expectations
from countzoo.models.gamma.predictive import Mixture
from countzoo.models.gamma.simulate import Setup, gamma_replicate
from countzoo.parameters import invert_information
from countzoo.results.fit import Fit

if TYPE_CHECKING:
    from countzoo.models.gamma.model import ZeroInflatedGamma

_evidence = jax.jit(gamma_kernel)
_zero_expectations = jax.jit(zero_expectations, static_argnames="powers")


class GammaFit(Fit["ZeroInflatedGamma"], tag="gamma.fit"):
    """Rows of other `data` may be new periods of known groups, or new groups."""

    @classmethod
    def _estimate(cls, model: "ZeroInflatedGamma", method: str, nodes: int) -> "GammaFit":
        found = jax.device_get(estimate(model._start, model._cells, model._tallies, nodes))
        order = np.argsort(np.concatenate(model._places))
        x = np.concatenate([part.x for part in found])[order]
        pinned = np.concatenate([part.pinned for part in found])[order]
        status = Status.from_code(max(part.status for part in found))
        covariance = invert_information(block_diag(*(part.hessian for part in found))[np.ix_(order, order)], pinned)
        params, cov = model._parameters.labelled(x, covariance if status.usable else covariance * np.nan, pinned)
        loglik, steps = -float(sum(part.value for part in found)), int(max(part.steps for part in found))
        return cls(
            model, method, params, cov, loglik, status, steps, list(params.index[pinned]), {"nodes": nodes}
        )._announced()

    @float64
    def predict(self, data: TableLike = None, kind: str | None = "ebp") -> pd.DataFrame:
        """The expected amount `mean`, and its components `p_zero` and `positive_mean`.

        `kind` is "ebp" (means given the data), "plugin" (the paper's, at the modal effects) or "synthetic" (no
        effects).
        """
        check_choice("kind", kind or "ebp", KINDS)
        table, rows = self.model._target(data)
        chance, mean = jax.device_get(
            predict_rows(self._theta, self.model._cells, self.model._tallies, rows, kind or "ebp")
        )
        if not np.isfinite(mean).all():
            warn(f"The prediction overflows in {table.rows(~np.isfinite(mean))}. Check those covariates.")
        return table.key_frame().assign(mean=chance * mean, p_zero=1 - chance, positive_mean=mean)

    @float64
    def effects(self) -> pd.DataFrame:
        """Each row's modal `effect` on the log mean and `zero_effect` on the log odds, as far as the model has them."""
        frame, modes = self.model._table.key_frame(), modal_effects(self._theta, self.model._cells, self.model._tallies)
        for name, part, values in zip(("effect", "zero_effect"), self.model._parts, modes, strict=True):
            if part.columns:
                frame[name] = _of_rows(np.asarray(values), part.rows)
        return frame

    def interval(self, data: TableLike = None, level: float = 0.95) -> pd.DataFrame:
        """The `median` and the equal-tailed interval of a new amount, with the parameters taken as known."""
        tail, (table, mixture) = (1 - check_share("level", level)) / 2, self._mixture(data)
        shares = {"lower": tail, "median": 0.5, "upper": 1 - tail}
        return table.key_frame().assign(**{name: mixture.quantile(share) for name, share in shares.items()})

    def exceedance(self, threshold: float, data: TableLike = None) -> pd.DataFrame:
        """The `probability` that a new amount is above `threshold`, with the parameters taken as known."""
        table, mixture = self._mixture(data)
        return table.key_frame().assign(probability=mixture.exceedance(check_threshold(threshold)))

    def draws(self, data: TableLike = None, n: int = 1000, *, seed: int | None = None) -> np.ndarray:
        """New amounts[draw, row] from each row's own predictive distribution, for scoring. Rows are independent."""
        return self._mixture(data)[1].draws(check_whole("n", n), np.random.default_rng(resolve_seed(seed)))

    @float64
    def residuals(self, seed: int = 0) -> pd.Series:
        """Randomised quantile residuals, each against its group's other rows: standard normal if the model holds."""
        model, mixture = self.model, self._mixture(None)[1]
        amounts, theta = np.nan_to_num(model._amounts), self._theta
        modes = modal_effects(theta, model._cells, model._tallies).zero
        _, odds, inverse_odds = np.asarray(
            _zero_expectations(theta.zero, model._cells.zero, model._tallies, model._parts.zero.rows, modes, (1, -1))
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
        return pd.Series(values, model._table.frame.index, name="residual").where(model._observed)

    @property
    def _theta(self) -> Pair:
        self._require_finite()
        return self.model._split(self._inner)

    @float64
    def _mixture(self, data: TableLike) -> tuple[Table, Mixture]:
        model, theta = self.model, self._theta
        table, rows = model._target(data)
        chance = np.asarray(predict_rows(theta, model._cells, model._tallies, rows, "ebp").positive_probability)
        count, scaled, variance = np.zeros(1), np.zeros(1), 0.0
        if model._parts.positive.columns:
            count, scaled, variance = jax.device_get(_evidence(theta.positive, model._cells.positive, model._tallies))
        log_mean = rows.positive.covariates @ theta.positive[: rows.positive.covariates.shape[1]]
        evidence = _of_rows(count, rows.positive), _of_rows(scaled, rows.positive)
        return table, Mixture(1 - chance, log_mean, *evidence, float(variance), self.params["shape"])

    def _job(self, data: TableLike, kind: str | None) -> Job:
        model, rows, nodes = self.model, self.model._target(data)[1], self.settings["nodes"]
        groups = int(rows.positive.group.max()) + 1, int(rows.zero.group.max()) + 1
        setup = Setup(
            self._theta, model._cells, rows, np.argsort(np.concatenate(model._places)), groups, nodes, kind or "ebp"
        )
        cells = sum(part.covariates.size + 8 * nodes * len(part.covariates) for part in model._cells)
        return Job(gamma_replicate, setup, 80 * (model.n_observed + len(rows.zero.group) + cells))

    def _bootstrap_type(self) -> type[GammaBootstrap]:
        return GammaBootstrap


def _of_rows(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Each row's group's value, or 0 for a new group."""
    return np.append(values, 0.0)[np.minimum(rows.group, len(values))]
