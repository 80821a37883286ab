"""Numba kernels. Each states its shapes and what it mutates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile without the GIL, cached on disk. NaN keeps its meaning."""
    return _compile(function, {"contract"})


def summing_kernel(function: Function) -> Function:
    """As `kernel`, but free to reorder its sums, which lets them vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """A plain function that kernels can call too. It becomes part of them, and so vectorises."""
    return register_jitable(inline="always")(function)


def _compile(function: Function, fastmath: set[str]) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache directory
        return numba.njit(**options)(function)
