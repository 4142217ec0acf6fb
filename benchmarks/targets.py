"""Side-by-side speed ratios: symmetry, Clarabel, the host, the Rayleigh reduction, and start-up.

python benchmarks/targets.py
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SumOfSquares
import sympy as sp
from cases import real_rayleigh
from harness import print_row, timed, warm_up
from peers import by_cvxpy

import sos_rational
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


def uncompiled(folder):
    """Return a process's options for a copy of the package. Any full cache would be found."""
    source, ignore = Path(sos_rational.__file__).parent, shutil.ignore_patterns("kernels-*")
    shutil.copytree(source, Path(folder, source.name), ignore=ignore)
    places = dict.fromkeys(("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), folder)
    return {"cwd": folder, "env": os.environ | places}


def fresh(code, folder=None):
    options = uncompiled(folder) if folder else {}
    return timed(subprocess.run, [sys.executable, "-c", code], check=True, **options)[0]


def first_call(call, folder):
    """Time one call in a new process, and then end the compiler that it may have started."""
    code = f"""
import time, psutil
from sos_rational import minimize, problems
problem = problems.{call}
start = time.perf_counter()
result = minimize(*problem, time_limit=3, verbose=False)
print(f"{{time.perf_counter() - start:.2f}} s, {{result.status}}", end="")
for child in psutil.Process().children():
    child.kill()
"""
    return subprocess.check_output([sys.executable, "-c", code], text=True, **uncompiled(folder))


def start_up():
    host, ours = np.min(
        [[fresh(f"import {name}") for name in ("SumOfSquares", "sos_rational")] for _ in range(7)],
        axis=0,
    )
    print(
        f"\nimport: SumOfSquares {host:.2f} s, sos_rational {ours:.2f} s, ratio {ours / host:.2f}"
    )
    for call in ("three_ratios()", "shekel(10)", "rosenbrock_chain(4000)", "banded(20, 6)"):
        with tempfile.TemporaryDirectory() as folder:
            print(f"{call} with time_limit=3 and nothing compiled: {first_call(call, folder)}")
    with tempfile.TemporaryDirectory() as folder:
        seconds = fresh("from sos_rational.warming import *; compile_kernels()", folder)
    print(f"compiling all kernels: {seconds:.1f} s")


if __name__ == "__main__":
    warm_up()
    print_row("measure", "without", "with", "ratio", header=True)
    for part in (shekel, plugin, rayleigh, start_up):
        part()
