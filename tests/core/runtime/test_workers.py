"""The threads of a run. BLAS has one wherever we compute, and gets its own back afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import block_values, named
from scipy.spatial import distance
from threadpoolctl import threadpool_info, threadpool_limits

import svhc_sc as sv
from svhc_sc._core.runtime.workers import start_workers


def limits():
    return {
        library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
    }


def run_with(metric, n_jobs):
    sv.tl.svhc(named(block_values()[:40, :3]), metric=metric, n_resamples=40, n_jobs=n_jobs)


@pytest.fixture
def _two_blas_threads():
    # A thread that ends sets the limit, since threadpoolctl lets only one living thread do that.
    with ThreadPoolExecutor(1) as other:
        limiter = other.submit(threadpool_limits, 2, "blas").result()
    if limits() != {2}:
        pytest.skip("this BLAS has no limit for the whole process")
    yield
    with limiter:  # restores the limits
        pass


@pytest.mark.usefixtures("_two_blas_threads")
@pytest.mark.parametrize("n_jobs", [1, 3])
def test_blas_has_one_thread_during_a_call(n_jobs):
    seen = {}

    def metric(u, v):
        if threading.get_ident() not in seen:
            seen[threading.get_ident()] = limits()
        return distance.euclidean(u, v)

    run_with(metric, n_jobs)
    assert set.union(*seen.values()) == {1}
    assert limits() == {2}


@pytest.mark.usefixtures("_two_blas_threads")
def test_overlapping_calls_leave_the_limit_as_it_was():
    first, second = start_workers(1), start_workers(1)
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        other.submit(second.__exit__, None, None, None).result()
    assert limits() == {2}


def test_jobs_run_side_by_side_and_may_have_jobs_of_their_own():
    together = threading.Barrier(3, timeout=30)

    def job(n):
        together.wait()
        return sum(workers.map(abs, [-n, n]))

    with start_workers(3) as workers:
        assert workers.map(job, range(3)) == [0, 2, 4]


def test_an_error_on_another_thread_reaches_the_caller():
    def metric(u, v):
        if threading.current_thread() is not threading.main_thread():
            raise ZeroDivisionError("mine")
        return distance.euclidean(u, v)

    with pytest.raises(ZeroDivisionError, match="mine"):
        run_with(metric, 2)
