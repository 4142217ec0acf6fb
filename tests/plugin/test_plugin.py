import numpy as np
import picos
import pytest
import sympy as sp
from scipy import optimize
from support import THREE_RATIOS, x, y, z

from sos_rational import (
    ModelError,
    SOSProblem,
    minimize,
    poly_cert_prob,
    poly_opt_prob,
    poly_variable,
    problems,
    sign_symmetries,
)

a, b, t, u, v, w, gamma = sp.symbols("a b t u v w gamma")
BALL = [1 - x**2 - y**2 - z**2]
SOLVERS = [None, "cvxopt", "Clarabel"]


def test_blocks_by_symmetry_and_newton_polytope():
    problem, form = SOSProblem(), x**4 * y**2 + x**2 * y**4 + t * x**3 * y**3 + 1
    assert problem.add_sos_constraint(form, [x, y]).block_sizes == [6, 4]
    assert problem.add_sos_constraint(form, [x, y], symmetry="none").block_sizes == [10]
    sparse = problem.add_sos_constraint(form, [x, y], sparse=True)
    assert sparse.block_sizes == [2, 2]
    problem.set_objective("min", sparse.Q[0, 0])
    assert sparse.block_sizes == [4]


def test_one_equation_a_polynomial_and_the_route_taken():
    problem = SOSProblem()
    problem.add_sos_constraint(x**6 + y**6 + x * y + t, [x, y])
    problem.set_objective("min", problem[t])
    assert len(problem.constraints) == 2
    assert problem.solve().solver == "block"
    assert problem.status == "optimal"
    problem.add_constraint(problem[t] ** 2 <= 4)
    assert problem.solve().solver == "cvxopt"


def test_solution_can_be_left_unapplied():
    problem = poly_opt_prob([x], x**4 - 2 * x**2)
    solution = problem.solve(apply_solution=False)
    assert problem[gamma].value is None
    solution.apply()
    assert problem.value == pytest.approx(-1)


def test_pseudo_expectation_is_one_equation():
    problem = SOSProblem()
    expect = problem.get_pexpect([x, y], 4)
    assert len(problem.constraints) == 2
    problem.add_constraint(expect(sp.S.One) == 1)
    problem.set_objective("min", expect(x**4 + y**4 - x * y))
    problem.solve()
    assert problem.value == pytest.approx(-1 / 8)


def test_symmetry_helpers():
    assert sign_symmetries([x * y * z, x**2 + a], [x, y, z]) == [(x, z), (y, z)]
    assert sign_symmetries(x + y**2, [x, y]) == [(y,)]
    invariant = poly_variable("V", [x, y], 4, invariant_under=[(x,), (y,)])
    assert len(invariant.args) == 6
    assert invariant == invariant.subs(x, -x) == invariant.subs(y, -y)
    with pytest.raises(ModelError, match="tuple of the variables"):
        poly_variable("V", [x, y], 2, invariant_under=[x])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({}, -0.356346),
        ({"deg": 3}, THREE_RATIOS),
        ({"method": "epigraph"}, THREE_RATIOS),
        ({"symmetry": "per-ratio", "pivot": 1 + 2 * x**2 + y**2 + z**2}, -0.427503),
    ],
)
def test_rational_objective(options, value, solver):
    problem = poly_opt_prob([x, y, z], problems.three_ratios()[0], ineqs=BALL, **options)
    problem.solve(solver=solver)
    assert problem.value == problem[gamma].value == pytest.approx(value, rel=1e-5)


def test_maximum_with_pairs_and_an_equality():
    problem = SOSProblem()
    problem.set_rational_objective("max", [(x, 2 + y)], [x, y], eqs=[x**2 + y**2 - 1])
    problem.solve()
    assert 3**-0.5 <= problem.value == pytest.approx(3**-0.5, rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_design_matches_a_linear_program_on_a_grid(solver):
    """The best (a x + b) / (x - 4) + u x^2 for 1 / (1 + x^2) on [0, 3], with a side constraint."""
    error, problem = (a * x + b) / (x - 4) + u * x**2 - 1 / (1 + x**2), SOSProblem()
    for side in (1, -1):
        problem.add_rational_constraint(t + side * error, [x], ineqs=[x, 3 - x], deg=5)
    problem.add_sos_constraint(x**2 - 2 * x + 1 + u - 0.01, [x])
    problem.set_objective("min", problem[t])
    problem.solve(solver=solver)

    grid = np.linspace(0, 3, 3001)
    rows, target = np.column_stack([grid / (grid - 4), 1 / (grid - 4), grid**2]), 1 / (1 + grid**2)
    matrix = np.column_stack([np.vstack([rows, -rows]), -np.ones(2 * len(grid))])
    bounds = [(None, None), (None, None), (0.01, None), (0, None)]
    expected = optimize.linprog([0, 0, 0, 1], matrix, np.r_[target, -target], bounds=bounds).fun
    assert problem.value == pytest.approx(expected, rel=1e-4)
    assert np.abs(sp.lambdify(x, problem.subs_with_sol(error))(grid)).max() <= problem.value * (
        1 + 1e-5
    )


def test_rational_constraints_survive_a_copy():
    problem = SOSProblem()
    problem.add_rational_constraint(x / (1 + x**2) - t, [x], ineqs=[4 - x**2])
    problem.set_objective("max", problem[t])
    copy = problem.copy()
    copy.solve(solver="cvxopt")
    assert copy.value == pytest.approx(-0.5)


@pytest.mark.parametrize("how", ["remove_constraint", "remove_all_constraints", "reset"])
def test_rational_constraint_can_be_removed(how):
    problem = SOSProblem()
    constraint = problem.add_rational_constraint(x / (1 + x**2) - t, [x], ineqs=[4 - x**2])
    getattr(problem, how)(*[constraint] * (how == "remove_constraint"))
    problem.add_sos_constraint(x**2 + 1 - t, [x])
    problem.set_objective("max", problem[t])
    problem.solve()
    assert problem.value == pytest.approx(1)


def test_rational_certificate():
    assert (
        poly_cert_prob([x], x / (1 + x**2) + 0.51, ineqs=[4 - x**2]).solve().claimedStatus
        == "optimal"
    )
    with pytest.raises(picos.SolutionFailure, match="infeasible"):
        poly_cert_prob([x], x / (1 + x**2) + 0.49, ineqs=[4 - x**2]).solve()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "polynomial",
    [
        a * u**2 * v**2 - v**2 + b,
        u**4 + u**2 + v - t,
        u**2 - 1,
        u**4 * v**2 + u**2 * v**4 - 3 * u**2 * v**2 + t,
    ],
)
def test_infeasible_programs(polynomial, sparse, solver):
    problem = SOSProblem()
    problem.add_sos_constraint(polynomial, [u, v, w], sparse=sparse)
    with pytest.raises(picos.SolutionFailure, match="infeasible"):
        problem.solve(solver=solver)
    assert problem.solve(solver=solver, primals=None).problemStatus == "infeasible"


def test_monomial_outside_the_sparse_basis_is_not_dropped():
    with pytest.raises(picos.SolutionFailure, match="infeasible"):
        poly_opt_prob([x, y], x**4 + x**2 + y, sparse=True).solve()


@pytest.mark.parametrize("objective", [x, 1 / (1 + x**2)])
def test_empty_set_is_an_unbounded_program(objective):
    with pytest.raises(picos.SolutionFailure, match="unbounded"):
        poly_opt_prob([x], objective, ineqs=[-1 - x**2]).solve()


@pytest.mark.parametrize("denominator", [1, 2 + x**2])
@pytest.mark.parametrize("name", ["gamma", "c0_0", "d0_1", "d0"])
def test_users_symbols_with_the_hosts_names(name, denominator):
    s = sp.Symbol(name)
    objective, circle = (s + x) / denominator, s**2 + x**2 - 1
    problem = poly_opt_prob([s, x], objective, eqs=[circle], ineqs=[4 - s**2], deg=2)
    problem.solve()
    assert problem.value == pytest.approx(minimize(objective, [sp.Eq(circle, 0)]).value, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.add_sos_constraint(2 * x**3 + 1, [x]), r"2\*x\*\*3 has the odd degree"),
        (lambda p: poly_opt_prob([x], x**3), r"x\*\*3 has the odd degree"),
        (lambda p: p.add_sos_constraint(a * b * x**2, [x]), r"a\*b\*x\*\*2 is not affine"),
        (lambda p: p.add_sos_constraint(x**2 / a, [x]), r"x\*\*2/a is not affine"),
        (lambda p: p.add_sos_constraint(sp.sin(a) + x**2, [x]), r"sin\(a\)"),
        (lambda p: p.add_sos_constraint(1 / (1 + x**2), [x]), "add_rational_constraint"),
        (lambda p: p.add_sos_constraint("x**2", [x]), "string"),
        (lambda p: p.add_sos_constraint(x**2, [x, x]), "distinct"),
        (lambda p: p.add_rational_constraint(a**2 / (1 + x**2), [x]), r"a\*\*2 is not affine"),
        (
            lambda p: p.add_rational_constraint(1 / (a + x**2), [x]),
            "denominator .* decision symbol a",
        ),
        (
            lambda p: p.add_rational_constraint(x, [x], ineqs=[a - x**2]),
            "constraint .* decision symbol a",
        ),
        (lambda p: p.add_matrix_sos_constraint(sp.Matrix([x, x]), [x]), "square"),
        (lambda p: poly_opt_prob([x], x**4, deg=1), "least order for this problem is 2"),
    ],
)
def test_errors_name_the_term_and_add_nothing(call, message):
    problem = SOSProblem()
    with pytest.raises(ModelError, match=message):
        call(problem)
    assert not problem.constraints


def test_linear_constraints_alone():
    problem = poly_opt_prob([x], x, ineqs=[x - 1])
    problem.solve()
    assert problem.value == pytest.approx(1)
