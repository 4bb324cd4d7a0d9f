"""How much of the machine's memory this process may still use."""

import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

from countzoo.errors import InputError

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A control group's files for its limit and use, and the entry for cache that the kernel would give back.
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")


def free_host_memory() -> int:
    """Bytes available, within any limit of the container and of the address space (`ulimit -v`)."""
    rooms = [int(psutil.virtual_memory().available), *_rooms_in_groups()]
    if sys.platform == "linux":
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            rooms.append(limit - process.memory_info().vms)
    return max(min(rooms), 0)


def require_memory(needed: float, what: str, remedy: str, free: int | None = None) -> None:
    """Refuse work beyond the `free` bytes, which are the host's unless given."""
    free = free_host_memory() if free is None else free
    if needed > free:
        raise InputError(f"{what} would need about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. {remedy}")


def _rooms_in_groups() -> Iterator[int]:
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, names = (_GROUP_ROOT / "memory", _VERSION_1) if controllers else (_GROUP_ROOT, _VERSION_2)
        # Any enclosing group may set the limit, and a container sees its own group as the root.
        group = Path(path.lstrip("/"))
        for folder in (root / part for part in (group, *group.parents)):
            try:
                limit = int((folder / names[0]).read_text())
                if limit < 2**60:
                    uses = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                    yield limit - int((folder / names[1]).read_text()) + int(uses.get(names[2], 0))
            except (OSError, ValueError):
                continue
