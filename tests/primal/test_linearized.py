"""Local search by linear programs."""

import itertools
import math

import numpy as np
import pytest
import sympy as sp

from sos_rational import maximize
from sos_rational.primal.linearized import by_linear_programs


def test_reaches_a_vertex_of_curved_constraints_from_outside():
    def at(t):
        x, y = t + 2
        values = [-x - y, 4 - x * x - y * y, x * x - y]
        return np.array(values), np.array([[-1, -1], [-2 * x, -2 * y], [2 * x, -1]])

    box = np.array([[-2.0, -2.0], [np.inf, np.inf]])
    x, y = 2 + by_linear_programs(at, np.zeros(2), box, np.array([False, True]), math.inf)
    assert (y, x * x) == pytest.approx([(17**0.5 - 1) / 2] * 2)


def test_long_chain_of_equations_gets_its_point():
    x = sp.symbols("x:160")
    steps = [sp.Eq(b * (1 + a / 100), a) for a, b in itertools.pairwise(x)]
    result = maximize(
        sum(x), steps, bounds=dict.fromkeys(x, (0, 1)), engine="tree", max_nodes=1, threads=1
    )
    assert result.value == pytest.approx(sum(1 / (1 + k / 100) for k in range(160)))
