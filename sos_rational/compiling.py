"""Compile the kernels in the background, unless another process holds the lock that is named."""

import sys
from contextlib import suppress

from filelock import FileLock, Timeout

if __name__ == "__main__":
    with suppress(Timeout), FileLock(sys.argv[1], blocking=False):
        # A pool's workers all start this at once, so nothing heavy is imported before the lock.
        from sos_rational.warming import compile_kernels

        compile_kernels()
