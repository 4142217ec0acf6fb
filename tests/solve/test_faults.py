"""Time limits, interruptions, threads, and the state of the process."""

import gc
import logging
import random
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from instances import instance
from support import THREE_RATIOS, python, x

from sos_rational import minimize, problems
from sos_rational.solve import progress
from sos_rational.solve.progress import Reporter


def on_iteration(monkeypatch, stage, number, action):
    """Returns the list of that stage's iterations."""
    seen, begun = [], []

    def iteration(self, count, gap):
        if begun[-1:] == [stage]:
            seen.append(count)
            if count == number:
                action()

    monkeypatch.setattr(Reporter, "begin", lambda self, name, details: begun.append(name))
    monkeypatch.setattr(Reporter, "iteration", iteration)
    return seen


def test_time_limit_stops_within_an_iteration_and_keeps_the_bound(monkeypatch):
    seen = on_iteration(
        monkeypatch, "order 3", 2, lambda: monkeypatch.setattr(time, "monotonic", lambda: 1e18)
    )
    result = minimize(*problems.three_ratios(), time_limit=1000)
    assert seen == [0, 1, 2]
    assert (result.status, result.order) == ("bounded", 2)
    assert result.bound == pytest.approx(-0.356346, abs=1e-6)
    assert "time_limit" in result.message


@pytest.mark.parametrize("problem", [problems.three_ratios(), problems.reznick(6, 2)])
def test_no_time_at_all(problem):
    result = minimize(*problem, time_limit=1e-9)
    assert result.status == "no_bound"
    assert "time_limit" in result.message


def test_ctrl_c_leaves_the_finished_orders_and_no_threads(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    on_iteration(monkeypatch, "order 4", 2, interrupt)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(*problems.shekel(5), threads=2)
    assert set(threading.enumerate()) <= before
    assert caught.value.result.order == 3
    assert caught.value.result.bound == pytest.approx(-49.449323, rel=1e-5)


def process_state():
    blas = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return (
        blas,
        random.getstate(),
        np.random.get_state()[1].tobytes(),
        np.geterr(),
        gc.get_threshold(),
        list(warnings.filters),
    )


def test_threads_do_not_disturb_each_other_or_the_process(engine):
    cases = [instance(family, 5) for family in ("box", "ball", "sphere", "ring")] * 2

    def solve(case):
        constraints = list(case.constraints)
        result = minimize(case.pairs, constraints)
        assert constraints == case.constraints
        return [result.bound, result.value, *result.point.values()]

    alone, before = list(map(solve, cases)), process_state()
    with ThreadPoolExecutor(4) as pool:
        for together, expected in zip(pool.map(solve, cases), alone, strict=True):
            # BLAS rounds by memory alignment, and a flat optimum shows that in the point.
            assert together[:2] == pytest.approx(expected[:2], rel=1e-12)
            assert together == pytest.approx(expected, abs=1e-7)
    assert process_state() == before


def test_first_use_leaves_the_warning_filters_alone():
    code = """
import warnings, sympy as sp, sos_rational
from sos_rational import minimize
before = list(warnings.filters)
x = sp.Symbol("x")
minimize(x / (1 + x**2), [x**2 <= 4], solver="clarabel")
minimize(*sos_rational.problems.banded(4, 4), order=3)
print(warnings.filters == before)
"""
    assert python(code).strip() == "True"


def test_hash_seed_does_not_matter():
    code = """
import sympy as sp
from sos_rational import minimize, relax
a, b, c, d = v = sp.symbols("a:d")
f = a*b/(2 + a**2) + b*c/(3 + c) + c*d/(1 + d**2) + d*a + c**3
constraints = {sp.And(*(w**2 <= 1 for w in v)), a + b >= -1}
result = minimize(f, constraints)
print(repr(result.bound), result.point, relax(f, constraints, order=2), result.certificate.verify())
"""
    assert python(code, PYTHONHASHSEED="1") == python(code, PYTHONHASHSEED="2")


def test_silent_by_default_and_logged(capsys, caplog):
    with caplog.at_level(logging.DEBUG, "sos_rational"):
        assert minimize(*problems.three_ratios()).value == pytest.approx(THREE_RATIOS)
    assert capsys.readouterr() == ("", "")
    assert "order 3: solved" in caplog.text
    assert "moment side" in caplog.text


@pytest.mark.parametrize("verbose", [None, True, False])
def test_progress_in_a_terminal(verbose, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0)
    minimize(x**4 - x, [x**2 <= 4], verbose=verbose)
    assert ("order 2, iteration 1, gap" in capsys.readouterr().err) == (verbose is not False)
