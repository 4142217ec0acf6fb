"""Each kind of claim, on problems that tempt a solver into a false one."""

import math
from fractions import Fraction

import numpy as np
import planted
import pytest
import soundness
import sympy as sp
from support import assert_optimal, box, x, y, z

import sos_rational as sr
from sos_rational import DenominatorError, ModelError, maximize, minimize

SOLVERS = "block", "clarabel", "scs", "cvxopt"


def assert_true(result, optimum):
    """A minimum may stay open, but a bound and the best point must be found, and must hold."""
    assert -math.inf < result.bound <= optimum
    assert -1e-7 <= (result.value - optimum) / abs(optimum) <= 1e-5
    assert result.status != "optimal" or result.value == pytest.approx(optimum, rel=1e-5)
    assert "unbounded" not in result.message


@pytest.mark.parametrize("family", planted.FAMILIES)
def test_planted_answers(family):
    answers = soundness.judged(family, 10**6, seconds=2)
    for form, answer in answers.items():
        assert answer["status"] != "crash" and not answer["false"], (form, answer)
    wanted = {"empty": "infeasible", "poles": "changes sign", "polytopes": "bounded"}
    assert {"optimal", wanted.get(family)} & {answer["status"] for answer in answers.values()}


def test_the_judge_of_planted_answers_sees_false_claims():
    case = planted.Case("u0**2 + 1", ["u0 >= 2"], [(0, 9)], Fraction(5))
    form = planted.Form([0], [1])
    claimed = {"status": "optimal", "message": "A global optimizer.", "bound": 5.0, "value": 5.0}

    def faults(point=2, **changes):
        answer = claimed | {"point": {"x0": Fraction(point)}} | changes
        return "; ".join(soundness.false_claims(case, form, answer))

    assert not faults()
    assert "beats the bound" in faults(3, bound=10.0, value=10.0)
    assert "open gap" in faults(bound=4.9)
    assert "misses a constraint" in faults(1, bound=2.0, value=2.0)
    assert "not the point's" in faults(3)
    assert "infeasible" in faults(status="infeasible", bound=math.inf)


@pytest.mark.parametrize("high", [30, 7000, 10**6])
def test_equalities_in_a_wide_box(high):
    equalities = [sp.Eq(x - y, 2), sp.Eq(x**3 - y**3, 26)]
    assert_true(minimize(x, [*equalities, *box(x, y, low=0, high=high)], max_order=4), 3)


def test_large_term_that_an_equality_cancels():
    stiff = 10**11 * (x + y) ** 2 + x * y + x**4 / 2
    assert_true(minimize(stiff, [sp.Eq(x, -y), *box(x, y, low=-3, high=3)], max_order=4), -0.5)


@pytest.mark.parametrize("centre", [(700, 3100), (-4000, 12), (250_000, -90_000)])
def test_optimum_far_from_the_origin_is_closed(centre):
    u, v, reach = x - centre[0], y - centre[1], 2 * max(map(abs, centre))
    objective = 7 + (u**2 + v - 3) ** 2 + (u - 2) ** 2
    result = minimize(objective, bounds={x: (-reach, reach), y: (-reach, reach)})
    assert_optimal(result, 7)


@pytest.mark.parametrize(
    ("constraint", "optimum"), [(sp.Eq(x * y, 9), 6), (x * y >= 4, 4), (1 / x + 4 / y <= 0.5, 18)]
)
def test_a_wide_box_excuses_no_miss(constraint, optimum):
    result = minimize(x + y, [constraint, *box(x, y, low=0.01, high=3 * 10**6)], max_order=3)
    assert_true(result, optimum)


@pytest.mark.parametrize(
    ("denominator", "bounds"),
    [(x**6 - 2, {x: (-80, 80)}), ((x + 700) ** 4 - 3, None), (1 + x**2 - x**3 / 10**5, None)],
)
def test_sign_change_that_is_shallow_or_far(denominator, bounds):
    with pytest.raises(DenominatorError, match="changes sign"):
        minimize(1 / denominator, bounds=bounds)


def test_no_bound_on_an_objective_that_falls_along_a_curve():
    result = minimize((x - y**2) ** 2 + 1 / (1 + y**2) + y / 300, max_order=2)
    assert result.bound == -math.inf and result.value < -1


def test_deep_wells_do_not_seem_unbounded():
    wells = -1 / ((x - 2 * y) ** 2 + 1e-7) - 2 / ((x + y - 3) ** 2 + 1e-7)
    assert_true(minimize(wells, box(x, y, low=-300, high=300), max_order=3), -3e7)


@pytest.mark.parametrize(
    "constraints",
    [
        [sp.Eq(x, 0.7), sp.Eq(y, 0.1), sp.Eq(x, 7 * y)],
        [x >= 0.7, y >= 0.1, z >= x + y, z <= 0.8],
        # These floats are computed, and disagree in the last digit.
        [x >= 0.1 * 7, x <= 0.7],
    ],
)
def test_decimals_are_feasible(constraints):
    assert_optimal(minimize(x, constraints), 0.7)


def test_a_proof_is_about_the_decimals_as_typed():
    assert minimize(x, [x >= 0.1, x <= 1]).certificate.verify() <= Fraction(1, 10)


def test_abs_tol():
    objective, bounds = x / (1 + y**2) + y / (1 + x**2), {x: (-2, 2), y: (-2, 2)}
    strict = minimize(objective, bounds=bounds, order=1)
    assert strict.status == "bounded"
    assert minimize(objective, bounds=bounds, order=1, abs_tol=2 * strict.gap).status == "optimal"
    assert minimize(1e-12 * objective, bounds=bounds, order=1).status == "bounded"
    with pytest.raises(ModelError, match="abs_tol"):
        minimize(x**2, abs_tol=-1)


def test_bounds_at_every_front_door():
    objective, bounds = (x - 3) ** 2 + y, {x: (None, 1), y: (2, np.inf)}
    assert_optimal(minimize(objective, bounds=bounds), 6)
    assert_optimal(maximize(-objective, bounds=bounds), -6, sign=-1)
    assert_optimal(sr.relax(objective, order=1, bounds=bounds).solve(), 6)
    assert_optimal(sr.solve_many([(objective, ())], bounds=bounds)[0], 6)
    row = sr.compare(objective, orders=[1], bounds=bounds).rows[0]
    assert row.bound == pytest.approx(6)


@pytest.mark.parametrize(
    "bounds", [[(0, 1)], {"x": (0, 1)}, {x: 1}, {x: (2, 1)}, {x: (0, y)}, {x: (np.nan, 1)}]
)
def test_bad_bounds(bounds):
    with pytest.raises(ModelError, match="bounds"):
        minimize(x**2, bounds=bounds)


@pytest.mark.parametrize("constraints", [[(2, 5)], [[0, None]], (0, 1), [(x, -1, 4)], [(0, x, 1)]])
def test_a_range_among_the_constraints_points_to_bounds(constraints):
    with pytest.raises(ModelError, match="bounds="):
        minimize(x**2, constraints)


def test_nested_constraints():
    assert_optimal(minimize(x + y, [(x >= 1, x <= 2), [(y - 3, 5 - y)]]), 4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "empty", [[x**2 + y**2 <= 2, x * y <= -1.1], [sp.Eq(x * y, 1), sp.Eq(x**2 + y**2, 1.5)]]
)
def test_empty_set_with_every_back_end(empty, solver):
    result = minimize(y / (2 + x**2), empty, solver=solver)
    assert (result.status, result.guarantee, result.point) == ("infeasible", "checked", None)


@pytest.mark.parametrize("power", [2, 6])
def test_constraints_that_push_each_other_outwards(power):
    apart = [x >= y**power + 3, y >= x**2 + 7]
    result = minimize(x + y, apart, max_order=3)
    assert result.point is None and result.status in ("bounded", "infeasible")
    assert minimize(x + y, apart).status == "infeasible"


def test_bound_whose_square_is_beyond_floats():
    result = minimize(y**2 + 1, [x**2 * y + y**2 >= x**2], bounds={x: (0, 1e200)}, max_order=2)
    assert_optimal(result, 1)


def test_no_point_of_an_empty_set_far_from_the_origin():
    u, v = x + 400_000, y - 300
    g, h = v - u + v**2, u**2 - u - 2 * v
    equations = [sp.Eq(g, 0), sp.Eq(h, 0), sp.Eq(g + h, sp.Rational(1, 500))]
    result = minimize(x, [*equations, *box(u, v)], max_order=2)
    assert result.point is None and result.status in ("bounded", "infeasible")


@pytest.mark.parametrize("empty", [[x >= 2, x <= 1], [x**2 + y**2 <= 2, x * y <= -1.1]])
def test_compare_on_an_empty_set(empty):
    assert {row.status for row in sr.compare(y / (2 + x**2), empty, orders=[2]).rows} == {
        "infeasible"
    }


@pytest.mark.parametrize("assumption", ["nonpositive", "extended_nonpositive", "negative"])
def test_assumption_that_swallows_a_constraint(assumption):
    w = sp.Symbol("w", **{assumption: True})
    assert_optimal(minimize(2 - w, [w <= 0, w**2 <= 9]), 2)


def test_rational_objective_of_the_plugin_far_from_the_origin():
    u = x - 3000
    problem = sr.poly_opt_prob([x], 2 + u**2 + u**2 / (1 + u**2), ineqs=[x * (8000 - x)])
    problem.solve()
    assert 2 - 1e-4 <= problem.value <= 2


@pytest.mark.parametrize("field", ["real", "complex"])
def test_rayleigh_with_a_singular_denominator(field):
    v = np.array([1, 1 / 3, np.pi])
    result = sr.minimize_rayleigh(np.eye(3), np.outer(v, v), field=field)
    assert_optimal(result, 1 / (v @ v))
