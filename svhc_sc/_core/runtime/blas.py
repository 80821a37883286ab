"""Holding BLAS to one thread, so that our own threads do not oversubscribe the cores.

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

_lock = Lock()
_holders: list[int] = []
_original: dict[Any, int] = {}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock:
        own = {library: library.get_num_threads() for library in _libraries()}
        if not _holders:
            _original.update(own)
        _holders.append(get_ident())
        _set(dict.fromkeys(own, 1))
    try:
        yield
    finally:
        with _lock:
            _holders.remove(get_ident())
            # A 1 that was found on entry may be another holder's.
            before = {x: n if n != 1 else _original[x] for x, n in own.items()}
            if not _holders:
                _set(before)
            elif get_ident() not in _holders:
                per_thread = {x: n for x, n in before.items() if _may_be_per_thread(x)}
                _set(per_thread)
                _set_for_process(dict.fromkeys(per_thread, 1))


@cache
def _libraries() -> list[Any]:
    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if library.get_num_threads()]


def _may_be_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set(limits: dict[Any, int]) -> None:
    _set_for_process({x: n for x, n in limits.items() if x.get_num_threads() != n})
    for library, limit in limits.items():
        if _may_be_per_thread(library) or library.get_num_threads() != limit:
            library.set_num_threads(limit)


def _set_for_process(limits: dict[Any, int]) -> None:
    """From a thread that then ends, which leaves limits that are per thread alone.

    threadpoolctl 3.8 lets only the first living thread that set a shared limit change it.
    """
    if limits:
        thread = Thread(target=lambda: [x.set_num_threads(n) for x, n in limits.items()])
        thread.start()
        thread.join()
