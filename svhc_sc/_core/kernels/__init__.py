"""Numba kernels. Each states its shapes and what it mutates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNELS: set[Any] = set()


def kernel(function: Function) -> Function:
    """Compile without the GIL, cached on disk. NaN keeps its meaning."""
    return _compile(function, {"contract"})


def exact_kernel(function: Function) -> Function:
    """As `kernel`, but rounding after every operation, on any processor."""
    return _compile(function, set())


def summing_kernel(function: Function) -> Function:
    """As `kernel`, but free to reorder its sums, which lets them vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """A plain function that kernels can call too. It becomes part of them, and so vectorises."""
    return register_jitable(inline="always")(function)


def _compile(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        compiled = numba.njit(**options)(function)
    _KERNELS.add(compiled)
    return compiled


def check_compiler() -> None:
    if numba.config.DISABLE_JIT:
        msg = (
            "NUMBA_DISABLE_JIT is set, but svhc_sc's kernels exist only in compiled form. "
            "Unset it and start Python again."
        )
        raise RuntimeError(msg)


def on_compiling(hear: Callable[..., None]) -> None:
    """Call `hear(cached=...)` whenever a kernel is not in the cache, and has to be compiled."""

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            dispatcher = started.data["dispatcher"]
            if dispatcher in _KERNELS:
                hear(cached=dispatcher.stats.cache_path is not None)

        def on_end(self, _ended: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
