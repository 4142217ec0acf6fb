"""Worker threads, with BLAS held at one thread each."""

import gc
import itertools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller has to find)
from threadpoolctl import OpenBLASController, ThreadpoolController

from sos_rational.sdp.program import Array

# A share must be worth several times what it takes to wake a thread.
LEAST_SHARE_SECONDS = 5e-4
SHARES = 8

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_undo: list[ExitStack] = []


def available_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def numerical_context() -> Iterator[None]:
    """One BLAS thread, no full garbage collections, and no floating-point warnings.

    A full collection visits every sympy object, which took 40% of the time on long chains. The
    first two settings belong to the process, so the first caller in sets them and the last one out
    puts them back.
    """
    with _lock:
        _undo.append(ExitStack() if _undo else _set_process())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _undo.pop().close()


def _set_process() -> ExitStack:
    undo, thresholds = ExitStack(), gc.get_threshold()
    limits = _controller().limit(limits=1, user_api="blas")
    _release_blas()
    undo.callback(_release_blas)
    undo.callback(limits.restore_original_limits)
    undo.callback(gc.set_threshold, *thresholds)
    gc.set_threshold(*thresholds[:2], 2**30)
    return undo


def _release_blas() -> None:
    """From 3.8 on, threadpoolctl ignores all threads but the one that last set a limit."""
    getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()


class Workers:
    """A parallel `map` in which the calling thread takes part. Leaving it joins the others."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(
            max(threads - 1, 1), "sos-rational", lambda: np.seterr(all="ignore")
        )

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def shares(self, seconds: Array) -> list[tuple[int, int]]:
        """Ranges of items that take about equally long: several a thread, as cores differ."""
        if self.threads == 1:
            return [(0, len(seconds))]
        count = min(SHARES * self.threads, int(seconds.sum() / LEAST_SHARE_SECONDS))
        count -= count % self.threads * (count > self.threads)
        if min(count, self.threads) < 2:
            return [(0, len(seconds))]
        middles = np.cumsum(seconds) - seconds / 2
        cuts = np.searchsorted(middles, np.arange(1, count) * seconds.sum() / count)
        return list(itertools.pairwise(sorted({0, *cuts.tolist(), len(seconds)})))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """After an error, no further item is begun."""
        if self.threads == 1 or len(items) == 1:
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

        others = [self._pool.submit(drain) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            drain()
        except Exception:
            # The caller may recover, and must not find a worker still writing to its arrays.
            wait(others)
            raise
        for other in others:
            other.result()
        return results
