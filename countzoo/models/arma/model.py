"""The public class of the count ARMA models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, Self, TypeAlias

import jax
import numpy as np
import pandas as pd

from countzoo.data.names import check_optional_names
from countzoo.data.table import TableLike, as_frame
from countzoo.data.time.periods import Timeline
from countzoo.errors import InputError, already_accepted, check_whole
from countzoo.inference.running.checkpoint import PathLike
from countzoo.inference.running.runtime import float64, keys, resolve_seed
from countzoo.inference.running.tasks import TaskOptions
from countzoo.inference.running.workers import Executor
from countzoo.models.arma import words
from countzoo.models.arma.backtest import ARMABacktest, BacktestPlan, run_backtest
from countzoo.models.arma.batch import solve_all
from countzoo.models.arma.fit import ARMAFit
from countzoo.models.arma.many import ARMAFits
from countzoo.models.arma.posterior import ARMAPosterior
from countzoo.models.arma.problem import STARTS, AllSeries, ARMAProblem, checked_table, formulas_of
from countzoo.models.arma.search import OrderSearch, search_orders
from countzoo.models.arma.simulate import simulate
from countzoo.models.arma.solve import MAX_STARTS, Maximisation, solve
from countzoo.models.arma.terms import DECAY, LAG_ARGUMENTS, Lags, arma_terms, averaged_models, read_lags
from countzoo.models.base import Model

Params: TypeAlias = Mapping[str, float] | pd.Series


class CountARMA(Model[ARMAProblem], tag="arma.model"):
    """Count series after Sathish, Mukhopadhyay and Tiwari, "ARMA models for zero inflated count time series".

        count[t] is an extra 0 with chance π[t], else negative binomial with mean λ[t] and `dispersion`
        log λ[t] = log exposure[t] + x[t]·β + Z[t]        Z[t] = Σ ar_i (Z + e)[t - i] + Σ ma_j e[t - j]
        logit π[t] = u[t]·δ + V[t]                        V[t] likewise, with zero_ar and zero_ma

    `family` is "zinb", "zip", "nb" or "poisson", and `zero` the formula of u. Lags are an order or a list. e is the
    Pearson residual or, by `feedback`, "log": log max(count, `floor`) - log λ, or "presence": whether count > 0,
    or the bounded "score": (count - mean) / (1 + (count + mean) / 2). Under "endemic" there is no Z: λ is the
    regression plus a share of the recent counts, and `epidemic` is the formula of the log share, by default the seasons
    of `formula`. "auto" fits the last two and averages their forecasts, which is the best choice for forecasting.
    Formulas may use `trend`, the period's number, and `season(period, harmonics)`.

    A blank count or an absent period adds nothing to the likelihood and keeps its place. Any other blank is an error,
    unless `missing="drop"`. With `by`, each series is fitted on its own, and `series` holds their models.

    >>> import countzoo as cz
    >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
    >>> list(model.fit().params.index)
    ['Intercept', 'season(52)[cos1]', 'season(52)[sin1]', 'ar1', 'zero.Intercept', 'dispersion']
    """

    methods = ("newton", "em")
    _posterior = ARMAPosterior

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
        epidemic: str | None = None,
        by: str | None = None,
        missing: str = "raise",
    ) -> None:
        check_optional_names(exposure=exposure, by=by)
        if not isinstance(time, str) or time == by:
            raise InputError("time must name the column of periods, and by another one.")
        lags = dict(zip(LAG_ARGUMENTS, (ar, ma, zero_ar, zero_ma), strict=True))
        arguments = {
            "formula": formula,
            "data": as_frame(data, text=[by or time]),
            "time": time,
            "family": family,
            "zero": zero,
            **{name: read_lags(name, value) for name, value in lags.items()},
            "exposure": exposure,
            "feedback": feedback,
            "floor": floor,
            "epidemic": epidemic,
            "by": by,
            "missing": missing,
        }
        self._build(arguments, {})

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

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> model.fit().status.usable
        True
        """
        self.require_method(method)
        if starts is not None and check_whole("starts", starts) > MAX_STARTS:
            raise InputError(f"starts={starts} is more than the {MAX_STARTS} allowed.")

        def maximisation(problem: ARMAProblem) -> Maximisation:
            guess = None if start is None else problem.pack(problem.parameters.to_inner(start))
            return problem.maximisation(method, STARTS if starts is None else (starts, starts), guess)

        if start is not None and self._arguments["feedback"] == "auto":
            raise InputError("feedback='auto' fits two models, so one start cannot serve. Choose a feedback.")
        if not self.series:
            fits = [ARMAFit.of(own, method, jax.device_get(solve(maximisation(own.problem)))) for own in self.averaged]
            return ARMAFit.averaging(fits).announced()
        layouts = [own.problem for member in self.series.values() for own in member.averaged]
        footprint = max(problem.footprint for problem in layouts)
        found = iter(
            solve_all([maximisation(problem) for problem in layouts], footprint, executor, checkpoint, progress)
        )
        by_series = {
            name: ARMAFit.averaging([ARMAFit.of(own, method, next(found)) for own in member.averaged])
            for name, member in self.series.items()
        }
        return ARMAFits(self, by_series).announced()

    @wraps(Model.sample)
    def sample(self, *arguments: Any, **options: Any) -> Any:  # type: ignore[override]
        if len(self.averaged) == 1:
            return super().sample(*arguments, **options)
        checkpoint, priors = options.pop("checkpoint", None), options.pop("priors", None) or {}
        names = [own.problem.parameters.names for own in self.averaged]
        posteriors = []
        for own, ours, theirs in zip(self.averaged, names, names[::-1], strict=True):
            path = checkpoint and f"{checkpoint}.{own.arguments['feedback']}.npz"
            chosen = {name: prior for name, prior in priors.items() if name in ours or name not in theirs}
            posteriors.append(own.sample(*arguments, **options, priors=chosen, checkpoint=path))
            options["seed"] = posteriors[0].seed
        return replace(posteriors[0], _partner=posteriors[1])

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

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> model.search(ar=1, ma=1).best.status.usable
        True
        """
        self._require_single()
        self.require_method(method)
        ranges = dict(zip(LAG_ARGUMENTS, (ar, ma, zero_ar, zero_ma), strict=True))
        if self._arguments["feedback"] == "auto" or (self.problem.endemic and (ar or ma)):
            raise InputError("The endemic feedback has no orders ar and ma to search. Search with feedback='score'.")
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

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> list(model.backtest(256, seed=1).scores())
        ['crps', 'wis', 'log_score', 'coverage', 'mae', 'naive_mae', 'forecasts', 'failed', 'cape']
        """
        self.require_method(method)
        plan = BacktestPlan(horizon, every, level, paths, bool(uncertainty))
        return run_backtest(self, (first, last), plan, method, seed, TaskOptions(executor, checkpoint, progress))

    @float64
    def simulate(self, params: Params, seed: int | None = None) -> pd.DataFrame:
        members = self.series or {"": self}
        counts = self.whole.values.copy()
        for key, (name, member) in zip(keys(resolve_seed(seed), len(members)), members.items(), strict=True):
            problem = member.averaged[0 if DECAY.name in params else -1].problem
            drawn = simulate(key, problem.structure, problem.pack(problem.parameters.to_inner(params)), problem.series)[
                0
            ]
            values = np.asarray(drawn)[problem.own.positions]
            if (lost := np.isnan(values)).any():
                raise InputError(
                    f"The simulated series overflows in {problem.table.rows(lost)}. Use smaller ARMA coefficients, "
                    "or feedback='score', which is bounded."
                )
            counts[self.whole.rows[name]] = np.where(np.isnan(problem.values), np.nan, values)
        return self.whole.table.replaced(
            self.whole.response, counts if np.isnan(counts).any() else counts.astype(np.int64)
        )

    def _require_study(self) -> None:
        self._require_single()
        self._require_one_feedback("A study")

    def program_for(self, data: TableLike) -> Callable[..., None]:
        """The program of the periods that follow the series, given its counts. `data` has a row for each.

        >>> import countzoo as cz
        >>> model = cz.CountARMA("visits ~ season(52)", cz.load_example("simulated_clinic"), time="week", ar=1)
        >>> import pandas as pd
        >>> callable(model.program_for(pd.DataFrame({"week": [261, 262]})))
        True
        """
        self._require_one_feedback("A program")
        return super().program_for(data)

    def _program(self, priors: Mapping[str, Any]) -> Callable[..., None]:
        self._require_one_feedback("A program")
        return super()._program(priors)

    def _require_one_feedback(self, what: str) -> None:
        if len(self.averaged) > 1:
            raise InputError(f"{what} is of one model, and feedback='auto' has two. Take one from model.averaged.")

    @property
    def problem(self) -> ARMAProblem:  # type: ignore[override]
        self._require_single()
        return self._single

    @property
    def arguments(self) -> Mapping[str, Any]:
        return self._arguments

    @property
    def n_observed(self) -> int:
        return sum(int(member.problem.observed.sum()) for member in (self.series or {"": self}).values())

    def variant(self, memo: dict[Any, Any], **changes: Any) -> Self:
        """As `replaced`, for checked arguments, reusing what `memo` holds."""
        model: Self = object.__new__(type(self))
        with already_accepted():
            model._build(self._arguments | changes, memo)
        return model

    def _build(self, arguments: dict[str, Any], memo: dict[Any, Any]) -> None:
        self._arguments = arguments
        self.series: dict[str, CountARMA] = {}
        self.averaged: list[CountARMA] = [self]
        """The models whose forecasts are averaged: two under feedback="auto"."""
        if arguments["by"] is None:
            if arguments["feedback"] == "auto":
                # The checks that warn run once, and not again for each model.
                ARMAProblem(arguments | {"feedback": "endemic"}, memo)
                self.averaged = [self.variant(memo, **changes) for changes in averaged_models(arguments).values()]
            self._single = single = (
                ARMAProblem(arguments, memo) if self.averaged == [self] else self.averaged[0].problem
            )
            self.whole = AllSeries(single.table, single.response, single.values, {"": slice(None)}, {})
        else:
            self._split(memo)
        self.title = words.title(arguments)

    def _split(self, memo: dict[Any, Any]) -> None:
        """A faulty cell is an error for the whole table; a series that cannot be fitted is set aside."""
        arguments = self._arguments
        arma_terms(arguments)
        by, time, formulas = arguments["by"], arguments["time"], formulas_of(arguments)
        table, _, counts, _ = checked_table(arguments, formulas, [by, time])
        (codes, names), timeline = pd.factorize(table.ids(by)), Timeline(table.column(time), time)
        table.require_unique(codes * timeline.length + timeline.positions, "Add up the rows.")
        past = timeline.positions <= timeline.positions[~np.isnan(counts)].max(initial=0)
        table.check_blanks(formulas[""].response, counts[past])
        places = {names[code]: rows for code, rows in pd.Series(codes).groupby(codes).indices.items()}
        self.whole = AllSeries(table, formulas[""].response, counts, places, {})
        for name, rows in places.items():
            try:
                member = self.variant(memo, data=table.frame.iloc[rows], by=None)
                if member.problem.timeline.length != np.ptp(timeline.positions[rows]) + 1:
                    raise InputError("Its periods are spaced more widely than the other series'. Fit it separately.")
                self.series[name] = member
            except InputError as error:
                self.whole.refused[name] = str(error)
        if not self.series:
            raise InputError(f"No series can be fitted. For {names[0]!r}: {self.whole.refused[names[0]]}")

    def _require_single(self) -> None:
        if self.series:
            raise InputError(
                f"This works on one series at a time. Pick one, as in model.series[{next(iter(self.series))!r}]."
            )

    def description(self) -> str:
        return words.description(self._arguments, self.whole.response)

    def notes(self) -> list[str]:
        layouts = [member.problem for member in (self.series or {"": self}).values()]
        return words.notes(layouts, len(self._arguments["data"]) - len(self.whole.table))
