"""Where work runs: this machine's cores and devices, or an executor such as a Dask client."""

import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any, Protocol

import jax
from tqdm import tqdm

from countzoo import memory
from countzoo.compiling.blas import one_blas_thread
from countzoo.errors import InputError
from countzoo.inference.running.runtime import float64

_LOOK_EVERY = 0.1
"""Seconds between looks at an executor's size."""


class Executor(Protocol):
    """A `dask.distributed.Client`, or anything else whose `submit` returns a future."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def accelerated() -> bool:
    """An accelerator wants few wide calls, where a CPU wants many small ones on threads."""
    return jax.default_backend() != "cpu"


def free_memory() -> int:
    """Bytes available on the first device."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return memory.free_host_memory()


def usable_memory() -> int:
    """What a device works on starts or ends on the host, so it must fit both."""
    return min(free_memory(), memory.free_host_memory())


def require_device_memory(needed: float, what: str, remedy: str) -> None:
    memory.require_memory(needed, what, remedy, usable_memory())


def progress_bar(total: int, label: str, show: bool | None = None, done: int = 0) -> Any:
    """A bar for terminals and notebooks that appears after a second. A pipe gets none unless `show`."""
    in_notebook = "ipykernel" in sys.modules
    hidden = not (in_notebook or sys.stderr.isatty()) if show is None else not show
    return tqdm(total=total, desc=label, initial=done, disable=hidden, delay=0 if show else 1, leave=False)


def map_tasks(
    function: Callable[[Any, Any], Any],
    tasks: Iterable[Any],
    shared: Any = None,
    *,
    executor: Executor | None = None,
    threads: int | None = None,
    spread: bool = True,
) -> Iterator[Any]:
    """Yield `function(task, shared)` for each task, in order, as NumPy and in double precision.

    Locally the tasks run on threads, since compiled code releases the interpreter, and with `spread`
    they take the devices in turn. Few results wait at a time, so memory does not grow with the tasks.
    """
    if executor is None:
        count = threads or max(cores(), jax.local_device_count())
        pool = ThreadPoolExecutor(count)
        try:
            with one_blas_thread() if count > 1 else nullcontext():
                yield from _in_order(pool, _calls(function, tasks, spread), shared, lambda _: 2 * count)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    elif hasattr(executor, "submit"):
        # Dask would walk a pytree as if it were a task graph; boxed and submitted, it travels once.
        sent = executor.submit(_Box(shared).open) if hasattr(executor, "nthreads") else shared
        yield from _in_order(executor, _calls(function, tasks, spread), sent, _Window(executor).size)
    else:
        raise InputError(f"executor must be a Dask client or have a submit method, not {executor!r}.")


class _Box:
    def __init__(self, content: Any) -> None:
        self.content = content

    def open(self) -> Any:
        return self.content


class _Call:
    def __init__(self, function: Callable[[Any, Any], Any], task: Any, turn: int | None) -> None:
        self.function, self.task, self.turn = function, task, turn

    @float64
    def run(self, shared: Any) -> Any:
        devices = jax.local_devices()
        if self.turn is None or len(devices) == 1:
            return jax.device_get(self.function(self.task, shared))
        with jax.default_device(devices[self.turn % len(devices)]):
            return jax.device_get(self.function(self.task, shared))


def _calls(function: Callable[[Any, Any], Any], tasks: Iterable[Any], spread: bool) -> Iterator[_Call]:
    return (_Call(function, task, turn if spread else None) for turn, task in enumerate(tasks))


class _Window:
    """How many tasks to keep submitted: a few for each that the executor can run at once, which may change.

    Dask says how many threads it has. Any other executor shows it by the tasks that it is running.
    """

    def __init__(self, executor: Any) -> None:
        self._executor, self._slots, self._asked = executor, 2, -math.inf

    def size(self, waiting: Iterable[Any]) -> int:
        if not hasattr(self._executor, "nthreads"):
            self._slots = max(self._slots, sum(getattr(future, "running", bool)() for future in waiting))
        elif time.monotonic() > self._asked + _LOOK_EVERY:
            self._slots, self._asked = max(sum(self._executor.nthreads().values()), 1), time.monotonic()
        return 4 * self._slots


def _in_order(
    executor: Executor, calls: Iterator[_Call], shared: Any, window: Callable[[Iterable[Any]], int]
) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    try:
        while True:
            room = max(window(waiting) - len(waiting), 0)
            waiting.extend(executor.submit(call.run, shared) for call in islice(calls, room))
            if not waiting:
                return
            if _finished_soon(waiting[0]):
                yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()


def _finished_soon(future: Any) -> bool:
    """A future that cannot be asked counts as finished, and is then waited for."""
    if hasattr(future, "exception") and hasattr(future, "done"):
        with suppress(TimeoutError):
            future.exception(_LOOK_EVERY)
        return bool(future.done())
    return True
