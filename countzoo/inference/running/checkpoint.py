"""The state of a long run on disk, tied to the data and settings that produced it."""

import hashlib
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from countzoo.compiling.ordering import ordered
from countzoo.data.files.atomic import atomic_file
from countzoo.errors import InputError, check_path
from countzoo.inference.running.runtime import resolve_seed
from countzoo.inference.running.workers import Executor, map_tasks
from countzoo.version import __version__

State = Mapping[str, np.ndarray]
PathLike = str | os.PathLike[str]

_SAVE_EVERY_SECONDS = 2.0


def fingerprint(settings: Any) -> str:
    """A digest of a pytree's structure and values that is the same in every process."""
    leaves, structure = jax.tree.flatten((__version__, ordered(settings)))
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(structure)).encode())
    for leaf in leaves:
        array = np.asarray(leaf)
        digest.update(f"{array.shape}{array.dtype}".encode())
        digest.update(repr(array.tolist()).encode() if array.dtype == object else array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Where a run keeps its progress. Without a path it keeps nothing.

    `seed` is the given seed or, if that is None, the one that the interrupted run drew.
    `state` is what that run last saved, and empty for a new run.
    """

    def __init__(self, path: PathLike | None, settings: Any, seed: int | None) -> None:
        self._path = None if path is None else check_path(path)
        self._fingerprint = "" if path is None else fingerprint(settings)
        self.seed = resolve_seed(seed)
        self.state: dict[str, np.ndarray] = {}
        if self._path is not None and self._path.exists():
            self.state = self._read(self._path)
            saved_seed = int(self.state.pop("_seed"))
            if str(self.state.pop("_fingerprint")) != self._fingerprint or seed not in (None, saved_seed):
                raise InputError(
                    f"The checkpoint {str(path)!r} comes from other data, settings or another version of "
                    "countzoo. Repeat the original call to resume it, or choose another path."
                )
            self.seed = saved_seed

    @staticmethod
    def _read(path: Path) -> dict[str, np.ndarray]:
        try:
            with np.load(path, allow_pickle=False) as file:
                return {name: file[name] for name in {*file.files, "_seed", "_fingerprint"}}
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{str(path)!r} is not a readable checkpoint. Choose another path.") from None

    @contextmanager
    def keeping(self) -> Iterator[Callable[[State], None]]:
        """Yield `keep(state)`, to call after each finished piece of work.

        It saves every few seconds, and once more when the block ends, by Ctrl-C too. Arrays passed
        to it must not be changed in place afterwards.
        """
        latest: list[State] = []
        due = time.monotonic()

        def keep(state: State) -> None:
            nonlocal due
            latest[:] = [dict(state)]
            if self._path is not None and (started := time.monotonic()) >= due:
                self._write(latest.pop())
                due = started + max(_SAVE_EVERY_SECONDS, 20 * (time.monotonic() - started))

        try:
            yield keep
        finally:
            if self._path is not None and latest:
                self._write(latest.pop())

    def _write(self, state: State) -> None:
        assert self._path is not None
        with atomic_file(self._path) as file:
            entries: dict[str, Any] = {"_seed": str(self.seed), "_fingerprint": self._fingerprint, **state}
            np.savez(file, **entries)


def resumable_map(
    function: Callable[[Any, Any], State],
    tasks: Sequence[Any],
    shared: Any,
    checkpoint: Checkpoint,
    *,
    executor: Executor | None = None,
    done: Callable[[int], Any] = lambda finished: None,
) -> list[State]:
    """`map_tasks` for tasks that each give a dict of arrays, skipping those that the checkpoint holds.

    `done(n)` reports that n more tasks are finished.
    """
    state = dict(checkpoint.state)
    results: list[dict[str, np.ndarray]] = [{} for _ in range(int(state.get("finished", 0)))]
    for name, array in state.items():
        if name != "finished":
            number, field = name.split(" ", 1)
            results[int(number)][field] = array
    done(len(results))
    with checkpoint.keeping() as keep:
        for result in map_tasks(function, tasks[len(results) :], shared, executor=executor):
            state |= {f"{len(results)} {field}": array for field, array in result.items()}
            results.append(result)
            keep(state | {"finished": np.array(len(results))})
            done(1)
    return list(results)
