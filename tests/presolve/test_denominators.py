import re

import pytest
import sympy as sp
from support import BALL, assert_optimal, box, x, y, z

from sos_rational import DenominatorError, minimize
from sos_rational.presolve import scopes


def test_negative_denominator_is_flipped():
    assert_optimal(minimize(1 / (x - 3), box(x)), -0.5)


def test_sign_that_needs_an_sos_program():
    """x + y reaches -2 on the box around the disc, but only -sqrt(2) on the disc."""
    result = minimize(-1 / (x + y + 1.5), [x**2 + y**2 <= 1])
    assert_optimal(result, -1 / (1.5 - 2**0.5))
    assert result.certificate.verify() == pytest.approx(result.value, rel=1e-5)


@pytest.mark.parametrize(("engine", "guarantee"), [("hierarchy", "numerical"), ("auto", "checked")])
def test_denominator_that_touches_zero_is_accepted(engine, guarantee):
    result = minimize(1 / x**2 + x**2, box(x, low=-2, high=2), engine=engine)
    assert_optimal(result, 2)
    assert result.guarantee == guarantee


@pytest.mark.parametrize("q", [x, x**2 - 1e-10, x * y + z, (x - y) ** 2 - 1e-9])
def test_change_of_sign_comes_with_a_point_of_each_sign(q):
    with pytest.raises(DenominatorError, match="changes sign") as caught:
        minimize(1 / q, [BALL])
    negative, positive = (
        {sp.Symbol(name): float(value) for name, value in re.findall(r"(\w) = ([-+.\de]*\d)", part)}
        for part in str(caught.value).split("and positive")
    )
    assert q.subs(negative) < 0 < q.subs(positive)


def test_undecided_sign_is_settled_by_the_constraint_that_it_suggests(monkeypatch):
    monkeypatch.setattr(scopes, "MAX_SECONDS", 0)
    q, disc = x + y + 1.5, x**2 + y**2 <= 1
    with pytest.raises(DenominatorError, match=r"undecided.*>= 0 settles it"):
        minimize(1 / q, [disc])
    assert_optimal(minimize(1 / q, [disc, q >= 0]), 1 / (1.5 + 2**0.5))


def test_sign_that_rests_on_another_clique():
    assert_optimal(minimize(-1 / x, [x >= y, y >= z, z >= 1, x <= 5]), -1)
    assert_optimal(minimize(-1 / x, [x >= y, y >= z, z >= 1]), -1)
