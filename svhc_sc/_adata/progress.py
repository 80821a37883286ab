"""How a run is going: bars on a screen, plain lines in a log, and why it may be slow."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from scanpy import logging as logg
from scanpy import settings

from .._core.runtime.audience import worded
from .._core.runtime.workers import Advance, Reporter

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm's text bar will do
    from tqdm.auto import tqdm

_BAR_AFTER_SECONDS = 2.0  # a quicker stage shows no bar
_REDRAW_SECONDS = 0.5
_LINE_EVERY_SECONDS = 60.0
_SLOW_SECONDS = 10.0  # a wait that deserves an explanation
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_FULLEST_BAR = 0.9999  # rounding must not carry the sum of the shares past the total

# Each of these notes is given once in a process.
_said_compiling = False
_said_one_core = False


class UserReporter(Reporter):
    """Shows a run's progress to the user, unless scanpy's verbosity is "error"."""

    def __init__(self, idle_cores: int = 0) -> None:
        """`idle_cores` are unused only because of scanpy's setting."""
        self._began = time.monotonic()
        self._idle_cores_note = _describe_idle_cores(idle_cores)

    @contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        display = _bar if _has_screen() else _lines
        lock = Lock()  # any of the run's threads may report
        with display(name) as advance:

            def advance_under_lock(share: float) -> None:
                with lock:
                    advance(share)
                    self._mention_idle_cores()

            yield advance_under_lock

    def expect(self, seconds: float, why: str) -> None:
        if seconds >= _SLOW_SECONDS:
            logg.warning(
                f"{why}: expect this to take about {_describe_duration(seconds)}. "
                "Interrupting it leaves your data untouched."
            )

    def _mention_idle_cores(self) -> None:
        global _said_one_core
        if _said_one_core or not self._idle_cores_note:
            return
        if time.monotonic() - self._began >= _SLOW_SECONDS:
            _said_one_core = True
            note(self._idle_cores_note)


def announce_compiling(*, cached: bool) -> None:
    """Explain the wait for Numba. `cached` is whether it can save what it compiles."""
    global _said_compiling
    if _said_compiling:
        return
    _said_compiling = True
    if cached:
        outlook = "This happens only once for each kernel."
    else:
        outlook = "To have it happen only once, set NUMBA_CACHE_DIR to a writable folder."
    note(f"svhc_sc is compiling its kernels for this machine, which takes some seconds. {outlook}")


def say_no_more_of_cores() -> None:
    """A user who has chosen `n_jobs` knows of it, even where a later call has no such option."""
    global _said_one_core
    _said_one_core = True


def note(text: str) -> None:
    """Print a line to scanpy's log file.

    Its logger would hide the line at the default verbosity, or else call it a warning.
    """
    if settings.verbosity >= 1 and settings.logfile is not None:
        print(text, file=settings.logfile, flush=True)


def _describe_idle_cores(idle_cores: int) -> str:
    """How to use the idle cores, or "" if the user can do nothing about them."""
    if not idle_cores:
        return ""
    n_cores = idle_cores + 1
    return worded(
        python=(
            f"svhc_sc is using one of {n_cores} cores, as `sc.settings.n_jobs` says. "
            f"Set it to {n_cores} to use them all."
        ),
        command="",  # no flag changes that setting
    )


def _has_screen() -> bool:
    """Whether output goes to a notebook or a terminal, where a bar can be redrawn."""
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    if get_ipython is not None and hasattr(get_ipython(), "kernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextmanager
def _bar(name: str) -> Iterator[Advance]:
    """Show a stage as a bar, which disappears when it is done."""
    with tqdm(
        desc=name,
        total=1.0,
        delay=_BAR_AFTER_SECONDS,
        bar_format=_BAR_FORMAT,
        mininterval=_REDRAW_SECONDS,
        leave=False,
        disable=settings.verbosity < 1,
    ) as bar:

        def advance(share: float) -> None:
            if not bar.disable:
                bar.update(min(share, _FULLEST_BAR - bar.n))

        yield advance


@contextmanager
def _lines(name: str) -> Iterator[Advance]:
    """Show a stage as a line now and then, since a bar would litter a log file."""
    done = 0.0
    last_shown = time.monotonic()

    def advance(share: float) -> None:
        nonlocal done, last_shown
        done += share
        if time.monotonic() - last_shown >= _LINE_EVERY_SECONDS:
            last_shown = time.monotonic()
            note(f"{name}: {min(done, 1):.0%}")

    yield advance


def _describe_duration(seconds: float) -> str:
    """Round to the largest unit of which there are at least two."""
    for unit, unit_seconds in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_seconds:
            return f"{seconds / unit_seconds:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
