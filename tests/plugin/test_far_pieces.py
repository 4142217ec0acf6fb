"""A verdict holds on the whole set, and not only where the solver's moments lie."""

import warnings

import picos
import pytest
import sympy as sp
from support import x, y

from sos_rational import SOSProblem, poly_cert_prob, poly_opt_prob, poly_variable

t = sp.Symbol("t")


def by_hand(eqs=(), ineqs=(), *, deg):
    """The least x on a set, with multipliers that the plugin does not know for what they are."""
    problem, rest = SOSProblem(), x - t
    for k, g in enumerate([*eqs, *ineqs]):
        room = 2 * deg - sp.degree(g)
        rest -= g * (multiplier := poly_variable(f"m{k}", [x], room - room % 2 * (g in ineqs)))
        if g in ineqs:
            problem.add_sos_constraint(multiplier, [x])
    problem.add_sos_constraint(rest, [x])
    problem.set_objective("max", problem[t])
    return problem


def ready_made(**options):
    return poly_opt_prob([x], x, **options)


@pytest.mark.parametrize("solver", [None, "cvxopt", "clarabel"])
@pytest.mark.parametrize("build", [ready_made, by_hand])
@pytest.mark.parametrize(
    ("least", "options"),
    [
        (-100, {"eqs": [(x - 1) * (x + 100)], "deg": 4}),
        (-10000, {"eqs": [(x - 1) * (x + 10000)], "deg": 2}),
        (-2000, {"ineqs": [(x - 1) * (x + 1000), x + 2000, 2000 - x], "deg": 4}),
    ],
)
def test_minimum_on_a_far_piece(least, options, build, solver):
    problem = build(**options)
    solution = problem.solve(solver=solver, primals=None)
    # CVXOPT is not accurate enough for the last set, and has to say so.
    if (solver, least, solution.problemStatus) != ("cvxopt", -2000, "unknown"):
        assert solution.info["guarantee"] == "checked"
        assert problem.value == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("build", [ready_made, by_hand])
@pytest.mark.parametrize("far", [100, 1000, 10**5])
@pytest.mark.parametrize("has_cone", [False, True])
def test_far_piece_without_end_has_no_bound(build, far, has_cone):
    problem = build(ineqs=[(x - 1) * (x + far)], deg=3)
    if has_cone:
        problem.add_constraint(abs(picos.RealVariable("z", 2)) <= 1)
    with pytest.raises(picos.SolutionFailure):
        problem.solve()
    near_piece = build(ineqs=[(x - 1) * (x + far), x * (5 - x)], deg=3)
    near_piece.solve()
    assert near_piece.value == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("add", "p", "options"),
    [
        ("add_sos_constraint", 100 - x, {"ineqs": [x**2 - 1], "deg": 3}),
        ("add_sos_constraint", 10**4 - x * y, {"ineqs": [x * y - 1], "deg": 3}),
        ("add_rational_constraint", 1 - x, {"ineqs": [x], "deg": 1}),
    ],
)
def test_polynomial_that_is_negative_far_out(add, p, options):
    getattr(problem := SOSProblem(), add)(p, sorted(p.free_symbols, key=str), **options)
    with pytest.raises(picos.SolutionFailure, match="infeasible"):
        problem.solve()


def test_returned_bound_is_below_the_minimum_where_the_optimum_has_no_margin():
    problem = poly_opt_prob([x, y], (x - 1) ** 2 + (x * y - 3) ** 2 + 2, ineqs=[99 - x**2 - y**2])
    with warnings.catch_warnings(action="error"):
        assert problem.solve().info["guarantee"] == "checked"
    assert 2 - 1e-6 < problem.value <= 2


def test_singular_solution_is_rounded_or_said_to_be_unchecked():
    with warnings.catch_warnings(action="error"):
        solution = poly_cert_prob([x, y], (x**2 + y**2 - 2) ** 2).solve()
    assert solution.info["guarantee"] == "checked"
    with pytest.warns(UserWarning, match="unchecked") as caught:
        solution = poly_cert_prob([x, y], (x**2 + y**2 - sp.sqrt(2)) ** 2).solve()
    assert (solution.info["guarantee"], caught[0].filename) == ("numerical", __file__)
    assert "unchecked" in solution.info["message"]


def test_bound_on_ratios_that_minimize_calls_numerical_is_unchecked():
    problem = poly_opt_prob([x, y], (x - y) ** 2 / (1 + x**2) + (x + y - 1) ** 2 / (1 + y**2) + 1)
    with pytest.warns(UserWarning, match="unchecked"):
        problem.solve()
    assert problem.value == pytest.approx(1)


def test_large_program_has_a_margin():
    u = sp.symbols("u:9")
    problem = SOSProblem()
    problem.add_sos_constraint((1 + sum(v**2 for v in u)) ** 2 + sum(u) / 9, u)
    assert problem.solve().info["guarantee"] == "checked"
