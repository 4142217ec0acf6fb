"""Branch and bound: each of its means closes a problem that needs it, and carries its proof."""

import logging
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from scipy import optimize
from support import assert_proved, box, interrupt_at, on_log, points_in_square, x, y, z

from sos_rational import (
    CertificateError,
    DenominatorError,
    ModelError,
    load_certificate,
    maximize,
    minimize,
    problems,
)
from sos_rational.tree import queue

ALONE = {"engine": "tree", "threads": 1}


def linear_ratios(size, count, seed):
    generator, v = np.random.default_rng(seed), sp.symbols(f"v:{size}")

    def draw(low, high, *shape):
        return generator.uniform(low, high, shape).round(2)

    tops, bottoms = draw(-1, 1, count, size + 1), draw(0.1, 1, count, size + 1)
    rows = draw(0.1, 1, size // 2, size)
    objective = sum((p @ [*v, 1]) / (q @ [*v, 1]) for p, q in zip(tops, bottoms, strict=True))

    def plain(point):
        return (tops @ [*point, 1] / (bottoms @ [*point, 1])).sum()

    options = {"bounds": [(0, None)] * size, "constraints": optimize.LinearConstraint(rows, ub=2)}
    starts = draw(0, 1, 30, size) ** 4
    best = min(
        optimize.minimize(plain, s, tol=1e-13, method="SLSQP", **options).fun for s in starts
    )
    return objective, [*(row @ v <= 2 for row in rows), *(u >= 0 for u in v)], best


def test_cutoff_bounds_an_open_set():
    constraints = [x + y >= 1, x**2 + y**2 >= 1, 9 * x**2 + y**2 >= 9, x**2 >= y, y**2 >= x]
    assert_proved(minimize(x**2 + y**2, constraints, **ALONE), 2)


def test_ratios_in_a_constraint_get_no_common_denominator():
    v, weights = sp.symbols("v:6"), [61, 37, 19, 7, 1, 3]
    side = sum(w / u**3 for w, u in zip(weights, v, strict=True))
    result = minimize(sum(v), [side <= 1, *box(*v, low=0.01, high=100)])
    assert_proved(result, sum(w**0.25 for w in weights) ** (4 / 3))


def test_nested_ratios_are_not_multiplied_out():
    wells = [(j + 1, 9 * (j % 3) - 9, 9 * (j // 3) - 9) for j in range(9)]
    inner = sum(1 / (c + (x - a) ** 6 + (y - b) ** 6) for c, a, b in wells)
    objective = 1 / (sp.Rational(1, 500) + inner)
    plain = sp.lambdify([(x, y)], objective)
    best = optimize.minimize(plain, [-9, -9], method="Nelder-Mead", tol=1e-12).fun
    assert_proved(minimize(objective, box(x, y, low=-20, high=20)), best)


@pytest.mark.parametrize("seed", range(3))
def test_sums_of_linear_ratios_match_multistart(seed):
    objective, constraints, best = linear_ratios(12, 3 + seed % 2, seed)
    assert_proved(minimize(objective, constraints, **ALONE), best)


def test_products_of_linear_constraints():
    v = sp.symbols("v:5")
    tight = [v[i] + 2 * v[i - 1] - 3 for i in range(5)]
    loose = [7 - v[i] - v[i - 2] for i in range(5)]
    objective = sum((i + 1) * g * loose[i - 1] for i, g in enumerate(tight)) + 2
    assert_proved(minimize(objective, [*tight, *loose]), 2)


@pytest.mark.parametrize(
    ("objective", "constraints", "value"),
    [
        (x / y + 4 * y / x, [x >= 0, y >= 0], 4),
        (x / (y + z) + y / (z + x) + z / (x + y), [x >= 0, y >= 0, z >= 0], 1.5),
        ((x + y + z) * (1 / x + 4 / y + 9 / z), [x >= 0, y >= 0, z >= 0], 36),
        ((x**2 + 4 * x * y) / (x**2 + y**2), [], (1 - math.sqrt(17)) / 2),
    ],
)
def test_problems_that_depend_only_on_ratios_of_the_variables(objective, constraints, value):
    assert_proved(minimize(objective, constraints, **ALONE), value)


def test_scale_is_kept_where_a_constraint_depends_on_it():
    assert_proved(minimize(x / y + y / x, [x >= 3, y >= 0.5, y <= 1, x <= 9], **ALONE), 10 / 3)


def fit_of(model, at, truth, noise):
    heights = model(at, *truth) + noise * np.random.default_rng(1).standard_normal(len(at))
    found = optimize.least_squares(lambda p: model(at, *p) - heights, truth, xtol=1e-15, ftol=1e-15)
    symbols = (x, y, z)[: len(truth)]
    rows = zip(at.tolist(), heights.tolist(), strict=True)
    return sum((h - model(t, *symbols)) ** 2 for t, h in rows), 2 * found.cost


def test_fit_whose_denominators_change_sign_in_the_box():
    objective, best = fit_of(lambda s, v, k: v * s / (k + s), np.linspace(0.3, 9, 12), [5, 2], 0.1)
    result = minimize(objective, box(x, y, low=-500, high=500))
    assert_proved(result, best)


def test_narrow_peak_far_from_the_origin():
    def peak(t, height, centre, width):
        return height * width**2 / (width**2 + (t - centre) ** 2)

    objective, best = fit_of(peak, np.linspace(655, 657, 25), [4, 656.3, 0.1], 0.05)
    result = minimize(objective, bounds={x: (0, 20), y: (655, 657), z: (0.02, 1)})
    assert_proved(result, best)


def test_pole_beside_squares_is_still_an_error():
    squares = sum((k - x / (y + k)) ** 2 for k in (3, 4, 5))
    with pytest.raises(DenominatorError, match="changes sign"):
        minimize(squares + 1 / (x - y), box(x, y))


def test_irrational_constants_and_a_maximum():
    result = maximize(sp.pi * x * y - sp.sqrt(2), [x + sp.E * y <= 1, x >= 0, y >= 0], **ALONE)
    assert_proved(result, math.pi / (4 * math.e) - math.sqrt(2), sign=-1)


def test_empty_set_is_proved_by_nodes():
    t, constraints = points_in_square(5)
    result = minimize(t, [*constraints, t >= 0.6], **ALONE)
    assert (result.status, result.point, result.nodes > 1) == ("infeasible", None, True)
    assert result.certificate.verify() == math.inf


def test_constraints_that_disagree_in_their_last_digits_are_not_empty():
    result = minimize(x * y, [x * y >= 0.1 * 3, x * y <= 0.3, *box(x, y, low=0)], **ALONE)
    assert (result.status, result.value) == ("optimal", pytest.approx(0.3))


@pytest.fixture(scope="module")
def spread():
    return maximize(*points_in_square(5), **ALONE)


def test_tree_saves_and_shows_the_problem_as_it_was_typed(spread, tmp_path):
    assert_proved(spread, 0.5, sign=-1)
    spread.certificate.save(tmp_path / "proof.json")
    loaded = load_certificate(tmp_path / "proof.json")
    assert spread.nodes > 1 and loaded.verify() == Fraction(spread.bound)
    assert loaded.statement == spread.certificate.statement
    assert pickle.loads(pickle.dumps(spread)).certificate.verify() == loaded.verify()


def test_identity_of_the_best_node_holds():
    objective = x * y + 1 / (x + y) - x**3
    result = minimize(objective, box(x, y, low=0.5, high=2), **ALONE)
    [identity] = result.certificate.identities
    assert sp.simplify(identity.numerator / identity.denominator - objective) == 0
    assert float(identity.h) == result.bound
    at = {x: 0.7, y: 1.9}
    assert identity.equation.lhs.subs(at) == pytest.approx(identity.equation.rhs.subs(at))


def test_history_has_a_row_when_the_bound_or_the_value_moves(spread):
    _, bounds, values, _, _, _, notes = zip(*spread.history, strict=True)
    assert list(bounds) == sorted(bounds, reverse=True) and 2 < len(bounds) < spread.nodes
    assert (bounds[-1], values[-1]) == (spread.bound, spread.value)
    assert notes[-1].endswith("nodes")


def test_one_thread_repeats_itself(spread):
    again = maximize(*points_in_square(5), **ALONE)
    assert (again.nodes, again.bound, again.point) == (spread.nodes, spread.bound, spread.point)


@pytest.mark.parametrize("limit", [1, 7])
def test_max_nodes_stops_with_a_proved_bound(limit):
    result = maximize(*points_in_square(6), max_nodes=limit, **ALONE)
    assert (result.status, result.nodes) == ("bounded", limit) and "max_nodes" in result.message
    assert result.certificate.verify() == Fraction(result.bound) > Fraction(13, 36)


@pytest.mark.parametrize("limit", [0, 1.5, True, "3"])
def test_max_nodes_must_be_a_count(limit):
    with pytest.raises(ModelError, match="max_nodes"):
        minimize(x**2, max_nodes=limit)


def test_an_order_or_a_pivot_is_never_split():
    objective, ball = problems.three_ratios()
    assert minimize(objective, ball, order=2, max_nodes=100).status == "bounded"
    assert minimize(objective, ball, max_order=2).status == "bounded"
    assert minimize(objective, ball, max_order=2, max_nodes=10_000).status == "optimal"
    pivot = sp.denom(objective.args[0])
    assert minimize(objective, ball, pivot=pivot, max_order=2, max_nodes=100).nodes == 1


def test_tree_ends_by_itself_and_says_how_to_go_on(monkeypatch):
    monkeypatch.setattr("sos_rational.solve.tree.MAX_SECONDS", 0.5)
    result = maximize(*points_in_square(8), **ALONE)
    assert result.status == "bounded" and "Pass a time_limit" in result.message


def test_memory_stays_bounded_as_nodes_pile_up(monkeypatch):
    monkeypatch.setattr(queue, "MAX_OPEN_BYTES", 1)
    monkeypatch.setattr("sos_rational.tree.records.IN_MEMORY", 3)
    monkeypatch.setattr("sos_rational.checker.spool.IN_MEMORY", 1000)
    result = pickle.loads(pickle.dumps(maximize(*points_in_square(5), **ALONE)))
    assert (result.status, result.guarantee) == ("optimal", "checked")
    assert 0.5 <= result.certificate.verify() <= 0.5 * (1 + 1e-5)


def test_full_disk_costs_only_the_proof(monkeypatch):
    def fail(self, data):
        if data:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr("sos_rational.tree.records.IN_MEMORY", 3)
    monkeypatch.setattr("sos_rational.checker.spool.Spool.append", fail)
    result = maximize(*points_in_square(5), **ALONE)
    assert (result.status, result.guarantee) == ("optimal", "numerical")
    assert result.bound == pytest.approx(0.5, rel=1e-5) and "temporary folder" in result.message
    with pytest.raises(CertificateError, match="TMPDIR"):
        result.certificate.verify()


def test_interrupt_leaves_a_proved_bound():
    with on_log("nodes: bound", interrupt_at(1)), pytest.raises(KeyboardInterrupt) as caught:
        maximize(*points_in_square(6), **ALONE)
    result = caught.value.result
    assert result.certificate.verify() == Fraction(result.bound) > Fraction(13, 36)


def test_log_has_nodes_bound_value_and_gap(caplog):
    with caplog.at_level(logging.INFO, "sos_rational"):
        maximize(*points_in_square(4), **ALONE)
    assert all(word in caplog.messages[-1] for word in ("node", "bound", "value", "gap"))


def test_long_facts_do_not_exhaust_the_work_of_a_check(monkeypatch):
    monkeypatch.setattr("sos_rational.kernel.limits.BASE_WORK", 0)
    monkeypatch.setattr("sos_rational.checker.recorder.BASE_WORK", 0)
    v = sp.symbols("v:300")
    result = maximize(v[0] * v[1], [sum(v) <= 2, *(u >= 0 for u in v)], **ALONE)
    assert_proved(result, 1, sign=-1)


@pytest.mark.parametrize(("seconds", "guarantee"), [(1, "checked"), (0, "numerical")])
def test_tree_proves_what_the_identities_do_not(monkeypatch, seconds, guarantee):
    """A proof that is asked for gets more work than the solve spends on it."""

    def refuse(*_):
        raise CertificateError("The residual is too large.")

    monkeypatch.setattr("sos_rational.solve.proving.prove", refuse)
    monkeypatch.setattr("sos_rational.solve.evidence.Evidence.is_routine", False)
    monkeypatch.setattr("sos_rational.solve.run.UNASKED_SECONDS", seconds)
    result = minimize(x**4 + y**4 - x * y, [x >= 0, y >= 0], order=2)
    assert result.guarantee == guarantee
    assert -Fraction(1, 8) * (1 + 1e-5) <= result.certificate.verify() <= -Fraction(1, 8)


def test_proof_goes_on_after_a_contradiction_inside_a_step():
    f = (3 * x / 5 - 3 * y / 5) ** 2 / (y * (3 * x / 10 + y)) - sp.Rational(4, 5)
    assert_proved(minimize(f, [x >= 0, y >= 0], **ALONE), Fraction(-4, 5))
