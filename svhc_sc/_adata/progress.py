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

from .._core.runtime.workers import Advance, Reporter

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm's text bar will do
    from tqdm.auto import tqdm

_BAR_AFTER_SECONDS = 2.0
_LINE_EVERY_SECONDS = 60.0
_SLOW_SECONDS = 10.0
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_said_compiling = _said_one_core = False


class ToUser(Reporter):
    """Silent if scanpy's verbosity is "error"."""

    def __init__(self, idle_cores: int = 0) -> None:
        """`idle_cores` are unused only because of scanpy's setting."""
        self.idle_cores, self.began = idle_cores, time.monotonic()

    @contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        lock = Lock()
        with (_bar if _has_screen() else _lines)(name) as advance:

            def locked(share: float) -> None:
                with lock:
                    advance(share)
                    self._mention_cores()

            yield locked

    def _mention_cores(self) -> None:
        global _said_one_core
        if (
            self.idle_cores
            and not _said_one_core
            and time.monotonic() - self.began >= _SLOW_SECONDS
        ):
            _said_one_core = True
            note(
                f"svhc_sc is using one of {self.idle_cores + 1} cores, as `sc.settings.n_jobs` "
                f"says. Set it to {self.idle_cores + 1} to use them all."
            )

    def expect(self, seconds: float, why: str) -> None:
        if seconds >= _SLOW_SECONDS:
            logg.warning(
                f"{why}: expect this to take about {_duration(seconds)}. "
                "Interrupting it leaves your data untouched."
            )


def announce_compiling(*, cached: bool) -> None:
    global _said_compiling
    if not _said_compiling:
        _said_compiling = True
        note(
            "svhc_sc is compiling its kernels for this machine, which takes some seconds. "
            + (
                "This happens only once for each kernel."
                if cached
                else "To have it happen only once, set NUMBA_CACHE_DIR to a writable folder."
            )
        )


def _has_screen() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()


@contextmanager
def _bar(name: str) -> Iterator[Advance]:
    with tqdm(
        desc=name,
        total=1.0,
        delay=_BAR_AFTER_SECONDS,
        bar_format=_BAR_FORMAT,
        mininterval=0.5,
        leave=False,
        disable=settings.verbosity < 1,
    ) as bar:
        yield lambda share: bar.disable or bar.update(min(share, 0.9999 - bar.n))


@contextmanager
def _lines(name: str) -> Iterator[Advance]:
    done, last = 0.0, time.monotonic()

    def advance(share: float) -> None:
        nonlocal done, last
        done += share
        if time.monotonic() - last >= _LINE_EVERY_SECONDS:
            last = time.monotonic()
            note(f"{name}: {min(done, 1):.0%}")

    yield advance


def note(text: str) -> None:
    """scanpy's logger would hide it at the default verbosity, or call it a warning."""
    if settings.verbosity >= 1 and settings.logfile is not None:
        print(text, file=settings.logfile, flush=True)


def _duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
