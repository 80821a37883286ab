"""How much memory is free, and what follows from it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# controller: limit, usage, and the prefix of the lines of memory.stat that include subgroups
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# The kernel takes these back before it kills anything. A file that is read twice is "active".
_RECLAIMABLE = ("inactive_file", "active_file", "slab_reclaimable")
_OVERRIDE = "SVHC_SC_MEMORY_GB"
_NEGLIGIBLE = 2**24


def free_bytes() -> int:
    """The least of what the machine, its control groups and `ulimit -v` leave this process."""
    if stated := os.environ.get(_OVERRIDE):
        return _stated_bytes(stated)
    return max(0, min(psutil.virtual_memory().available, *_cgroup_room(), _address_room()))


def _stated_bytes(text: str) -> int:
    with suppress(ValueError, OverflowError):
        if (n_bytes := int(float(text) * 1e9)) > 0:
            return n_bytes
    msg = f"{_OVERRIDE} must be a positive number of gigabytes, such as 16, not {text!r}."
    raise ValueError(msg)


def _cgroup_room() -> Iterator[int]:
    try:
        lines = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, mount, path = line.split(":", 2)
        controller = "memory" if "memory" in mount.split(",") else mount
        if controller not in _CGROUP_FILES:
            continue
        limit, usage, prefix = _CGROUP_FILES[controller]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = _CGROUP_ROOT / mount / group
            with suppress(OSError, ValueError):  # absent, or "max"
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
                with suppress(OSError):
                    words = (folder / "memory.stat").read_text().split()
                    stat = dict(zip(words[::2], words[1::2], strict=True))
                    room += sum(int(stat.get(prefix + name, 0)) for name in _RECLAIMABLE)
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
            f"and {free_bytes() / 1e9:,.2f} GB is free. {way_out} "
            f"If more is free, set the environment variable {_OVERRIDE}."
        )
        raise MemoryError(msg)


def budget(wanted: int) -> int:
    """The bytes a block may take: `wanted`, but at most an eighth of what is free."""
    return min(wanted, free_bytes() // 8)
