"""The threads of one run, and its line to the user."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from joblib import Parallel, delayed

from .blas import one_blas_thread

Item = TypeVar("Item")
Result = TypeVar("Result")
Advance = Callable[[float], object]
"""Reports that a further share of a stage, between 0 and 1, is done."""


class Reporter:
    """Hears how a run is going. This one tells nobody."""

    def stage(self, name: str) -> AbstractContextManager[Advance]:
        return nullcontext(lambda _share: None)

    def expect(self, seconds: float, why: str) -> None:
        """The work ahead should take about this long."""


class Workers:
    """Runs jobs on the calling thread and on any that `start_workers` has added."""

    def __init__(self, n_jobs: int = 1, reporter: Reporter | None = None) -> None:
        self.n_jobs = n_jobs
        self.report = reporter or Reporter()
        self.jobs: SimpleQueue[Any] = SimpleQueue()

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if self.n_jobs == 1:
            return [function(item) for item in items]
        futures: list[Future[Result]] = []
        try:
            for item in items:
                futures.append(Future())
                self.jobs.put((futures[-1], function, item))
            self._help()
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def ahead(self, items: Iterator[Item]) -> Iterator[Item]:
        """The items, each made on another thread while the one before it is in use."""
        if self.n_jobs == 1:
            yield from items
            return
        item = next(items, None)
        while item is not None:
            coming: Future[Item | None] = Future()
            self.jobs.put((coming, lambda rest: next(rest, None), items))
            yield item
            self._help()
            item = coming.result()

    def _help(self) -> None:
        with suppress(Empty):
            while True:
                _run(*self.jobs.get_nowait())

    def serve(self) -> None:
        with one_blas_thread():
            while (job := self.jobs.get()) is not None:
                _run(*job)
                del job  # its data would otherwise live until the next job arrives


def _run(future: Future[Result], function: Callable[[Item], Result], item: Item) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(item))
        except BaseException as error:
            future.set_exception(error)
            if not isinstance(error, Exception):  # an interrupt does not wait for the other jobs
                raise


@contextmanager
def start_workers(n_jobs: int, reporter: Reporter | None = None) -> Iterator[Workers]:
    """Provide `n_jobs` threads, with BLAS held to one each so that no core is oversubscribed."""
    workers = Workers(n_jobs, reporter)
    with one_blas_thread():
        # joblib polls for results every 10 ms, longer than most stages last. So its threads are
        # started once and fed from a queue.
        parallel = Parallel(n_jobs, backend="threading", return_as="generator", batch_size=1)
        servers = parallel(delayed(workers.serve)() for _ in range(n_jobs - 1))
        try:
            yield workers
        finally:
            for _ in range(n_jobs - 1):
                workers.jobs.put(None)
            time.sleep(0.0005)  # lets them return before joblib's first poll
            list(servers)
