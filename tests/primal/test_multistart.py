"""What the search for points makes of a point that the judge refuses."""

import math

import numpy as np
import sympy as sp

from sos_rational.primal.judge import Judge
from sos_rational.primal.multistart import Multistart
from sos_rational.primal.pool import SolutionPool
from sos_rational.reading.problem import read
from sos_rational.sdp.context import numerical_context


@numerical_context()
def test_flows_that_nearly_vanish_are_held_at_zero():
    """Only f = g = 0 meets the two powers, and Newton steps approach that slowly."""
    f, g, x, y = sp.symbols("f g x y")
    constraints = [sp.Eq(f**9, g**9 * x), sp.Eq(3 * f**9, g**9), sp.Eq(f + g + y, 1)]
    problem = read(x, constraints, bounds={f: (0, 1), g: (0, 1), x: (1, 2), y: (0, 2)})
    pool, near = SolutionPool(Judge(problem, 1e-8)), np.array([1e-7, 2e-7, 1.3, 1])
    assert pool.judge(near, np.ones(4)) is None
    Multistart(pool, math.inf).suggest(near, problem.bounds)
    assert (pool.best.x.tolist(), pool.best.violation) == ([0, 0, 1.3, 1], 0)
