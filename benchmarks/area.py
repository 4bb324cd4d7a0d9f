"""The area models beside lme4 and glmmTMB."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import countzoo as cz
from benchmarks.designs import THESIS_PARAMS, planar_graph, thesis_model
from benchmarks.harness import Row, Timing, growth, peer, run_r, seconds, timed
from countzoo.data.examples import example_path

METHOD = """
Fits include building the model from a data frame, as the peers' do. Replicates simulate, refit and compute best
predictors; `bootMer` simulates, refits and takes fitted values, and glmmTMB only refits. Whole processes include
Python's or R's start and all compilation. The large cases are simulated, on the thesis's design with a planar graph.
"""
# Where R is absent: seconds measured on two cores of such a machine.
_BASELINES = {"lme4": {"bootstrap": 47.0}, "nc": {"fit": 0.24, "refit": 0.24}, "fires": {"fit": 0.38, "refit": 0.38}}
_NC = ["--formula", "deaths ~ nonwhite", "--area", "fips", "--exposure", "births"]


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


def correcting() -> Callable[[], Any]:
    fit = _builder("nc")().fit()
    return lambda: fit.analytic_mse(corrected=True)


def _converged_prediction(model: Any) -> Any:
    fit = model.fit()
    assert fit.status == "converged", fit.status
    return fit.predict()


def independent(areas: int) -> Callable[[], Any]:
    generator = np.random.default_rng(0)
    x, size = generator.normal(size=areas), generator.integers(50, 500, areas)
    counts = generator.poisson(size * np.exp(-3 + 0.3 * x + generator.normal(0, 0.4, areas)))
    data = pd.DataFrame({"area": range(areas), "x": x, "size": size, "count": counts})
    return lambda: _converged_prediction(cz.AreaPoisson("count ~ x", data, area="area", exposure="size"))


def spatial(areas: int, periods: int, time_effect: str) -> Callable[[], Any]:
    model = thesis_model(areas, periods, "sar", time_effect, planar_graph(areas) if areas > 100 else None)
    truth = THESIS_PARAMS | {"rho_space": 0.5} | ({"rho_time": 0.4} if time_effect == "ar1" else {})
    data = model.simulate(truth, seed=1)
    return lambda: _converged_prediction(model.replaced(data=data))


def _command(*arguments: Any, repeats: int = 0) -> Timing:
    """A whole process with an empty compilation cache, then with the cache that it left."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}

        def run() -> None:
            subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, env=environment)

        cold = seconds(run)
        return Timing(cold, statistics.median([seconds(run) for _ in range(repeats)] or [cold]), float("nan"))


def measure() -> list[Row]:
    nc, fires = example_path("nc_sids"), example_path("fires_panel")
    measured: dict[str, Any] = {}
    whole_r = seconds(lambda: measured.update(lme4=run_r("mixed.R", "lme4", nc)))
    measured |= {"nc": run_r("mixed.R", "nc", nc), "fires": run_r("mixed.R", "fires", fires)}

    def beside(name: str, case: str, entry: str, per: int = 1) -> tuple[str, float]:
        label, value = peer(name, measured[case], _BASELINES[case], entry)
        return label, value / per

    replicates = timed(bootstrapping, "nc", 1000)
    script = "import benchmarks.area as area; area.bootstrapping('nc', 1000)()"
    whole = _command("-c", script)
    whole_peer = ("lme4 `bootMer`", whole_r) if measured["lme4"] else beside("lme4 `bootMer`", "lme4", "bootstrap")
    small, large = timed(independent, 10_000), timed(independent, 100_000)
    county, country = timed(spatial, 3100, 10, "ar1", repeats=1), timed(spatial, 30_000, 10, "ar1", repeats=0)
    return [
        Row("`nc_iid` fit", timed(fitting, "nc", repeats=21), *beside("glmmTMB", "nc", "fit")),
        Row(
            "`nc_iid`, a replicate of 1,000", replicates, *beside("lme4 `bootMer`", "lme4", "bootstrap", 1000), per=1000
        ),
        Row("The same", replicates, *beside("glmmTMB refit", "nc", "refit"), per=1000),
        Row("`nc_iid`, fit and 1,000 replicates as a whole process", whole, *whole_peer, "no compilation cache"),
        Row(
            "`nc_iid`, bias-corrected analytic MSE", timed(correcting), remark="the thesis reports 2,232 s for 52 areas"
        ),
        Row(
            "`countzoo area` on `nc_iid`, whole process",
            _command("-m", "countzoo", "area", nc, *_NC, repeats=5),
            remark="warm: with the compilation cache",
        ),
        Row("`countzoo --help`, whole process", _command("-m", "countzoo", "--help", repeats=5)),
        Row("`fires_iid_ar1` fit", timed(fitting, "fires", repeats=21), *beside("glmmTMB", "fires", "fit")),
        Row(
            "`fires_iid_ar1`, a replicate of 500",
            timed(bootstrapping, "fires", 500, repeats=3),
            *beside("glmmTMB refit", "fires", "refit"),
            per=500,
        ),
        Row(
            "ST1 design (100 × 4), fit and predict",
            timed(spatial, 100, 4, "iid", repeats=11),
            remark="the thesis reports 211 s",
        ),
        Row("100,000 independent areas, fit and predict", large, remark=growth(small, large)),
        Row("3,100 areas × 10 periods, SAR and AR(1), fit and predict", county),
        Row(
            "30,000 areas × 10 periods, the same",
            country,
            remark="run once, so warm includes compilation; " + growth(county, country),
        ),
    ]
