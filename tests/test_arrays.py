"""Arrays as input, held against numpy's own arithmetic and against plain sympy."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from scipy import optimize, sparse

from sos_rational import (
    ModelError,
    Result,
    SOSProblem,
    equal,
    fit,
    maximize,
    minimize,
    solve_many,
    variables,
)

RNG = np.random.default_rng(0)
A, Q, B = RNG.normal(size=(2, 3)), RNG.normal(size=(3, 3)), np.array([[1, 0], [0, 0], [-2, 5]])
X, M, AT_X, AT_M = variables("x", 3), variables("m", (3, 2)), RNG.random(3), RNG.random((3, 2))
POINT = dict(zip([*X, *M.ravel()], [*AT_X, *AT_M.ravel()], strict=True))
RESULT = Result(status="bounded", guarantee="numerical", bound=0, message="", point=POINT)
FORMULAS = [
    lambda x, m: A @ x,
    lambda x, m: x @ B,
    lambda x, m: x @ Q @ x,
    lambda x, m: (x - 0.3) @ (Q @ (x - 0.3)),
    lambda x, m: A @ m + m.T @ B,
    lambda x, m: m.T @ m,
    lambda x, m: sparse.csr_array(A) @ x + x @ sparse.coo_array(B),
    lambda x, m: sparse.csc_matrix(B.T) @ m,
    lambda x, m: [0.5, 2] @ ((A @ x) / (1 + x @ m)),
    lambda x, m: (B > 0).T @ x - x[0] * m[1],
    lambda x, m: np.sqrt((A @ x) ** 2 + 1).sum() + np.abs(A @ x - 1).max(),
    lambda x, m: np.maximum(x, 0.5)[::-1] * m.sum(axis=1) / x.prod(),
    lambda x, m: np.concatenate([x, [1], np.sum(m, axis=0)]) - np.dot(x, Q[0]),
    lambda x, m: np.diag(x) @ B + np.roll(m, 1),
    lambda x, m: np.array([Fraction(1, 3), 1, 10**30]) @ x,
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_mean_what_they_do_in_numpy(formula):
    expected, entries = formula(AT_X, AT_M), pickle.loads(pickle.dumps(formula(X, M)))
    assert RESULT.at(entries) == pytest.approx(expected, rel=1e-12)
    entry, value = (np.ravel(entries)[-1], np.ravel(expected)[-1])
    for plain in (entry, sp.expand(entry), entry.doit()):
        assert float(plain.subs(POINT)) == pytest.approx(value, rel=1e-12)
    assert sp.lambdify(list(POINT), entry)(*POINT.values()) == pytest.approx(value, rel=1e-12)
    fixed = minimize(entry, bounds={X: (AT_X, AT_X), M: (AT_M, AT_M)})
    assert fixed.value == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.dok_array, np.ndarray.tolist])
def test_linear_program_agrees_with_scipy(kind):
    rng, x = np.random.default_rng(1), variables("x", 12)
    rows, cost = rng.random((5, 12)) * (rng.random((5, 12)) < 0.6), -rng.random(12)
    ends = [1, 2, 1, np.inf, 1]
    result = minimize(cost @ x, [kind(rows) @ x <= ends, equal(x[:2], 0.1)], bounds={x: (0, 2)})
    bounds, kept = [(0.1, 0.1)] * 2 + [(0, 2)] * 10, np.isfinite(ends)
    other = optimize.linprog(cost, rows[kept], np.array(ends)[kept], bounds=bounds)
    assert result.status == "optimal" and result.at(x) == pytest.approx(other.x, abs=1e-6)
    assert other.fun - 1e-4 <= result.certificate.verify() <= other.fun + 1e-12


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_floats_are_the_decimals_that_were_typed(kind):
    x = variables("x", 2)
    result = minimize(np.array([0.1, 0.7], kind) @ x, [x == np.array([0.3, 1], kind)])
    statement = result.certificate.statement
    assert result.value == pytest.approx(0.73, rel=1e-15) and "7/10" in statement


def test_strict_rows_on_integers():
    n = variables("n", 2, integer=True)
    result = maximize(n.sum(), [[[2, 4]] @ n < 9, n > 0])
    assert (result.status, result.at(n).tolist()) == ("optimal", [2, 1])


def test_later_changes_to_a_matrix_have_no_effect():
    row = (weights := np.ones(3)) @ X
    weights[:] = 0
    assert RESULT.at(row) == pytest.approx(AT_X.sum())


def test_other_front_doors_take_arrays():
    x, t, y = variables("x", 2), sp.Symbol("t"), sp.Symbol("y")
    form = x @ np.array([[2, 1], [1, 2]]) @ x + [2, 0] @ x
    problem = SOSProblem()
    problem.add_sos_constraint(form - t, x)
    problem.set_objective("max", problem[t])
    problem.solve()
    [result] = solve_many([(form, [x <= 5])], start={x: 1})
    assert [problem.value, result.value] == pytest.approx([-2 / 3] * 2, abs=1e-6)
    data = {"t": [0, 1, 2], "y": [2, 6, 10]}
    fitted = fit(sp.Eq(y, [2, 4] @ (x * [1, t])), data, bounds={x: (0, 9)})
    assert list(fitted.parameters.values()) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: A.T @ X, r"shapes \(3, 2\) and \(3,\)"),
        (lambda: np.ones(2) >= X, "do not fit"),
        (lambda: X + "x", "numbers or sympy expressions"),
        (lambda: np.floor(X), "each entry"),
        (lambda: np.linalg.norm(X), "each entry"),
        (lambda: np.ma.array([1, 2, 3], mask=[0, 1, 0]) @ X, "masked"),
        (lambda: variables("x", 0), "positive whole"),
        (lambda: variables(3, "x"), "name"),
        (lambda: minimize([1, np.nan, 1] @ X), "not a finite number"),
        (lambda: minimize(X[0], [[0, np.nan, 0] <= X]), "not a finite number"),
        (lambda: minimize(X[0], [X != 0]), "must be closed"),
        (lambda: minimize(X), "one expression"),
        (lambda: minimize(X[0], bounds={X: ([0, 1], None)}), "does not fit"),
        (lambda: minimize(X[0], bounds={X: [(0, 1)] * 3}), "Pass a pair"),
        (lambda: minimize(X[0], bounds={X[:2]: [(0, 1), (2, 3)]}), "two ranges"),
        (lambda: minimize(X[0] ** 2, start=[1]), "pass a dict"),
        (lambda: minimize(X[0] ** 2, start={X: 1}), "no variable"),
        (lambda: minimize(X[0] ** 2, start={X[0]: np.inf}), "real number"),
        (lambda: RESULT.at(A @ variables("y", 3)), r"y\[0\] is no variable"),
        (lambda: RESULT.at(sp.sqrt(-X[0])), "no real value"),
        (lambda: minimize(X[0], [X >= 1, X <= 0]).at(X), "no point"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_chained_comparison_is_not_cut_in_half():
    with pytest.raises(ValueError, match="ambiguous"):
        minimize(X.sum(), [0 <= X <= 1])


@pytest.mark.parametrize("options", [{"max_nodes": 1, "engine": "tree"}, {"order": 1}])
def test_start_leads_to_a_well_that_the_search_misses(options):
    x, centre = variables("x", 4), np.array([7.1, -3.3, 0.7, 9.2])
    f = x @ x / 1000 - 1e-5 / (1e-6 + ((x - centre) ** 2).sum()) - 1 / (1 + x @ x)
    result = minimize(f, bounds={x: (-10, 10)}, start={x: centre + 1e-4}, **options)
    assert result.value < -9.8 and result.at(x) == pytest.approx(centre, abs=1e-4)
