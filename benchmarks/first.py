"""The first answer: whole processes, from Python's start to the predictions."""

import statistics
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

import countzoo as cz
from benchmarks.area import NC_COLUMNS
from benchmarks.harness import Row, Timing, run_peer, run_r, seconds, timed, whole_process
from benchmarks.pages import FAMILIES
from countzoo.data.examples import example_path

METHOD = """
Whole processes, imports included. Here cold is a first run with an empty cache, and warm a later run. Our predictions
have an MSE and an interval given the count. GPBoost's loop simulates, refits from the estimates and predicts, and
`bootMer` does so on all cores; neither gives that interval. The first row is the median of five rounds.
The small models are those of `benchmarks/cases.py`.
"""
_IMPORTS = "import jax, pandas, formulaic"


def changing() -> Callable[[], Any]:
    """After a first fit, each call has another covariate and fewer rows than the last."""
    data, turns = cz.load_example("nc_sids"), count()
    data = data.join(data[[]].assign(**dict(zip("abcde", np.random.default_rng(0).normal(size=(5, 100)), strict=True))))

    def work() -> Any:
        turn = next(turns)
        formula = " + ".join(["deaths ~ nonwhite", *"abcde"[:turn]])
        return cz.AreaPoisson(formula, data[turn:], area="fips", exposure="births").fit().predict()

    work()
    return work


def measure() -> list[Row]:
    nc, rounds = example_path("nc_sids"), []
    # In turns, since the machine's speed drifts.
    for _ in range(5):
        ours = whole_process("-m", "benchmarks.cases", "bootstrap", "area")[0]
        rounds.append((ours.cold, ours.warm, whole_process("-c", _IMPORTS)[0].warm))
    cold, warm, imports = map(statistics.median, zip(*rounds, strict=True))
    ours, work = Timing(cold, warm, float("nan")), "`nc_iid`: fit, 1,000 replicates, predictions"
    rows = [
        Row(
            work,
            ours,
            remark=f"{cold / imports:.1f} and {warm / imports:.1f} times the {imports:.2f} s of `{_IMPORTS}`",
        )
    ]
    if gpboost := run_peer("gpboost", "gpboost_area.py", "bootstrap", nc, *NC_COLUMNS, repeats=1):
        rows.append(Row("The same", ours, "GPBoost", gpboost[0].warm, peer_cold=gpboost[0].warm))
    found: list[Any] = []
    lme4 = seconds(lambda: found.append(run_r("mixed.R", "lme4", nc)))
    if found[0]:
        rows.append(Row("The same", ours, "lme4 `bootMer`", lme4, peer_cold=lme4))
    rows.append(Row("Within a process: another covariate, fewer rows", timed(changing, repeats=4)._replace(peak_gb=0)))
    for family in FAMILIES:
        rows.append(
            Row(f"Small {family} model: fit, predictions", whole_process("-m", "benchmarks.cases", "fit", family)[0])
        )
    command = ["area", nc, "--formula", "deaths ~ nonwhite", "--area", "fips", "--exposure", "births"]
    rows.append(Row("`countzoo area` on `nc_iid`", whole_process("-m", "countzoo", *command)[0]))
    return [*rows, Row("`countzoo --help`", whole_process("-m", "countzoo", "--help", repeats=3)[0])]
