"""The classical fit of one series."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.models.arma import diagnostics
from countzoo.models.arma.bootstrap import ARMABootstrap, bootstrap_job
from countzoo.models.arma.forecast import Forecaster
from countzoo.models.arma.layout import Layout
from countzoo.models.arma.paths import normal_draws
from countzoo.models.arma.predict import Conditional, conditional, prediction_frame
from countzoo.models.arma.profile import profile_intervals
from countzoo.models.arma.solve import SAME_MAXIMUM, Maximum
from countzoo.parameters import invert_information
from countzoo.results import comparison
from countzoo.results.fit import Fit

if TYPE_CHECKING:
    from countzoo.models.arma.model import CountARMA  # noqa: F401

_RESIDUALS = ("pearson", "response", "deviance", "quantile")


class ARMAFit(Fit["CountARMA"], Forecaster, tag="arma.fit"):
    """Maximum likelihood estimates, with standard errors from the observed information.

    `settings` has the number of `starts`, the distinct `maxima` of the log-likelihood that they found, and `em_rounds`.
    """

    @float64
    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """Each row's `mean`, `count_mean`, `p_extra_zero` and `p_zero`, given the fitted counts before it.

        `kind="regression"` leaves out the ARMA terms. Counts in `data` are not read, and periods without a count feed
        nothing back, so use `forecast` to look more than one step ahead.
        """
        self._require_finite()
        rows = self._layout.rows(data)
        return prediction_frame(self._layout, rows, conditional(self._layout, self._x, rows, kind))

    def residuals(self, kind: str = "pearson", *, seed: int | None = None) -> pd.Series:
        """By row: "pearson", "response", "deviance", or randomised normal "quantile" residuals. NaN without a count."""
        check_choice("kind", kind, _RESIDUALS)
        layout, (counts, law) = self._layout, self._observed
        values = counts - law.mean
        if kind == "pearson":
            values = np.divide(values, np.sqrt(law.variance), out=np.zeros_like(values), where=values != 0)
        elif kind == "deviance":
            values = np.sign(values) * np.sqrt(diagnostics.unit_deviances(counts, law))
        elif kind == "quantile":
            below, upto = diagnostics.probability_steps(counts, law)
            share = below + (upto - below) * np.random.default_rng(resolve_seed(seed)).random(len(counts))
            values = ndtri(share.clip(1e-16, 1 - 1e-16))
        residuals = pd.Series(np.nan, layout.own.table.frame.index, name=f"{kind}_residual")
        residuals.iloc[np.flatnonzero(layout.observed)] = values
        return residuals

    def goodness(self) -> pd.Series:
        """Criteria, the deviance, Pearson's χ² with its `df`, and the one-step errors' MSE and mean size."""
        return pd.Series({"loglik": self.loglik, "aic": self.aic, "bic": self.bic, **self._measures()}, name="goodness")

    def autocorrelation(
        self, lags: int | None = None, kind: str = "pearson", *, seed: int | None = None
    ) -> pd.DataFrame:
        """The residuals' `acf` and `pacf`, and the Ljung-Box test up to each lag. Gaps keep their length."""
        layout = self._layout
        values = np.full(layout.timeline.length, np.nan)
        values[layout.own.positions] = self.residuals(kind, seed=seed)
        return diagnostics.autocorrelations(values, lags, sum(term.part == 0 for term in layout.terms))

    def pit(self, bins: int = 10) -> pd.DataFrame:
        """The histogram of the probability integral transform, whose `density` is near 1 for a calibrated model."""
        return diagnostics.pit_histogram(*diagnostics.probability_steps(*self._observed), bins)

    def zero_detection(self, thresholds: Sequence[float] = (0.4, 0.5, 0.6)) -> pd.DataFrame:
        """The shares of zeros and of other counts called right, if a mean below the threshold calls a 0."""
        limits = pd.to_numeric(np.atleast_1d(thresholds), errors="coerce").astype(float)
        if not np.all(limits > 0):
            raise InputError(f"thresholds must be positive numbers, not {thresholds!r}.")
        return diagnostics.zero_detection(self._observed[0], self._observed[1].mean, limits)

    def wald_test(self, hypothesis: Any) -> pd.Series:
        """Test linear restrictions such as "ar1 + ma1 = 0, ma2 = 0" jointly."""
        return comparison.wald_test(self, hypothesis)

    def lr_test(self, smaller: "ARMAFit", *, df: int | None = None) -> pd.Series:
        """The likelihood ratio test of a nested model against this one."""
        if isinstance(smaller, ARMAFit) and smaller._layout.terms:
            ours, theirs = self._layout.structure, smaller._layout.structure
            if (ours.feedback, ours.stand_in) != (theirs.feedback, theirs.stand_in):
                raise InputError("The models feed back different residuals, so they are not nested. Use compare().")
        return comparison.lr_test(smaller, self, df=df)

    @float64
    def profile(self, names: Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
        """Likelihood ratio intervals of ARMA coefficients and the dispersion, where Wald's may be too short."""
        if not self.status.usable:
            raise InputError(self._failure())
        return profile_intervals(self._layout, self._x, self._covariance, self.loglik, names, level)

    @classmethod
    def _of(cls, model: Any, method: str, estimate: Maximum) -> Self:
        layout, status = model._layout, Status.from_code(estimate.status)
        slots, parameters = layout.slots, layout.parameters
        covariance = invert_information(
            estimate.hessian[np.ix_(slots, slots)], estimate.pinned[slots] | (not status.usable)
        )
        params, cov = parameters.labelled(estimate.x[slots], covariance, estimate.pinned[slots])
        unknown = np.isnan(np.diag(cov)) & status.usable
        reached = np.sort(estimate.maxima[np.isfinite(estimate.maxima)])[::-1]
        maxima = reached[-np.diff(reached, prepend=np.inf) > 5 * SAME_MAXIMUM].round(2)
        settings = {"starts": int(estimate.starts), "maxima": maxima.tolist(), "em_rounds": int(estimate.em_rounds)}
        loglik = float(estimate.loglik) if status != Status.NON_FINITE else np.nan
        status = Status.BOUNDARY if unknown.any() else status
        return cls(
            model, method, params, cov, loglik, status, int(estimate.steps), list(params.index[unknown]), settings
        )

    @property
    def _layout(self) -> Layout:
        return self.model._layout

    @property
    def _x(self) -> np.ndarray:
        return self._layout.pack(self._inner)

    @property
    def _covariance(self) -> np.ndarray:
        """Of `x`, with NaN for what has no standard error."""
        layout, inner = self._layout, self._inner
        # The map to the inner scale is linear, but for the dispersion.
        jacobian = layout.parameters.unchecked_inner(np.eye(len(inner))).T
        if layout.dispersed:
            jacobian[-1] = np.eye(len(inner))[-1] * -(inner[-1] ** 2)
        known = self.se.notna().to_numpy()
        jacobian, slots = jacobian[np.ix_(known, known)], layout.slots[known]
        covariance = np.full((layout.width, layout.width), np.nan)
        covariance[np.ix_(slots, slots)] = jacobian @ self.cov.to_numpy()[np.ix_(known, known)] @ jacobian.T
        return covariance

    @cached_property
    @float64
    def _observed(self) -> tuple[np.ndarray, Conditional]:
        """The counts that enter the likelihood, and their distributions."""
        self._require_finite()
        layout, seen = self._layout, self._layout.observed
        law = conditional(layout, self._x, layout.own)
        return layout.counts[seen], Conditional(law.count_rate[seen], law.logit[seen], law.excess, law.exposure[seen])

    def _measures(self) -> dict[str, float]:
        errors = self.residuals("response")
        return {
            "deviance": float(diagnostics.unit_deviances(*self._observed).sum()),
            "pearson_chi2": float((self.residuals() ** 2).sum()),
            "df": self.model.n_observed - self.dof,
            "mse": float((errors**2).mean()),
            "mad": float(errors.abs().mean()),
        }

    def _parameter_draws(self, count: int, uncertainty: bool, seed: int) -> tuple[np.ndarray, bool]:
        if not self.status.usable:
            raise InputError(self._failure())
        draws = normal_draws(self._x, self._covariance, self._layout.bounds, (count - 1) * uncertainty, seed)
        return np.vstack([self._x, draws]), True

    def _job(self, data: TableLike, kind: str | None) -> Job:
        return bootstrap_job(self._layout, self._x, self.method, data, kind)

    def _bootstrap_type(self) -> type[ARMABootstrap]:
        return ARMABootstrap

    def _notes(self) -> list[str]:
        notes, layout = super()._notes(), self._layout
        if not self.status.usable:
            return notes
        if "zero.Intercept" in self.at_boundary and self._observed[1].extra.max() < 1e-9:
            simpler = "nb" if layout.dispersed else "poisson"
            notes.append(f"There is no sign of extra zeros: the zero part is switched off, as in family={simpler!r}.")
        if np.isinf(self.params.get("dispersion", 0)):
            notes.append("There is no sign of overdispersion: the count part is Poisson.")
        if others := self.settings.get("maxima", [])[1:4]:
            notes.append(
                f"The likelihood has several maxima; {self.settings['starts']} starts also found "
                f"{', '.join(f'{value:.2f}' for value in others)}. Standard errors describe the highest alone."
            )
        pairs = [
            (term.scalar.name, term.scalar.name.replace("ar", "ma")) for term in layout.terms if term.autoregressive
        ]
        for ar, ma in (pair for pair in pairs if pair[1] in self.params):
            if self.cov.loc[ar, ma] < -0.9 * self.se[ar] * self.se[ma]:
                notes.append(
                    f"The data can hardly tell {ar} from {ma}, so their Wald intervals are too short. Use profile()."
                )
        for part, name in enumerate(("count", "zero")[: layout.structure.placement.shape[2]]):
            lagged = layout.structure.placement[0, :, part] @ self._x
            if np.abs(np.roots([1, *-lagged])).max(initial=0) >= 1 - 1e-8:
                notes.append(
                    f"The {name} part's autoregression is not stationary, so long forecasts will drift or explode."
                )
        return notes
