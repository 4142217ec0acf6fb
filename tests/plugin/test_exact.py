"""Exact solutions of SOS programs, checked again in sympy."""

import pytest
import sympy as sp
from support import x, y

from sos_rational import CertificateError, SOSProblem, poly_opt_prob, poly_variable

a, t = sp.symbols("a t")
V, DISC = poly_variable("V", [x, y], 2, hom=True), x**2 + y**2
MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1


def assert_exact(problem, constraint, polynomial):
    values, squares = problem.verify(), constraint.exact_decomposition()
    assert all(value.is_Rational for value in values.values())
    assert all(w.is_Rational and w > 0 and not s.has(sp.Float) for w, s in squares)
    assert sp.expand(polynomial.xreplace(values) - sum(w * s**2 for w, s in squares)) == 0


@pytest.mark.parametrize("solver", [None, "cvxopt"])
@pytest.mark.parametrize(
    "polynomials",
    [
        [x**4 + y**4 - x * y + 1],
        [x**4 + x**2 * y**2 + (x - y) ** 2],
        [(x**2 - y) ** 2 + (x - 1) ** 2],
        [(1 + DISC) * MOTZKIN],
        [(x - 500) ** 4 + (x - 500) ** 2 * (y + 3) ** 2],
        [V - DISC / 10**6, -V.diff(x) * (2 * y - x**3) + V.diff(y) * (3 * x + y)],
        [V - DISC / 10**7, 10**8 * DISC - V, V.diff(x) * (x - y) + V.diff(y) * y],
    ],
)
def test_decompositions(polynomials, solver):
    problem = SOSProblem()
    constraints = [problem.add_sos_constraint(p, [x, y]) for p in polynomials]
    problem.solve(solver=solver)
    for constraint, polynomial in zip(constraints, polynomials, strict=True):
        assert_exact(problem, constraint, polynomial)


@pytest.mark.parametrize("polynomial", [x**4 + y**4 - x * y - t, x**4 - 3 * x + y**2 - t])
def test_optimum_gives_up_only_a_sliver(polynomial):
    problem = SOSProblem()
    constraint = problem.add_sos_constraint(polynomial, [x, y])
    problem.set_objective("max", problem[t])
    problem.solve()
    assert_exact(problem, constraint, polynomial)
    assert float(problem.verify()[t]) == pytest.approx(problem.value, abs=3e-6)


def test_linear_constraints_identities_sets_and_decimals():
    problem = SOSProblem()
    on_set = problem.add_sos_constraint(a * x + t, [x], ineqs=[1 - x**2])
    problem.add_identity(V - a * x**2 - 0.3 * y**2, [x, y])
    problem.add_constraint(problem[a] + problem[t] == 0.7)
    problem.add_constraint(problem[a] >= 0.1)
    problem.solve()
    values = problem.verify()
    assert values[a] + values[t] == sp.Rational(7, 10) and values[a] >= sp.Rational(1, 10)
    assert V.xreplace(values) == values[a] * x**2 + 3 * y**2 / 10
    [multiplier] = on_set.ineq_multipliers
    assert multiplier.xreplace(values) >= 0
    assert_exact(problem, on_set, a * x + t - multiplier * (1 - x**2))


def test_rational_constraints():
    bound = poly_opt_prob([x], x / (1 + x**2), ineqs=[4 - x**2])
    bound.solve()
    assert -0.500001 < bound.verify()[sp.Symbol("gamma")] <= -sp.S.Half
    problem = SOSProblem()
    problem.add_rational_constraint(1 - a * x / (1 + x**2), [x], ineqs=[4 - x**2])
    problem.add_constraint(problem[a] >= 1)
    problem.solve()
    assert 1 <= problem.verify()[a] <= 2


def test_reasons():
    def solved(polynomial):
        problem = SOSProblem()
        problem.add_sos_constraint(polynomial, [x])
        problem.solve()
        return problem

    changed, conic = solved(x**2 + t), solved(x**2 + t)
    changed.add_sos_constraint(x**2 - t, [x])
    conic.add_constraint(abs(conic[t] // conic[a]) <= 1)
    conic.solve()
    for problem, reason in [
        (SOSProblem(), "solve first"),
        (changed, "solve first"),
        (conic, "neither linear"),
        (solved(x**2 + sp.sqrt(2)), "irrational"),
        (solved(x**2 - 2.0**-60), "last digits"),
    ]:
        with pytest.raises(CertificateError, match=reason):
            problem.verify()
