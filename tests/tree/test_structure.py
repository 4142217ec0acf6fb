"""Ratios, cones and quadratic forms close in few nodes, at the values that others find."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from scipy import optimize

from sos_rational import equal, maximize, minimize, variables

TREE = {"engine": "tree", "threads": 1}


def assert_closed(result, optimum, sign=1):
    slack = 1e-7 * abs(optimum)
    assert (result.status, result.guarantee) == ("optimal", "checked")
    assert result.value == pytest.approx(optimum, rel=2e-5)
    assert sign * result.bound <= sign * float(result.certificate.verify()) + slack
    assert sign * result.certificate.verify() <= sign * optimum + slack


def by_cones(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")


@pytest.mark.parametrize("seed", range(4))
def test_one_linear_ratio_is_a_linear_program(seed):
    rng, x, side, low = np.random.default_rng(seed), variables("x", 12), (-1) ** seed, -(seed // 2)
    rows, above, below = rng.random((6, 12)), rng.normal(size=12), rng.random(12)
    ratio = (above @ x + 1) / (side * below @ x + side * 13)
    constraints = [rows @ x <= 2, equal(x[0] + 2 * x[1], 0.3), x >= low]
    y, t = cp.Variable(12), cp.Variable(nonneg=True)
    scaled = [rows @ y <= 2 * t, y[0] + 2 * y[1] == 0.3 * t, y >= low * t, below @ y + 13 * t == 1]
    optimum = by_cones(side * (above @ y + t), scaled)
    assert_closed(minimize(ratio, constraints, max_nodes=1, **TREE), optimum)


def test_sum_of_linear_ratios_is_not_beaten_by_local_searches():
    rng, x = np.random.default_rng(0), variables("x", 20)
    rows, above, below = rng.random((8, 20)), rng.normal(size=(3, 20)), rng.random((3, 20))

    def f(x):
        return ((above @ x + 1) / (below @ x + 0.1)).sum()

    how = {"bounds": [(0, None)] * 20, "constraints": optimize.LinearConstraint(rows, ub=1)}
    runs = [optimize.minimize(f, rng.random(20) / 20, **how) for _ in range(20)]
    optimum = min(run.fun for run in runs if run.success)
    assert_closed(minimize(f(x), [rows @ x <= 1, x >= 0], max_nodes=40, **TREE), optimum)


@pytest.mark.parametrize("seed", range(2))
def test_assortment_is_the_best_of_all(seed):
    rng, x = np.random.default_rng(seed), variables("x", 16, integer=True)
    tastes, prices = rng.lognormal(size=(4, 16)).round(2), rng.uniform(1, 3, 16).round(2)

    def revenue(x):
        return ((tastes * prices) @ x / (tastes @ x + 5)).sum(axis=0)

    offers = np.array(list(itertools.product([0, 1], repeat=16)))
    optimum = revenue(offers[offers.sum(axis=1) <= 4].T).max()
    result = maximize(revenue(x), [x.sum() <= 4], bounds={x: (0, 1)}, max_nodes=30, **TREE)
    assert_closed(result, optimum, -1)


@pytest.mark.parametrize(("size", "floor", "shift"), [(8, 0, 0), (8, 0.1, 0.2), (42, 0, 0)])
def test_ratio_over_a_norm(size, floor, shift):
    rng, x = np.random.default_rng(size), variables("x", size)
    root, returns = rng.integers(-3, 4, (size + 2, size)), rng.random(size)
    ratio = (returns @ x - 0.1) / sp.sqrt((x - shift) @ (root.T @ root) @ (x - shift) + floor)
    y, t = cp.Variable(size), cp.Variable(nonneg=True)
    risk = cp.sum_squares(root @ (y - shift * t)) + floor * t**2
    scaled = [returns @ y - 0.1 * t == 1, cp.sum(y) == t, y >= -0.01 * t, y[0] + y[1] <= 0.1 * t]
    constraints = [equal(x.sum(), 1), x >= -0.01, x[0] + x[1] <= 0.1]
    result = maximize(ratio, constraints, max_nodes=9, **TREE)
    assert_closed(result, by_cones(risk, scaled) ** -0.5, -1)


def test_ratio_over_a_singular_norm():
    rng, x, y, t = np.random.default_rng(2), variables("x", 9), cp.Variable(9), cp.Variable()
    root, returns = rng.integers(-2, 3, (2, 9)), rng.normal(size=9)
    risk = cp.sum_squares(root @ y) + t**2
    optimum = by_cones(risk, [returns @ y == 1, cp.abs(y) <= t]) ** -0.5
    ratio = returns @ x / sp.sqrt(x @ (root.T @ root) @ x + 1)
    assert_closed(maximize(ratio, bounds={x: (-1, 1)}, max_nodes=30, **TREE), optimum, -1)


def test_ratio_over_a_norm_that_is_not_convex():
    x = variables("x", 6)
    result = minimize(x.sum() / sp.sqrt(x @ x), bounds={x: (1, 3)}, **TREE)
    assert_closed(result, min((6 + 2 * k) / (6 + 8 * k) ** 0.5 for k in range(7)))


def test_sparse_form_in_binary_variables_keeps_its_products():
    x, cost = variables("x", 50, integer=True), np.random.default_rng(0).normal(size=50)
    best = np.array([0, cost[0]])
    for c in cost[1:]:
        best = np.minimum(best, best[::-1] + 1) + np.array([0, c])
    objective = sp.expand(((x[1:] - x[:-1]) ** 2).sum()) + cost @ x
    assert_closed(minimize(objective, bounds={x: (0, 1)}, max_nodes=1, **TREE), best.min())


def test_large_convex_form_bounds_an_open_set():
    rng, x = np.random.default_rng(0), variables("x", 42)
    root, cost = rng.integers(-3, 4, (60, 42)), rng.normal(size=42)
    result = minimize(x @ (root.T @ root) @ x + cost @ x, max_nodes=9, **TREE)
    assert_closed(result, -cost @ np.linalg.solve(root.T @ root, cost) / 4)


@pytest.mark.parametrize("rank", [3, 50])
@pytest.mark.parametrize("place", ["objective", "constraint", "root"])
def test_large_convex_form_needs_no_products(place, rank):
    rng, x, y = np.random.default_rng(rank), variables("x", 42), cp.Variable(42)
    root, cost = rng.integers(-3, 4, (rank, 42)), rng.normal(size=42)
    form, other, box = x @ (root.T @ root) @ x, cp.sum_squares(root @ y), [cp.abs(y) <= 1]
    objective, constraints, optimum = {
        "objective": lambda: (form + cost @ x, [], by_cones(other + cost @ y, box)),
        "constraint": lambda: (cost @ x, [form <= 1], by_cones(cost @ y, [*box, other <= 1])),
        "root": lambda: (
            sp.sqrt(form + 1),
            [cost @ x >= 9],
            by_cones(other + 1, [*box, cost @ y >= 9]) ** 0.5,
        ),
    }[place]()
    result = minimize(objective, constraints, bounds={x: (-1, 1)}, max_nodes=9, **TREE)
    assert_closed(result, optimum)
    assert result.history[-1].moments < 300


def convex_problem(kind, x, norm, squares, functions):
    """State a problem for sympy or for cvxpy, given their words for the same things."""
    rng = np.random.default_rng(0)
    points, cost = rng.normal(size=(4, 12)).round(2), rng.normal(size=12).round(2)
    largest, over, mean = functions
    return {
        "sum of distances": lambda: (sum(norm(x - p) for p in points), []),
        "kink at the optimum": lambda: (9 * norm(x[:6]) + norm(x[6:]) + squares(x - cost), []),
        "smallest ball": lambda: (largest(*(norm(x - p) for p in points)), []),
        "cones": lambda: (cost @ x, [norm(x - p) <= 5 + x[0] / 2 for p in points]),
        "squares over lines": lambda: (over(x - cost, 4 + x[0]) + over(x, 5 - x[1]), []),
        "geometric means": lambda: (
            -sum(mean(x[i], x[i + 1]) for i in range(11)),
            [x >= 0, (1 + abs(cost)) @ x <= 9],
        ),
    }[kind]()


@pytest.mark.parametrize(
    "kind",
    [
        "sum of distances",
        "kink at the optimum",
        "smallest ball",
        "cones",
        "squares over lines",
        "geometric means",
    ],
)
def test_convex_problem_closes_at_the_root(kind):
    x, y = variables("x", 12), cp.Variable(12)
    ours = sp.Max, lambda v, d: (v * v).sum() / d, lambda a, b: sp.sqrt(a * b)
    theirs = cp.maximum, cp.quad_over_lin, lambda *pair: cp.geo_mean(cp.hstack(pair))
    stated = convex_problem(
        kind, x, lambda v: sp.sqrt((v * v).sum()), lambda v: (v * v).sum(), ours
    )
    objective, constraints = convex_problem(kind, y, cp.norm, cp.sum_squares, theirs)
    optimum = by_cones(objective, [*constraints, cp.abs(y) <= 3])
    assert_closed(minimize(*stated, bounds={x: (-3, 3)}, max_nodes=1, **TREE), optimum)


@pytest.mark.parametrize("cost", [1, -1])
def test_double_cone_has_two_sides(cost):
    x = variables("x", 8)
    inside = ((x[1:] - 1) ** 2).sum() + 1 <= x[0] ** 2
    objective = (x[0] - cost / 4) ** 2 + (x[1:] ** 2).sum()
    # By symmetry, all but the first coordinate are equal.
    optimum = optimize.minimize_scalar(
        lambda t: ((7 * (t - 1) ** 2 + 1) ** 0.5 - 1 / 4) ** 2 + 7 * t**2
    ).fun
    assert_closed(minimize(objective, [inside], bounds={x: (-5, 5)}, max_nodes=40, **TREE), optimum)


def test_long_banded_form_stays_sparse():
    x, cost = variables("x", 520), np.random.default_rng(0).normal(size=520).round(2)
    order, y = np.random.default_rng(1).permutation(520), cp.Variable(520)
    form = sp.expand(((x[order[1:]] - x[order[:-1]]) ** 2).sum() + x @ x)
    other = cp.sum_squares(y[order[1:]] - y[order[:-1]]) + cp.sum_squares(y)
    result = minimize(form + cost @ x, bounds={x: (0, 1)}, max_nodes=1, **TREE)
    assert_closed(result, by_cones(other + cost @ y, [y >= 0, y <= 1]))


def test_indefinite_form_on_a_ball_closes_by_one_semidefinite_program():
    x, matrix = variables("x", 12), np.random.default_rng(0).integers(-9, 10, (12, 12))
    result = minimize(x @ matrix @ x, [x @ x <= 1], max_nodes=1, **TREE)
    assert_closed(result, np.linalg.eigvalsh(matrix + matrix.T)[0] / 2)


def test_quadratic_ratios_close_in_few_semidefinite_nodes():
    rng, x = np.random.default_rng(1), variables("x", 8)
    above, below = rng.integers(-9, 10, (2, 8, 8)), rng.integers(1, 9, (2, 8))

    def f(x):
        return sum(
            (x @ a @ x + x[0]) / (b @ (x * x) + 9) for a, b in zip(above, below, strict=True)
        )

    starts = rng.uniform(-1, 1, (100, 8))
    optimum = min(optimize.minimize(f, start, bounds=[(-1, 1)] * 8).fun for start in starts)
    assert_closed(minimize(f(x), bounds={x: (-1, 1)}, max_nodes=80, **TREE), optimum)


def test_whole_points_are_sifted_where_the_bound_is_flat():
    a, b, c, d = teeth = sp.symbols("n:4", integer=True)
    products = np.unique(np.outer(*2 * [np.arange(12, 41)]))
    optimum = np.abs(10**6 * products / products[:, None] - 144279.5).min()
    miss = sp.Abs(10**6 * a * b / (c * d) - 144279.5)
    assert_closed(minimize(miss, bounds=dict.fromkeys(teeth, (12, 40)), **TREE), optimum)


@pytest.mark.parametrize("slope", [sp.Rational(3, 7), 0.4285714285714286])
def test_a_price_that_falls_with_the_output_times_that_output_closes_at_the_root(slope):
    """The revenue (a - c q) q peaks at a^2 / (4 c), on a whole surface of the box."""
    x, y, rng = variables("x", 6), variables("y", 6), np.random.default_rng(0)
    output = sum(float(w) * u * v for w, u, v in zip(1 + rng.random(6), x, y, strict=True))
    box = [x >= 0, x <= 2, y >= 0, y <= 2]
    result = maximize((9 - slope * output) * output, box, max_nodes=3, **TREE)
    assert_closed(result, 81 / (4 * float(slope)), sign=-1)
