"""Run worker threads."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from sos_rational import clock
from sos_rational.sdp.context import prepare_thread
from sos_rational.sdp.program import Array

# A range of work must be worth several times what it takes to wake a thread.
LEAST_RANGE_SECONDS = 5e-4
RANGES_A_THREAD = 8


class Workers:
    """A parallel `map` in which the calling thread takes part.

    Leaving it joins the others.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(threads - 1, 1), "sos-rational", prepare_thread)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def ranges(self, seconds: Array) -> list[tuple[int, int]]:
        """Cut items into ranges that take about equally long: several a thread, as cores differ."""
        if self.threads == 1:
            return [(0, len(seconds))]
        count = min(RANGES_A_THREAD * self.threads, int(seconds.sum() / LEAST_RANGE_SECONDS))
        count -= count % self.threads * (count > self.threads)
        if min(count, self.threads) < 2:
            return [(0, len(seconds))]
        middles = np.cumsum(seconds) - seconds / 2
        cuts = np.searchsorted(middles, np.arange(1, count) * seconds.sum() / count)
        return list(itertools.pairwise(sorted({0, *cuts.tolist(), len(seconds)})))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply a function to each item. After an error, no further item is begun."""
        clock.check()
        if self.threads == 1 or len(items) == 1:
            return [function(item) for item in items]
        results: list[Any] = [None] * len(items)
        pending = deque(range(len(items)))

        def drain() -> None:
            try:
                while True:
                    clock.check()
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
