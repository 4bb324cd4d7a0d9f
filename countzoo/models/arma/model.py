"""The public class of the count ARMA models."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import jax
import numpy as np
import pandas as pd

from countzoo.data.names import check_optional_names
from countzoo.data.table import TableLike, as_frame
from countzoo.data.time.periods import Timeline
from countzoo.errors import InputError, already_accepted, check_whole
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.inference.running.workers import Executor
from countzoo.models.arma import words
from countzoo.models.arma.backtest import ARMABacktest, BacktestPlan, run_backtest
from countzoo.models.arma.batch import solve_all
from countzoo.models.arma.fit import ARMAFit
from countzoo.models.arma.layout import STARTS, Layout, checked_table, formulas_of
from countzoo.models.arma.many import ARMAFits
from countzoo.models.arma.posterior import ARMAPosterior
from countzoo.models.arma.search import OrderSearch, search_orders
from countzoo.models.arma.simulate import simulate
from countzoo.models.arma.solve import MAX_STARTS, Maximisation, solve
from countzoo.models.arma.terms import LAG_ARGUMENTS, Lags, arma_terms, read_lags
from countzoo.models.base import Model

if TYPE_CHECKING:
    from countzoo.inference.samplers.sampling import Hints

Params: TypeAlias = Mapping[str, float] | pd.Series


class CountARMA(Model, tag="arma.model"):
    """Count series after Sathish, Mukhopadhyay and Tiwari, "ARMA models for zero inflated count time series".

        count[t] is an extra 0 with chance π[t], else negative binomial with mean λ[t] and `dispersion`
        log λ[t] = log exposure[t] + x[t]·β + Z[t]        Z[t] = Σ ar_i (Z + e)[t - i] + Σ ma_j e[t - j]
        logit π[t] = u[t]·δ + V[t]                        V[t] likewise, with zero_ar and zero_ma

    `family` is "zinb", "zip", "nb" or "poisson", and `zero` the formula of u. Lags are an order or a list. e is the
    Pearson residual or, by `feedback`, "log": log max(count, `floor`) - log λ, or "presence": whether count > 0.
    Formulas may use `trend`, the period's number, and `season(period, harmonics)`.

    A blank count or an absent period adds nothing to the likelihood and keeps its place. Any other blank is an error,
    unless `missing="drop"`. With `by`, each series is fitted on its own, and `series` holds their models.
    docs/arma.md lists the departures from the paper.
    """

    methods = ("newton", "em")

    def __init__(
        self,
        formula: str,
        data: TableLike,
        *,
        time: str,
        family: str = "zinb",
        zero: str = "~ 1",
        ar: Lags = 0,
        ma: Lags = 0,
        zero_ar: Lags = 0,
        zero_ma: Lags = 0,
        exposure: str | None = None,
        feedback: str = "pearson",
        floor: float = 0.5,
        by: str | None = None,
        missing: str = "raise",
    ) -> None:
        check_optional_names(exposure=exposure, by=by)
        if not isinstance(time, str) or time == by:
            raise InputError("time must name the column of periods, and by another one.")
        lags = dict(zip(LAG_ARGUMENTS, (ar, ma, zero_ar, zero_ma), strict=True))
        self._arguments = {
            "formula": formula,
            "data": as_frame(data, text=[by or time]),
            "time": time,
            "family": family,
            "zero": zero,
            **{name: read_lags(name, value) for name, value in lags.items()},
            "exposure": exposure,
            "feedback": feedback,
            "floor": floor,
            "by": by,
            "missing": missing,
        }
        self._build({})

    @float64
    def fit(
        self,
        method: str = "newton",
        *,
        starts: int | None = None,
        start: Params | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Maximum likelihood by "newton" or "em": an `ARMAFit` or, with `by`, `ARMAFits`. A failure warns.

        It tries 2 to 32 `starts` as needed, or the given number, with `start` first. The last three arguments are
        for many series.
        """
        self._require_method(method)
        if starts is not None and check_whole("starts", starts) > MAX_STARTS:
            raise InputError(f"starts={starts} is more than the {MAX_STARTS} allowed.")

        def problem(layout: Layout) -> Maximisation:
            guess = None if start is None else layout.pack(layout.parameters.to_inner(start))
            return layout.problem(method, STARTS if starts is None else (starts, starts), guess)

        if not self.series:
            return ARMAFit._of(self, method, jax.device_get(solve(problem(self._layout))))._announced()
        layouts = [member._layout for member in self.series.values()]
        footprint = max(layout.footprint for layout in layouts)
        estimates = solve_all([problem(layout) for layout in layouts], footprint, executor, checkpoint, progress)
        fits = (
            ARMAFit._of(member, method, found) for member, found in zip(self.series.values(), estimates, strict=True)
        )
        return ARMAFits(self, dict(zip(self.series, fits, strict=True)))._announced()

    @float64
    def search(
        self,
        ar: Lags | None = 2,
        ma: Lags | None = 2,
        zero_ar: Lags | None = None,
        zero_ma: Lags | None = None,
        *,
        criterion: str = "bic",
        method: str = "newton",
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> OrderSearch:
        """Fit every combination of orders up to these, and rank them by "bic" or "aic".

        A list of lags is tried from none of them, through its first, to all. None keeps the model's own lags.
        """
        self._require_single()
        self._require_method(method)
        ranges = dict(zip(LAG_ARGUMENTS, (ar, ma, zero_ar, zero_ma), strict=True))
        return search_orders(
            self, ranges, criterion, method, executor=executor, checkpoint=checkpoint, progress=progress
        )

    @float64
    def backtest(
        self,
        first: Any = None,
        last: Any = None,
        *,
        horizon: int = 1,
        every: int = 1,
        level: float = 0.95,
        paths: int = 1000,
        uncertainty: bool = True,
        method: str = "newton",
        seed: int | None = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> ARMABacktest:
        """Forecast the periods `first` to `last`, by default the last quarter, up to `horizon` steps ahead.

        The origin moves by `every` periods, and each is a fresh fit to the counts up to it.
        """
        self._require_method(method)
        plan = BacktestPlan(horizon, every, level, paths, bool(uncertainty))
        return run_backtest(self, (first, last), plan, method, seed, executor, checkpoint, progress)

    @float64
    def simulate(self, params: Params, seed: int | None = None) -> pd.DataFrame:
        members = self.series or {"": self}
        counts = self._counts.copy()
        for key, (name, member) in zip(keys(resolve_seed(seed), len(members)), members.items(), strict=True):
            layout = member._layout
            drawn = simulate(key, layout.structure, layout.pack(layout.parameters.to_inner(params)), layout.series)[0]
            values = np.asarray(drawn)[layout.own.positions]
            if (lost := np.isnan(values)).any():
                raise InputError(
                    f"The simulated series overflows in {layout.own.table.rows(lost)}. Use smaller ARMA coefficients, "
                    "or feedback='log', which is steadier."
                )
            counts[self._rows.get(name, slice(None))] = np.where(np.isnan(layout.counts), np.nan, values)
        return self._table.replaced(self._response_name, counts if np.isnan(counts).any() else counts.astype(np.int64))

    def _require_study(self) -> None:
        self._require_single()

    def _build(self, memo: dict[Any, Any]) -> None:
        self.series: dict[str, CountARMA] = {}
        self._rows: dict[str, np.ndarray] = {}
        self._refused: dict[str, str] = {}
        if self._arguments["by"] is None:
            self._single = layout = Layout(self._arguments, memo)
            self._table, self._counts, self._response_name = layout.own.table, layout.counts, layout.response
            self._parameters, self.n_observed = layout.parameters, int(layout.observed.sum())
        else:
            self._split(memo)
        self.title = words.title(self._arguments)

    def _split(self, memo: dict[Any, Any]) -> None:
        """A faulty cell is an error for the whole table; a series that cannot be fitted is set aside."""
        arguments = self._arguments
        arma_terms(arguments)
        by, time, formulas = arguments["by"], arguments["time"], formulas_of(arguments)
        self._table, _, self._counts, _ = checked_table(arguments, formulas, [by, time])
        self._response_name, (codes, names) = formulas[0].response, pd.factorize(self._table.ids(by))
        timeline = Timeline(self._table.column(time), time)
        self._table.require_unique(codes * timeline.length + timeline.positions, "Add up the rows.")
        past = timeline.positions <= timeline.positions[~np.isnan(self._counts)].max(initial=0)
        self._table.check_blanks(self._response_name, self._counts[past])
        self._rows = {names[code]: rows for code, rows in pd.Series(codes).groupby(codes).indices.items()}
        for name, rows in self._rows.items():
            try:
                member = self._variant(memo, data=self._table.frame.iloc[rows], by=None)
                if member._layout.timeline.length != np.ptp(timeline.positions[rows]) + 1:
                    raise InputError("Its periods are spaced more widely than the other series'. Fit it separately.")
                self.series[name] = member
            except InputError as error:
                self._refused[name] = str(error)
        if not self.series:
            raise InputError(f"No series can be fitted. For {names[0]!r}: {self._refused[names[0]]}")
        self._parameters = next(iter(self.series.values()))._parameters
        self.n_observed = sum(member.n_observed for member in self.series.values())

    def _variant(self, memo: dict[Any, Any], **changes: Any) -> Self:
        """As `_replaced`, for checked arguments, reusing what `memo` holds."""
        model = object.__new__(type(self))
        model._arguments = self._arguments | changes
        with already_accepted():
            model._build(memo)
        return model

    @property
    def _layout(self) -> Layout:
        self._require_single()
        return self._single

    def _require_single(self) -> None:
        if self.series:
            raise InputError(
                f"This works on one series at a time. Pick one, as in model.series[{next(iter(self.series))!r}]."
            )

    def _response(self) -> np.ndarray:
        return self._layout.counts[self._layout.observed]

    def _description(self) -> str:
        return words.description(self._arguments, self._response_name)

    def _notes(self) -> list[str]:
        layouts = [member._layout for member in (self.series or {"": self}).values()]
        return words.notes(layouts, len(self._arguments["data"]) - len(self._table))

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        from countzoo.models.arma.program import bind

        return bind(self._layout, priors)

    def _hints(self) -> "Hints":
        from countzoo.models.arma.program import hints

        return hints(self._layout)

    def _posterior_type(self) -> type[ARMAPosterior]:
        return ARMAPosterior
