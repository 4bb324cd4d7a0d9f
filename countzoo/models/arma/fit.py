"""The classical fit of one series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import InputError
from countzoo.inference.optimisers.status import BOUNDARY, Status
from countzoo.inference.resampling.bootstrap import Job, Sums
from countzoo.inference.running.runtime import float64
from countzoo.models.arma import diagnostics
from countzoo.models.arma.bootstrap import ARMABootstrap, bootstrap_job
from countzoo.models.arma.forecast import Forecaster
from countzoo.models.arma.paths import normal_draws
from countzoo.models.arma.predict import conditional, law_blocks, of_rows, prediction_frame
from countzoo.models.arma.problem import ARMAProblem
from countzoo.models.arma.solve import SAME_MAXIMUM, Maximum, solve
from countzoo.models.arma.words import averaged_note
from countzoo.parameters import invert_information
from countzoo.results import comparison
from countzoo.results.laws import CountLaw, Law
from countzoo.results.profile import ProfiledFit
from countzoo.results.responses import Responses


@dataclass(eq=False, repr=False)
class ARMAFit(ProfiledFit[ARMAProblem], Forecaster, Responses, tag="arma.fit"):
    """Maximum likelihood estimates, with standard errors from the observed information.

    `settings` has the number of `starts`, the distinct `maxima` of the log-likelihood that they found, and `em_rounds`.
    """

    _bootstrap = ARMABootstrap

    _partner: "ARMAFit | None" = None

    @property
    def partner(self) -> "ARMAFit | None":
        """Under feedback="auto", the other model's fit, which gives half of a forecast's paths."""
        return self._partner

    @float64
    def predict(self, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """Each row's `mean`, `count_mean`, `p_extra_zero` and `p_zero`, given the fitted counts before it.

        `kind="regression"` leaves out the ARMA terms. Counts in `data` are not read, and periods without a count feed
        nothing back, so use `forecast` to look more than one step ahead.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().predict())
        ['week', 'mean', 'count_mean', 'p_extra_zero', 'p_zero']
        """
        self.require_finite()
        rows = self.problem.rows(data)
        return prediction_frame(self.problem, rows, conditional(self.problem, self._x, rows, kind))

    def residuals(self, kind: str = "pearson", *, type: str | None = None, seed: int | None = None) -> pd.Series:
        """By row, of the `type` "pearson", "deviance", "response" or randomised "quantile". NaN without a count.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> len(model.fit().residuals())
        260
        """
        return self._residuals(type or kind, seed).rename(f"{type or kind}_residual")

    def goodness(self) -> pd.Series:
        """Criteria, the deviance, Pearson's χ² with its `df`, and the one-step errors' MSE and mean size.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().goodness().index)
        ['loglik', 'aic', 'bic', 'deviance', 'pearson_chi2', 'df', 'mse', 'mad']
        """
        return pd.Series({"loglik": self.loglik, "aic": self.aic, "bic": self.bic, **self.measures()}, name="goodness")

    def autocorrelation(
        self, lags: int | None = None, kind: str = "pearson", *, seed: int | None = None
    ) -> pd.DataFrame:
        """The residuals' `acf` and `pacf`, and the Ljung-Box test up to each lag. Gaps keep their length.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().autocorrelation())
        ['acf', 'pacf', 'ljung_box', 'df', 'p_value']
        """
        problem = self.problem
        values = np.full(problem.timeline.length, np.nan)
        values[problem.own.positions] = self.residuals(kind, seed=seed)
        return diagnostics.autocorrelations(values, lags, sum(term.part == 0 for term in problem.terms))

    def pit(self, bins: int = 10) -> pd.DataFrame:
        """The histogram of the probability integral transform, whose `density` is near 1 for a calibrated model.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().pit())
        ['lower', 'upper', 'density']
        """
        return diagnostics.pit_histogram(*self._observed[1].steps(self._observed[0]), bins)

    def zero_detection(self, thresholds: Sequence[float] = (0.4, 0.5, 0.6)) -> pd.DataFrame:
        """The shares of zeros and of other counts called right, if a mean below the threshold calls a 0.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().zero_detection())
        ['sensitivity', 'specificity']
        """
        limits = pd.to_numeric(np.atleast_1d(thresholds), errors="coerce").astype(float)
        if not np.all(limits > 0):
            raise InputError(f"thresholds must be positive numbers, not {thresholds!r}.")
        return diagnostics.zero_detection(self._observed[0], self._observed[1].mean, limits)

    def wald_test(self, hypothesis: Any) -> pd.Series:
        """Test linear restrictions such as "ar1 + ma1 = 0, ma2 = 0" jointly.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().wald_test("ar1 = 0").index)
        ['statistic', 'df', 'p_value']
        """
        return comparison.wald_test(self, hypothesis)

    def lr_test(self, smaller: "ARMAFit", *, df: int | None = None) -> pd.Series:
        """The likelihood ratio test of a nested model against this one.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().lr_test(model.replaced(ar=0).fit()).index)
        ['statistic', 'df', 'p_value']
        """
        return comparison.lr_test(smaller, self, df=df)

    @classmethod
    def of(cls, model: Any, method: str, estimate: Maximum) -> Self:
        problem, status = model.problem, Status.from_code(estimate.status)
        slots, parameters = problem.slots, problem.parameters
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

    @classmethod
    def averaging(cls, fits: Sequence[Self]) -> Self:
        """The fit with the lowest AIC, and any other that did not fail as its partner."""
        best, *others = sorted(fits, key=lambda fit: (not fit.status.usable, fit.aic))
        if not others:
            return best
        if others[0].status.usable:
            return replace(best, _partner=others[0])
        return replace(best, settings=best.settings | {"failed_partner": others[0].model.arguments["feedback"]})

    @property
    def _x(self) -> np.ndarray:
        return self.problem.pack(self.inner)

    @property
    def _covariance(self) -> np.ndarray:
        """Of `x`, with NaN for what has no standard error."""
        problem, inner = self.problem, self.inner
        # The map to the inner scale is linear, but for the dispersion.
        jacobian = problem.parameters.unchecked_inner(np.eye(len(inner))).T
        if problem.dispersed:
            jacobian[-1] = np.eye(len(inner))[-1] * -(inner[-1] ** 2)
        known = self.se.notna().to_numpy()
        jacobian, slots = jacobian[np.ix_(known, known)], problem.slots[known]
        covariance = np.full((problem.width, problem.width), np.nan)
        covariance[np.ix_(slots, slots)] = jacobian @ self.cov.to_numpy()[np.ix_(known, known)] @ jacobian.T
        return covariance

    @cached_property
    @float64
    def _observed(self) -> tuple[np.ndarray, CountLaw]:
        """The counts that enter the likelihood, and their distributions."""
        self.require_finite()
        problem, seen = self.problem, self.problem.observed
        return problem.values[seen], of_rows(conditional(problem, self._x, problem.own), seen)

    def _own_law(self, kind: str | None) -> CountLaw:
        return self._observed[1]

    @float64
    def _laws(self, data: TableLike, kind: str | None = None) -> Iterator[Law]:
        self.require_finite()
        return law_blocks(self.problem, self._x[None], self.problem.rows(data), kind)

    def _held(self, x: np.ndarray, place: int, value: float) -> tuple[float, np.ndarray]:
        problem = self.problem
        lower, upper = (
            np.where(np.arange(problem.width) == problem.slots[place], value, bound) for bound in problem.bounds
        )
        for starts in (1, 3):
            held = problem.maximisation("newton", (starts, starts), problem.pack(x))._replace(lower=lower, upper=upper)
            if (found := jax.device_get(solve(held))).status <= BOUNDARY:
                return float(found.loglik), found.x[problem.slots]
        return -np.inf, x

    def measures(self) -> dict[str, float]:
        errors = self.residuals("response")
        return {
            "deviance": float(self._observed[1].deviances(self._observed[0]).sum()),
            "pearson_chi2": float((self.residuals() ** 2).sum()),
            "df": self.model.n_observed - self.dof,
            "mse": float((errors**2).mean()),
            "mad": float(errors.abs().mean()),
        }

    def _parameter_draws(self, count: int, uncertainty: bool, seed: int) -> tuple[np.ndarray, bool]:
        self.require_usable()
        draws = normal_draws(self._x, self._covariance, self.problem.bounds, (count - 1) * uncertainty, seed)
        return np.vstack([self._x, draws]), True

    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        return bootstrap_job(self.problem, self._x, self.method, data, kind, sums)

    def notes(self) -> list[str]:
        notes, problem = super().notes(), self.problem
        if not self.status.usable:
            return notes
        if self.partner is not None:
            notes.append(averaged_note(self.partner.model.arguments))
        if failed := self.settings.get("failed_partner"):
            notes.append(f"The fit with {failed} feedback failed, so forecasts come from this model alone.")
        if self.switched_off:
            simpler = "nb" if problem.dispersed else "poisson"
            notes.append(f"There is no sign of extra zeros: the zero part is switched off, as in family={simpler!r}.")
        if np.isinf(self.params.get("dispersion", 0)):
            notes.append("There is no sign of overdispersion: the count part is Poisson.")
        if others := self.settings.get("maxima", [])[1:4]:
            notes.append(
                f"The likelihood has several maxima; {self.settings['starts']} starts also found "
                f"{', '.join(f'{value:.2f}' for value in others)}. Standard errors describe the highest alone."
            )
        pairs = [
            (term.scalar.name, term.scalar.name.replace("ar", "ma")) for term in problem.terms if term.autoregressive
        ]
        for ar, ma in (pair for pair in pairs if pair[1] in self.params):
            if self.cov.loc[ar, ma] < -0.9 * self.se[ar] * self.se[ma]:
                notes.append(
                    f"The data can hardly tell {ar} from {ma}, so their Wald intervals are too short. Use profile()."
                )
        for part, name in enumerate(("count", "zero")[: problem.structure.placement.shape[2]]):
            lagged = problem.structure.placement[0, :, part] @ self._x
            if np.abs(np.roots([1, *-lagged])).max(initial=0) >= 1 - 1e-8:
                notes.append(
                    f"The {name} part's autoregression is not stationary, so long forecasts will drift or explode."
                )
        return notes
