"""What each family's benchmark is built from. A family's module defines `METHOD` and `measure()`."""

import json
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

PEERS = Path(__file__).with_name("peers")


class Timing(NamedTuple):
    """Seconds for the first call, compilation included, and for a later one; the process's peak memory."""

    cold: float
    warm: float
    peak_gb: float


class Row(NamedTuple):
    """One line of the page. `per` divides the warm time, to give that of one replicate.

    `peer_cold` is the peer's first run, where it has one that differs or the row compares whole processes.
    """

    work: str
    ours: Timing | None = None
    peer: str = ""
    peer_seconds: float | None = None
    remark: str = ""
    per: int = 1
    peer_cold: float | None = None


def timed(prepare: Callable[..., Callable[[], Any]], *arguments: Any, repeats: int = 5) -> Timing:
    """In a fresh process, time the work that `prepare(*arguments)` returns.

    `prepare` is a module-level function. The warm time is the median of `repeats` further calls.
    """
    return in_fresh_process(_time, prepare, arguments, repeats)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with empty_caches(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def empty_caches() -> Iterator[None]:
    """Processes that start within it find no compiled code, whether ours or a peer's."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        with patch.dict(os.environ, caches):
            os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
            yield


def whole_process(*arguments: Any, python: str = sys.executable, repeats: int = 1) -> tuple[Timing, Any]:
    """Python with empty caches, and then with those that it left. Also gives the JSON of its last line, if any."""
    printed: list[str] = []

    def run() -> None:
        done = subprocess.run([python, *map(str, arguments)], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
        printed.extend(done.stdout.splitlines())

    with empty_caches():
        cold = seconds(run)
        timing = Timing(cold, statistics.median([seconds(run) for _ in range(repeats)] or [cold]), float("nan"))
    return timing, json.loads(printed[-1]) if printed and printed[-1].startswith("{") else None


def run_peer(package: str, script: str, *arguments: Any, repeats: int = 0) -> tuple[Timing, Any] | None:
    """A script in peers/ as a `whole_process`, by the Python in COUNTZOO_PEER_PYTHON. None without its `package`."""
    python = os.environ.get("COUNTZOO_PEER_PYTHON", sys.executable)
    if subprocess.run([python, "-c", f"import {package}"], capture_output=True).returncode:
        return None
    return whole_process(PEERS / script, *arguments, python=python, repeats=repeats)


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
    """The JSON on the last line that an R script in peers/ prints; None without R or its packages."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", str(PEERS / script), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    if "there is no package called" in done.stderr:
        return None
    if done.returncode:
        raise RuntimeError(f"{script} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def peer(name: str, measured: dict[str, Any] | None, entry: str) -> tuple[str, float | None]:
    """A Row's peer and its seconds."""
    return (name, measured[entry]) if measured else (f"{name}: not installed", None)


def growth(small: Timing, large: Timing) -> str:
    """A remark for a case ten times the size of another."""
    return (
        f"ten times the size: {large.warm / small.warm:.1f}× the time, {large.peak_gb / small.peak_gb:.1f}× the memory"
    )
