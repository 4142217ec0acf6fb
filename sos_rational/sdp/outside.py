"""Guard against the process-wide state of outside solvers."""

import multiprocessing
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import cvxopt.solvers

_cvxopt_lock = threading.RLock()
_is_forked = False


@contextmanager
def isolated_cvxopt_options() -> Iterator[None]:
    """Hide CVXOPT's global options, which PICOS leaves behind, and put them back afterwards."""
    with _cvxopt_lock:
        options = cvxopt.solvers.options
        before = dict(options)
        options.clear()
        try:
            yield
        finally:
            options.clear()
            options.update(before)


def clarabel_threads(threads: int) -> int:
    """Return how many threads Clarabel may use. Its pool would hang after a fork."""
    return 1 if _is_forked or multiprocessing.parent_process() else threads


def _note_fork() -> None:
    global _cvxopt_lock, _is_forked
    _cvxopt_lock, _is_forked = threading.RLock(), True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
