"""Set up the process and each thread while a call of this package runs."""

import ctypes
import gc
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # This loads the BLAS that the controller has to find.
from threadpoolctl import OpenBLASController, ThreadpoolController

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
# Older versions of SLSQP warn whenever they overstep a bound by its last digit.
_SLSQP_WARNS = np.lib.NumpyVersion(scipy.__version__) < "1.17.0"
_lock = threading.Lock()
_undo: list[ExitStack] = []
_call: ContextVar[ExitStack | None] = ContextVar("call", default=None)


class Accelerate:
    """Control Apple's BLAS, with the two methods of threadpoolctl's controllers.

    It needs macOS 15.

    Its setting belongs to the calling thread. It is either one thread, or as many as it likes.
    """

    internal_api = "accelerate"
    _MANY, _SINGLE = 0, 1

    def __init__(self, library: Any) -> None:
        self._get, self._set = library.BLASGetThreading, library.BLASSetThreading

    def get_num_threads(self) -> int:
        return 1 if self._get() == self._SINGLE else 2

    def set_num_threads(self, count: int) -> None:
        self._set(self._SINGLE if count == 1 else self._MANY)


@cache
def libraries() -> list[Any]:
    found = list(ThreadpoolController().select(user_api="blas").lib_controllers)
    if sys.platform == "darwin":
        with suppress(OSError, AttributeError):
            found.append(Accelerate(ctypes.CDLL(_ACCELERATE)))
    return found


def _is_per_thread(library: Any) -> bool:
    """Say whether a library's limit holds only for the thread that sets it."""
    has_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    return library.internal_api in ("mkl", "accelerate") or (has_openmp and os.name != "nt")


def _limit_blas(undo: ExitStack, *, per_thread: bool) -> None:
    for library in libraries():
        if _is_per_thread(library) == per_thread:
            undo.callback(library.set_num_threads, library.get_num_threads() or 1)
            library.set_num_threads(1)


def prepare_thread() -> None:
    """Give a thread of our own the settings of `numerical_context`, for good."""
    np.seterr(all="ignore")
    _limit_blas(ExitStack(), per_thread=True)


@contextmanager
def numerical_context() -> Iterator[None]:
    """Run with one BLAS thread, no full garbage collections, and no floating-point warnings.

    A full collection visits every sympy object, which took 40% of the time on long chains. What
    belongs to the process is set by the first caller in, and put back by the last one out.
    """
    with _lock:
        _undo.append(ExitStack() if _undo else _set_process())
    try:
        with ExitStack() as undo, np.errstate(all="ignore"):
            _limit_blas(undo, per_thread=True)
            undo.callback(_call.reset, _call.set(_call.get() or undo))
            yield
    finally:
        with _lock:
            _undo.pop().close()


def at_end_of_call(undo: Callable[[], object]) -> None:
    """Have this thread undo something when its outermost `numerical_context` ends."""
    if (stack := _call.get()) is not None:
        stack.callback(undo)


def _set_process() -> ExitStack:
    undo, thresholds = ExitStack(), gc.get_threshold()
    undo.callback(_release_openblas)
    _limit_blas(undo, per_thread=False)
    _release_openblas()
    undo.callback(gc.set_threshold, *thresholds)
    # A call makes many small objects and few cycles.
    gc.set_threshold(thresholds[0] and max(thresholds[0], 20_000), thresholds[1], 2**30)
    if _SLSQP_WARNS:
        warnings.filterwarnings("ignore", "Values in x were outside bounds", module="scipy")
        undo.callback(_drop_filter, warnings.filters[0])
    return undo


def _drop_filter(entry: Any) -> None:
    """Remove one filter of warnings, and keep those that others have added meanwhile."""
    filters: Any = warnings.filters
    with suppress(ValueError):
        filters.remove(entry)


def _release_openblas() -> None:
    """Let any thread set the limit. From 3.8 on, threadpoolctl heeds only the last one that did."""
    getattr(OpenBLASController, "clear_controlling_thread", lambda: None)()


def _renew_lock() -> None:
    """Replace the lock after a fork, since the thread that held it is gone."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
