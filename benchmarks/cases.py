"""The paper's tables: each problem and order with its right value.

Values with six or more digits come from an independent implementation or from local search. Shorter
ones are the paper's, and are right to one unit of their last digit. `paper` is the paper's time in
seconds, with TSSOS and MOSEK on a 10-core i9-10900.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import sympy as sp

import sos_rational
from sos_rational import problems

EPIGRAPH = {"method": "epigraph"}


@dataclass(frozen=True)
class Case:
    name: str
    make: Callable
    order: int
    right: float
    optimum: float | None = None
    options: dict = field(default_factory=dict)
    door: str = "minimize"
    digit: float = 0.0
    paper: float | None = None
    quick: bool = False
    # Any true bound from `right` up to the optimum counts.
    or_tighter: bool = False

    @property
    def label(self):
        details = "".join(f", {value}" for value in self.options.values() if isinstance(value, str))
        return f"{self.name}{details}, k={self.order}"

    @property
    def sign(self):
        return 1 if self.door == "minimize" else -1

    def solve(self, problem=None):
        door = getattr(sos_rational, self.door)
        return door(*(problem or self.make()), order=self.order, **self.options)

    def is_near(self, number):
        return abs(number - self.right) <= max(1e-5 * abs(self.right), self.digit)

    def is_right(self, bound):
        known = self.optimum is not None
        beyond = known and self.sign * (bound - self.optimum) > 1e-7 * abs(self.optimum)
        is_tighter = self.or_tighter and self.sign * (bound - self.right) > 0
        return (self.is_near(bound) or is_tighter) and not beyond


def real_rayleigh(a, b):
    """A sum of Rayleigh quotients in the real and imaginary parts of the vector."""
    v = np.array(sp.symbols(f"v:{2 * a.shape[1]}"))

    def form(m):
        return sp.expand(v @ np.block([[m.real, -m.imag], [m.imag, m.real]]) @ v)

    return sum(form(p) / form(q) for p, q in zip(a, b, strict=True)), [sp.Eq(v @ v, 1)]


def _three_ratios():
    name, make, best = "three ratios", problems.three_ratios, -0.34651012
    yield Case(name, make, 2, -0.356346, best, quick=True)
    yield Case(name, make, 3, best, best, quick=True)
    yield Case(name, make, 2, best, best, EPIGRAPH, quick=True)
    x, y, z = sp.symbols("x y z")
    table = [(x, -0.427503, -0.346933), (y, -0.451323, -0.354594), (z, -0.473835, -0.354985)]
    for index, (heavy, *values) in enumerate(table):
        options = {"symmetry": "per-ratio", "pivot": 1 + x**2 + y**2 + z**2 + heavy**2}
        for order, right in enumerate([*values, best], 2):
            yield Case(f"{name}, pivot {index}", make, order, right, best, options, quick=True)


def _one_clique():
    reznick = {6: (0.06, 0.38, 1.17), 8: (0.09, 0.54, 1.84), 10: (0.12, 0.71, 2.43)}
    for m, times in reznick.items():
        for d, paper in enumerate(times, 2):
            make = partial(problems.reznick, m, d)
            yield Case(f"Reznick {m}, {d}", make, 3 * d, m - 1, m - 1, paper=paper, quick=m == 6)
    shekel = {
        5: [(3, -49.449323, 0.19), (4, -12.473626, 1.52), (5, -10.40561724, 5.66)],
        10: [(2, -25.2408, 0.11), (3, -19.23917, 3.12), (4, -10.20879279, 46.8)],
    }
    for n, rows in shekel.items():
        for order, right, paper in rows:
            make, best = partial(problems.shekel, n), rows[-1][1]
            yield Case(f"Shekel {n}", make, order, right, best, paper=paper, quick=paper < 2)
    wells = {
        (10, 6, 4, 0.05): 0.92,
        (8, 5, 5, 0.1): 1.57,
        (6, 8, 4, 0.03): 2.79,
        (12, 7, 5, 0.05): 19.8,
    }
    for size, paper in wells.items():
        name, make = "wells {}, {}, {}".format(*size), partial(problems.random_wells, *size)
        options = {"symmetry": "per-ratio"}
        yield Case(name, make, size[2], -size[0], -size[0], options, paper=paper, quick=paper < 1)
    yield Case("MGH09", problems.mgh09, 2, 3.0750560385e-4, 3.0750560385e-4, quick=True)


def _chains():
    for n, paper in {20: 0.73, 40: 1.79, 60: 3.43}.items():
        name, make = f"Motzkin {n}", partial(problems.motzkin_chain, n)
        yield Case(name, make, 4, 0, 4 * n, digit=1e-4, quick=n == 20)
        # The paper prints the optimum, but this relaxation is weaker: see docs/method.md.
        yield Case(name, make, 5, 3.700948 * n, 4 * n, paper=paper, or_tighter=True)
        yield Case(name, make, 6, 4 * n, 4 * n, quick=n == 20)
    for n, times in {5: (0.06, 0.34, 1.06), 10: (0.12, 0.8, 2.05), 20: (0.25, 1.62, 4.4)}.items():
        for d, paper in enumerate(times, 2):
            make = partial(problems.robinson_chain, n, d)
            yield Case(f"Robinson {n}, {d}", make, 3 * d, n, n, paper=paper, quick=n == 5)
    for n, times in {100: (0.06, 2.3), 200: (0.21, 6.94), 400: (0.97, 20.8)}.items():
        name, make = f"Rosenbrock {n}", partial(problems.rosenbrock_chain, n)
        for order, options, paper in zip((2, 4), ({}, EPIGRAPH), times, strict=True):
            yield Case(name, make, order, n, n, options, "maximize", paper=paper, quick=n == 100)


def _banded():
    name, make, best = "banded 8, 2", partial(problems.banded, 8, 2), -2.31878679
    yield Case(name, make, 2, best, best, quick=True)
    yield Case(name, make, 2, -2.328505, best, EPIGRAPH, quick=True)
    yield Case(name, make, 3, best, best, EPIGRAPH, quick=True)
    table = [
        (20, -4.58925138, (-4.617328, 0, 23.3), (-4.58925138, 1e-4, 23.9)),
        (40, -8.72718241, (-8.8778, 1e-4, 52.8), (-8.7429, 1e-4, 62.0)),
        (60, -12.86511345, (-13.138, 1e-3, 70.8), (-12.901, 1e-3, 100)),
    ]
    for n, best, *rows in table:
        make = partial(problems.banded, n, 6)
        for options, (right, digit, paper) in zip(({}, EPIGRAPH), rows, strict=True):
            details = {"digit": digit, "paper": paper, "or_tighter": options is EPIGRAPH}
            yield Case(f"banded {n}, 6", make, 3, right, best, options, **details)


def _rayleigh():
    table = {
        (3, 20): (99.3930515, (120.39378, 0.38), (99.3930515, 5.91)),
        (4, 10): (32.6344636, (53.50313, 0.67), (33.56011, 50.5)),
        (5, 5): (71.6286427, (71.6286427, 1.57), (71.6286427, 339)),
    }
    for (n, count), (best, *rows) in table.items():
        name, make = f"Rayleigh {n}, {count}", partial(problems.rayleigh, n, count)
        for order, (right, paper) in enumerate(rows, 2):
            yield Case(
                name,
                make,
                order,
                right,
                best,
                {},
                "maximize_rayleigh",
                paper=paper,
                quick=paper < 6,
            )


CASES = {
    case.label: case
    for family in (_three_ratios, _one_clique, _chains, _banded, _rayleigh)
    for case in family()
}
