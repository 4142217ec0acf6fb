"""The block solver against LAPACK, over threads, in memory, and as a share of the whole.

python benchmarks/solver.py
"""

import time
from dataclasses import replace
from unittest import mock

import numpy as np
from cases import CASES
from harness import apart, peak_bytes, print_row, timed, warm_up

from sos_rational import relax
from sos_rational.relaxation import bound
from sos_rational.sdp.block.lapack import cholesky
from sos_rational.sdp.program import Settings
from sos_rational.sdp.solve import solve
from sos_rational.sdp.threads import numerical_context, workers

LARGE = ("Shekel 10, k=4", "banded 20, 6, k=3")
OTHERS = ("wells 12, 7, 5, per-ratio, k=5", "Rayleigh 5, 5, k=3")


def iteration_seconds(program, settings):
    stamps = []
    solve(program, replace(settings, progress=lambda *_: stamps.append(time.perf_counter())))
    return np.median(np.diff(stamps))


def cholesky_seconds(program, threads):
    """With 2 threads, this shows how much the machine's second core can give at best."""
    generator = np.random.default_rng(0)
    blocks = [generator.random((n, n)) + n * np.eye(n) for n in np.diff(program.moment_starts)]
    with numerical_context(), workers(threads) as run:
        return timed(run, cholesky, blocks)[0]


def iterations(label):
    """The timings alternate, so that a change in the machine's load hits them alike."""
    case = CASES[label]
    program = relax(*case.make(), order=case.order)._plan.program
    settings = [Settings(options={"max_iterations": 4}, threads=threads) for threads in (1, 2)]
    rounds = [
        [cholesky_seconds(program, 1), cholesky_seconds(program, 2)]
        + [iteration_seconds(program, own) for own in settings]
        for _ in range(3)
    ]
    return np.min(rounds, axis=0)


def whole(label):
    case, inside, programs = CASES[label], [], []

    def watched(program, settings):
        seconds, solution = timed(solve, program, settings)
        inside.append(seconds)
        programs.append(program)
        return solution

    warm_up()
    problem, before = case.make(), peak_bytes()
    with mock.patch.object(bound, "solve", watched):
        seconds, result = timed(case.solve, problem)
    schur = 8 * sum(pattern.moments**2 for pattern in programs[-1].patterns)
    return result.value, seconds, 1 - sum(inside) / seconds, schur, peak_bytes() - before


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
