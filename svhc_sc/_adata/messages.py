"""A run's line to the user: its threads' reports, and its warnings."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import wraps
from numbers import Integral
from typing import ParamSpec, TypeVar

import numpy as np
from joblib import effective_n_jobs, parallel_config
from scanpy import logging as logg
from scanpy import settings

from .._core.data.summary import Summary
from .._core.kernels import check_compiler, on_compiling
from .._core.runtime.workers import Workers, start_workers
from .progress import ToUser, announce_compiling

on_compiling(announce_compiling)

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_recorded: ContextVar[list[str]] = ContextVar("recorded")


def user_workers(n_jobs: int | None) -> AbstractContextManager[Workers]:
    """Threads as the user or scanpy's setting asks, reporting to the user."""
    check_compiler()
    by_setting = n_jobs is None
    n_jobs = settings.n_jobs if n_jobs is None else n_jobs
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        msg = f"`n_jobs` must be a number of threads, -1 for all cores, or None, not {n_jobs!r}."
        raise ValueError(msg)
    with parallel_config(backend="threading"):
        n_threads, n_cores = effective_n_jobs(int(n_jobs)), effective_n_jobs(-1)
    idle = n_cores - 1 if by_setting and n_threads == 1 else 0
    return start_workers(n_threads, ToUser(idle))


def recording(tool: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Keep a call's warnings, so that they can be stored with what it makes."""

    @wraps(tool)
    def call(*args: Arguments.args, **options: Arguments.kwargs) -> Returned:
        token = _recorded.set([])
        try:
            return tool(*args, **options)
        finally:
            _recorded.reset(token)

    return call


def recorded() -> np.ndarray:
    """The warnings of the current call so far."""
    return np.array(list(dict.fromkeys(_recorded.get([]))), dtype=object)


def log_warning(message: str) -> None:
    """For what ordinary data can give rise to, and so must not be a Python warning."""
    _recorded.get([]).append(message)
    logg.warning(message)


def warn(message: str) -> None:
    """A UserWarning that points at the user's own line."""
    _recorded.get([]).append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("svhc_sc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def warn_about_scale(summary: Summary, *, ranked: bool = False) -> None:
    if summary.looks_like_counts:
        warn(
            "The data looks like raw counts, whose correlations mostly follow sequencing depth. "
            "Run `sc.pp.normalize_total` and `sc.pp.log1p` first."
        )
    elif summary.looks_unlogged and not ranked:
        warn(
            f"The data looks like TPM or intensities without a log: it is skewed, and reaches "
            f"{summary.high.max():,.0f}. A few large values then decide each correlation, and "
            "real clusters are lost. Run `sc.pp.log1p` first."
        )


def warn_if_too_few(n_resamples: int, alpha: float) -> None:
    if n_resamples * alpha < 2:
        warn(
            f"n_resamples={n_resamples} is too small to resolve p-values near alpha={alpha}. "
            f"Use at least {round(10 / alpha):,}."
        )
