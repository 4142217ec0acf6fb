"""The checker's arithmetic against sympy and mpmath."""

import random
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from support import x

from sos_rational.checker import constants, ranges
from sos_rational.reading.numbers import constant_tree


@pytest.mark.parametrize("seed", range(60))
def test_signs_of_one_variable(seed):
    generator = random.Random(seed)
    roots = [generator.randint(-3, 3) for _ in range(generator.randint(0, 6))]
    p = sp.Poly(generator.choice([-1, 1]) * sp.prod(x - r for r in roots) * (x**2 + seed % 2), x)
    terms = {(0,) * k: Fraction(int(c)) for (k,), c in p.terms()}
    for _ in range(10):
        low, high = sorted(generator.sample(range(-4, 5), 2))
        values = [p(sp.Rational(k, 2)) for k in range(2 * low, 2 * high + 1)]
        ends = [(k // 4, Fraction(0)) if abs(k) == 4 else (0, Fraction(k)) for k in (low, high)]
        assert ranges.is_nonnegative(terms, tuple(ends)) == (min(values) >= 0)
        assert ranges.is_negative(terms, *ends) == (max(values[:-1]) < 0)
        assert ranges.is_negative(terms, *ends[::-1]) == (max(values[1:]) < 0)


@pytest.mark.parametrize(
    "number",
    [
        *(
            sp.pi,
            sp.E,
            sp.sqrt(2),
            1 / sp.sqrt(sp.pi + 1),
            sp.log(10**20),
            sp.log(sp.Rational(1, 7)),
        ),
        *(sp.exp(-30), sp.sin(100), sp.cos(sp.Rational(-1, 3)), sp.tan(2), sp.sinh(1)),
        *(sp.GoldenRatio, (1 - sp.pi) ** -3, 2**sp.pi),
    ],
    ids=str,
)
def test_enclosures(number):
    low, high = constants.enclosure(constant_tree(number))
    with mpmath.workdps(400):
        exact = Fraction(str(number.evalf(390)))
    assert low <= exact <= high < low + Fraction(1, 10**100)
