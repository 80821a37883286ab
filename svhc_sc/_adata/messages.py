"""What a run tells its user: warnings, which are also stored, and the progress of its threads."""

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

from .._core.kernels import check_compiler, on_compiling
from .._core.runtime.audience import option_set, worded
from .._core.runtime.workers import Workers, start_workers
from .progress import UserReporter, announce_compiling, say_no_more_of_cores

on_compiling(announce_compiling)

# A p-value near alpha rests on about n_resamples * alpha of the resamples.
_FEWEST_IN_TAIL = 2
_ADVISED_IN_TAIL = 10

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_recorded: ContextVar[list[str]] = ContextVar("recorded")


def user_workers(n_jobs: int | None) -> AbstractContextManager[Workers]:
    """Start `n_jobs` threads that report to the user. None takes scanpy's setting."""
    check_compiler()
    from_setting = n_jobs is None
    if n_jobs is None:
        n_jobs = settings.n_jobs
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        rule = worded(
            python="`n_jobs` must be a number of threads, -1 for all cores, or None",
            command="--n-jobs must be a number of threads, or -1 for all cores",
        )
        msg = f"{rule}, not {n_jobs!r}."
        raise ValueError(msg)
    with parallel_config(backend="threading"):  # whichever backend the user has chosen for joblib
        n_threads = effective_n_jobs(int(n_jobs))
        n_cores = effective_n_jobs(-1)
    if not from_setting:
        say_no_more_of_cores()
    idle_cores = 0
    if from_setting and n_threads == 1:
        idle_cores = n_cores - 1
    return start_workers(n_threads, UserReporter(idle_cores))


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


def recorded_warnings() -> np.ndarray:
    """The warnings of the current call so far, each once."""
    distinct = dict.fromkeys(_recorded.get([]))
    return np.array(list(distinct), dtype=object)


def log_warning(message: str) -> None:
    """Warn in scanpy's log, of something that ordinary data can give rise to.

    Unlike a Python warning, this does not stop a script that turns warnings into errors. A call
    says the same thing only once.
    """
    recorded = _recorded.get([])
    if message not in recorded:
        recorded.append(message)
        logg.warning(message)


def warn(message: str) -> None:
    """Issue a UserWarning that points at the line where the user called the package."""
    _recorded.get([]).append(message)
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("svhc_sc."):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, UserWarning, stacklevel=stacklevel)


def warn_if_too_few(n_resamples: int, alpha: float) -> None:
    """Warn if there are too few resamples to tell a p-value from `alpha`."""
    if n_resamples * alpha < _FEWEST_IN_TAIL:
        # As Python numbers, since NumPy's would be shown as np.int64(10).
        resamples = option_set("n_resamples", int(n_resamples))
        level = option_set("alpha", float(alpha))
        warn(
            f"{resamples} is too small to resolve p-values near {level}. "
            f"Use at least {round(_ADVISED_IN_TAIL / alpha):,}."
        )


def level_columns(key: str, n_levels: int) -> str:
    """The columns of a nested partition, as a run's last message names them."""
    first = f"'{key}_level_1'"
    return first if n_levels == 1 else f"{first} to '{key}_level_{n_levels}'"
