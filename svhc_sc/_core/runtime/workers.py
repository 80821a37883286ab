"""The threads of one run, and how it reports its progress."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from queue import Empty, SimpleQueue
from threading import Lock, Thread, get_ident
from typing import Any, NamedTuple, TypeVar

from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from .interrupts import interruptible

Item = TypeVar("Item")
Returned = TypeVar("Returned")
Advance = Callable[[float], object]
"""Reports that a further share of a stage, between 0 and 1, is done."""

_SECONDS_TO_STOP = 0.0005  # lets the threads return before joblib's first poll


class Reporter:
    """Receives a run's progress. This base class shows none of it."""

    def stage(self, name: str) -> AbstractContextManager[Advance]:
        """A context for one stage of the work, which gives the function to report progress to."""
        return nullcontext(lambda _share: None)

    def expect(self, seconds: float, why: str) -> None:
        """Announce that the work ahead should take about this long."""


class _QueuedJob(NamedTuple):
    """A call that any thread may make, and where its outcome goes."""

    future: Future[Any]
    function: Callable[[Any], Any]
    item: Any

    def run(self) -> None:
        if not self.future.set_running_or_notify_cancel():
            return
        try:
            self.future.set_result(self.function(self.item))
        except BaseException as error:
            self.future.set_exception(error)
            if not isinstance(error, Exception):  # an interrupt does not wait for the other jobs
                raise


class Workers:
    """Runs jobs on the calling thread and on any that `start_workers` has added."""

    def __init__(self, n_jobs: int = 1, reporter: Reporter | None = None) -> None:
        self.n_jobs = n_jobs
        self.report = reporter or Reporter()
        self._queue: SimpleQueue[Any] = SimpleQueue()  # of jobs; a None stops one thread

    def map(self, function: Callable[[Item], Returned], items: Iterable[Item]) -> list[Returned]:
        """Call `function` on each item, in parallel. The results are in the items' order."""
        is_lone_job = isinstance(items, Sized) and len(items) == 1  # not worth waking a thread
        if self.n_jobs == 1 or is_lone_job:
            return [function(item) for item in items]
        futures: list[Future[Returned]] = []
        try:
            for item in items:
                futures.append(Future())
                self._queue.put(_QueuedJob(futures[-1], function, item))
            self._run_queued()
            return [future.result() for future in futures]
        finally:
            # After an error or an interrupt, the jobs that have not begun are dropped.
            for future in futures:
                future.cancel()

    def prefetch(self, items: Iterator[Item]) -> Iterator[Item]:
        """Yield the items, making each on another thread while the one before it is in use.

        No item may be None.
        """
        if self.n_jobs == 1:
            yield from items
            return
        item = next(items, None)
        while item is not None:
            next_item: Future[Item | None] = Future()
            self._queue.put(_QueuedJob(next_item, lambda remaining: next(remaining, None), items))
            yield item
            self._run_queued()
            item = next_item.result()

    def serve(self) -> None:
        """Run jobs as they come, until `stop` is called. Each added thread does this."""
        with one_blas_thread():
            for job in iter(self._queue.get, None):
                job.run()
                del job  # its data would otherwise live until the next job arrives

    def stop(self) -> None:
        """Let every added thread return from `serve`."""
        for _ in range(self.n_jobs - 1):
            self._queue.put(None)

    def _run_queued(self) -> None:
        """Run jobs on the calling thread, which is one of the `n_jobs`, until none is waiting."""
        with suppress(Empty):
            while True:
                self._queue.get_nowait().run()


@contextmanager
def start_workers(n_jobs: int, reporter: Reporter | None = None) -> Iterator[Workers]:
    """Provide `n_jobs` threads, with BLAS held to one each so that no core is oversubscribed."""
    workers = Workers(n_jobs, reporter)
    with interruptible(), one_blas_thread():
        if n_jobs == 1:
            yield workers
            return
        # joblib polls for results every 10 ms, longer than most stages last. So its threads are
        # started once and fed from a queue.
        parallel = Parallel(n_jobs, backend="threading", return_as="generator", batch_size=1)
        servers = parallel(delayed(workers.serve)() for _ in range(n_jobs - 1))
        try:
            yield workers
        finally:
            workers.stop()
            time.sleep(_SECONDS_TO_STOP)
            list(servers)  # waits for the threads


# --- Holding BLAS to one thread, so that our threads do not oversubscribe the cores ---
#
# A library's limit is per thread (MKL, OpenBLAS on OpenMP) or for the whole process (other builds
# of OpenBLAS), and which also depends on the version of threadpoolctl. So every thread that
# computes takes the limit, and it stays until the last of them is done.

_Limits = dict[Any, int]
"""The number of threads for each library, which is known by its threadpoolctl controller."""

_lock = Lock()
_holders: list[int] = []  # the threads within `one_blas_thread`, once for each time they entered
_original_limits: _Limits = {}  # as the first of them found them


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within this, BLAS uses one thread. Calls may nest, and may overlap across threads."""
    with _lock:
        limits_on_entry = _hold()
    try:
        yield
    finally:
        with _lock:
            _release(limits_on_entry)


def _hold() -> _Limits:
    """Limit every library to one thread, and return the limits that this thread had."""
    limits_on_entry = {library: library.get_num_threads() for library in _libraries()}
    if not _holders:
        _original_limits.update(limits_on_entry)
    _holders.append(get_ident())
    _set_limits(dict.fromkeys(limits_on_entry, 1))
    return limits_on_entry


def _release(limits_on_entry: _Limits) -> None:
    """Restore the limits, as far as no other holder still needs them."""
    _holders.remove(get_ident())
    restored = dict(limits_on_entry)
    for library, limit in limits_on_entry.items():
        if limit == 1:  # which may have been another holder's doing
            restored[library] = _original_limits[library]

    if not _holders:
        _set_limits(restored)
    elif get_ident() not in _holders:
        # This thread is done, but others still compute. It gets its limits back, and any of those
        # that turn out to be shared go to 1 again.
        per_thread = {
            library: limit for library, limit in restored.items() if _may_be_per_thread(library)
        }
        _set_limits(per_thread)
        _set_shared_limits(dict.fromkeys(per_thread, 1))


@cache
def _libraries() -> list[Any]:
    """The loaded BLAS libraries that tell their number of threads."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in libraries if library.get_num_threads()]


def _may_be_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set_limits(limits: _Limits) -> None:
    """Put `limits` in force on this thread, whether they are shared or per thread."""
    changes = {
        library: limit for library, limit in limits.items() if library.get_num_threads() != limit
    }
    _set_shared_limits(changes)
    for library, limit in limits.items():
        if _may_be_per_thread(library) or library.get_num_threads() != limit:
            library.set_num_threads(limit)


def _set_shared_limits(limits: _Limits) -> None:
    """Set `limits` from a thread that then ends, which leaves those that are per thread alone.

    threadpoolctl 3.8 lets only the first living thread that set a shared limit change it.
    """
    if not limits:
        return

    def set_all() -> None:
        for library, limit in limits.items():
            library.set_num_threads(limit)

    thread = Thread(target=set_all)
    thread.start()
    thread.join()
