"""One small kernel over many items, in jitted batches sized for the machine."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from countzoo.compiling.kernels import compiled
from countzoo.errors import check_whole
from countzoo.inference.running.workers import Executor, accelerated, cores, free_memory, map_tasks

Kernel = Callable[[Any, Any], Any]
"""`kernel(item, shared)`: a module-level pure function, so that `jit` compiles it once."""

_CPU_CACHE_BYTES = 12_000_000


def choose_batch_size(footprint: int) -> int:
    """Items per device and call, given the bytes that one item needs while it runs.

    A batch waits for its slowest member, so on a CPU it stays small and within the cache.
    """
    room = free_memory() // 4
    if not accelerated():
        return int(np.clip(min(room // cores(), _CPU_CACHE_BYTES) // footprint, 1, 125))
    return 2 ** int(np.log2(np.clip(room // footprint, 1, 4096)))


def map_batches(
    kernel: Kernel,
    items: Any,
    shared: Any,
    *,
    footprint: int,
    batch_size: int | None = None,
    executor: Executor | None = None,
) -> Iterator[Any]:
    """Apply `kernel` along the first axis of the pytree `items`, and yield the results batch by batch.

    Each batch is sharded over the local devices. The last one is padded, so all share one compilation.
    """
    size = choose_batch_size(footprint) if batch_size is None else check_whole("batch_size", batch_size)
    threads = int(np.clip(free_memory() // (2 * footprint * size), 1, cores()))
    size *= jax.local_device_count()
    total = len(jax.tree.leaves(items)[0])
    starts = range(0, total, size)
    tasks = (
        (
            kernel,
            jax.tree.map(partial(_rows, rows=np.minimum(np.arange(start, start + size), total - 1)), items),
        )
        for start in starts
    )
    results = map_tasks(_run, tasks, shared, executor=executor, threads=threads, spread=False)
    for start, result in zip(starts, results, strict=True):
        yield jax.tree.map(partial(_rows, rows=slice(total - start)), result)


def stacked(trees: list[Any]) -> Any:
    """Pytrees of one structure as one, in NumPy, with a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _rows(array: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    return array[rows]


def _run(task: tuple[Kernel, Any], shared: Any) -> Any:
    kernel, items = task
    devices = jax.local_device_count()
    even = len(jax.tree.leaves(items)[0]) % devices == 0
    return run_batch(kernel, devices if even else 1, items, shared)


@compiled(static=["kernel", "devices"])
def run_batch(kernel: Kernel, devices: int, items: Any, shared: Any) -> Any:
    mapped = jax.vmap(kernel, (0, None))
    if devices == 1:
        return mapped(items, shared)
    mesh, split = Mesh(np.array(jax.local_devices()), ("items",)), PartitionSpec("items")
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)
    return sharded(items, shared)
