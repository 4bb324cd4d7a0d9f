"""The cache folder: private, bounded, and never more than a saving of time."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

SWITCH = "COUNTZOO_CACHE"
"""Set to 0 or "off", nothing is read or written."""
LIMIT = 500_000_000
_SUFFIX = ".kernel"
_DIGEST = 32


def folder() -> Path | None:
    """None if the cache is off, cannot be made, or could be written by anyone else, since it holds machine code."""
    if os.environ.get(SWITCH, "").strip().lower() in ("0", "off", "false", "no"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        path = (base if base.is_absolute() else Path.home() / ".cache") / "countzoo" / "kernels"
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _private(path.lstat()) else None
    except (OSError, RuntimeError):
        return None


def read(path: Path, name: str) -> bytes | None:
    entry = path / (name + _SUFFIX)
    try:
        with entry.open("rb") as file:
            if not _private(os.fstat(file.fileno())):
                return None
            digest, content = file.read(_DIGEST), file.read()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(entry)
    return content if digest == _digest(name, content) else None


def write(path: Path, name: str, content: bytes) -> None:
    """Then drop the entries that were used longest ago, down to the `LIMIT`."""
    with suppress(OSError):
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft", path)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(name, content) + content)
            os.replace(draft, path / (name + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
    with suppress(OSError):
        entries = [(entry.stat(), entry.path) for entry in os.scandir(path) if entry.name.endswith(_SUFFIX)]
        excess = sum(status.st_size for status, _ in entries) - LIMIT
        for status, oldest in sorted(entries, key=lambda entry: entry[0].st_mtime):
            if excess <= 0:
                break
            Path(oldest).unlink(missing_ok=True)
            excess -= status.st_size


def _digest(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
