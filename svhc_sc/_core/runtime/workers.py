"""The threads of one run, and how it reports its progress."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from functools import cache, partial
from threading import get_ident
from typing import Any, TypeVar

from joblib.parallel import Parallel, ThreadingBackend
from threadpoolctl import ThreadpoolController

from .interrupts import interruptible

Item = TypeVar("Item")
Returned = TypeVar("Returned")
Advance = Callable[[float], object]
"""Reports that a further share of a stage, between 0 and 1, is done."""


@contextmanager
def start_workers(n_jobs: int, reporter: Reporter | None = None) -> Iterator[Workers]:
    """Provide `n_jobs` threads, with BLAS held to one each so that no core is oversubscribed."""
    workers = Workers(n_jobs, reporter)
    with interruptible(), one_blas_thread(), Parallel(n_jobs, backend=workers.threads):
        yield workers


class Reporter:
    """Receives a run's progress. This base class shows none of it."""

    def stage(self, name: str) -> AbstractContextManager[Advance]:
        """A context for one stage of the work, which gives the function to report progress to."""
        return nullcontext(lambda _share: None)

    def expect(self, seconds: float, why: str) -> None:
        """Announce that the work ahead should take about this long."""


class Workers:
    """Runs jobs on joblib's threads. For more than one, get it from `start_workers`."""

    def __init__(self, n_jobs: int = 1, reporter: Reporter | None = None) -> None:
        self.n_jobs = n_jobs
        self.report = reporter or Reporter()
        # Jobs go straight to the backend: `Parallel` polls every 10 ms, longer than many last.
        self.threads = ThreadingBackend()
        self._owner = get_ident()

    def map(self, function: Callable[[Item], Returned], items: Iterable[Item]) -> list[Returned]:
        """Call `function` on each item, in parallel. The results are in the items' order."""
        items = list(items)
        results = [self._start(function, item, alone=len(items) == 1) for item in items]
        return [result() for result in results]

    def prefetch(self, items: Iterator[Item]) -> Iterator[Item]:
        """Yield the items, making each while the one before it is in use. None ends them."""
        item = next(items, None)
        while item is not None:
            next_item = self._start(next, items, None)
            yield item
            item = next_item()

    def _start(self, function: Callable[..., Any], *args: Any, alone: bool = False) -> Any:
        """Start a call on another thread if that helps. Return a function that gives its result."""
        # Jobs that waited for jobs of their own could block every thread.
        if self.n_jobs == 1 or alone or get_ident() != self._owner:
            return partial(function, *args)

        def job() -> Any:
            with one_blas_thread():  # some libraries have a limit for each thread
                return function(*args)

        submitted = self.threads.submit(partial(copy_context().run, job))
        return lambda: self.threads.retrieve_result_callback(submitted.get())


def one_blas_thread() -> AbstractContextManager[Any]:
    """Within this, BLAS uses one thread."""
    # A limit of 1 may be another thread's, and restoring it afterwards would make it last.
    if all(library.num_threads in (1, None) for library in _blas().lib_controllers):
        return nullcontext()
    return _blas().limit(limits=1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
