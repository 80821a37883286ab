"""Holding BLAS to one thread, so that our threads do not oversubscribe the cores.

A library's limit is per thread (MKL, OpenBLAS on OpenMP) or for the whole process (other builds
of OpenBLAS), and which also depends on the version of threadpoolctl. So every thread that
computes takes the limit, and it stays until the last of them is done.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock, Thread, get_ident
from typing import Any

from threadpoolctl import ThreadpoolController

_Limits = dict[Any, int]
"""The number of threads for each library, which is known by its threadpoolctl controller."""

_lock = Lock()
_holders: list[int] = []  # the threads within `one_blas_thread`, once for each time they entered
_original_limits: _Limits = {}  # as the first of them found them


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within this, BLAS uses one thread. Calls may nest, and may overlap across threads."""
    with _lock:
        limits_on_entry = _hold()
    try:
        yield
    finally:
        with _lock:
            _release(limits_on_entry)


def _hold() -> _Limits:
    """Limit every library to one thread, and return the limits that this thread had."""
    limits_on_entry = {library: library.get_num_threads() for library in _libraries()}
    if not _holders:
        _original_limits.update(limits_on_entry)
    _holders.append(get_ident())
    _set_limits(dict.fromkeys(limits_on_entry, 1))
    return limits_on_entry


def _release(limits_on_entry: _Limits) -> None:
    """Restore the limits, as far as no other holder still needs them."""
    _holders.remove(get_ident())
    restored = dict(limits_on_entry)
    for library, limit in limits_on_entry.items():
        if limit == 1:  # which may have been another holder's doing
            restored[library] = _original_limits[library]

    if not _holders:
        _set_limits(restored)
    elif get_ident() not in _holders:
        # This thread is done, but others still compute. It gets its limits back, and any of those
        # that turn out to be shared go to 1 again.
        per_thread = {
            library: limit for library, limit in restored.items() if _may_be_per_thread(library)
        }
        _set_limits(per_thread)
        _set_shared_limits(dict.fromkeys(per_thread, 1))


@cache
def _libraries() -> list[Any]:
    """The loaded BLAS libraries that tell their number of threads."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if library.get_num_threads()]


def _may_be_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set_limits(limits: _Limits) -> None:
    """Put `limits` in force on this thread, whether they are shared or per thread."""
    changes = {
        library: limit for library, limit in limits.items() if library.get_num_threads() != limit
    }
    _set_shared_limits(changes)
    for library, limit in limits.items():
        if _may_be_per_thread(library) or library.get_num_threads() != limit:
            library.set_num_threads(limit)


def _set_shared_limits(limits: _Limits) -> None:
    """Set `limits` from a thread that then ends, which leaves those that are per thread alone.

    threadpoolctl 3.8 lets only the first living thread that set a shared limit change it.
    """
    if not limits:
        return

    def set_all() -> None:
        for library, limit in limits.items():
            library.set_num_threads(limit)

    thread = Thread(target=set_all)
    thread.start()
    thread.join()
