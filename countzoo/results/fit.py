"""What every classical fit offers."""

from abc import abstractmethod
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from countzoo.data.table import TableLike
from countzoo.errors import InputError, check_choice, check_share, listing, warn
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Options, Sums, run_bootstrap
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, resolve_seed
from countzoo.inference.running.workers import Executor
from countzoo.results.archive import Result
from countzoo.results.bootstrap import Bootstrap
from countzoo.results.checks import Checks
from countzoo.results.groups import By, group_rows
from countzoo.results.laws import RESIDUALS
from countzoo.results.problem import P, Specification
from countzoo.results.summary import Summary


@dataclass(eq=False, repr=False)
class Fit(Result, Generic[P]):
    """Estimates in the user's units, and how the solver ended.

    `at_boundary` names the parameters that reached a limit of their range, or have no finite
    estimate. They have no standard error, and the others' errors hold them fixed.
    """

    model: Specification[P]
    method: str
    params: pd.Series
    cov: pd.DataFrame
    loglik: float
    status: Status
    steps: int
    at_boundary: list[str] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    _bootstrap: ClassVar[type[Bootstrap[Any]]] = Bootstrap

    def __post_init__(self) -> None:
        self.status = Status(self.status)

    @property
    def problem(self) -> P:
        return self.model.problem

    @property
    def se(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.cov)), self.params.index, name="se")

    @property
    def dof(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return len(self.params)

    @property
    def aic(self) -> float:
        return 2 * self.dof - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.model.n_observed)) * self.dof - 2 * self.loglik

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates with Wald intervals, and p-values where 0 is not a boundary.

        Intervals of positive parameters are built on the log scale, and others are cut at their range.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().summary())
        ['estimate', 'se', 'lower', 'upper', 'p_value']
        """
        parameters, estimate = self.problem.parameters, self.params
        reach = NormalDist().inv_cdf((1 + check_share("level", level)) / 2) * self.se
        signed = estimate.index.isin(parameters.signed)
        # Correlations and shares are the parameters that end at 1 or below.
        linear = signed | (parameters.upper <= 1)
        least, most = np.where(linear, parameters.lower, 0), np.where(linear, parameters.upper, np.inf)
        with np.errstate(all="ignore"):
            factor = np.exp(reach / estimate)
            table = {
                "estimate": estimate,
                "se": self.se,
                "lower": (estimate - reach).where(linear, estimate / factor).clip(least, most),
                "upper": (estimate + reach).where(linear, estimate * factor).clip(least, most),
                "p_value": (2 * ndtr(-np.abs(estimate / self.se))).where(signed),
            }
        notes = [
            f"Method: {self.method}. Status: {self.status} after {self.steps} steps. Intervals: {100 * level:g}% Wald.",
            f"Log-likelihood {self.loglik:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}.",
            *self.notes(),
            *self.model.notes(),
        ]
        return Summary.of(pd.DataFrame(table), self.model.title, notes, self.switched_off)

    @abstractmethod
    def predict(self, data: TableLike = None, kind: Any = None) -> pd.DataFrame:
        """The key columns, `mean` and, where there is an exposure, `rate`, in the order of the rows."""

    def totals(self, by: By = None, data: TableLike = None, kind: str | None = None) -> pd.DataFrame:
        """Predictions summed over all rows, or over each group of the column or columns `by`.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.fit().totals())
        ['mean']
        """
        table, exposure = self.problem.select(data)
        groups, frame = group_rows(table, by)
        frame["mean"] = np.bincount(groups, self.predict(data, kind)["mean"])
        return frame if exposure is None else frame.assign(rate=frame["mean"] / np.bincount(groups, exposure))

    def residuals(self, kind: str = "pearson", *, type: str | None = None, seed: int | None = None) -> pd.Series:
        """By row, of the `type` "pearson", "deviance", "response" or randomised "quantile". NaN without a response.

        >>> import countzoo as cz
        >>> model = cz.CompositeLink.from_bins(range(0, 31, 3), [4, 9, 21, 30, 22, 15, 17, 26, 12, 3])
        >>> list(model.fit().residuals(type="deviance").index)
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
        """
        return self._residuals(type or kind, seed)

    def simulate(self, seed: int | None = None) -> pd.DataFrame:
        """The data with a new response, drawn from the fitted model.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().simulate(seed=1))
        ['fips', 'county', 'deaths', 'births', 'nonwhite']
        """
        self.require_finite()
        return self.model.simulate(self.params, seed=seed)

    @float64
    def bootstrap(
        self,
        n: int = 1000,
        *,
        seed: int | None = None,
        data: TableLike = None,
        kind: str | None = None,
        keep: bool = False,
        double: bool = False,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Simulate `n` data sets from the fit, refit each, and score `predict(data, kind)` against its truth.

        Failed refits are counted by reason and left out. `keep` holds every replicate's errors, for
        exact quantiles. With a `checkpoint` path, the same call resumes after an interruption. For area models,
        `double` refits each replicate's own simulation too, to correct the predictions' MSE.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> model.fit().bootstrap(100, seed=1).params.shape
        (100, 3)
        """
        self.require_finite()
        options = Options(executor, checkpoint, batch_size, progress, keep)
        predictions = self.predict(data, kind)
        job = self.double_job(data, kind) if double else self.job(data, kind)
        tally, seed = run_bootstrap(job, n, seed, options)
        return self._bootstrap.of(self, tally, seed, predictions, kind, options, data)

    @abstractmethod
    def job(self, data: TableLike, kind: str | None, sums: Sums | None = None) -> Job:
        """The bootstrap's kernel for the rows of `predict(data, kind)`, scoring `rate` if there is one."""

    def double_job(self, data: TableLike, kind: str | None) -> Job:
        raise InputError("Only area models with a random effect have a double bootstrap. Leave double out.")

    def checked(self, seed: int) -> Checks:
        self.require_usable()
        return self.model.check_result(self, seed)

    @property
    def switched_off(self) -> list[str]:
        """The parameters of a zero part that gives no row an extra zero. Their values only mean "very low"."""
        vanished = "zero.Intercept" in self.at_boundary and self.status.usable and self._largest_extra_zero() < 1e-6
        return [name for name in self.at_boundary if name.startswith("zero.")] if vanished else []

    def _largest_extra_zero(self) -> float:
        return float(np.max(getattr(self._own_law(None), "extra", 1.0)))

    def measures(self) -> dict[str, float]:
        """What `compare` shows beside the likelihood."""
        return {}

    def _residuals(self, type: str, seed: int | None, kind: str | None = None) -> pd.Series:
        check_choice("type", type, RESIDUALS)
        self.require_finite()
        problem, law = self.problem, self._own_law(kind)
        values = np.full(len(problem.table), np.nan)
        values[problem.observed] = law.residuals(
            problem.values[problem.observed], type, np.random.default_rng(resolve_seed(seed))
        )
        return pd.Series(values, problem.table.frame.index, name="residual")

    @abstractmethod
    def _own_law(self, kind: str | None) -> Any:
        """The fitted distribution of the responses that enter the likelihood, with a method `residuals`."""

    @property
    def inner(self) -> np.ndarray:
        """The estimates on the solvers' scale, derived from `params` so that a loaded fit behaves alike."""
        parameters = self.problem.parameters
        return parameters.unchecked_inner(self.params.to_numpy()).clip(parameters.lower, parameters.upper)

    def notes(self) -> list[str]:
        if not self.status.usable:
            return [self.failure()]
        notes = []
        if self.at_boundary:
            notes.append(
                f"At the boundary or not identified: {listing(self.at_boundary, 20)}. These have no standard "
                "error, and the others' errors hold them fixed."
            )
        return notes

    def failure(self) -> str:
        cause = "did not converge" if self.status == Status.STEP_LIMIT else "met a non-finite likelihood"
        return (
            f"The fit FAILED: it {cause} (status {self.status}), so do not use its estimates. "
            "Look for extreme values in the data, or try a simpler model or another method."
        )

    def alarms(self) -> list[str]:
        return [] if self.status.usable else [self.failure()]

    def announced(self) -> Self:
        """This fit, after a warning if it failed."""
        if not self.status.usable:
            warn(self.failure())
        return self

    def require_usable(self) -> None:
        if not self.status.usable:
            raise InputError(self.failure())

    def require_finite(self) -> None:
        if self.status == Status.NON_FINITE:
            raise InputError(self.failure())
