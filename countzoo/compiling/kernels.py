"""`jax.jit` for the package's own functions, without tracing or compiling what an earlier process has."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, update_wrapper
from inspect import signature
from typing import Any

import jax
import numpy as np

from countzoo.compiling.blas import one_blas_thread
from countzoo.compiling.executables import Effort, Executable, executable
from countzoo.compiling.ordering import ordered, restored

SMALL = 6000
"""A search over fewer values than this takes milliseconds even without optimisation."""
_LIGHT = 200_000
"""Kernels on fewer values than this sum in plain loops."""
# Each holds hundreds of memory maps, of which Linux allows a process about 65,000.
_MOST_IN_MEMORY = 100
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)


class _Slot:
    """Threads that need the same code wait for the first to make it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Executable | None = None


_slots: OrderedDict[Any, _Slot] = OrderedDict()
_slots_lock = threading.Lock()


class Compiled:
    """A pure function of pytrees, and of the hashable arguments named in `static`.

    While its arguments hold fewer than `quick_below` values, it is compiled without optimisation. That depends on the
    call alone and never on the cache, so a seed gives the same digits in a first run and in later ones. Under a JAX
    transformation, on an accelerator or with several devices it is plain `jax.jit`. `dense` marks one whose
    matrices are large enough to gain from LAPACK's threads.
    """

    def __init__(self, function: Callable[..., Any], static: Sequence[str], quick_below: float, dense: bool) -> None:
        update_wrapper(self, function)
        self._function, self._static, self._quick_below, self._dense = function, tuple(static), quick_below, dense
        self._signature, self.jitted = signature(function), jax.jit(function, static_argnames=self._static)
        self._name = function.__module__, function.__qualname__

    def __reduce__(self) -> str:
        return self._name[1]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        given = self._signature.bind(*arguments, **named).arguments
        fixed = tuple((name, given.pop(name)) for name in self._static if name in given)
        leaves, structure = jax.tree.flatten(ordered(given))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or not _on_one_processor():
            return self.jitted(*arguments, **named)
        settings = (
            *(getattr(jax.config, name) for name in _SETTINGS),
            jax.config.read("jax_disable_most_optimizations"),
        )
        call = self._name, fixed, structure, tuple(map(_kind, leaves)), settings
        slot = _slot_for(call)
        with slot.lock:
            if slot.executable is None:

                def flat(*arrays: Any) -> Any:
                    return self.jitted(**restored(jax.tree.unflatten(structure, arrays)), **dict(fixed))

                flat.__name__ = self._function.__name__
                size = sum(map(np.size, leaves))
                effort = Effort(size < self._quick_below, size < _LIGHT and not self._dense)
                slot.executable = executable(flat, leaves, effort, call)
        with nullcontext() if self._dense else one_blas_thread():
            return slot.executable.results.unflatten(jax.block_until_ready(slot.executable.run(*leaves)))


def compiled(
    *, static: Sequence[str] = (), quick_below: float = 0, dense: bool = False
) -> Callable[[Callable[..., Any]], Compiled]:
    return partial(Compiled, static=static, quick_below=quick_below, dense=dense)


def forget() -> None:
    """Drop the code that this process holds."""
    with _slots_lock:
        _slots.clear()


def _slot_for(call: Any) -> _Slot:
    with _slots_lock:
        slot = _slots.get(call) or _slots.setdefault(call, _Slot())
        _slots.move_to_end(call)
        if len(_slots) > _MOST_IN_MEMORY:
            _slots.popitem(last=False)
    return slot


def _kind(leaf: Any) -> tuple[Any, ...]:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype.name, False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype.name, kind.weak_type


def _on_one_processor() -> bool:
    debugging = any(getattr(jax.config, name) for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
    return not debugging and jax.default_backend() == "cpu" and jax.device_count() == 1
