"""The zero-inflated Gamma model beside glmmTMB."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.harness import Row, growth, peer, run_r, timed
from countzoo.data.examples import example_path

METHOD = """
Fits include building the model from a data frame, as glmmTMB's do. Replicates simulate, refit and compute best
predictors; glmmTMB only refits, from the estimates and without standard errors.
The large case is simulated, with ten rows a group and a covariate that differs in
every row, so that no rows can be pooled.
"""


def burned_model(data: pd.DataFrame) -> Any:
    terms = "~ elevation + forest + season"
    return cz.ZeroInflatedGamma(f"burned_ha {terms}", data, zero=terms, group=["area", "week"])


def fitting() -> Callable[[], Any]:
    data = cz.load_example("fires_burned")
    return lambda: burned_model(data).fit()


def bootstrapping(n: int) -> Callable[[], Any]:
    fit = fitting()()
    return lambda: fit.bootstrap(n, seed=1).predict()


def crossed_bootstrapping(n: int) -> Callable[[], Any]:
    terms = "~ elevation + forest + season + (1 | area) + (1 | week)"
    fit = cz.Hurdle(f"burned_ha {terms}", cz.load_example("fires_burned"), zero=terms).fit()
    return lambda: fit.bootstrap(n, seed=1).predict()


def large(rows: int) -> Callable[[], Any]:
    generator, group = np.random.default_rng(0), np.arange(rows) // 10
    x, effects = generator.normal(size=rows), generator.normal(0, 0.7, (2, rows // 10))[:, group]
    positive = generator.logistic(size=rows) > 0.5 * x + effects[0]
    data = pd.DataFrame({"group": group, "x": x, "y": positive * generator.gamma(0.8, np.exp(0.3 * x + effects[1]))})

    def work() -> Any:
        fit = cz.ZeroInflatedGamma("y ~ x", data, zero="~ x", group="group").fit()
        assert fit.status == "converged", fit.status
        return fit.predict()

    return work


def measure() -> list[Row]:
    measured = run_r("mixed.R", "burned", example_path("fires_burned"))
    crossed = run_r("mixed.R", "crossed", example_path("fires_burned"))
    tenth, million = timed(large, 100_000, repeats=3), timed(large, 1_000_000, repeats=1)
    return [
        Row("`burned` fit", timed(fitting, repeats=21), *peer("glmmTMB", measured, "fit")),
        Row(
            "`burned`, a replicate of 300",
            timed(bootstrapping, 300, repeats=1),
            *peer("glmmTMB refit", measured, "refit"),
            per=300,
        ),
        Row(
            "The same with separate area and week effects",
            timed(crossed_bootstrapping, 300, repeats=1),
            *peer("glmmTMB refit", crossed, "refit"),
            per=300,
        ),
        Row("1,000,000 rows, fit and predict", million, remark=growth(tenth, million)),
    ]
