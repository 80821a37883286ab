"""How much memory is free, and what follows from it."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# controller: limit, usage, and the line of memory.stat for cache that can be reclaimed
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}
_NEGLIGIBLE = 2**24


def free_bytes() -> int:
    """The least of what the machine, its control groups and `ulimit -v` leave this process."""
    return max(0, min(psutil.virtual_memory().available, *_cgroup_room(), _address_room()))


def _cgroup_room() -> Iterator[int]:
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, cache = _CGROUP_FILES[controller]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUP_ROOT / controller / group
            with suppress(OSError, ValueError):  # absent, or "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                with suppress(OSError):
                    words = (folder / "memory.stat").read_text().split()
                    room += int(dict(zip(words[::2], words[1::2], strict=True)).get(cache, 0))
                yield room


def _address_room() -> int:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            return limit - process.memory_info().vms
    return sys.maxsize


def fits(n_bytes: float) -> bool:
    return n_bytes < _NEGLIGIBLE or n_bytes <= 0.9 * free_bytes()


def require(n_bytes: float, what: str, way_out: str) -> None:
    """Refuse work that would not fit."""
    if not fits(n_bytes):
        msg = (
            f"{what} would need {n_bytes / 1e9:,.2f} GB of memory, "
            f"and {free_bytes() / 1e9:,.2f} GB is free. {way_out}"
        )
        raise MemoryError(msg)


def budget(wanted: int) -> int:
    """The bytes a block may take: `wanted`, but at most an eighth of what is free."""
    return min(wanted, free_bytes() // 8)
