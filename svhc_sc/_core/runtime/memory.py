"""How much memory is free, and what follows from it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OVERRIDE_VARIABLE = "SVHC_SC_MEMORY_GB"
_NEGLIGIBLE_BYTES = 2**24  # less than this is taken to fit, without asking the system
_USABLE_SHARE = 0.9  # of the free memory: the sizes that callers give are only estimates
_BLOCKS_IN_FREE_MEMORY = 8  # a block of work leaves room for all else that a run holds

# Control groups are how containers and job schedulers limit memory.
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_PROCESS_CGROUPS = Path("/proc/self/cgroup")
# A group's limit, its usage, and the prefix of the lines of memory.stat that include subgroups.
_CGROUP_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("memory.max", "memory.current", "")
_NO_LIMIT = 2**62  # version 1 writes a number above this, where version 2 writes "max"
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
        with suppress(ValueError, OverflowError):  # no number, NaN or infinity
            n_bytes = int(float(override) * 1e9)
            if n_bytes > 0:
                return n_bytes
        expected = "a positive number of gigabytes, such as 16"
        msg = f"{_OVERRIDE_VARIABLE} must be {expected}, not {override!r}."
        raise ValueError(msg)

    free = [psutil.virtual_memory().available, *_free_in_cgroups()]
    if hasattr(psutil, "RLIMIT_AS"):  # only some systems have `ulimit -v`
        process = psutil.Process()
        soft_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if soft_limit != psutil.RLIM_INFINITY:
            free.append(soft_limit - process.memory_info().vms)
    return max(0, min(free))


def _free_in_cgroups() -> Iterator[int]:
    """The bytes left under each limit that a control group puts on this process."""
    for line in _read(_PROCESS_CGROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        innermost = Path(path.lstrip("/"))
        for group in (innermost, *innermost.parents):  # the enclosing groups' limits apply too
            folder = _CGROUP_ROOT / controllers / group
            with suppress(ValueError):  # the limit is absent, or "max"
                most = int(_read(folder / limit))
                if most > _NO_LIMIT:
                    continue
                unused = most - int(_read(folder / usage))
                words = _read(folder / "memory.stat").split()
                statistics = dict(zip(words[::2], words[1::2], strict=True))
                yield unused + sum(int(statistics.get(prefix + name, 0)) for name in _RECLAIMABLE)


def _read(path: Path) -> str:
    with suppress(OSError):  # as on any system but Linux
        return path.read_text()
    return ""
