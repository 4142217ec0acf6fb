"""Inputs and options that SumOfSquares takes, and the constraints that the plugin adds."""

import importlib

import numpy as np
import picos
import pytest
import sympy as sp
from picos.solvers import CVXOPTSolver
from picos.solvers.solver import UnsupportedOptionError
from support import x, y

import sos_rational
from sos_rational import ModelError, SolverError, SOSProblem, poly_opt_prob, poly_variable

a, t = sp.symbols("a t")
RATIO = x / (1 + x**2)


def most(add, **options):
    """The largest t under the constraint that `add` states."""
    problem = SOSProblem()
    constraint = add(problem)
    problem.set_objective("max", problem[t])
    problem.solve(**options)
    return problem, constraint


@pytest.mark.parametrize(
    "g", [sp.cos(y), sp.Function("q")(y), sp.Function("q")(y).diff(y), sp.exp(y), x]
)
@pytest.mark.parametrize("listed", [list, sp.Matrix, np.array])
def test_kinds_of_variable(g, listed):
    problem, _ = most(lambda p: p.add_sos_constraint(g**2 - 4 * g - t, listed([g])))
    assert problem.value == pytest.approx(-4)


def test_poly_variable_in_expressions():
    assert poly_variable("V", [x - 2], 2.0) == poly_variable("V", [y], 2).subs(y, x - 2)


def test_degree_as_a_float():
    for objective, value in ((x**2 - x, -0.25), (RATIO, -0.5)):
        problem = poly_opt_prob([x], objective, ineqs=[4 - x**2], deg=2.0)
        problem.solve()
        assert problem.value == pytest.approx(value)
    with pytest.raises(ModelError, match="whole number"):
        poly_opt_prob([x], x**2, deg=1.5)


def test_complex_factors():
    z = x + 2 * sp.I
    problem, _ = most(lambda p: p.add_sos_constraint(z * (x - 2j) - t, [x]))
    assert problem.value == pytest.approx(4)
    with pytest.raises(ModelError, match="complex"):
        problem.add_sos_constraint(z**2, [x])


@pytest.mark.parametrize("kind", [sp.Matrix, lambda rows: np.array(rows, object)])
def test_matrix_constraint_uses_its_structure(kind):
    matrix = kind([[x**2 + 2 - t, 1], [1, x**2 + 2 - t]])
    problem, constraint = most(lambda p: p.add_matrix_sos_constraint(matrix, [x]))
    assert problem.value == pytest.approx(1)
    assert len(constraint.basis) == 4


@pytest.mark.parametrize("name", ["SoS", "basis", "util"])
def test_submodules_of_the_host(name):
    theirs, ours = (
        importlib.import_module(f"{p}.{name}") for p in ("SumOfSquares", "sos_rational")
    )
    for attribute in (name for name in vars(theirs) if not name.startswith("_")):
        expected = sos_rational if attribute in sos_rational.__all__ else theirs
        assert getattr(ours, attribute) is getattr(expected, attribute)


def test_errors_are_the_hosts_too():
    problem = SOSProblem()
    for call in (
        lambda: problem.add_sos_constraint(x**5 + a, [x]),
        lambda: problem.add_matrix_sos_constraint(sp.ones(2, 3), [x]),
    ):
        with pytest.raises(AssertionError) as caught:
            call()
        assert isinstance(caught.value, ModelError)
    for name in ("nonesuch", "gurobi"):
        with pytest.raises(ValueError) as caught:
            problem.solve(solver=name)
        assert isinstance(caught.value, SolverError)


@pytest.fixture(params=[x**4 - x, RATIO], ids=["polynomial", "rational"])
def bound(request):
    return poly_opt_prob([x], request.param, ineqs=[4 - x**2], deg=2)


def test_older_option_names(bound):
    with pytest.deprecated_call(), pytest.raises(picos.SolutionFailure, match="max_iterations"):
        bound.solve(maxit=1, verbose=0)


def test_verbosity(bound, capsys):
    bound.solve()
    assert capsys.readouterr() == ("", "")
    bound.solve(verbosity=1)
    assert "iteration" in capsys.readouterr().out


def test_tolerances(bound):
    exact = bound.solve().reported_value
    assert exact == pytest.approx(bound.value)
    rough = bound.solve(rel_ipm_opt_tol=1e-1, rel_prim_fsb_tol=1e-1).reported_value
    assert 1e-7 < abs(rough - exact) < 0.1


def test_options_reach_an_ad_hoc_solver(bound):
    seen = []

    class Watched(CVXOPTSolver):
        def _solve(self):
            seen.append((self.ext.options.mosek_params, self.ext.options.cvxopt_kktsolver))
            return super()._solve()

    exact = bound.solve().reported_value
    bound.solve(ad_hoc_solver=Watched, mosek_params={"log": 0}, cvxopt_kktsolver="ldl")
    assert bound.value == pytest.approx(exact)
    assert seen and all(item == ({"log": 0}, "ldl") for item in seen)


def test_no_option_is_dropped_silently(bound):
    with pytest.warns(UserWarning, match="mosek_params"):
        bound.solve(mosek_params={"log": 0})
    with pytest.raises(UnsupportedOptionError, match="hotstart"):
        bound.solve(hotstart=True, strict_options=True)


def test_time_limit_under_a_second():
    assert SOSProblem(timelimit=0.25).options.timelimit == 0.25


def test_last_iterate_and_info():
    problem = poly_opt_prob([x], x**4 - x)
    solution = problem.solve(primals=None, max_iterations=4)
    assert solution.primalStatus == "unknown"
    assert solution.info["iterations"] == 4
    assert solution.reported_value == problem.value == pytest.approx(-0.4725, abs=0.1)
    assert "cvxopt_sol" in problem.solve(solver="cvxopt").info


@pytest.mark.parametrize("solver", [None, "cvxopt"])
@pytest.mark.parametrize("p", [x**4 - 5 * x**2 + 1, x**2 * y**2 + x**2 - 1, (x - 60) ** 2 - 0.5])
def test_dual_separates(p, solver):
    problem = SOSProblem()
    constraint = problem.add_sos_constraint(p, [x, y])
    problem.solve(primals=None, solver=solver)
    moments = np.array(constraint.pic_const.dual)
    assert constraint.pexpect(p) < 0
    assert np.linalg.eigvalsh(moments)[0] >= -1e-8 * moments.max()


@pytest.mark.parametrize(
    "copy",
    [
        lambda p: p.clone(),
        lambda p: p.continuous_relaxation(),
        lambda p: p.conic_form,
        lambda p: p.prepared(solver="cvxopt"),
        lambda p: p.dual,
    ],
)
def test_rational_constraints_are_in_every_copy(copy):
    other = copy(poly_opt_prob([x], RATIO, ineqs=[4 - x**2]))
    other.solve(solver="cvxopt")
    assert other.value == pytest.approx(-0.5, rel=1e-6)


def test_coefficients_that_symmetry_drops_are_zero():
    problem = poly_opt_prob([x, y], x**4 - x * y, ineqs=[2 - x**2 - y**2])
    problem.solve()
    multiplier = sp.Poly(problem.subs_with_sol(poly_variable("d0", [x, y], 2)), x, y)
    assert multiplier.free_symbols == {x, y} and multiplier.coeff_monomial(x).is_zero


def test_constraint_on_a_set():
    g, h = y - sp.Rational(3, 5), x**2 + y**2 - 1
    problem, constraint = most(
        lambda p: p.add_sos_constraint(x - t, [x, y], ineqs=[g >= 0], eqs=[h], deg=2)
    )
    assert problem.value == pytest.approx(-0.8)
    (s,), (c,), basis = constraint.ineq_multipliers, constraint.eq_multipliers, constraint.b_sym
    rest = problem.subs_with_sol(x - t - s * g - c * h) - basis @ np.array(constraint.Qval) @ basis
    assert max(map(abs, sp.Poly(rest, x, y).coeffs())) < 1e-8
    assert sp.Poly(s, x, y).total_degree() == 2


def test_matrix_constraint_on_a_set():
    matrix = sp.Matrix([[2 - t, x], [x, 2 + x - t]])
    problem, constraint = most(lambda p: p.add_matrix_sos_constraint(matrix, [x], ineqs=[1 - x**2]))
    assert problem.value == pytest.approx(np.linalg.eigvalsh([[2, -1], [-1, 1]])[0])
    multiplier = np.array(problem.subs_with_sol(constraint.ineq_multipliers[0]), float)
    assert np.linalg.eigvalsh(multiplier)[0] > -1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ineqs": [a - x**2]}, "not affine"),
        ({"ineqs": [sp.Eq(x, 1)]}, "belongs in eqs"),
        ({"ineqs": [1 - x**4], "deg": 1}, "least order"),
    ],
)
def test_bad_set_adds_nothing(options, message):
    problem = SOSProblem()
    with pytest.raises(ModelError, match=message):
        problem.add_sos_constraint(x**2 - t, [x], **options)
    assert not problem.constraints


def test_identity():
    problem, p = SOSProblem(), poly_variable("p", [x], 2)
    problem.add_identity(sp.Matrix([[p.diff(x) - 2 * x - t, p.subs(x, 0) - 3], [0, t - 1]]), [x])
    problem.solve()
    assert sp.Poly(problem.subs_with_sol(p)).all_coeffs() == pytest.approx([1, 1, 3])
    wrong = problem.add_identity(p - x**3, [x])
    assert problem.solve(primals=None).problemStatus == "infeasible"
    problem.remove_constraint(wrong)
    assert problem.solve().problemStatus == "feasible"


def test_name_with_spaces_on_a_set():
    problem, _ = most(lambda p: p.add_sos_constraint(x - t, [x], "lower, left", ineqs=[1 - x**2]))
    assert problem.value == pytest.approx(-1)


def test_programs_with_nothing_to_solve():
    problem = SOSProblem()
    problem.add_identity(0, [x])
    problem.add_sos_constraint(0, [x])
    problem.add_sos_constraint(2, [])
    assert problem.solve().problemStatus == "feasible"
    problem.add_sos_constraint(-1, [x])
    assert problem.solve(primals=None).problemStatus == "infeasible"


@pytest.mark.parametrize("solver", [None, "block", "cvxopt"])
def test_linear_program_alone(solver):
    problem = SOSProblem()
    problem.add_constraint(problem[t] <= 3)
    problem.set_objective("max", problem[t] + 1)
    assert problem.solve(solver=solver).reported_value == pytest.approx(4)
    problem.set_objective("min", problem[t])
    assert problem.solve(solver=solver, primals=None).problemStatus == "unbounded"


def test_quadratic_objective():
    problem = SOSProblem()
    problem.add_sos_constraint(x**2 + t * x + 4, [x])
    problem.set_objective("min", abs(problem[t] - 7) ** 2)
    assert problem.solve().reported_value == pytest.approx(9, rel=1e-5)
