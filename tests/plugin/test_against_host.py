"""The same programs through SumOfSquares and through the plugin."""

import inspect
from functools import cache

import numpy as np
import picos
import pytest
import SumOfSquares
import sympy as sp
from support import x, y

import sos_rational

a, b, t = sp.symbols("a b t")
QUARTIC = x**4 + y**4 - 3 * x * y + x**2


def lower_bound(package, solve):
    problem = package.SOSProblem()
    c = problem.add_sos_constraint(QUARTIC - t, [y, x], name="G")
    problem.set_objective("max", problem[t])
    solve(problem)
    basis, at = np.array(c.b_sym), {x: 0.3, y: -1.1}
    factor = c.get_chol_factor()
    return [
        problem.value,
        c.pexpect(x * y),
        c.pexpect(x + y**4),
        problem.subs_with_sol(t + 1),
        (basis @ np.array(c.Qval) @ basis).subs(at),
        sum(c.get_sos_decomp(8)).subs(at),
        np.abs(factor @ factor.T - np.array(problem.get_variable("G").value)).max(),
        *np.ravel(c.basis.monoms),
        c.deg,
    ]


def linear_constraints(package, solve):
    problem = package.SOSProblem()
    problem.add_sos_constraint(x**4 + a * x**2 + b * x + t, [x])
    extra = picos.RealVariable("extra", 2, lower=0.5)
    constraints = [
        problem.add_constraint(problem[a] + problem[b] == -3),
        problem.add_constraint(problem[b] >= 1),
        problem.add_constraint(extra >= picos.Constant([1, 0]) * problem[t]),
    ]
    problem.set_objective("min", problem[t] + picos.sum(extra) + 2)
    solve(problem)
    return [
        problem.value,
        problem[a].value,
        *extra.value,
        *np.concatenate([np.ravel(c.dual) for c in constraints]),
    ]


def gram_in_objective(package, solve):
    problem = package.SOSProblem()
    c = problem.add_sos_constraint(x**4 + y**4 + 1, [x, y])
    problem.set_objective("max", picos.sum(c.Q))
    solve(problem)
    return [problem.value]


def gram_constrained_after_a_solve(package, solve):
    problem = package.SOSProblem()
    c = problem.add_sos_constraint(x**4 + y**4 + t, [x, y])
    problem.set_objective("min", problem[t])
    solve(problem)
    problem.add_constraint(c.Q[1, 2] >= 0.5)
    solve(problem)
    return [problem.value, c.Qval[1, 2]]


def matrix_constraint(package, solve):
    problem = package.SOSProblem()
    c = problem.add_matrix_sos_constraint(
        sp.Matrix([[x**2 + t, x], [x, t + x**2]]), [x], sparse=True
    )
    problem.set_objective("min", problem[t])
    solve(problem)
    return [problem.value, len(c.basis)]


def pseudo_expectation(package, solve):
    problem = package.SOSProblem()
    expect = problem.get_pexpect([x, y], 2)
    problem.add_constraint(expect(sp.S.One) == 1)
    problem.add_constraint(expect(x**2 + 2 * y**2) <= 2)
    problem.set_objective("max", expect(x * y + x))
    solve(problem)
    return [problem.value, expect(x).value]


def newton_polytope(package, solve):
    problem = package.SOSProblem()
    form = (1 + x**2 + y**2) * (x**4 * y**2 + x**2 * y**4 - t * x**2 * y**2 + 1)
    c = problem.add_sos_constraint(form, [x, y], sparse=True)
    problem.set_objective("max", problem[t])
    solve(problem)
    return [problem.value, *np.ravel(c.basis.monoms)]


def lyapunov(package, solve):
    problem = package.SOSProblem()
    v = package.poly_variable("V", [x, y], 2, hom=True)
    problem.add_sos_constraint(v - x**2 - y**2, [x, y])
    problem.add_sos_constraint(-(v.diff(x) * (-x + 4 * y) - v.diff(y) * y), [x, y])
    problem.set_objective("min", problem.sp_to_picos(v.subs({x: 1, y: 0}) + v.subs({x: 0, y: 1})))
    solve(problem)
    return [problem.value]


def second_order_cone(package, solve):
    problem = package.SOSProblem()
    problem.add_sos_constraint(x**4 + a * x**2 + b, [x])
    problem.add_constraint(abs(problem[a] // problem[b]) <= 1)
    problem.set_objective("min", problem[a])
    solve(problem)
    return [problem.value]


def optimization(package, solve):
    values = []
    for options in ({}, {"ineq_prods": True}, {"sparse": True, "deg": 3}):
        problem = package.poly_opt_prob(
            [x, y], x * y + x**3, [x**2 + y**2 - 1], [y, x + 0.9, 1 - x], **options
        )
        solve(problem)
        values += [problem.value, problem[sp.Symbol("gamma")].value]
    problem = package.poly_opt_prob([x, y], QUARTIC, ineqs=[0.25 - x**2 - y**2])
    solve(problem)
    return [*values, problem.value, problem[sp.Symbol("d0_0")].value >= 0]


def certification(package, solve):
    outcomes = []
    for shift in (1.1, 0.9):
        problem = package.poly_cert_prob([x, y], x * y + shift / 2, ineqs=[1 - x**2 - y**2])
        try:
            outcomes.append(solve(problem).claimedStatus == "optimal")
        except picos.SolutionFailure as failure:
            outcomes.append(failure.code)
    return outcomes


PROGRAMS = [
    lower_bound,
    linear_constraints,
    gram_in_objective,
    gram_constrained_after_a_solve,
    matrix_constraint,
    pseudo_expectation,
    newton_polytope,
    lyapunov,
    second_order_cone,
    optimization,
    certification,
]


@cache
def hosts_answer(program):
    return [float(v) for v in program(SumOfSquares, lambda problem: problem.solve(solver="cvxopt"))]


@pytest.mark.parametrize("options", [{}, {"solver": "cvxopt"}])
@pytest.mark.parametrize("program", PROGRAMS)
def test_same_answers(program, options):
    answer = program(sos_rational, lambda problem: problem.solve(**options))
    assert [float(v) for v in answer] == pytest.approx(hosts_answer(program), rel=1e-4, abs=1e-4)
    assert float(answer[0]) == pytest.approx(hosts_answer(program)[0], rel=1e-6)


def test_every_name_of_the_host_is_here_with_its_positional_arguments():
    def positional(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.default) for p in parameters if p.kind != p.KEYWORD_ONLY]

    for name in SumOfSquares.__all__:
        assert positional(getattr(sos_rational, name)) == positional(getattr(SumOfSquares, name))
    for name in ("add_sos_constraint", "add_matrix_sos_constraint", "get_pexpect"):
        assert positional(getattr(sos_rational.SOSProblem, name)) == positional(
            getattr(SumOfSquares.SOSProblem, name)
        )
    assert sos_rational.poly_variable("p", [y, x], 3) == SumOfSquares.poly_variable("p", [y, x], 3)
    assert issubclass(sos_rational.SOSProblem, SumOfSquares.SOSProblem)
