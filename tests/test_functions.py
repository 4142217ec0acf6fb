"""exp, log, waves and conditions, from sympy to a proof. The values are worked out by hand."""

import math

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from support import BALL, assert_proved, reference, x, y, z
from sympy import Eq, Piecewise, cos, exp, log, pi, sin

from sos_rational import (
    ModelError,
    load_certificate,
    maximize,
    minimize,
    problems,
    relax,
    variables,
)

n, V = sp.Symbol("n", integer=True), sp.symbols("v:6")
CASES = {
    "rates": (-log(1 + x / (0.1 + y / 2)) - log(1 + y / (0.2 + x)), [], (0, 1), -math.log(11)),
    "entropy to the edge": (x * log(x) + y * log(y), [Eq(x + y, 1), x <= 0], (0, 1), 0),
    "variable exponent": (x**y, [x >= 0.5, x <= 2], (-2, 3), 1 / 8),
    "x to the x": (x**x, [], (0, 3), math.exp(-1 / math.e)),
    "irrational exponent": (x ** sp.sqrt(2) - sp.sqrt(2) * x, [], (0, 3), 1 - 2**0.5),
    "whole exponent": (2**n - 5 * n, [], (-10, 20), -7),
    "no box": (exp(x) + exp(-2 * x), [], None, 3 / 2 ** (2 / 3)),
    "past the floats": (exp(x) - 2 * x, [], (-5000, 5000), 2 - 2 * math.log(2)),
    "tan": (sp.tan(x) - 2 * x, [], (0, 1.5), 1 - math.pi / 2),
    "atan": (x / 2 - sp.atan(x), [], (0, 9), 0.5 - math.pi / 4),
    "tanh": (0.75 * x - sp.tanh(x), [], (0, 9), 0.75 * math.atanh(0.5) - 0.5),
    "cosh and sinh": (sp.cosh(x) - 2 * sp.sinh(x / 2), [], (-9, 9), 0.5),
    "a free angle": (cos(x) + cos(2 * x), [], None, -9 / 8),
    "a million periods": (cos(x) + cos(2 * x), [], (0, 6.3e6), -9 / 8),
    "the domain is the set": (x + 0 * log(y) + log(x - 1) ** 2 / 1e9, [x >= 2], (-5, 5), 2),
    "tariff": (Piecewise((3 * x, x <= 2), (4 + x, True)) + 18 / (1 + x), [], (0, 9), 3 + 72**0.5),
    "a jump that is approached": (Piecewise((5 - x, x < 2), (4 + x, True)), [], (0, 5), 3),
    "a fixed cost": (Piecewise((0, Eq(x, 0)), (5 + x, True)) + (x - 2) ** 2, [], (0, 5), 4),
    "a case's domain": (Piecewise((sp.sqrt(x), x >= 0), (x, True)), [], (-1, 2), -1),
    "no case": (Piecewise((x, x >= 1), (-x, x <= -2)), [], (-5, 5), 1),
    "either side": ((x - 1) ** 2, [sp.Or(x <= -2, x >= 3)], (-9, 9), 4),
    "a part's domain": (x, [sp.Or(x <= -1, log(x) >= 1)], (-3, 5), -3),
    "implies": (x + y, [sp.Implies(x < 1, y >= 3)], (0, 9), 1),
}


@pytest.mark.parametrize("name", CASES)
def test_closes_with_a_proof(name):
    f, constraints, box, value = CASES[name]
    bounds = box and dict.fromkeys(f.free_symbols, box)
    result = minimize(f, constraints, bounds=bounds, engine="tree")
    assert_proved(result, value, accuracy=1e-5)


def test_sums_in_one_variable_need_no_splits():
    waves = sum(sin(v) + sin(10 * v / 3) for v in V)
    result = minimize(waves, bounds=dict.fromkeys(V, (2.7, 7.5)), engine="tree")
    assert_proved(result, 6 * -1.8995993492)
    rastrigin = minimize(
        sum(v**2 - 10 * cos(2 * pi * v) for v in V), bounds=dict.fromkeys(V, (-5, 4))
    )
    assert rastrigin.value == pytest.approx(-60) and max(result.nodes, rastrigin.nodes) < 20


def test_convex_forms_close_at_the_root():
    table, w, u = (
        np.random.default_rng(0).normal(size=(9, 3)).round(2),
        variables("w", 3),
        cp.Variable(3),
    )
    rows, box = (table @ w).tolist(), {w: (-9, 9)}
    for ours, constraints, theirs in [
        (log(sum(map(exp, rows))), [], [cp.log_sum_exp(table @ u)]),
        (sum(log(1 + exp(r)) for r in rows), [], [cp.sum(cp.logistic(table @ u))]),
        (sum(v * log(v) for v in w), [w.sum() >= 2], [-cp.sum(cp.entr(u)), cp.sum(u) >= 2]),
    ]:
        result = minimize(ours, constraints, bounds=box, engine="tree")
        assert_proved(result, reference(cp.Problem(cp.Minimize(theirs[0]), theirs[1:])))
        assert result.nodes == 1


@pytest.mark.parametrize("box", [(0.01, 100), (0, None)])
def test_geometric_program_closes_at_the_root(box):
    """The cheapest open box of Duffin, Peterson and Zener (1967) costs 100."""
    cost = 40 / (x * y * z) + 40 * y * z + 20 * x * z + 10 * x * y
    result = minimize(
        cost, [x + y <= 2 * x * y], bounds=dict.fromkeys((x, y, z), box), engine="tree"
    )
    assert_proved(result, 100)
    assert result.nodes == 1


def test_geometric_program_whose_constraints_show_the_signs():
    """The same box, with a free level for its cost, and a volume for one of the divisors."""
    t, level = sp.symbols("t level")
    cost = 40 / t + 40 * y * z + 20 * x * z + 10 * x * y
    rows = [level >= cost, x * y * z >= t, x >= 0, y >= 0, z >= 0, t >= 0]
    result = minimize(level, rows, engine="tree")
    assert_proved(result, 100)
    assert result.nodes < 50


@pytest.mark.parametrize(
    ("rows", "box", "least"),
    [
        ([x * y >= 1, x * y <= 4], {x: (-5, 5), y: (-5, 5), z: (1, 2)}, -4.8),
        ([x**2 >= y, x**2 <= 4 * z], {x: (-3, 3), y: (1, 2), z: (0.5, 2)}, 0),
        ([x * y >= y, 25 * x * z >= 4], {x: (0, 3), y: (0, 2), z: (0.1, 9)}, 0.8),
    ],
)
def test_no_logarithm_is_taken_of_a_variable_that_may_not_be_positive(rows, box, least, tmp_path):
    result = minimize(x + y + z, rows, bounds=box, engine="tree")
    assert_proved(result, least)
    result.certificate.save(tmp_path / "proof.json")
    assert "log" not in load_certificate(tmp_path / "proof.json").statement


def test_sums_inside_a_geometric_program_need_no_box():
    def cost(x, y, z):
        return (
            (x + 3 * y) ** 3 / (x * y) + z * (1 + 2 * y) + 1 / (z * x) + (x + 1 / y) ** 0.5 + 1 / y
        )

    result = minimize(cost(x, y, z), bounds=dict.fromkeys((x, y, z), (0, None)), engine="tree")
    theirs = cp.Problem(cp.Minimize(cost(*cp.Variable(3, pos=True))))
    assert_proved(result, theirs.solve(gp=True, solver="CLARABEL"), accuracy=1e-5)
    assert result.nodes == 1


def test_empty_domain():
    result = minimize(log(x), bounds={x: (-2, -1)})
    assert result.status == "infeasible" and result.certificate.verify() == math.inf


@pytest.mark.parametrize("f", [log(x), -exp(1000 * x), sp.tan(2 * x)])
def test_no_bound_is_claimed_where_floats_have_none(f):
    result = minimize(f, bounds={x: (0, 1)}, max_nodes=200)
    assert result.bound == -math.inf and result.value < -10


def test_value_is_enclosed_where_digits_cancel():
    tiny = sp.Rational(1, 10**30)
    f = (exp(tiny * x) - 1 - tiny * x) / tiny**2
    result = maximize(f, bounds={x: (2, 2)}, max_nodes=1)
    assert result.value == pytest.approx(2, rel=1e-15) and result.bound >= 2


def test_an_order_says_what_it_relaxes():
    f = problems.three_ratios()[0] + exp(x / 2) / 9
    result = minimize(f, [BALL], order=3)
    assert (result.status, result.guarantee) == ("optimal", "checked")
    assert result.value == pytest.approx(minimize(f, [BALL], engine="tree").value, rel=1e-5)
    assert result.certificate.verify() <= result.value
    assert "between polynomials" in result.message and "exp(x/2)" in result.message
    with pytest.raises(ModelError, match=r"exp\(x\).*finite range"):
        relax(exp(x), order=2)


@pytest.mark.parametrize(
    ("f", "words"), [(sp.gamma(x), "not a known"), ((-2) ** n, "negative base"), (x**n, "positive")]
)
def test_refusals(f, words):
    with pytest.raises(ModelError, match=words):
        minimize(f, bounds=dict.fromkeys(f.free_symbols, (-2, 2)))


@pytest.mark.parametrize("seed", range(3))
def test_chords_close_a_product_of_powers_of_integers(seed):
    """With tangents alone, none of these closes within 40 nodes."""
    k, powers = sp.symbols("k:16", integer=True), np.random.default_rng(seed).integers(5, 50, 16)
    product = 2000 * sp.prod(v ** sp.Rational(-int(p), 100) for v, p in zip(k, powers, strict=True))
    # For each sum the product is least if every unit goes where it gains most.
    gains = np.sort(np.outer(powers / 100, np.diff(np.log(np.arange(1, 11)))).ravel())[::-1]
    least = np.min(2000 * np.exp(-np.cumsum(gains)) + 17 + np.arange(len(gains)))
    result = minimize(product + sum(k), bounds=dict.fromkeys(k, (1, 10)), max_nodes=40)
    assert_proved(result, least)
