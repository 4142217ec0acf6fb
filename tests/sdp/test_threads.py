import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

from sos_rational.sdp import context
from sos_rational.sdp.context import numerical_context
from sos_rational.sdp.threads import Workers


def settings():
    pools = threadpoolctl.threadpool_info()
    return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"], gc.get_threshold()


def test_the_last_thread_out_restores_what_the_first_one_set():
    before, first, second = settings(), numerical_context(), numerical_context()
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        between = settings()
        b.submit(second.__exit__, None, None, None).result()
    assert between[1] != before[1]
    assert settings() == before


class PerThread:
    """A library whose limit belongs to the calling thread, as MKL's and OpenMP's do."""

    def __init__(self, name, layer):
        self.internal_api, self.threading_layer, self._local = name, layer, threading.local()

    def get_num_threads(self):
        return getattr(self._local, "count", 8)

    def set_num_threads(self, count):
        self._local.count = count


def accelerate():
    """Apple's documented calls: 0 is many threads, 1 is one, and each thread has its own."""
    local = threading.local()
    return context.Accelerate(
        SimpleNamespace(
            BLASGetThreading=lambda: getattr(local, "model", 0),
            BLASSetThreading=lambda model: setattr(local, "model", model),
        )
    )


@pytest.mark.parametrize(
    "library", [PerThread("mkl", "intel"), PerThread("openblas", "openmp"), accelerate()]
)
def test_each_caller_and_each_worker_limits_its_own_blas(library, monkeypatch):
    monkeypatch.setattr(context, "libraries", lambda: [library])
    before, barrier = library.get_num_threads(), threading.Barrier(2, timeout=60)

    def look(_):
        barrier.wait()
        return library.get_num_threads()

    def call():
        with numerical_context(), Workers(2) as workers:
            inside = workers.map(look, [0, 1])
        return inside, library.get_num_threads()

    with numerical_context(), ThreadPoolExecutor(1) as other:
        assert other.submit(call).result() == ([1, 1], before)
    assert library.get_num_threads() == before > 1


def test_the_real_blas_has_one_thread_in_every_worker():
    barrier = threading.Barrier(2, timeout=60)

    def look(_):
        barrier.wait()
        return {library.get_num_threads() for library in context.libraries()}

    with numerical_context(), Workers(2) as workers:
        assert set.union(*workers.map(look, [0, 1])) <= {1}


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [1, 3, 100])
def test_ranges_cover_the_items_and_map_keeps_their_order(threads, count):
    seconds = np.random.default_rng(0).random(count) ** 4
    with Workers(threads) as workers:
        ranges = workers.map(lambda share: range(*share), workers.ranges(seconds))
    assert [item for span in ranges for item in span] == list(range(count))
    assert all(ranges)


@pytest.mark.parametrize("failing", ["caller", "other"])
def test_an_error_comes_out_only_when_no_thread_is_at_work(failing):
    caller, barrier, finished = threading.current_thread(), threading.Barrier(2, timeout=60), []

    def work(item):
        if item < 2:
            barrier.wait()
        if (threading.current_thread() is caller) == (failing == "caller"):
            raise ZeroDivisionError
        threading.Event().wait(0.05)
        finished.append(item)

    with Workers(2) as workers:
        with pytest.raises(ZeroDivisionError):
            workers.map(work, range(1000))
        at_the_error = list(finished)
    assert finished == at_the_error
    assert 0 < len(finished) < 999
