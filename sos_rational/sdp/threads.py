"""Worker threads, with BLAS held at one thread each."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that the controller has to find)
from threadpoolctl import ThreadpoolController

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]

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


@contextmanager
def workers(threads: int) -> Iterator[Map]:
    """A parallel `map`. On the way out, pending calls are dropped and the threads are joined."""
    if threads == 1:
        yield lambda function, items: [function(item) for item in items]
        return
    pool = ThreadPoolExecutor(threads, "sos-rational", lambda: np.seterr(all="ignore"))
    try:
        yield lambda function, items: list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
