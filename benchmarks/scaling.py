"""Growth in time and memory, from sympy input to the optimizer.

python benchmarks/scaling.py

Each run has a process of its own. A series' smaller sizes take turns five times, so that a change
in the machine's load hits them alike, and the median counts. The largest runs once.
"""

import itertools
from functools import partial

import numpy as np
import sympy as sp
from harness import apart, peak_bytes, print_row, timed_with_solver, warm_up

from sos_rational import maximize, minimize, problems


def many_ratios(count):
    """Wells at random places in the unit ball of 3 variables."""
    v, generator = sp.symbols("x y z"), np.random.default_rng(0)
    pairs = [
        (
            -generator.random(),
            0.5 + sum((w - a) ** 2 for w, a in zip(v, generator.uniform(-1, 1, 3), strict=True)),
        )
        for _ in range(count)
    ]
    return pairs, [sum(w**2 for w in v) <= 1]


def uneven_chain(count):
    """Rosenbrock's chain with coefficients of its own in each ratio, so no work can be shared."""
    squares, generator = [v**2 for v in sp.symbols(f"x:{count + 1}")], np.random.default_rng(0)
    pairs = [
        (generator.uniform(1, 2), generator.uniform(50, 150) * (v - u) ** 2 + (u - 1) ** 2 + 1)
        for u, v in itertools.pairwise(squares)
    ]
    return pairs, [16 - u for u in squares]


SERIES = {
    "Rosenbrock chain": (maximize, problems.rosenbrock_chain, (400, 4000, 40000)),
    "ratios in 3 variables, k=3": (partial(minimize, order=3), many_ratios, (30, 300, 3000)),
    "uneven chain": (maximize, uneven_chain, (400, 4000, 40000)),
    "banded, s=2, k=2": (
        partial(minimize, order=2),
        partial(problems.banded, s=2),
        (40, 400, 4000),
    ),
}


def run(name, size):
    door, make, _ = SERIES[name]
    warm_up()
    seconds, inside, result = timed_with_solver(door, *make(size))
    return seconds, peak_bytes(), str(result.status), f"{1 - inside / seconds:.0%}"


if __name__ == "__main__":
    print_row(
        "problem",
        "N",
        "status",
        "seconds",
        "growth",
        "peak MB",
        "growth",
        "outside the solver",
        header=True,
    )
    for name, (_, _, sizes) in SERIES.items():
        turns = [[apart(run, name, size) for size in sizes[:-1]] for _ in range(5)]
        measured, before = [*zip(*turns, strict=True), [apart(run, name, sizes[-1])]], None
        for size, runs in zip(sizes, measured, strict=True):
            *now, status, outside = sorted(runs)[len(runs) // 2]
            growth = (
                [f"{a / b:.1f}" for a, b in zip(now, before, strict=True)] if before else ["", ""]
            )
            print_row(
                name,
                f"{size:,}",
                status,
                f"{now[0]:.2f}",
                growth[0],
                f"{now[1] / 1e6:.0f}",
                growth[1],
                outside,
            )
            before = now
