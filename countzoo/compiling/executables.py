"""One function at one signature as machine code, from the cache folder if it is there."""

import pickle
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from countzoo.compiling import store
from countzoo.compiling.naming import name_of

# On small arrays, XLA's library calls and its sums in stages cost more than a plain loop.
_PLAIN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_disable_hlo_passes": "tree_reduction_rewriter"}


class Executable(NamedTuple):
    """`run` takes and gives flat arrays, and `results` puts those that it gives together."""

    run: Any
    results: Any


class Effort(NamedTuple):
    """`quick` code compiles sooner and runs slower. `light` code is for small arrays."""

    quick: bool
    light: bool


def executable(function: Callable[..., Any], leaves: Sequence[Any], effort: Effort, call: Any) -> Executable:
    """Of `function(*leaves)`, which `call` describes."""
    path = store.folder()
    name = None if path is None else name_of(call)
    if path is None or name is None:
        return _compile(function, leaves, effort, function.__name__)
    if (content := store.read(path, name)) is not None:
        with suppress(Exception):
            return _load(content)
    # What JAX loads from a cache of its own is incomplete when saved again. It finds nothing under a new name.
    made = _compile(function, leaves, effort, f"{function.__name__}_{secrets.token_hex(8)}")
    with suppress(Exception):
        store.write(path, name, pickle.dumps((serialize_executable.serialize(made.run), made.results)))
    return made


def _compile(function: Callable[..., Any], leaves: Sequence[Any], effort: Effort, name: str) -> Executable:
    structures = []

    def flat(*arrays: Any) -> list[Any]:
        results, structure = jax.tree.flatten(function(*arrays))
        structures.append(structure)
        return results

    flat.__name__ = name
    lowered = jax.jit(flat).lower(*leaves)
    for options in _options(effort):
        # XLA's options come and go between releases.
        with suppress(jax.errors.JaxRuntimeError):
            return Executable(lowered.compile(options), structures[0])
    return Executable(lowered.compile(), structures[0])


def _options(effort: Effort) -> list[dict[str, Any]]:
    """In order of preference."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    options |= {"xla_backend_optimization_level": 0} if effort.quick else {}
    return [options | _PLAIN_SUMS, options] if effort.light else [options]


def _load(content: bytes) -> Executable:
    _bind_lapack()
    parts, results = pickle.loads(content)
    return Executable(serialize_executable.deserialize_and_load(*parts), results)


@cache
def _bind_lapack() -> None:
    """jaxlib finds LAPACK's routines when it first lowers a call to one. Loaded code would crash without that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
