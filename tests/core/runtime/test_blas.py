"""BLAS has one thread wherever we compute, and gets its threads back afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from svhc_sc._core.runtime import workers as blas
from svhc_sc._core.runtime.workers import start_workers


class Library:
    def __init__(self, internal_api, *, per_thread):
        self.internal_api = internal_api
        self.state = threading.local() if per_thread else self

    def get_num_threads(self):
        return getattr(self.state, "limit", 2)

    def set_num_threads(self, limit):
        self.state.limit = limit


@pytest.fixture(params=["installed", "shared", "per thread", "shared MKL"])
def limits(request, monkeypatch):
    """A function that gives the libraries' limits on the thread that calls it."""
    if request.param != "installed":
        name = "openblas" if request.param == "shared" else "mkl"
        made_up = [Library(name, per_thread=request.param == "per thread")]
        monkeypatch.setattr(blas, "_libraries", lambda: made_up)
    if not blas._libraries():
        pytest.skip("threadpoolctl cannot control this BLAS")
    return lambda: {library.get_num_threads() for library in blas._libraries()}


def test_every_worker_is_limited(limits):
    before = limits()
    together = threading.Barrier(3)
    with start_workers(3) as workers:
        assert workers.map(lambda _: (together.wait(), limits())[1], range(3)) == [{1}] * 3
        with start_workers(1):
            assert limits() == {1}
        assert limits() == {1}
    assert limits() == before


def test_overlapping_calls_keep_the_limit_and_then_lift_it(limits):
    first = blas.one_blas_thread()
    second = blas.one_blas_thread()
    before = limits()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = other.submit(limits).result()
        other.submit(second.__exit__, None, None, None).result()
        assert (during, other.submit(limits).result(), limits()) == ({1}, before, before)
