"""The quick rows of the paper's tables, and what the default options make of its problems."""

import pytest
import SumOfSquares
import sympy as sp
from cases import CASES
from support import THREE_RATIOS, assert_optimal

from sos_rational import maximize, minimize, problems


@pytest.mark.parametrize("label", [label for label, case in CASES.items() if case.quick])
def test_bound_is_the_published_one(label):
    result = CASES[label].solve()
    assert CASES[label].is_right(result.bound), result


def test_motzkin_at_order_5_is_what_the_newton_polytope_allows():
    """The paper prints 4 a ratio. On the sphere, order 5 asks that this form be SOS."""
    x1, x2, x3, x4, c = sp.symbols("x1:5 c")
    (objective, constraints), variables = problems.motzkin_chain(1), [x1, x2, x3, x4]
    p, q = sp.fraction(objective)
    form = sp.expand(sum(v**2 for v in variables) * (p - c * q))
    host = SumOfSquares.SOSProblem()
    host.add_sos_constraint(form, variables, sparse=True)
    host.set_objective("max", host[c])
    host.solve(solver="cvxopt")
    assert host.value == pytest.approx(3.700948, rel=1e-6)
    assert minimize(objective, constraints, order=5).bound == pytest.approx(host.value, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "arguments", "value", "guarantee"),
    [
        (problems.three_ratios, (), THREE_RATIOS, "checked"),
        (problems.shekel, (5,), -10.40561724, "checked"),
        (problems.reznick, (6, 2), 5, "numerical"),
        (problems.motzkin_chain, (20,), 80, "numerical"),
        (problems.robinson_chain, (5, 2), 5, "numerical"),
        (problems.mgh09, (), 3.0750560385e-4, "checked"),
    ],
)
def test_defaults_reach_the_optimum(make, arguments, value, guarantee):
    objective, constraints = make(*arguments)
    result = minimize(objective, constraints)
    assert_optimal(result, value)
    assert result.guarantee == guarantee
    assert float(objective.xreplace(result.point)) == pytest.approx(result.value, rel=1e-9)
    assert result.violation <= 1e-8
    if guarantee == "checked":
        assert value - 1e-5 * abs(value) <= result.certificate.verify() <= result.value


def test_published_optimizers():
    point = minimize(*problems.three_ratios()).point
    assert list(point.values()) == pytest.approx([0.53779, -0.25595, -0.12711], abs=1e-5)
    point = minimize(*problems.mgh09()).point
    assert list(point.values()) == pytest.approx([0.192807, 0.191282, 0.123057, 0.136062], abs=2e-6)


def test_rosenbrock_chain_is_proved():
    result = maximize(*problems.rosenbrock_chain(100))
    assert_optimal(result, 100, sign=-1)
    assert 100 <= result.certificate.verify() <= 100 * (1 + 1e-5)


def test_long_chain_has_its_optimizer():
    result = maximize(*problems.rosenbrock_chain(4000))
    assert_optimal(result, 4000, sign=-1)
    assert all(abs(value) == pytest.approx(1, abs=1e-3) for value in result.point.values())
