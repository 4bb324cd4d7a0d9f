"""Many fits in one run that can resume."""

from collections.abc import Sequence
from itertools import groupby

import jax
import numpy as np

from countzoo.inference.running.batches import choose_batch_size, run_batch, stacked
from countzoo.inference.running.checkpoint import Checkpoint, PathLike, resumable_map
from countzoo.inference.running.workers import Executor, accelerated, progress_bar
from countzoo.models.arma.solve import Maximisation, Maximum, solve, solve_one

_FITS_PER_CPU_TASK = 8


def solve_all(
    maximisations: Sequence[Maximisation],
    footprint: int,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> list[Maximum]:
    """In the given order. Problems of one shape go together, in batches that the cores or devices share out.

    A vectorised batch waits for the series that needs most starts, so a CPU runs a batch's fits one after another.
    """
    vectorised = accelerated()
    size = choose_batch_size(footprint) if vectorised else int(np.clip(len(maximisations) // 8, 1, _FITS_PER_CPU_TASK))

    def shape(place: int) -> tuple[int, ...]:
        own = maximisations[place]
        return *own.structure.placement.shape, len(own.series.counts), own.lagless is None

    groups = [list(places) for _, places in groupby(sorted(range(len(maximisations)), key=shape), shape)]
    batches = [group[first : first + size] for group in groups for first in range(0, len(group), size)]
    store = Checkpoint(checkpoint, (list(maximisations), size), 0)
    tasks = [[maximisations[place] for place in batch] for batch in batches]
    with progress_bar(len(tasks), "fitting", progress) as bar:
        results = resumable_map(_solve_batch, tasks, vectorised, store, executor=executor, done=bar.update)
    found = {
        place: Maximum(**{name: values[row] for name, values in result.items()})
        for batch, result in zip(batches, results, strict=True)
        for row, place in enumerate(batch)
    }
    return [found[place] for place in range(len(maximisations))]


def _solve_batch(maximisations: list[Maximisation], vectorised: bool) -> dict[str, np.ndarray]:
    if vectorised:
        return run_batch(solve_one, 1, stacked(maximisations), None)._asdict()
    return stacked([jax.device_get(solve(maximisation)) for maximisation in maximisations])._asdict()
