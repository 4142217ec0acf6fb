"""Worker threads, with BLAS held at one thread each."""

import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller has to find)
from threadpoolctl import ThreadpoolController

from sos_rational.sdp.program import Array

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []


def available_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def numerical_context() -> Iterator[None]:
    """One BLAS thread and no floating-point warnings.

    The BLAS setting belongs to the process, so the first caller in sets it and the last one out
    puts it back.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()


class Workers:
    """A parallel `map` in which the calling thread takes part. Leaving it joins the others."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(
            max(threads - 1, 1), "sos-rational", lambda: np.seterr(all="ignore")
        )

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def shares(self, work: Array) -> list[tuple[int, int]]:
        """Ranges with about equal work, at most one a thread."""
        middles = np.cumsum(work) - work / 2
        cuts = np.searchsorted(middles, np.arange(1, self._threads) * work.sum() / self._threads)
        return list(itertools.pairwise(sorted({0, *cuts.tolist(), len(work)})))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """After an error, no further item is begun."""
        if self._threads == 1 or len(items) == 1:
            return [function(item) for item in items]
        results: list[Any] = [None] * len(items)
        pending = deque(range(len(items)))

        def drain() -> None:
            try:
                while True:
                    try:
                        index = pending.popleft()
                    except IndexError:
                        return
                    results[index] = function(items[index])
            finally:
                pending.clear()

        others = [self._pool.submit(drain) for _ in range(min(self._threads, len(items)) - 1)]
        try:
            drain()
        except Exception:
            # The caller may recover, and must not find a worker still writing to its arrays.
            wait(others)
            raise
        for other in others:
            other.result()
        return results
