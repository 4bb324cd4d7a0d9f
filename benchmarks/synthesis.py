"""The Japanese backtest, effective draws beside the paper's sampler, and the growth of a sweep's cost."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import countzoo as cz
from benchmarks.external import external_path
from benchmarks.harness import Row, Timing, growth, in_fresh_process, peak_gb, seconds, timed
from countzoo.inference.running.runtime import float64
from countzoo.models.synthesis import chain
from validation.synthesis.covid import JAPAN, JAPAN_TEST
from validation.synthesis.problems import model_of, planted

METHOD = """The backtest is MBPS3 with its defaults on the Japanese data, from the file to the scores, with the four
agents refitted. Effective draws are those of the median series' forecast mean on the same data, from two warm
chains of each sampler, warm-up included. The paper's sampler is our own jitted version of its appendix, with the same
limit of 10 clusters. Where its R-hat is high its chains sit in different partitions, and its effective size is only a
rough figure. Sweeps run on simulated counts with 4 agents and 5 clusters, moves between partitions included."""

_SWEEPS = 40


def _backtest() -> Callable[[], Any]:
    return lambda: cz.Synthesis(external_path("covid_japan.csv"), **JAPAN).backtest(*JAPAN_TEST, seed=1).scores()


def _effective_draws() -> Row:
    warnings.simplefilter("ignore", cz.FitWarning)
    model, found = cz.Synthesis(external_path("covid_japan.csv"), **JAPAN), {}
    for sampler in ("gibbs", "plain"):
        start = time.perf_counter()
        model.sample(8, 1, 1, sampler=sampler, thin=1, seed=1)
        compiled = time.perf_counter()
        forecast = model.sample(250, 50, 2, sampler=sampler, thin=6, seed=1).forecast()
        end = time.perf_counter()
        found[sampler] = end - start, end - compiled, forecast["ess_bulk"].median(), forecast["r_hat"].max()
    (cold, warm, size, r_hat), (_, peer, peer_size, peer_r_hat) = found.values()
    remark = (
        f"{size / warm:.3g} effective draws a second against {peer_size / peer:.3g}; "
        f"largest R-hat {r_hat:.2f} against {peer_r_hat:.2f}"
    )
    timing = Timing(cold, warm, peak_gb())
    return Row("Japan, one effective draw", timing, "the paper's sampler", peer / peer_size, remark, round(size))


def _sweeps(size: int, length: int) -> Callable[[], Any]:
    model = model_of(*planted(0, 100, size, length, 0.1)[:3], max_clusters=5)
    kernel, window = model.problem.kernel(thin=10), model.problem.window()

    @float64
    def work() -> None:
        state = kernel.start(0, window, (np.arange(size) % 3).astype(np.int32))
        list(chain.run(kernel, 0, state, window, _SWEEPS // 10, 0, int))

    return work


def _fit() -> Row:
    model = cz.Synthesis(external_path("covid_japan.csv"), **JAPAN)
    agents = seconds(model.agent_forecasts)
    timing = Timing(seconds(model.fit), seconds(model.fit), peak_gb())
    return Row("Japan, EM fit", timing, remark=f"the four agents' 3,995 forecasts each take {agents:.1f} s more")


def measure() -> list[Row]:
    rows = []
    if external_path("covid_japan.csv") is not None:
        rows.append(Row("Japan, whole MBPS3 backtest", timed(_backtest, repeats=1), remark="34 weeks, 47 series"))
        rows += [in_fresh_process(_effective_draws), in_fresh_process(_fit)]
    small = timed(_sweeps, 64, 64, repeats=3)
    rows.append(Row("One sweep, 64 series of 64 periods", small, per=_SWEEPS))
    for size, length in ((64, 640), (640, 64)):
        large = timed(_sweeps, size, length, repeats=3)
        rows.append(
            Row(f"One sweep, {size} series of {length} periods", large, remark=growth(small, large), per=_SWEEPS)
        )
    return rows
