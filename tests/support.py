"""What several test files need."""

import logging
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import pytest
import sympy as sp

ROOT = Path(__file__).parent.parent
x, y, z = sp.symbols("x y z")
BALL = x**2 + y**2 + z**2 <= 1
THREE_RATIOS = -0.34651012


def box(*symbols, low=-1, high=1):
    return [bound for symbol in symbols for bound in (symbol >= low, symbol <= high)]


def assert_optimal(result, value, sign=1, zero=1e-8):
    """The value is known from elsewhere, to at least eight digits."""
    assert result.status == "optimal", result
    assert result.value == pytest.approx(value, rel=1e-6, abs=0 if value else zero)
    assert result.bound == pytest.approx(value, rel=1e-5, abs=0 if value else zero)
    assert sign * (result.bound - value) <= 1e-7 * abs(value)


def reference(problem):
    """A cvxpy problem's value from an outside solver. A stalled one's digits vary by CPU."""
    for solver in ("CLARABEL", "CVXOPT"):
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver)
        if problem.status == cp.OPTIMAL:
            return problem.value
    pytest.fail("no outside solver converged")


def python(code, **environment):
    """The output of code that runs in a fresh interpreter."""
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_proved(result, value, sign=1, accuracy=1e-6):
    assert (result.status, result.guarantee) == ("optimal", "checked"), result
    assert result.value == pytest.approx(value, rel=accuracy, abs=1e-9)
    proved = result.certificate.verify()
    # A relaxation's identity is rounded, and the tree's steps are exact as they stand.
    is_from_tree = all("node" in row.note for row in result.history)
    assert proved == (
        Fraction(result.bound) if is_from_tree else pytest.approx(result.bound, 1e-5, 1e-9)
    )
    assert 0 <= sign * (value - float(proved)) <= 1.01e-5 * abs(value) + 1e-7


def points_in_square(count):
    """Spread points as far apart as they can be. Four have distance 1, and five the root of 1/2."""
    u, v, t = sp.symbols(f"u:{count}"), sp.symbols(f"v:{count}"), sp.Symbol("t")
    pairs = [(i, j) for i in range(count) for j in range(i)]
    apart = [(u[i] - u[j]) ** 2 + (v[i] - v[j]) ** 2 >= t for i, j in pairs]
    ordered = [u[i] >= u[i - 1] for i in range(1, count)]
    return t, [*apart, *ordered, *box(*u, *v, low=0)]


@contextmanager
def on_log(text, action=lambda count: None):
    """Calls `action` with the count so far at each log message that holds a text. Yields those."""
    logger, seen = logging.getLogger("sos_rational"), []

    def watch(record):
        if text in record.getMessage():
            seen.append(record.getMessage())
            action(len(seen))
        return True

    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addFilter(watch)
    try:
        yield seen
    finally:
        logger.removeFilter(watch)
        logger.setLevel(level)


def interrupt_at(number):
    def action(count):
        if count == number:
            raise KeyboardInterrupt

    return action
