"""The checker's arithmetic against sympy and mpmath."""

import random
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from support import x

from sos_rational import CertificateError
from sos_rational.checker import steps
from sos_rational.checker.polynomials import text
from sos_rational.checker.region import Region
from sos_rational.kernel import constants
from sos_rational.kernel.rules import Kernel, Theorem
from sos_rational.kernel.statement import Statement
from sos_rational.reading.numbers import constant_tree


def follows(ends, polynomials, step):
    """Whether a shorthand passes, with some polynomials as facts and x between some ends."""
    trees = [["+", *(["*", str(c), *["v0"] * len(m)] for m, c in p.items())] for p in polynomials]
    trees += [["*", str(sign), ["+", "v0", str(-k)]] for sign, k in ends]
    constraints = [{"left": tree, "relation": ">=", "right": "0"} for tree in trees]
    record = {"variables": ["x"], "constants": [], "sense": "min", "objective": "0"}
    region = Region(Kernel(Theorem(Statement(record | {"constraints": constraints}, 2), None, [])))
    for index in range(len(trees)):
        steps.take(region, {"step": "constraint", "index": index})
    for index, (sign, k) in enumerate(ends, len(polynomials)):
        steps.take(region, {"step": "propagate", "ends": f"{index} 0 {'><'[sign < 0]} {k}"})
    try:
        steps.take(region, step)
    except CertificateError:
        return False
    return True


@pytest.mark.parametrize("seed", range(60))
def test_signs_of_one_variable(seed):
    generator = random.Random(seed)
    roots = [generator.randint(-3, 3) for _ in range(generator.randint(0, 6))]
    p = sp.Poly(generator.choice([-1, 1]) * sp.prod(x - r for r in roots) * (x**2 + seed % 2), x)
    terms = {(0,) * k: Fraction(int(c)) for (k,), c in p.terms()}
    for _ in range(10):
        low, high = sorted(generator.sample(range(-4, 5), 2))
        values = [p(sp.Rational(k, 2)) for k in range(2 * low, 2 * high + 1)]
        given = [(sign, k) for sign, k in ((1, low), (-1, high)) if abs(k) < 4]
        peak = {"claim": text(terms), "peaks": [[0, str(terms.get((), 0))]]}
        assert follows(given, [], {"step": "lemma"} | peak) == (min(values) >= 0)
        # Where -p is positive from an end on, the constraint p >= 0 cuts that piece off.
        for end, cut in (([str(high), None], values[:-1]), ([None, str(low)], values[1:])):
            step = {"step": "narrow", "fact": 0, "ranges": [[0, *end]]}
            is_open = end[0] == "4" or end[1] == "-4"
            assert is_open or follows(given, [terms], step) == (max(cut) < 0)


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
