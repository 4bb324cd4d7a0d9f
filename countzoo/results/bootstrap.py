"""What every parametric bootstrap offers."""

from dataclasses import dataclass, replace
from typing import Any, Generic, Self

import numpy as np
import pandas as pd

from countzoo.data.table import TableLike
from countzoo.errors import check_share, warn
from countzoo.inference.optimisers.status import Status
from countzoo.inference.resampling.bootstrap import Job, Options, Sums, Tally, run_bootstrap
from countzoo.inference.running.runtime import float64
from countzoo.results.archive import Result
from countzoo.results.checks import Checks
from countzoo.results.groups import By, group_rows
from countzoo.results.problem import P
from countzoo.results.summary import Summary

_FROM_THE_FIT = (
    "interval",
    "draws",
    "exceedance",
    "effects",
    "profile",
    "residuals",
    "rate_draws",
    "relative_rates",
    "loo",
    "criteria",
)
_TOLERATED_FAILURES = 0.02


@dataclass(eq=False, repr=False)
class Bootstrap(Result, Generic[P]):
    """Refits of simulated data. Boundary refits count as results; failed ones are left out of all summaries.

    The verbs that replicates add nothing to, such as `interval` and `residuals`, are the fit's.
    """

    fit: Any
    seed: int
    kind: str | None
    params: pd.DataFrame
    """A row per replicate, NaN where the refit failed."""
    _predictions: pd.DataFrame
    _arrays: dict[str, np.ndarray]

    def __post_init__(self) -> None:
        self._options = Options()

    @classmethod
    def of(
        cls,
        fit: Any,
        tally: Tally,
        seed: int,
        predictions: pd.DataFrame,
        kind: str | None,
        options: Options,
        data: TableLike = None,
    ) -> Self:
        """`data` gave the `predictions`. A family that needs those rows later keeps them."""
        values = np.where(tally.usable[:, None], fit.problem.parameters.to_user(tally.params), np.nan)
        params = pd.DataFrame(values, pd.RangeIndex(len(values), name="replicate"), fit.params.index)
        result = cls(fit, seed, kind, params, predictions, dict(tally.arrays))
        result._options = replace(options, checkpoint=None, executor=None)
        warn_of_failures(tally)
        return result

    @property
    def model(self) -> Any:
        return self.fit.model

    @property
    def problem(self) -> P:
        return self.fit.problem

    def __getattr__(self, name: str) -> Any:
        return getattr(self.fit, name) if name in _FROM_THE_FIT else object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in _FROM_THE_FIT if hasattr(self.fit, name))]

    @property
    def status(self) -> pd.Series:
        """How each refit ended; `value_counts()` counts them by reason."""
        names = pd.Categorical.from_codes(self._tally.status, [status.value for status in Status])
        return pd.Series(names, self.params.index, name="status")

    @property
    def cov(self) -> pd.DataFrame:
        return self.params.cov()

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates with their bootstrap bias, standard error and percentile interval.

        >>> import countzoo as cz
        >>> model = cz.AreaModel("deaths ~ nonwhite", cz.load_example("nc_sids"), area="fips", exposure="births")
        >>> list(model.fit().bootstrap(100, seed=1).summary())
        ['estimate', 'bias', 'se', 'lower', 'upper']
        """
        tail = (1 - check_share("level", level)) / 2
        usable = self.params[self._tally.usable]
        with np.errstate(invalid="ignore"):
            table = pd.DataFrame(
                {"estimate": self.fit.params, "bias": usable.mean() - self.fit.params, "se": usable.std()}
            )
        limits = np.quantile(usable, [tail, 1 - tail], axis=0, method="inverted_cdf") if len(usable) else [np.nan] * 2
        table["lower"], table["upper"] = limits
        notes = [
            f"Parametric bootstrap of the {self.fit.method} fit: {len(self.params)} replicates, seed {self.seed}. "
            f"Intervals: {100 * level:g}% percentile.",
            f"Refits: {_counted(self._tally)}.",
            *["The errors of predict() are those of a double bootstrap."] * self._tally.double,
            *self.fit.notes(),
            *self.fit.model.notes(),
        ]
        return Summary.of(table, self.fit.model.title, notes, self.fit.switched_off)

    def alarms(self) -> list[str]:
        return self.fit.alarms()

    def checked(self, seed: int) -> Checks:
        return self.fit.checked(seed)

    def predict(self, data: TableLike = None, kind: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """The fit's predictions with `mse`, `rrmse` and the prediction interval `lower`, `upper` of `mean`.

        Where there is a `rate`, it gets `rate_mse`, `rate_lower` and `rate_upper`. Other `data` or
        another `kind` than the bootstrap's run the replicates again, with the same seed.

        >>> import countzoo as cz
        >>> model = cz.Hurdle("burned_ha ~ season", cz.load_example("fires_burned"), group="area", time="year")
        >>> list(model.fit().bootstrap(100, seed=1).predict())
        ['area', 'year', 'mean', 'p_zero', 'positive_mean', 'mse', 'rrmse', 'lower', 'upper', 'p_zero_mse',
         'positive_mean_mse']
        """
        check_share("level", level)
        return self._with_errors(*self._scored(data, kind), level)

    def totals(self, by: By = None, data: TableLike = None, *, level: float = 0.95) -> pd.DataFrame:
        """The fit's `totals`, with errors that allow for the correlation between rows. The replicates run again."""
        check_share("level", level)
        (table, exposure), frame = self.problem.select(data), self.fit.totals(by, data, self.kind)
        groups, weights = group_rows(table, by)[0], np.ones(len(table))
        if exposure is not None:
            weights = exposure / np.maximum(np.bincount(groups, exposure), 1e-300)[groups]
        job = float64(self.fit.job)(data, self.kind, Sums(weights, groups, len(frame), "totals"))
        return self._with_errors(frame, self._rerun(job), level)

    @property
    def _tally(self) -> Tally:
        return Tally(self._arrays)

    def _scored(self, data: TableLike, kind: str | None) -> tuple[pd.DataFrame, Tally]:
        if data is None and kind in (None, self.kind):
            return self._predictions, self._tally
        kind = kind or self.kind
        job = float64(self.fit.double_job if self._tally.double else self.fit.job)(data, kind)
        return self.fit.predict(data, kind), self._rerun(job)

    def _rerun(self, job: Job) -> Tally:
        tally = run_bootstrap(job, len(self.params), self.seed, self._options)[0]
        warn_of_failures(tally)
        return tally

    def _with_errors(self, predictions: pd.DataFrame, tally: Tally, level: float) -> pd.DataFrame:
        """The interval is the prediction times quantiles of truth / prediction over the replicates."""
        tail = (1 - level) / 2
        return with_errors(predictions, tally.mse(), np.array([tally.ratio(tail), tally.ratio(1 - tail)]))


def with_errors(predictions: pd.DataFrame, mse: np.ndarray, ratios: np.ndarray | None = None) -> pd.DataFrame:
    """Add error columns. `mse` is that of `rate` if there is one; `ratios` multiply into interval ends."""
    frame = predictions.copy()
    has_rate = "rate" in frame
    scored = frame["rate" if has_rate else "mean"].to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):
        frame["mse"] = mse * (frame["mean"].to_numpy() / scored) ** 2 if has_rate else mse
        frame["mse"] = frame["mse"].where(frame["mean"].notna())
        frame["rrmse"] = np.sqrt(mse) / scored
    if ratios is not None:
        frame["lower"], frame["upper"] = frame["mean"].to_numpy() * ratios
    if has_rate:
        frame["rate_mse"] = mse
        if ratios is not None:
            frame["rate_lower"], frame["rate_upper"] = scored * ratios
    return frame


def with_spread(frame: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    """`frame` with the deviations and intervals of the same rows in `source`."""
    names = [prefix + name for prefix in ("", "rate_") for name in ("sd", "lower", "upper")]
    return frame.assign(**{name: source[name].to_numpy() for name in names if name in source})


def warn_of_failures(tally: Tally) -> None:
    if np.mean(~tally.usable) > _TOLERATED_FAILURES:
        warn(
            f"{np.sum(~tally.usable)} of {len(tally.status)} bootstrap refits failed ({_counted(tally)}). The errors "
            "rest on the others and may be too small. The data may be too few for this model."
        )


def _counted(tally: Tally) -> str:
    counts = np.bincount(tally.status, minlength=len(Status))
    return ", ".join(f"{count} {status}" for status, count in zip(Status, counts, strict=True))
