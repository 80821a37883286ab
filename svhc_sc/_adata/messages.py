"""What the user is told: progress, estimates and warnings, at scanpy's verbosity."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from numbers import Integral
from threading import Lock

from joblib import effective_n_jobs, parallel_config
from scanpy import logging as logg
from scanpy import settings

from .._core.runtime.workers import Advance, Reporter, Workers, start_workers

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm's text bar will do
    from tqdm.auto import tqdm

_BAR_AFTER_SECONDS = 2.0
_SLOW_SECONDS = 10.0
_BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


class _ToUser(Reporter):
    @contextmanager
    def stage(self, name: str) -> Iterator[Advance]:
        lock = Lock()
        with tqdm(
            desc=name,
            total=1.0,
            delay=_BAR_AFTER_SECONDS,
            bar_format=_BAR_FORMAT,
            mininterval=0.5,
            leave=False,
            disable=settings.verbosity < 1,
        ) as bar:

            def advance(share: float) -> None:
                with lock:
                    bar.update(min(share, 0.9999 - bar.n))

            yield advance

    def expect(self, seconds: float, why: str) -> None:
        if seconds >= _SLOW_SECONDS:
            logg.warning(
                f"{why}: expect this to take about {_duration(seconds)}. "
                "Interrupting it leaves your data untouched."
            )


def _duration(seconds: float) -> str:
    for unit, length in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"


def user_workers(n_jobs: int | None) -> AbstractContextManager[Workers]:
    """Threads as the user or scanpy's setting asks, reporting to the user."""
    n_jobs = settings.n_jobs if n_jobs is None else n_jobs
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        msg = f"`n_jobs` must be a number of threads, -1 for all cores, or None, not {n_jobs!r}."
        raise ValueError(msg)
    with parallel_config(backend="threading"):
        return start_workers(effective_n_jobs(int(n_jobs)), _ToUser())


def warn(message: str) -> None:
    """A UserWarning that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("svhc_sc."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def warn_if_counts(looks_like_counts: bool) -> None:
    if looks_like_counts:
        warn(
            "The data looks like raw counts, whose correlations mostly follow sequencing depth. "
            "Run `sc.pp.normalize_total` and `sc.pp.log1p` first."
        )


def warn_if_too_few(n_resamples: int, alpha: float) -> None:
    if n_resamples * alpha < 2:
        warn(
            f"n_resamples={n_resamples} is too small to resolve p-values near alpha={alpha}. "
            f"Use at least {round(10 / alpha):,}."
        )
