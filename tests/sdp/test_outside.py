"""What outside solvers do to the process: thread pools, global options and signals."""

import multiprocessing
import os

import cvxopt.solvers
import pytest
from support import THREE_RATIOS, python

from sos_rational import minimize, poly_opt_prob, problems


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_pool_works_after_clarabel_has_used_threads():
    code = """
import multiprocessing, signal
from concurrent.futures import ProcessPoolExecutor
from sos_rational import minimize, problems, solve_many

def limit():
    signal.alarm(120)

limit()
options = {"solver": "clarabel", "order": 3, "solver_options": {"direct_solve_method": "faer"}}
minimize(*problems.three_ratios(), threads=2, **options)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), limit) as pool:
    for threads in (None, 2):
        [result] = solve_many([problems.three_ratios()], executor=pool, threads=threads, **options)
        print(result.value)
"""
    assert list(map(float, python(code).split())) == pytest.approx([THREE_RATIOS] * 2)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads as Linux does")
def test_clarabel_follows_threads():
    code = """
import os, cvxpy
from sos_rational import minimize, problems
options = {"solver": "clarabel", "order": 3, "solver_options": {"direct_solve_method": "faer"}}
minimize(*problems.three_ratios(), order=3, threads=1)
before = len(os.listdir("/proc/self/task"))
minimize(*problems.three_ratios(), threads=1, **options)
print(len(os.listdir("/proc/self/task")) - before)
"""
    assert int(python(code, OPENBLAS_NUM_THREADS="1")) == 0


def test_cvxopt_neither_inherits_nor_leaves_options(monkeypatch):
    left = {"maxiters": 2, "feastol": 1e-1, "show_progress": False}
    monkeypatch.setattr(cvxopt.solvers, "options", dict(left))
    result = minimize(*problems.three_ratios(), order=3, solver="cvxopt")
    assert (result.status, result.bound) == ("optimal", pytest.approx(THREE_RATIOS, rel=1e-5))
    x = next(iter(result.point))
    poly_opt_prob([x], x**4 - x).solve(solver="cvxopt")
    assert cvxopt.solvers.options == left


@pytest.mark.skipif(os.name == "nt", reason="sends a signal as POSIX does")
def test_ctrl_c_stops_scs():
    code = """
import os, signal, subprocess, sys, scs
from sos_rational import minimize, problems

solve = scs.SCS.solve

def disturbed(*args, **kwargs):
    scs.SCS.solve = solve
    kill = f"import os, time; time.sleep(0.3); os.kill({os.getpid()}, {int(signal.SIGINT)})"
    subprocess.Popen([sys.executable, "-c", kill])
    return solve(*args, **kwargs)

signal.signal(signal.SIGINT, signal.default_int_handler)
scs.SCS.solve = disturbed
endless = {"eps_abs": 1e-30, "eps_rel": 1e-30, "max_iters": 10**9}
try:
    minimize(*problems.three_ratios(), order=3, solver="scs", solver_options=endless, time_limit=60)
except KeyboardInterrupt as interrupt:
    print(interrupt.result.message)
"""
    assert "The solve was interrupted." in python(code)


@pytest.mark.parametrize("is_first", [False, True])
def test_callers_own_highs_runs_beside_ours(is_first):
    code = f"""
import highspy, sympy as sp, sos_rational
def own():
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 7)
    highs.addVar(0, 1)
    return highs.run().name
x, y = sp.symbols("x y")
{is_first} and own()
f = abs(x * y - 1) + abs(x - 2 * y) + x * y * y
print(sos_rational.minimize(f, bounds={{x: (-3, 3), y: (-2, 3)}}).status, own())
"""
    assert python(code).split() == ["optimal", "kOk"]


def test_notebook_without_widgets_gets_no_warning():
    code = """
import sys, types, warnings
warnings.simplefilter("error")
shell = types.SimpleNamespace(config={"IPKernelApp": {}})
sys.modules |= {"ipykernel": shell, "IPython": types.SimpleNamespace(get_ipython=lambda: shell)}
from sos_rational.solve.progress import progress_bar
print(progress_bar(None) is not None)
"""
    assert python(code).split() == ["True"]
