"""Chains and windows as resumable tasks, with progress."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from countzoo.inference.running.checkpoint import Checkpoint, PathLike, resumable_map
from countzoo.inference.running.workers import Executor, progress_bar

Arrays = dict[str, np.ndarray]


class TaskOptions(NamedTuple):
    """How to run. None of this changes the draws."""

    executor: Executor | None
    checkpoint: PathLike | None
    progress: bool | None


def run_tasks(
    function: Callable[..., Arrays],
    tasks: list[Any],
    shared: Any,
    steps: int,
    label: str,
    seed: int | None,
    running: TaskOptions,
) -> tuple[list[Any], int]:
    """`function((seed, task), (shared, tick))` for each task, resumably. Also gives the seed."""
    store = Checkpoint(running.checkpoint, (shared, tasks), seed)
    seeded = [(store.seed, task) for task in tasks]
    with ticking(steps, label, running.progress) as tick:
        if running.executor is None:
            tick(int(store.state.get("finished", 0)) * steps // len(tasks))
            return resumable_map(function, seeded, (shared, tick), store), store.seed
        results = resumable_map(
            function,
            seeded,
            (shared, int),
            store,
            executor=running.executor,
            done=lambda n: tick(n * steps // len(tasks)),
        )
    return results, store.seed


@contextmanager
def ticking(steps: int, label: str, progress: bool | None) -> Iterator[Callable[[int], None]]:
    """A progress callback that also ends the threads which call it, once the block is left."""
    abandoned = threading.Event()
    with progress_bar(steps, label, progress) as bar:

        def tick(count: int) -> None:
            if abandoned.is_set():
                raise InterruptedError
            bar.update(count)

        try:
            yield tick
        finally:
            abandoned.set()
