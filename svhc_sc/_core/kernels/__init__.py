"""Numba kernels. Each states its shapes and what it mutates.

*Elements* are what is clustered, N of them, and *records* are what is resampled, M of them.
A record's weight w is how often a resample draws it.

Some habits recur, all for speed:

- Indices are cast to unsigned integers. Numba checks a signed index for being negative, which
  costs time and keeps a loop from vectorising. Looping over a slice from 0 has the same effect.
- A comparison is sometimes added as 0 or 1, where a branch would be mispredicted.
- Arrays are filled and searched by loops. Numba compiles each NumPy function, array expression and
  slice assignment anew, at up to a second apiece, and users wait for that after installing.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

from ..runtime.audience import worded

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNELS: set[Any] = set()  # to tell our compilations from those of other packages


def kernel(function: Function, fastmath: tuple[str, ...] = ("contract",)) -> Function:
    """Compile a function to run without the GIL, and cache it on disk.

    A product and a sum may be fused into one instruction. NaN and infinity keep their meaning.
    """
    # With NumPy's error model, a division by zero gives infinity or NaN and does not raise.
    options = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
    options["no_cfunc_wrapper"] = True  # only C would call it, and it takes time to compile
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        compiled = numba.njit(**options)(function)
    _KERNELS.add(compiled)
    return compiled


exact_kernel = partial(kernel, fastmath=())
"""Rounds after every operation, on any processor."""
summing_kernel = partial(kernel, fastmath=("contract", "reassoc", "nsz"))
"""Allows sums to be reordered, which lets them vectorise."""
inlined = register_jitable(forceinline=True, error_model="numpy")
"""Lets kernels call a plain function. It becomes part of them, and rounds as they do."""


def check_compiler() -> None:
    """Refuse to run with numba switched off: `lanes` has no counterpart in Python."""
    if numba.config.DISABLE_JIT:
        msg = (
            "NUMBA_DISABLE_JIT is set, but svhc_sc's kernels exist only in compiled form. "
            f"Unset it and {worded(python='start Python', command='run this')} again."
        )
        raise RuntimeError(msg)


def on_compiling(callback: Callable[..., None]) -> None:
    """Call `callback(cached=...)` whenever a kernel is not in the cache, and has to be compiled.

    `cached` says whether the compiled kernel will be saved for later runs.
    """

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            dispatcher = started.data["dispatcher"]
            if dispatcher in _KERNELS:
                callback(cached=dispatcher.stats.cache_path is not None)

        def on_end(self, _ended: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
