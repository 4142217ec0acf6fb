"""The same problem, written in other ways, has the same optimum."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from instances import instance
from support import assert_optimal, box, x, y, z

from sos_rational import maximize, minimize, relax

i = sp.Symbol("i", integer=True)
W = sp.IndexedBase("w")
WELL = x / (1 + x**2)


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (3 * (WELL + y / (1 + y**2)), -3),
        (sp.Mul(-1, WELL + y / (1 + y**2), evaluate=False), -1),
        (sp.sqrt(2) * (WELL + y / (1 + y**2)), -(2**0.5)),
        (x * (1 + x**2) ** -1, -0.5),
        ((1 - WELL) ** 2, 0.25),
        (WELL * y / (1 + y**2), -0.25),
        (1 / (1 + 1 / (2 + x**2)), 2 / 3),
        (WELL + 3 * x / (2 + 2 * x**2), -1.25),
        (WELL - x / (1 + x**2) + 1, 1),
        ((x**2 - 1) / (x - 1), -1),
        (sp.Sum(i * WELL, (i, 1, 3)), -3),
        (sp.Poly(x**2 - 2 * x, x), -1),
        (sp.Matrix([[WELL]]), -0.5),
        (np.array([WELL]), -0.5),
        (7, 7),
        (x**4 - 2 * x**2 + y, -3),
        (x / (1 + x**2.0), -0.5),
        (sp.pi * WELL, -np.pi / 2),
        ([(Fraction(1, 2) * x, 1 + x**2), (np.float32(0.5), np.int64(2))], 0),
        ([(x, 1 + x**2), (x, 1 + x**2)], -1),
        (((x, 1 + x**2) for _ in range(2)), -1),
        ([(WELL, 1 / (1 + y**2))], -2.5),
        ((x - sp.sqrt(2)) * (x + sp.sqrt(2)), -2),
    ],
)
def test_objectives(objective, value):
    assert_optimal(minimize(objective, box(x, y, low=-2, high=2)), value)


@pytest.mark.parametrize(
    "symbol", [W[1], sp.Symbol("a b"), sp.Symbol("θ₁"), sp.Symbol("r", real=True), sp.Dummy("x")]
)
def test_symbols(symbol):
    result = minimize(symbol / (1 + symbol**2), box(symbol, low=-2))
    assert_optimal(result, -0.5)
    assert result.point == pytest.approx({symbol: -1}, abs=1e-3)
    assert result.certificate.verify() == pytest.approx(-0.5, rel=1e-5)


def test_sum_over_indexed_symbols():
    result = minimize(sp.Sum(W[i] / (1 + W[i] ** 2), (i, 0, 2)), box(W[0], W[1], W[2]))
    assert_optimal(result, -1.5)
    assert result.certificate.verify() == pytest.approx(-1.5, rel=1e-5)


def test_sign_assumptions_are_constraints_and_the_summary_says_so():
    p, n = sp.Symbol("p", positive=True), sp.Symbol("n", nonpositive=True)
    problem = (p + 1) / (1 + p**2) - n, [p >= 0, p <= 1, n >= -1]
    assert_optimal(minimize(*problem), 1)
    assert "p >= 0" in relax(*problem, order=1).summary()


@pytest.mark.parametrize(
    "constraints",
    [
        x**2 + y**2 <= 2,
        2 - x**2 - y**2,
        (x**2 + y**2 <= 2,),
        (g for g in [x**2 + y**2 <= 2]),
        np.array([[x >= -1, y >= -1], [x <= 1, y <= 1]]),
        sp.Matrix([1 - x**2, 1 - y**2]),
        sp.And(x > -1, x < 1, y > -1, y < 1),
        [x**2 + y**2 <= 2, 2 * x**2 + 2 * y**2 <= 4, x**2 + y**2 <= 2],
        [sp.Eq(x**2 + y**2, 2), sp.Eq(x * (x**2 + y**2), 2 * x)],
        [sp.Eq(x, y), sp.Eq(0.1 * x, 0.1 * y), sp.Eq(x**2, y**2), x**2 <= 1],
        [
            sp.Eq(0.1 * x + 0.2 * y, -0.3),
            sp.Eq(x + 2 * y, -3),
            *box(x, y, high=3, low=-1.5),
            x >= -1,
        ],
        [x**2 + y**2 <= 2, x**2 + y**2 >= 2],
        [x >= -1, x <= -1, *box(y)],
        [sp.Eq(x, -0.1), sp.Eq(3 * x, -0.3), *box(y, low=-1.9)],
        [x**2 + y**2 <= z, z <= 2],
        [-x / (1 + y**2) <= sp.Rational(1, 2), *box(y), x <= 1],
        [1 / (x**2 + y**2 + 1) >= sp.Rational(1, 3)],
        [1 / (x + 2) >= 0.5, x >= -1, *box(y)],
        [sp.Eq(1 / (2 + x), 1), *box(y)],
        [sp.Eq(sp.Matrix([x, y]), sp.Matrix([-1, -1]))],
    ],
)
def test_constraints(constraints):
    result = minimize([(x + y, 1), (0, 1 + x**2)], constraints)
    assert_optimal(result, -2)


def test_rational_constraint_whose_denominator_changes_sign():
    assert_optimal(maximize(x, [1 / x >= 2, *box(x, low=-3, high=3)]), 0.5, sign=-1)


def test_point_avoids_a_denominator_that_cancelled():
    result = minimize((x**2 - 1) / (x + 1), box(x))
    assert result.point[x] != -1
    assert_optimal(result, -2)


FAMILIES = st.sampled_from(["box", "ball", "sphere", "chain"])
PROBLEMS = st.builds(instance, FAMILIES, st.integers(0, 999))


def assert_same(result, reference, factor=1):
    assert result.status == reference.status == "optimal"
    assert result.value == pytest.approx(factor * reference.value, rel=1e-5, abs=factor * 1e-8)
    assert result.bound == pytest.approx(factor * reference.bound, rel=2e-5, abs=factor * 1e-8)


@given(PROBLEMS, st.randoms(use_true_random=False), st.sampled_from([10**8, -1, 1e-8, -1e8]))
def test_order_of_terms_and_common_factors_do_not_matter(problem, random, factor):
    pairs = [(factor * p, factor * q) for p, q in random.sample(problem.pairs, len(problem.pairs))]
    assert_same(
        minimize(pairs, problem.constraints[::-1]), minimize(problem.objective, problem.constraints)
    )


@given(PROBLEMS, st.data())
def test_units_and_origin_do_not_matter(problem, data):
    units = st.integers(-4, 4).map(lambda power: sp.Integer(10) ** power)
    change = {
        v: v / data.draw(units) - data.draw(st.sampled_from([0, 1000])) for v in problem.symbols
    }
    moved = [constraint.xreplace(change) for constraint in problem.constraints]
    assert_same(
        minimize(problem.objective.xreplace(change), moved),
        minimize(problem.objective, problem.constraints),
    )


@given(PROBLEMS, st.sampled_from([1e-9, 1e9]))
def test_factor_on_the_objective_scales_the_answer_alone(problem, factor):
    reference = minimize(problem.pairs, problem.constraints)
    result = minimize([(factor * p, q) for p, q in problem.pairs], problem.constraints)
    assert_same(result, reference, factor)
    assert result.order == reference.order


@pytest.mark.parametrize(("objective", "constraints"), [(0, box(x)), (x + y, [x**2 + y**2 <= 0])])
def test_objective_that_is_zero_on_the_set(objective, constraints):
    assert_optimal(minimize(objective, constraints), 0)


def test_box_far_from_the_origin():
    assert_optimal(
        minimize((x - 1000.5) / (1 + 16 * (x - 1000.5) ** 2), box(x, low=1000, high=1001)), -1 / 8
    )


def test_box_far_wider_than_the_objective_needs():
    assert_optimal(minimize(x**4 - x**2, box(x, low=-1e4, high=1e4)), -0.25)
