import gc
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from sos_rational.sdp.threads import Workers, numerical_context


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


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [1, 3, 100])
def test_shares_cover_the_items_and_map_keeps_their_order(threads, count):
    seconds = np.random.default_rng(0).random(count) ** 4
    with Workers(threads) as workers:
        ranges = workers.map(lambda share: range(*share), workers.shares(seconds))
    assert [item for own in ranges for item in own] == list(range(count))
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
