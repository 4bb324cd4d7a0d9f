"""A name for compiled code that changes with everything that the code depends on."""

import hashlib
import io
import os
import pickle
import platform
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

# Code from anywhere else, such as a user's own prior, may change without a change of version.
_VERSIONED = ("jax", "jaxlib", "numpy", "numpyro", "scipy", "blackjax")
_KNOWN = {"countzoo", "builtins", "collections", "copyreg", "functools", *_VERSIONED}
_TRAITS = ("model name", "flags", "Features", "CPU part")


class _Describer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and value.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(value)
        return NotImplemented


def name_of(call: Any) -> str | None:
    """None if the description of the `call` holds anything whose behaviour its name does not settle."""
    describer = _Describer(text := io.BytesIO())
    # Without a memo, equal values give equal bytes whether or not they are one object.
    describer.fast = True
    try:
        describer.dump(call)
    except Exception:
        return None
    return hashlib.sha256(_surroundings() + text.getvalue()).hexdigest()


@cache
def _surroundings() -> bytes:
    """This package's source, its libraries, and the processor, which differs between the nodes of a cluster."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = [_version(name) for name in _VERSIONED]
    digest.update(repr((versions, sys.version, os.environ.get("XLA_FLAGS"), os.cpu_count(), _processor())).encode())
    return digest.digest()


def _version(library: str) -> str | None:
    try:
        return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)
    except metadata.PackageNotFoundError:
        return None


def _processor() -> list[str]:
    try:
        with open("/proc/cpuinfo") as file:
            first = [line for line in file if line.startswith(_TRAITS)]
    except OSError:
        first = []
    return sorted(set(first)) or [platform.node(), platform.machine()]
