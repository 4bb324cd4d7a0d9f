"""Where work runs: this machine's cores and devices, or an executor such as a Dask client."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
from tqdm import tqdm

from countzoo import memory
from countzoo.errors import InputError
from countzoo.inference.running.runtime import float64


class Executor(Protocol):
    """A `dask.distributed.Client`, or anything else whose `submit` returns a future."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """Bytes available on the first device."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return int(stats["bytes_limit"] - stats["bytes_in_use"])
    return memory.free_host_memory()


def require_device_memory(needed: float, what: str, remedy: str) -> None:
    memory.require_memory(needed, what, remedy, free_memory())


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
            yield from _in_order(pool, function, tasks, shared, 2 * count, spread)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    elif hasattr(executor, "submit"):
        slots = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 2
        # Dask would walk a pytree as if it were a task graph; boxed and submitted, it travels once.
        sent = executor.submit(_Box(shared).open) if hasattr(executor, "nthreads") else shared
        yield from _in_order(executor, function, tasks, sent, 4 * max(slots, 1), spread)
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


def _in_order(
    executor: Executor,
    function: Callable[[Any, Any], Any],
    tasks: Iterable[Any],
    shared: Any,
    ahead: int,
    spread: bool,
) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    try:
        for turn, task in enumerate(tasks):
            waiting.append(executor.submit(_Call(function, task, turn if spread else None).run, shared))
            if len(waiting) >= ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        for future in waiting:
            future.cancel()
