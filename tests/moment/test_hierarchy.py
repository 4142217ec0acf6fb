"""How the hierarchies relate to each other, on seeded random problems and on designed ones."""

import itertools

import pytest
import sympy as sp
from instances import FAMILIES, instance
from support import BALL, assert_optimal, box, reference, x, y, z

from sos_rational import minimize, problems, relax

RANDOM = [(family, seed) for family in FAMILIES for seed in (1001, 1002, 1003)]


@pytest.mark.parametrize(("family", "seed"), RANDOM)
def test_bounds_rise_and_no_sampled_point_beats_them(family, seed, engine):
    problem = instance(family, seed)
    sampled = problem.sampled_minimum()
    bounds = [minimize(problem.objective, problem.constraints, order=k).bound for k in (1, 2, 3)]
    assert max(bounds) <= sampled + 1e-9 * abs(sampled)
    assert all(a <= b + 1e-5 * abs(b) + 1e-8 for a, b in itertools.pairwise(bounds))
    assert bounds[0] > -float("inf")


@pytest.mark.parametrize(("family", "seed"), [case for case in RANDOM if case[0] != "vanishing"])
def test_symmetry_is_lossless_and_per_ratio_is_no_better(family, seed):
    problem = instance(family, seed)

    def bound(**options):
        return minimize(problem.pairs, problem.constraints, order=2, **options).bound

    assert bound() == pytest.approx(bound(symmetry="none"), rel=1e-5, abs=1e-8)
    dense = bound(cliques="none")
    assert max(bound(), bound(symmetry="per-ratio")) <= dense + 1e-5 * abs(dense) + 1e-8


@pytest.mark.parametrize("family", ["box", "ball", "sphere", "polytope", "chain", "ring"])
def test_block_solver_agrees_with_outside_solvers(family):
    problem = instance(family, 1004)
    relaxation = relax(problem.objective, problem.constraints, order=2)
    expected = reference(relaxation.to_cvxpy())
    assert relaxation.solve().bound == pytest.approx(expected, rel=1e-5, abs=1e-7)
    assert relaxation.solve(solver="Clarabel").bound == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_tree_links_beat_a_star_around_a_pivot_of_high_degree():
    pairs = [(x, 2 + x**4), (x + y, 1 + y**2), (-x - y, 2 + x**2)]
    disc = [x**2 + y**2 <= 1]
    tree, star = (minimize(pairs, disc, order=2, pivot=pivot) for pivot in (None, 0))
    assert star.bound + 0.1 < tree.bound <= tree.value


def test_pivot_by_index_and_by_denominator():
    objective, constraints = problems.three_ratios()
    pairs = [sp.fraction(term) for term in objective.args]
    for index, (_, q) in enumerate(pairs):
        options = {"order": 2, "symmetry": "per-ratio"}
        by_name = minimize(objective, constraints, pivot=3 * q, **options)
        assert -1 < by_name.bound < -0.3465
        assert minimize(pairs, constraints, pivot=index, **options).bound == pytest.approx(
            by_name.bound
        )


def test_automatic_pivot_is_named():
    relaxation = relax(*problems.three_ratios(), order=2, symmetry="per-ratio")
    assert "pivot" in relaxation.summary()
    assert "The pivot is the ratio over" in relaxation.solve().message


def test_grid_converges_on_its_chordal_extension():
    v = sp.symarray("v", (3, 3))
    edges = [
        *zip(v[:, :-1].flat, v[:, 1:].flat, strict=True),
        *zip(v[:-1].flat, v[1:].flat, strict=True),
    ]
    objective = sum(a * b / (1 + a**2 + b**2) for a, b in edges)
    relaxation = relax(objective, box(*v.flat), order=2)
    assert max(map(len, relaxation.cliques)) == 4
    assert_optimal(relaxation.solve(), -4)


def test_constraint_across_two_ratios_is_kept():
    result = minimize(x / (2 + x) + y / (2 + y), [*box(x, y), x + y >= 0])
    assert_optimal(result, -2 / 3)


def test_users_cliques_in_any_order():
    a, b, c, d = sp.symbols("a:d")
    objective, constraints = a * b + b * c / (2 + b) + c * d, box(a, b, c, d)
    relaxation = relax(objective, constraints, order=2, cliques=[[a, b], [c, d], [b, c]])
    assert relaxation.cliques == [(a, b), (b, c), (c, d)]
    assert_optimal(relaxation.solve(), -3)


def test_sphere_keeps_only_the_top_degree():
    assert minimize(*problems.reznick(10, 4), order=12).history[0].moments == 819


def test_multiplier_of_an_odd_equality_has_odd_degree():
    assert_optimal(minimize(x + y, [sp.Eq(y, x**3), x**2 + y**2 <= 2], order=2), -2)


def test_linear_bounds_do_not_break_a_symmetry():
    assert max(relax(x * y / (2 + z**2), box(x, y, z), order=2).block_sizes) == 5


def test_polynomial_part_and_single_ratio():
    assert_optimal(minimize(x**2 + 1 / x**2 + 3, [x >= 0.5, x <= 3]), 5)
    assert_optimal(minimize((x + 2) / (y + 2), [BALL]), (4 - 7**0.5) / 3)


@pytest.mark.parametrize("cliques", ["none", [[x, y], [y, z]]])
def test_epigraph_on_given_cliques(cliques):
    objective = x * y / (1 + x**2) + y * z / (1 + z**2)
    assert_optimal(minimize(objective, box(x, y, z), method="epigraph", cliques=cliques), -1)


def test_epigraph_gives_points_and_cliques_of_its_own():
    relaxation = relax(*problems.three_ratios(), order=2, method="epigraph")
    assert [len(clique) for clique in relaxation.cliques] == [4, 4, 4]
    result = relaxation.solve()
    assert result.status == "optimal"
    assert list(result.point) == [x, y, z]
