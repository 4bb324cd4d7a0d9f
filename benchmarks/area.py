"""The area models beside GPBoost, lme4 and glmmTMB."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.designs import THESIS_PARAMS, thesis_model
from benchmarks.harness import Row, growth, peer, run_peer, run_r, timed
from countzoo.data.examples import example_path

METHOD = """
Fits include building the model: ours and R's from a formula and a data frame, GPBoost's from arrays. Our
replicates simulate, refit and compute best predictors, and their time includes the intervals of `predict()`. The peers'
refits start at the estimates, and compute neither standard errors nor predictions.
`glmer` uses nloptwrap without derivatives. The large case is simulated.
"""
NC_COLUMNS = "deaths", "nonwhite", "fips", "births"


def _builder(case: str) -> Callable[[], Any]:
    if case == "nc":
        data = cz.load_example("nc_sids")
        return lambda: cz.AreaPoisson("deaths ~ nonwhite", data, area="fips", exposure="births")
    data, keys = cz.load_example("fires_panel"), {"area": "area", "time": "year", "exposure": "km2"}
    return lambda: cz.AreaPoisson("fires ~ elevation + forest", data, time_effect="ar1", **keys)


def fitting(case: str) -> Callable[[], Any]:
    build = _builder(case)
    return lambda: build().fit()


def bootstrapping(case: str, n: int) -> Callable[[], Any]:
    fit = _builder(case)().fit()
    return lambda: fit.bootstrap(n, seed=1).predict()


def replicating(n: int) -> Callable[[], Any]:
    fit = _builder("nc")().fit()
    return lambda: fit.bootstrap(n, seed=1)


def correcting() -> Callable[[], Any]:
    fit = _builder("nc")().fit()
    return lambda: fit.analytic_mse(corrected=True)


def converged_prediction(model: Any) -> Any:
    fit = model.fit()
    assert fit.status == "converged", fit.status
    return fit.predict()


def _independent_areas(areas: int) -> pd.DataFrame:
    generator = np.random.default_rng(0)
    x, size = generator.normal(size=areas), generator.integers(50, 500, areas)
    counts = generator.poisson(size * np.exp(-3 + 0.3 * x + generator.normal(0, 0.4, areas)))
    return pd.DataFrame({"count": counts, "x": x, "area": range(areas), "size": size})


def independent(areas: int) -> Callable[[], Any]:
    data = _independent_areas(areas)
    return lambda: converged_prediction(cz.AreaPoisson("count ~ x", data, area="area", exposure="size"))


def thesis_design() -> Callable[[], Any]:
    model = thesis_model(100, 4, "sar", "iid")
    data = model.simulate(THESIS_PARAMS | {"rho_space": 0.5}, seed=1)
    return lambda: converged_prediction(model.replaced(data=data))


def _gpboost(*arguments: Any) -> dict[str, Any] | None:
    found = run_peer("gpboost", "gpboost_area.py", *arguments)
    return None if found is None else found[1]


def measure() -> list[Row]:
    nc, data = example_path("nc_sids"), _independent_areas(100_000)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "areas.csv")
        many = _gpboost("large", path, *data.columns)
    small, large = timed(independent, 10_000), timed(independent, 100_000)
    gpboost, fit = _gpboost("small", nc, *NC_COLUMNS), timed(fitting, "nc", repeats=51)
    replicates, fires = timed(bootstrapping, "nc", 1000), run_r("mixed.R", "fires", example_path("fires_panel"))
    return [
        Row("`nc_iid` fit", fit, *peer("GPBoost", gpboost, "fit")),
        Row("The same", fit, *peer("lme4 `glmer`", run_r("mixed.R", "lme4", nc, "fit"), "fit")),
        Row("`nc_iid`, a replicate of 1,000", replicates, *peer("GPBoost refit", gpboost, "refit"), per=1000),
        Row(
            "The same without `predict()`",
            timed(replicating, 1000, repeats=21),
            *peer("GPBoost refit", gpboost, "refit"),
            per=1000,
        ),
        Row("100,000 independent areas, fit and predict", large, *peer("GPBoost", many, "fit"), growth(small, large)),
        Row("`fires_iid_ar1` fit", timed(fitting, "fires", repeats=21), *peer("glmmTMB", fires, "fit")),
        Row(
            "`fires_iid_ar1`, a replicate of 500",
            timed(bootstrapping, "fires", 500, repeats=3),
            *peer("glmmTMB refit", fires, "refit"),
            per=500,
        ),
        Row(
            "`nc_iid`, bias-corrected analytic MSE", timed(correcting), remark="the thesis reports 2,232 s for 52 areas"
        ),
        Row(
            "ST1 design (100 × 4), fit and predict", timed(thesis_design, repeats=11), remark="the thesis reports 211 s"
        ),
    ]
