"""How long calls take that are far too large for their time limit, or that must be refused.

python benchmarks/limits.py
"""

import warnings
from functools import partial

import numpy as np
import picos
import sympy as sp
from harness import print_row, timed, warm_up

import sos_rational as sr
from sos_rational import problems

x, y, z, a, b, t = sp.symbols("x y z a b t")


def long_fit(rows, loss="squares"):
    at = np.linspace(0.01, 5, rows)
    table = {"t": at, "y": 7 * at / (0.3 + at) + np.random.default_rng(0).normal(0, 0.1, rows)}
    fit = partial(sr.fit, sp.Eq(y, a * t / (b + t)), table, bounds={a: (0, 100), b: (0, 50)})
    return lambda limit: fit(loss=loss, time_limit=limit).status


def high_degree(degree):
    problem = sr.SOSProblem()
    lower = x ** (degree - 1) * y + x * y * z + x + y + z
    problem.add_sos_constraint(x**degree + y**degree + z**degree + lower / 2 - t, [x, y, z])
    problem.set_objective("max", problem[t])
    return lambda limit: problem.solve(timelimit=limit).problemStatus


def logistic_map(steps):
    f = x
    for _ in range(steps):
        f = a * f * (1 - f)
    return lambda limit: sr.minimize(f, bounds={x: (0, 1), a: (3, 4)}, time_limit=limit).status


def published(make, *arguments):
    problem = make(*arguments)
    return lambda limit: sr.minimize(*problem, time_limit=limit).status


CASES = {
    "a fit to 50,000 rows": (6, long_fit, 50_000),
    "a fit to 200,000 rows": (6, long_fit, 200_000),
    'a fit to 5,000 rows, loss="absolute"': (3, long_fit, 5000, "absolute"),
    "an SOS program of degree 30 in 3 variables": (2, high_degree, 30),
    "an SOS program of degree 22 in 3 variables": (2, high_degree, 22),
    "16 steps of the logistic map": (2, logistic_map, 16),
    "40 steps of the logistic map": (2, logistic_map, 40),
    "Shekel 10": (2, published, problems.shekel, 10),
    "a chain of 40,000 ratios": (2, published, problems.rosenbrock_chain, 40_000),
}


def outcome(call, limit):
    try:
        with warnings.catch_warnings(action="ignore"):
            return call(limit)
    except (sr.SOSRationalError, picos.SolutionFailure) as error:
        return type(error).__name__


if __name__ == "__main__":
    warm_up()
    print_row("call", "limit, s", "took, s", "outcome", header=True)
    for name, (limit, make, *arguments) in CASES.items():
        seconds, said = timed(outcome, make(*arguments), limit)
        print_row(name, limit, f"{seconds:.1f}", said)
