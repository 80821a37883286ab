"""How much memory is free, and what follows from it."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_OVERRIDE_VARIABLE = "SVHC_SC_MEMORY_GB"
_NEGLIGIBLE_BYTES = 2**24  # less than this is taken to fit, without asking the system
_USABLE_SHARE = 0.9  # of the free memory: the sizes that callers give are only estimates
_BLOCKS_IN_FREE_MEMORY = 8  # a block of work leaves room for all else that a run holds


class _CgroupFiles(NamedTuple):
    """Where a control group, as containers and job schedulers use, tells of its memory."""

    limit: str
    usage: str
    stat_prefix: str  # of the lines of memory.stat that include subgroups


_CGROUP_ROOT = Path("/sys/fs/cgroup")
_PROCESS_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_V1 = _CgroupFiles("memory.limit_in_bytes", "memory.usage_in_bytes", stat_prefix="total_")
_CGROUP_V2 = _CgroupFiles("memory.max", "memory.current", stat_prefix="")
# The kernel takes these back before it kills anything. A file that is read twice is "active".
_RECLAIMABLE = ("inactive_file", "active_file", "slab_reclaimable")


def fits(n_bytes: float) -> bool:
    """Whether there is room for `n_bytes` more."""
    return n_bytes < _NEGLIGIBLE_BYTES or n_bytes <= _USABLE_SHARE * free_bytes()


def require(n_bytes: float, what: str, way_out: str) -> None:
    """Refuse work that would not fit.

    `what` names the work, as the subject of a sentence, and `way_out` is a sentence with the cure.
    Both are shown as they are, so the caller words them with `audience`.
    """
    if not fits(n_bytes):
        msg = (
            f"{what} would need {n_bytes / 1e9:,.2f} GB of memory, "
            f"and {free_bytes() / 1e9:,.2f} GB is free. {way_out} "
            f"If more is free, set the environment variable {_OVERRIDE_VARIABLE}."
        )
        raise MemoryError(msg)


def budget(wanted: int) -> int:
    """The bytes that a block of work may take: `wanted`, or fewer if little is free."""
    return min(wanted, free_bytes() // _BLOCKS_IN_FREE_MEMORY)


def free_bytes() -> int:
    """The least of what the machine, its control groups and `ulimit -v` leave this process.

    The user can state another amount in the environment.
    """
    override = os.environ.get(_OVERRIDE_VARIABLE)
    if override:
        return _parse_gigabytes(override)
    free_in_machine = psutil.virtual_memory().available
    least_free = min(free_in_machine, *_free_in_cgroups(), _free_address_space())
    return max(0, least_free)


def _parse_gigabytes(text: str) -> int:
    """The bytes in a number of gigabytes."""
    with suppress(ValueError, OverflowError):  # no number, NaN or infinity
        n_bytes = int(float(text) * 1e9)
        if n_bytes > 0:
            return n_bytes
    msg = f"{_OVERRIDE_VARIABLE} must be a positive number of gigabytes, such as 16, not {text!r}."
    raise ValueError(msg)


def _free_in_cgroups() -> Iterator[int]:
    """The bytes left under each limit that a control group puts on this process."""
    try:
        lines = _PROCESS_CGROUPS.read_text().splitlines()
    except OSError:  # not Linux
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:
            files = _CGROUP_V2
        elif "memory" in controllers.split(","):
            files = _CGROUP_V1
        else:
            continue
        # The limits of the enclosing groups apply too.
        innermost = Path(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            with suppress(OSError, ValueError):  # the limit is absent, or "max"
                yield _free_in_cgroup(_CGROUP_ROOT / controllers / group, files)


def _free_in_cgroup(folder: Path, files: _CgroupFiles) -> int:
    limit = int((folder / files.limit).read_text())
    usage = int((folder / files.usage).read_text())
    return limit - usage + _reclaimable_bytes(folder, files.stat_prefix)


def _reclaimable_bytes(folder: Path, prefix: str) -> int:
    """The part of a control group's usage that is only cache."""
    try:
        words = (folder / "memory.stat").read_text().split()
    except OSError:
        return 0
    statistics = dict(zip(words[::2], words[1::2], strict=True))
    return sum(int(statistics.get(prefix + name, 0)) for name in _RECLAIMABLE)


def _free_address_space() -> int:
    """The bytes left under `ulimit -v`."""
    if not hasattr(psutil, "RLIMIT_AS"):  # only some systems have it
        return sys.maxsize
    process = psutil.Process()
    soft_limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if soft_limit == psutil.RLIM_INFINITY:
        return sys.maxsize
    return soft_limit - process.memory_info().vms
