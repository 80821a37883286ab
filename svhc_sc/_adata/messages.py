"""What a run tells its user: warnings, which are also stored, and the progress of its threads."""

from __future__ import annotations

import inspect
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from numbers import Integral
from threading import Lock
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
from joblib import effective_n_jobs, parallel_config
from scanpy import logging as logg
from scanpy import settings

from .._core.kernels import check_compiler, on_compiling
from .._core.runtime.audience import option, option_set, worded
from .._core.runtime.workers import Advance, Reporter, Workers, start_workers

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm's text bar will do
    from tqdm.auto import tqdm

_BAR_AFTER_SECONDS = 2.0  # a quicker stage shows no bar
_REDRAW_SECONDS = 0.5
_LINE_EVERY_SECONDS = 60.0
_SLOW_SECONDS = 10.0  # a wait that deserves an explanation
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_FULLEST_BAR = 0.9999  # rounding must not carry the sum of the shares past the total
# A p-value near alpha rests on about n_resamples * alpha of the resamples.
_FEWEST_IN_TAIL = 2
_ADVISED_IN_TAIL = 10

# Each of these notes is given once in a process.
_said_compiling = False
_said_one_core = False


Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
_recorded: ContextVar[list[str]] = ContextVar("recorded")


def user_workers(n_jobs: int | None) -> AbstractContextManager[Workers]:
    """Start `n_jobs` threads that report to the user. None takes scanpy's setting."""
    global _said_one_core
    check_compiler()
    threads = settings.n_jobs if n_jobs is None else n_jobs
    if isinstance(threads, bool) or not isinstance(threads, Integral) or threads == 0:
        choices = worded(python="-1 for all cores, or None", command="or -1 for all cores")
        msg = f"{option('n_jobs')} must be a number of threads, {choices}, not {threads!r}."
        raise ValueError(msg)
    with parallel_config(backend="threading"):  # whichever backend the user has chosen for joblib
        n_threads = effective_n_jobs(int(threads))
        n_cores = effective_n_jobs(-1)
    hint = ""
    if n_jobs is not None:  # the user knows of it, even where a later call has no such option
        _said_one_core = True
    elif n_threads == 1 and n_cores > 1:
        hint = worded(
            python=f"svhc_sc is using one of {n_cores} cores, as `sc.settings.n_jobs` says. "
            f"Set it to {n_cores} to use them all.",
            command="",  # no flag changes that setting
        )
    return start_workers(n_threads, UserReporter(hint))


class UserReporter(Reporter):
    """Shows a run's progress to the user, unless scanpy's verbosity is "error"."""

    def __init__(self, idle_cores_hint: str) -> None:
        self._began = time.monotonic()
        self._idle_cores_hint = idle_cores_hint

    @contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        """A screen gets a bar. That would litter a log file, which gets a line now and then."""
        lock = Lock()  # any of the run's threads may report
        done = 0.0
        last_line = time.monotonic()

        def advance(share: float) -> None:
            global _said_one_core
            nonlocal done, last_line
            with lock:
                done += share
                now = time.monotonic()
                if bar is not None:
                    bar.update(min(share, _FULLEST_BAR - bar.n))
                elif now - last_line >= _LINE_EVERY_SECONDS:
                    last_line = now
                    note(f"{name}: {min(done, 1):.0%}")
                is_slow = now - self._began >= _SLOW_SECONDS
                if is_slow and self._idle_cores_hint and not _said_one_core:
                    _said_one_core = True
                    note(self._idle_cores_hint)

        get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
        is_notebook = get_ipython is not None and hasattr(get_ipython(), "kernel")
        is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
        display: AbstractContextManager[tqdm | None] = nullcontext()
        if (is_notebook or is_terminal) and settings.verbosity >= 1:
            display = tqdm(
                desc=name,
                total=1.0,
                delay=_BAR_AFTER_SECONDS,
                bar_format=_BAR_FORMAT,
                mininterval=_REDRAW_SECONDS,
                leave=False,
            )
        with display as bar:
            yield advance

    def expect(self, seconds: float, why: str) -> None:
        if seconds < _SLOW_SECONDS:
            return
        duration = f"{round(seconds, -1):.0f} seconds"
        for unit, unit_seconds in (("minutes", 60), ("hours", 3600)):
            if seconds >= 2 * unit_seconds:
                duration = f"{seconds / unit_seconds:,.0f} {unit}"
        logg.warning(
            f"{why}: expect this to take about {duration}. "
            "Interrupting it leaves your data untouched."
        )


def _announce_compiling(*, cached: bool) -> None:
    """Explain the wait for Numba. `cached` is whether it can save what it compiles."""
    global _said_compiling
    if _said_compiling:
        return
    _said_compiling = True
    outlook = "This happens only once for each kernel."
    if not cached:
        outlook = "To have it happen only once, set NUMBA_CACHE_DIR to a writable folder."
    note(f"svhc_sc is compiling its kernels for this machine, which takes some seconds. {outlook}")


on_compiling(_announce_compiling)


def note(text: str) -> None:
    """Print a line to scanpy's log file.

    Its logger would hide the line at the default verbosity, or else call it a warning.
    """
    if settings.verbosity >= 1 and settings.logfile is not None:
        print(text, file=settings.logfile, flush=True)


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
    return pd.unique(np.array(_recorded.get([]), dtype=object))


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
