"""The block solver against LAPACK, over threads, in memory, and as a share of the whole.

python benchmarks/solver.py
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from cases import CASES
from harness import apart, peak_bytes, plan_of, print_row, timed, timed_with_solver, warm_up

from sos_rational.sdp.block.compiled.native import L, fortran, kernel
from sos_rational.sdp.program import Settings
from sos_rational.sdp.solve import solve
from sos_rational.sdp.threads import Workers

LARGE = ("Shekel 10, k=4", "banded 20, 6, k=3")
OTHERS = ("wells 12, 7, 5, per-ratio, k=5", "Rayleigh 5, 5, k=3", "banded 60, 6, k=3")


@kernel
def dpotrf(matrix):
    """LAPACK's, with no copy and no GIL."""
    return fortran("dpotrf", (L, len(matrix), matrix, len(matrix)))


def cholesky_seconds(program, threads):
    """With 2 threads, this shows how much the machine's second core can give at best."""
    blocks = [np.ones((n, n)) + n * np.eye(n) for n in np.diff(program.moment_starts)]
    with Workers(threads) as workers:
        return timed(workers.map, dpotrf, blocks)[0]


def iterations(label):
    """Mean seconds over a whole solve: for dpotrf and for an iteration, on 1 and on 2 threads.

    The two solves take turns at every iteration, so a change in the machine's load hits both alike.
    """
    program, turns = plan_of(CASES[label]).program, [threading.Semaphore(n) for n in (1, 0)]

    def follow(threads):
        times, other = turns[threads - 1], turns[2 - threads]
        rows, resumed = [], []

        def progress(*_):
            if resumed:
                seconds = time.perf_counter() - resumed.pop()
                rows.append((cholesky_seconds(program, threads), seconds))
            other.release()
            times.acquire()
            resumed.append(time.perf_counter())

        times.acquire()
        try:
            solve(program, Settings(tolerance=1e-7, threads=threads, progress=progress))
        finally:
            other.release(1000)
        return np.mean(rows, axis=0)

    dpotrf(np.eye(2))
    with ThreadPoolExecutor(2) as pool:
        return np.array(list(pool.map(follow, (1, 2)))).T.ravel()


def whole(label):
    warm_up()
    case = CASES[label]
    problem, before = case.make(), peak_bytes()
    seconds, inside, result = timed_with_solver(case.solve, problem)
    peak = peak_bytes() - before
    schur = 8 * sum(pattern.moments**2 for pattern in plan_of(case).program.patterns)
    return result.value, seconds, 1 - inside / seconds, schur, peak


def main():
    warm_up()
    print_row(
        "problem",
        "dpotrf, s",
        "1 thread, s",
        "2 threads, s",
        "over dpotrf",
        "speed-up",
        "dpotrf's speed-up",
        header=True,
    )
    for label in LARGE:
        floor, shared, one, two = iterations(label)
        print_row(
            label, *(f"{x:.2f}" for x in (floor, one, two, two / floor, one / two, floor / shared))
        )
    print()
    print_row(
        "problem",
        "best value",
        "seconds",
        "outside the solver",
        "Schur blocks, MB",
        "peak over them",
        header=True,
    )
    for label in LARGE + OTHERS:
        value, seconds, outside, schur, peak = apart(whole, label)
        print_row(
            label,
            f"{value:.9g}",
            f"{seconds:.1f}",
            f"{outside:.0%}",
            f"{schur / 1e6:.0f}",
            f"{peak / schur:.1f}",
        )


if __name__ == "__main__":
    main()
