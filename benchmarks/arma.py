"""Benchmarks of the count ARMA models."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import countzoo as cz
from benchmarks.external import external_path
from benchmarks.harness import Row, growth, in_fresh_process, peer, run_r, timed
from countzoo.data.examples import example_path

METHOD = """
Fits use default settings and include the standard errors and all starts; building the model is left out unless a row
says otherwise. Model 2 is the ARMA paper's, with 14 parameters, on simulated series. R's glarma is not a Debian package
and is not run; the peer is glmmTMB, on the one model that both can fit. Cold minus warm is the time to compile.
"""


def polio(path: Path) -> Callable[[], Any]:
    formula = "cases ~ trend + cos12 + sin12 + cos6 + sin6"
    return cz.CountARMA(formula, path, time="t", family="nb", ma=[1, 2, 5]).fit


def flu(starts: int | None) -> Callable[[], Any]:
    model = cz.CountARMA("cases ~ cos52 + sin52", cz.load_example("flu_munich"), time="t", zero="~ cos52")
    return lambda: model.fit(starts=starts)


def _flu_loglik(starts: int | None) -> float:
    return flu(starts)().loglik


def many_series(runs: int) -> Callable[[], Any]:
    from validation.arma import paper_data, paper_model

    data = paper_data(2, 500, runs, seed=2)
    return lambda: paper_model(2, data, "run").fit()


def long_series(length: int) -> Callable[[], Any]:
    """Model 2 without its trends, which would run away over such lengths."""
    import pandas as pd

    from validation.arma import TRUTH

    def model(data: pd.DataFrame) -> Any:
        return cz.CountARMA("count ~ season(6)", data, time="t", zero="~ season(6)", ar=1, ma=2, zero_ar=1, zero_ma=1)

    truth = {name: value for name, value in TRUTH[2].items() if "trend" not in name}
    return model(model(pd.DataFrame({"t": range(length), "count": 1})).simulate(truth, seed=1)).fit


def measure() -> list[Row]:
    rows = []
    if path := external_path("polio.csv"):
        rows.append(Row("`polio_nb`: NB, MA lags 1, 2, 5, 168 months", timed(polio, path, repeats=51)))
    measured = run_r("arma.R", example_path("flu_munich"))
    for work, starts in (("ZINB without ARMA terms, 416 weeks", None), ("The same from one start, as the peer", 1)):
        remark = f"log-likelihood {in_fresh_process(_flu_loglik, starts):.2f}"
        remark += f" against {measured['loglik']:.2f}" if measured else ""
        rows.append(Row(work, timed(flu, starts, repeats=21), *peer("glmmTMB", measured, "seconds"), remark))
    rows.append(
        Row("1,000 fits of Model 2, n = 500, by `by=`", timed(many_series, 1000, repeats=1), remark="building included")
    )
    short, long = (timed(long_series, length, repeats=3) for length in (10_000, 100_000))
    rows.append(Row("Model 2 without trends, 10,000 steps", short))
    rows.append(Row("The same, 100,000 steps", long, remark=growth(short, long)))
    return rows
