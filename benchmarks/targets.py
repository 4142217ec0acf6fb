"""Side-by-side speed ratios: symmetry, Clarabel, the host, the Rayleigh reduction, and start-up.

python benchmarks/targets.py
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
import SumOfSquares
import sympy as sp
from cases import real_rayleigh
from harness import print_row, timed, warm_up
from peers import by_cvxpy

from sos_rational import maximize, maximize_rayleigh, minimize, poly_opt_prob, problems, relax
from sos_rational.sdp.machine import available_threads
from sos_rational.sdp.program import Settings
from sos_rational.sdp.solve import solve

x, y, z = VARIABLES = sp.symbols("x y z")
BALL = 1 - x**2 - y**2 - z**2


def report(measure, slow, fast):
    """Each of the two is (seconds, bound)."""
    cells = (f"{seconds:.2f} s, {bound:.8g}" for seconds, bound in (slow, fast))
    print_row(measure, *cells, f"{slow[0] / fast[0]:.1f}")


def shekel():
    problem = problems.shekel(5)
    plan = relax(*problem, order=4)._plan
    settings, unit = Settings(tolerance=1e-7, threads=available_threads()), plan.scaled.unit
    seconds, value = by_cvxpy("CLARABEL", plan.program)
    ours = timed(lambda: unit * plan.program.rhs @ solve(plan.program, settings).multipliers)
    report("Shekel 5, k=4: Clarabel against the block solver", (seconds, unit * value), ours)
    runs = (
        timed(lambda s=s: minimize(*problem, order=4, symmetry=s).bound) for s in ("none", "auto")
    )
    report('Shekel 5, k=4: symmetry "none" against "auto"', *runs)


def by_hand(objective, order):
    """The dense hierarchy (Dk), as a user of SumOfSquares would write it."""
    problem, c, variables = SumOfSquares.SOSProblem(), sp.Symbol("c"), list(VARIABLES)
    pairs = [sp.fraction(term) for term in objective.args]
    hs = [
        SumOfSquares.poly_variable(f"h{i}", variables, 2 * order - 2) for i in range(1, len(pairs))
    ]
    for i, ((p, q), h) in enumerate(zip(pairs, [c - sum(hs), *hs], strict=True)):
        sigma = SumOfSquares.poly_variable(f"s{i}", variables, 2 * order - 2)
        problem.add_sos_constraint(sigma, variables)
        problem.add_sos_constraint(sp.expand(p - h * q - sigma * BALL), variables)
    problem.set_objective("max", problem[c])
    problem.solve(solver="cvxopt")
    return problem.value


def by_plugin(objective, order):
    problem = poly_opt_prob(VARIABLES, objective, ineqs=[BALL], deg=order)
    problem.solve()
    return problem.value


def plugin():
    objective = problems.three_ratios()[0]
    ours = timed(by_plugin, objective, 4)
    report(
        "three ratios, k=4: by hand with the host against the plugin",
        timed(by_hand, objective, 4),
        ours,
    )


def rayleigh():
    a, b = problems.rayleigh(4, 10)
    problem = real_rayleigh(a, b)
    real = timed(lambda: maximize(*problem, order=3).bound)
    reduced = timed(lambda: maximize_rayleigh(a, b, order=3).bound)
    report("Rayleigh 4, 10, k=3: the real form against `maximize_rayleigh`", real, reduced)


def fresh(code, **environment):
    return timed(
        subprocess.run, [sys.executable, "-c", code], env=os.environ | environment, check=True
    )[0]


def start_up():
    host, ours = np.min(
        [[fresh(f"import {name}") for name in ("SumOfSquares", "sos_rational")] for _ in range(7)],
        axis=0,
    )
    print(
        f"\nimport: SumOfSquares {host:.2f} s, sos_rational {ours:.2f} s, ratio {ours / host:.2f}"
    )
    code = "from sos_rational import minimize, problems; minimize(*problems.{})"
    with tempfile.TemporaryDirectory() as folder:
        small = fresh(code.format("three_ratios()"), NUMBA_CACHE_DIR=folder)
        first, second = (
            fresh(code.format("shekel(10), order=3"), NUMBA_CACHE_DIR=folder) for _ in range(2)
        )
    print(f"three ratios in a new process with nothing compiled: {small:.1f} s")
    print(f"compiling the kernels, once: {first - second:.1f} s")


if __name__ == "__main__":
    warm_up()
    print_row("measure", "without", "with", "ratio", header=True)
    for part in (shekel, plugin, rayleigh, start_up):
        part()
