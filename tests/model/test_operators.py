"""Each smooth function of the table against sympy. A new one is tested by being in the table."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from flint import arb, ctx, fmpq
from support import x

from sos_rational import showing
from sos_rational.kernel import curves, intervals
from sos_rational.model import envelopes
from sos_rational.model.operators import FUNCTIONS
from sos_rational.model.operators.elementary import Elementary
from sos_rational.model.operators.power import power

EXPONENTS = ["1/2", "-1/2", "3/2", "67/100", "3", "-2", "1000/999"]
POWERS = [(power(Fraction(e)), x ** sp.Rational(e)) for e in EXPONENTS]
ELEMENTARY = {name: op for name, op in FUNCTIONS.items() if isinstance(op, Elementary)}
CASES = POWERS + [(op, showing.from_tree([name, x])) for name, op in ELEMENTARY.items()]


def jet(formula, at):
    return [formula.diff(x, n).subs(x, sp.Rational(at)).evalf(50) for n in range(3)]


@pytest.mark.parametrize("at", [1e-9, 0.3, 1.0, 7.5, 40.0])
@pytest.mark.parametrize(("op", "formula"), CASES, ids=[str(formula) for _, formula in CASES])
def test_values_and_slopes(op, formula, at):
    value, slope, bend = jet(formula, at)
    assert op.scalar(at, op.parameter) == pytest.approx((float(value), float(slope), float(bend)))
    exact = op.exact([point := fmpq(*at.as_integer_ratio())])
    assert abs(sp.Rational(str(exact)) - value) <= 1e-30 * abs(value)
    assert float(op.slopes([point], exact)[0]) == pytest.approx(float(slope))
    assert float(op.enclosure([arb(at)])) == pytest.approx(float(value))
    if op.name in ELEMENTARY:
        found = [
            float(low) for low, _ in curves.FUNCTIONS[op.name](intervals.of(*[Fraction(at)] * 2))
        ]
        assert found == pytest.approx([float(value), float(slope), float(bend)])


@pytest.mark.parametrize("at", [1e-9, 0.3, 1.0, 7.5, 1e5])
@pytest.mark.parametrize(("op", "formula"), POWERS, ids=EXPONENTS)
def test_shape_and_enclosures_of_powers(op, formula, at):
    (value, slope, bend), xs, ps = jet(formula, at), np.array([at]), np.array([op.parameter])
    [low], [high] = op.enclose(xs, ps)
    assert sp.Rational(low) <= value <= sp.Rational(high) < low + 1e-11 * abs(low)
    assert op.enclose_inverse(np.array([low]), ps)[0] <= at or slope < 0
    assert op.enclose_inverse(np.array([high]), ps)[1] >= at or slope < 0
    assert op.tangent_slope(xs, np.array([low]), ps) == pytest.approx(float(slope))
    assert np.ravel(op.shape(xs, xs, ps)).tolist() == np.sign([float(slope), float(bend)]).tolist()


@pytest.mark.parametrize("name", ELEMENTARY)
def test_bounds_in_floats_hold_on_any_range(name):
    op, rng, tight = ELEMENTARY[name], random.Random(name), 0
    for _ in range(300):
        low = rng.choice([0, 1, -1]) * 10 ** rng.choice([rng.uniform(-1, 1), rng.uniform(-20, 13)])
        low = abs(low) if op.is_on_half_line else low
        high = low + rng.choice([1, abs(low)]) * 10 ** rng.choice([rng.uniform(-12, 3), 0.5])
        scale, shift = (
            (1, 0) if op.is_on_half_line else (rng.choice([1, -0.3]), rng.choice([0, 0.7]))
        )
        row, side = np.array([envelopes.row_of(op, scale, shift)], float), rng.choice([1.0, -1.0])
        box, at = np.array([[-np.inf, low], [np.inf, high]]), rng.uniform(low, high)
        given, (line, parabola) = (row, np.array([[0, 1]]), box), np.empty((2, 3, 1))
        for loop, out in ((envelopes.LINES, line), (envelopes.PARABOLAS, parabola)):
            loop(1.0, (*given, np.array([0]), np.array([side]), np.array([at]), out))
        envelopes.RANGES(1.0, (*given, ends := np.empty((2, 2, 1))))
        (level, slope, touch), (a, b, c), gaps = line[:, 0], parabola[:, 0], []
        with ctx.workprec(300):
            for t in [*np.linspace(low, high, 17), at, min(max(touch, low), high)]:
                value, away = op.ball(arb(t) * arb(str(scale)) + arb(str(shift))), arb(t) - at
                gaps.append(side * value - level - arb(t) * slope)
                assert not (value < ends[0, 0, 0] or value > ends[1, 0, 0] or gaps[-1] < 0)
                assert not side * value < a + away * (b + away * c)
        tight += math.isfinite(level) and gaps[-1] < 1e-9
    assert tight > 100


@pytest.mark.parametrize("name", [name for name, op in ELEMENTARY.items() if op.bend])
def test_a_chord_holds_at_whole_numbers_and_touches_at_two(name):
    op, rng, tight = ELEMENTARY[name], random.Random(name), 0
    for _ in range(100):
        low = rng.randint(0 if op.is_on_half_line else -9, 5)
        high, scale, shift = low + rng.randint(0, 9), rng.choice([1, -0.3]), rng.choice([0, 0.7])
        scale, shift = (1, 0) if op.is_on_half_line else (scale, shift)
        row, box = envelopes.row_of(op, scale, shift), np.array([[-np.inf, low], [np.inf, high]])
        given = np.array([row], float), np.array([[0, 1]]), box, np.array([0])
        at = np.array([rng.uniform(low - 1, high + 1)])
        with np.errstate(all="ignore"):
            envelopes.CHORDS(1.0, (*given, np.array([float(op.bend)]), at, out := np.empty((3, 1))))
        level, slope, first = out[:, 0].tolist()
        if not math.isfinite(level):
            continue
        with ctx.workprec(300):
            gaps = {
                k: op.bend * op.ball(k * arb(str(scale)) + arb(str(shift))) - level - k * arb(slope)
                for k in range(low, high + 1)
            }
        assert not any(gap < 0 for gap in gaps.values())
        tight += gaps[first] < 1e-6 and gaps[first + 1] < 1e-6
    assert tight > 60
