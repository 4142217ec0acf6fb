import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from support import x, y, z

from sos_rational import minimize
from sos_rational.model.box import Box, derive_box
from sos_rational.model.intervals import LINE, supremum
from sos_rational.model.polynomial import Form
from sos_rational.model.signs import Signs
from sos_rational.presolve.expansion import expand
from sos_rational.reading.problem import read


@pytest.mark.parametrize(
    ("constraints", "low", "high"),
    [
        ([(x - 1) ** 2 + y**2 <= 2], 1 - 2**0.5, 1 + 2**0.5),
        ([x**2 + x * y + y**2 <= 3], -2, 2),
        ([x + y <= 1, x - y <= 1, -x + y <= 1, -x - y <= 1], -1, 1),
        ([x >= 0, y >= 0, z >= 0, sp.Eq(3 * x + y + z, 1)], 0, 1 / 3),
        ([(x**2 - 5) ** 2 + (y**2 - 5) ** 2 <= 16], -3, 3),
        ([x**2 <= y, y <= z, z <= 4], -2, 2),
    ],
)
def test_box_holds_the_set_tightly_and_the_checker_follows_it(constraints, low, high):
    problem = expand(read(x, constraints)).polynomials
    found = derive_box(problem.size, problem.inequalities, problem.equalities).intervals[0]
    assert list(map(float, found)) == pytest.approx([low, high], abs=1e-9)
    assert low - 1e-5 < minimize(x + 10, constraints).certificate.verify() - 10 <= low + 1e-15


@pytest.mark.parametrize("seed", range(40))
def test_supremum_in_one_variable_is_sympys(seed):
    generator = np.random.default_rng(seed)
    a, b, c = generator.integers(-5, 6, 3).tolist()
    polynomial = a * x ** (2 + 2 * (seed % 2)) + b * x ** (1 + seed % 2) + c
    low, high = sorted(generator.choice(np.arange(-4, 5), 2, replace=False).tolist())
    low, high = (-math.inf if seed % 3 == 0 else low), (math.inf if seed % 5 == 0 else high)
    form = Form.from_terms(1, {k: int(v) for k, v in sp.Poly(polynomial, x).terms()})
    ends = tuple(end if math.isinf(end) else Fraction(end) for end in (low, high))
    expected = sp.maximum(polynomial, x, sp.Interval(low, high))
    assert float(supremum(form, (ends,))) == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize("seed", range(60))
def test_no_point_of_the_box_is_under_a_denominators_floor(seed):
    """Quadratics in powers of x and y, whose vertex may be in the box, outside it or nowhere."""
    generator = np.random.default_rng(seed)
    u, v = x ** (1 + seed % 2), y ** (1 + seed % 3)
    a, b, c, d, e = generator.integers(-2, 3, 5).tolist()
    q = (-1) ** (seed // 6) * ((u + a * v + b) ** 2 + c * (v - d) ** 2 + e + 3)
    lows = generator.integers(-3, 2, 2).tolist()
    ranges = {x: (lows[0], lows[0] + 2), y: (lows[1], lows[1] + 3)}
    problem = expand(read([(x * y, q)], bounds=ranges)).polynomials
    box, denominator = derive_box(2, problem.inequalities, ()), problem.ratios[0].denominator
    found = Signs(box).signed(denominator)
    assert found or c < 0
    if found:
        value = sp.lambdify((x, y), q if found.g == denominator else -q)
        grid = np.meshgrid(*(np.linspace(*map(float, ends), 61) for ends in box.intervals))
        assert value(*grid).min() >= found.level - 1e-12
        anywhere = Signs(Box([LINE] * 2)).bound(found.g).level
        assert value(*generator.uniform(-9, 9, (2, 5000))).min() >= anywhere - 1e-12


@pytest.mark.parametrize(
    ("q", "low", "floor"),
    [
        (100 * (y**2 - x**2) ** 2 + (x**2 - 1) ** 2 + 2, -4, 2),
        ((x + y) ** 2 + (y - 1) ** 2 + 2, -4, 2),
        ((x**2 + 1) ** 2 + y**2 + 2, -4, 3),
        ((x - 1) ** 2 + y**2 + 2, 3, 15),
    ],
)
def test_floor_is_the_vertex_only_where_the_box_holds_it(q, low, floor):
    problem = expand(read(1 / q, [x >= low, x <= 4, y >= low, y <= 4])).polynomials
    box = derive_box(2, problem.inequalities, ())
    assert Signs(box).bound(problem.ratios[0].denominator).level == floor
