"""`countzoo arma`."""

import re
from pathlib import Path
from typing import Any, Literal

from countzoo.cli.command import command
from countzoo.cli.options import READING, RUNNING, Reading, Running
from countzoo.cli.run import analyse, long_run, p_in_words, publish
from countzoo.errors import InputError


@command(lambda o: {"forecast": o.forecast is not None or o.future, "search": o.search, "series": o.by})
def arma(
    file: Path,
    /,
    *,
    formula: str,
    time: str,
    family: Literal["zinb", "zip", "nb", "poisson"] = "zinb",
    zero: str = "~ 1",
    ar: str = "0",
    ma: str = "0",
    zero_ar: str = "0",
    zero_ma: str = "0",
    exposure: str | None = None,
    feedback: Literal["pearson", "log", "presence", "score", "endemic", "auto"] = "pearson",
    floor: float = 0.5,
    epidemic: str | None = None,
    by: str | None = None,
    missing: Literal["raise", "drop"] = "raise",
    method: Literal["newton", "em"] = "newton",
    starts: int | None = None,
    search: Literal["aic", "bic"] | None = None,
    test: str | None = None,
    forecast: int | None = None,
    future: Path | None = None,
    backtest: str | None = None,
    horizon: int = 1,
    reading: Reading = READING,
    running: Running = RUNNING,
) -> int:
    """Fit and forecast count series, with or without extra zeros.

    Example: countzoo arma cases.csv --formula "cases ~ season(52)" --time week --ar 1 --forecast 8 --out results

    Parameters
    ----------
    file
        Table with a row per period.
    formula
        Count and covariates, as in "cases ~ trend + season(52) + rain".
    time
        Column of periods: numbers, dates, months or ISO weeks.
    family
        Negative binomial or Poisson counts, zero-inflated or not.
    zero
        Covariates of the chance of an extra zero.
    ar
        Autoregressive order, such as 2, or lags, such as 1,2,5 or [12].
    ma
        Moving average order or lags.
    zero_ar
        Autoregressive order or lags of the zero part.
    zero_ma
        Moving average order or lags of the zero part.
    exposure
        Column of populations or other denominators.
    feedback
        What earlier periods feed back. To forecast, use auto, which averages score and endemic.
    floor
        What stands in for a count of 0 under --feedback log.
    epidemic
        Covariates of the share of past counts under --feedback endemic; by default the formula's seasons.
    by
        Column of series, each fitted on its own.
    missing
        What to do with rows that have a blank covariate.
    method
        Algorithm for maximum likelihood.
    starts
        Number of starting points; by default as many as needed.
    search
        Try all orders up to the given ones, and go on with the best by this criterion.
    test
        Wald test of linear equations, such as "ar1 + ma1 = 0, ma2 = 0".
    forecast
        Number of periods to forecast; written to forecast.csv.
    future
        Table with the covariates and exposures of those periods.
    backtest
        First period of a rolling backtest.
    horizon
        How far ahead the backtest looks.
    """
    if by is not None and (search or test or backtest or running.sample or running.bootstrap is not None):
        raise InputError("--search, --test, --backtest, --bootstrap and --sample take one series. Leave out --by.")
    if running.out is None and (future or forecast is not None):
        raise InputError("--forecast and --future write forecast.csv. Name a folder with --out.")
    if running.sample and running.bootstrap is None and test:
        raise InputError("--test needs a classical fit. Add --bootstrap 1000, or leave out --sample.")
    written = {"ar": ar, "ma": ma, "zero_ar": zero_ar, "zero_ma": zero_ma}
    lags: dict[str, Any] = {name: _lags(name, text) for name, text in written.items()}
    if search and not any(lags.values()):
        raise InputError("--search needs the highest orders to try, as in --ar 2 --ma 2.")
    import countzoo as cz
    from countzoo.models.arma.requests import check_requests

    model: Any = cz.CountARMA(
        formula,
        reading.table(file, by),
        time=time,
        family=family,
        zero=zero,
        exposure=exposure,
        feedback=feedback,
        floor=floor,
        epidemic=epidemic,
        by=by,
        missing=missing,
        **lags,
    )
    further: dict[str, Any] = {}
    ahead = None
    if forecast is not None or future is not None:
        rows = None if future is None else reading.other_table(future, by)
        ahead = {"steps": forecast, "data": rows, "seed": running.seed or 0}
    check_requests(model, ahead=ahead, hypothesis=test, first=backtest, horizon=horizon, starts=starts)

    def tables(result: Any) -> dict[str, Any]:
        return further | ({} if ahead is None else {"forecast": result.forecast(**ahead)})

    if search:
        with long_run(running, "search") as arguments:
            del arguments["seed"]
            orders = model.search(**lags, criterion=search, method=method, **arguments)
        model, further["search"] = orders.best.model, orders.table
        print(orders, end="\n\n", flush=True)

    def fitted() -> Any:
        with long_run(running, "fit") as arguments:
            del arguments["seed"]
            fit = orders.best if search and starts is None else model.fit(method, starts=starts, **arguments)
        if test and fit.status.usable:
            statistic, df, p_value = fit.wald_test(test)
            print(f"Wald test of {test}: χ² = {statistic:.4g} on {df:g} df, {p_in_words(p_value)}.\n")
        return fit

    if by is None:
        status = analyse(model, running, fitted, geometry=ahead, tables=tables)
    else:
        fits = fitted()
        publish(
            fits, running, ahead, lambda: {"predictions": fits.predict(), "series": fits.overview(), **tables(fits)}
        )
        status = int(not fits.status.isin(["converged", "boundary"]).any())
    if backtest is not None:
        with long_run(running, "backtest") as arguments:
            past = model.backtest(backtest, horizon=horizon, method=method, **arguments)
        publish(past, running, None, lambda: {"predictions": past.forecasts}, "backtest_")
    return status


def demo_arguments() -> list[Any]:
    from countzoo.data.examples import example_path

    model = ["--formula", "visits ~ season(52)", "--time", "week", "--ar", 1]
    return [example_path("simulated_clinic"), *model, "--forecast", 8, "--seed", 1]


def _lags(name: str, text: str) -> int | list[int]:
    if not re.fullmatch(r"\[?\s*\d{1,9}([\s,]+\d{1,9})*[\s,]*\]?", text.strip()):
        option = name.replace("_", "-")
        raise InputError(f"--{option} {text} is neither an order, such as 2, nor lags, such as 1,2,5 or [12].")
    return int(text) if text.strip().isdigit() else [int(lag) for lag in re.findall(r"\d+", text)]
