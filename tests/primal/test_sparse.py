"""Local search on large problems."""

import itertools
import math

import numpy as np
import pytest
import sympy as sp

from sos_rational import maximize, variables
from sos_rational.model.tape import Tape
from sos_rational.primal.local import LocalSearch
from sos_rational.reading.problem import read
from sos_rational.sdp.context import numerical_context


def nearest_on_a_ball(size):
    """Return a search for the nonnegative point of a ball that is nearest to a target, and that."""
    x, target = variables("x", size), np.random.default_rng(0).normal(size=size)
    problem = read(((x - target) ** 2).sum(), [x @ x <= 1, x >= 0])
    order = [int(str(symbol).strip("x_[]")) for symbol in problem.symbols]
    best = np.maximum(target, 0)[order]
    return LocalSearch.of(problem, math.inf), best / np.linalg.norm(best)


@numerical_context()
def test_reaches_a_curved_constraint_from_outside():
    search, best = nearest_on_a_ball(200)
    assert search.polish(np.ones(200), np.ones(200)) == pytest.approx(best, abs=1e-5)


@numerical_context()
def test_steps_that_stray_do_not_replace_the_start():
    # Newton's method on the arctangent diverges from beyond 1.4.
    x = sp.Symbol("x")
    search = LocalSearch.of(read(x, [sp.Eq(sp.atan(x), 0)]), math.inf)
    assert search.restore(np.array([2.0])) == 2.0
    assert search.restore(np.array([1.0])) == pytest.approx(0, abs=1e-15)


@numerical_context()
def test_ctrl_c_is_not_swallowed(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Tape, "hessian", interrupt)
    with pytest.raises(KeyboardInterrupt):
        nearest_on_a_ball(200)[0].polish(np.ones(200), np.ones(200))


def test_long_chain_of_equations_gets_its_point():
    x = sp.symbols("x:160")
    steps = [sp.Eq(b * (1 + a / 100), a) for a, b in itertools.pairwise(x)]
    result = maximize(
        sum(x), steps, bounds=dict.fromkeys(x, (0, 1)), engine="tree", max_nodes=1, threads=1
    )
    assert result.value == pytest.approx(sum(1 / (1 + k / 100) for k in range(160)))
