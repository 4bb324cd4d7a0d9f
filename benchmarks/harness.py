"""What each family's benchmark is built from. A family's module defines `METHOD` and `measure()`."""

import json
import multiprocessing
import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple


class Timing(NamedTuple):
    """Seconds for the first call, compilation included, and for a later one; the process's peak memory."""

    cold: float
    warm: float
    peak_gb: float


class Row(NamedTuple):
    """One line of the page. `per` divides the warm time, to give that of one replicate."""

    work: str
    ours: Timing | None = None
    peer: str = ""
    peer_seconds: float | None = None
    remark: str = ""
    per: int = 1


def timed(prepare: Callable[..., Callable[[], Any]], *arguments: Any, repeats: int = 5) -> Timing:
    """In a fresh process, time the work that `prepare(*arguments)` returns.

    `prepare` is a module-level function. The warm time is the median of `repeats` further calls.
    """
    return in_fresh_process(_time, prepare, arguments, repeats)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gb() -> float:
    """This process's own peak; getrusage would include what its parent held when it was started."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _time(prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...], repeats: int) -> Timing:
    work = prepare(*arguments)
    cold = seconds(work)
    return Timing(cold, statistics.median([seconds(work) for _ in range(repeats)] or [cold]), peak_gb())


def run_r(script: str, *arguments: Any) -> dict[str, Any] | None:
    """The JSON on the last line that an R script in this folder prints; None without R or its packages."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    if "there is no package called" in done.stderr:
        return None
    if done.returncode:
        raise RuntimeError(f"{script} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def peer(name: str, measured: dict[str, Any] | None, baseline: dict[str, float], entry: str) -> tuple[str, float]:
    """A Row's peer and its seconds: as `run_r` measured them or, without R, the stated baseline."""
    return (name, measured[entry]) if measured else (f"{name} (stated baseline, not run)", baseline[entry])


def growth(small: Timing, large: Timing) -> str:
    """A remark for a case ten times the size of another."""
    return (
        f"ten times the size: {large.warm / small.warm:.1f}× the time, {large.peak_gb / small.peak_gb:.1f}× the memory"
    )
