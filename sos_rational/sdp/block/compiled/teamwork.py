"""Factor one large panel by Cholesky, on several threads at once.

The rows are cut into bands. A thread takes the next band, subtracts what the finished rows above
it contribute, and factors it. So it waits only for the last few bands, and only at its end.
"""

import threading

import numpy as np

from sos_rational.sdp.block.compiled import kernels
from sos_rational.sdp.program import Array
from sos_rational.sdp.threads import Workers

# A band is high enough for BLAS to be efficient, and low enough to keep the waits short.
BAND_ROWS = 96


def factor_together(panel: Array, workers: Workers) -> bool:
    """Turn [H Q'] into [U T], and say whether H was positive definite."""
    n, width = panel.shape
    starts = [*range(0, n, BAND_ROWS), n]
    finished, failures = [threading.Event() for _ in starts[1:]], list[int]()
    blanks = np.zeros(width, np.int64), np.zeros(BAND_ROWS)

    def work(band: int) -> None:
        try:
            # The same sums in the same order, whichever thread is faster.
            top = 0
            for above in range(max(band - workers.threads + 1, 0), band + 1):
                if above:
                    finished[above - 1].wait()
                rows = top, starts[above], starts[band], starts[band + 1]
                if failures or not kernels.factor_band(panel, *rows, *blanks):
                    failures.append(band)
                    return
                top = starts[above]
        finally:
            finished[band].set()

    try:
        workers.map(work, range(len(finished)))
        return not failures
    finally:
        # After an interruption, no thread may wait for a band that nobody has taken.
        failures.append(-1)
        for event in finished:
            event.set()
