import itertools

import numpy as np
import pytest
import sympy as sp
from scipy import optimize
from support import assert_optimal, box, x, y, z

from sos_rational import minimize, problems


def all_points(result):
    return sorted(
        tuple(round(v, 3) + 0.0 for v in p.values()) for p in [result.point, *result.points]
    )


def test_several_atoms():
    result = minimize(((x - 1) * (x + 2)) ** 2 / (1 + x**2) + (y - x) ** 2 + 1, [x**2 + y**2 <= 16])
    assert_optimal(result, 1)
    assert all_points(result) == [(-2, -2), (1, 1)]


def test_signs_come_from_an_odd_moment():
    result = minimize(x * y * z / (1 + x**2), box(x, y, z))
    assert_optimal(result, -0.5)
    corners = itertools.product((-1, 1), repeat=3)
    assert all_points(result) == sorted(c for c in corners if np.prod(c) < 0)


def test_signs_carry_across_cliques():
    v = sp.symbols("v:40")
    signs = np.random.default_rng(0).choice([-1, 1], 39).tolist()
    objective = sum(s * a * b / (1 + a**2 + b**2) for s, a, b in zip(signs, v, v[1:], strict=False))
    result = minimize(objective, box(*v))
    assert_optimal(result, -13)
    assert len(result.points) == 1


def test_images_are_lazy():
    v = sp.symbols("v:100")
    result = minimize(sum((w**2 - 1) ** 2 for w in v) + 1, box(*v, low=-2, high=2))
    assert "2**100" in repr(result.points)
    assert np.abs(list(result.points[-1].values())) == pytest.approx(1, abs=1e-4)


def test_rounding_finds_the_optimum_where_the_bound_is_loose():
    result = minimize(*problems.shekel(5), order=4)
    assert result.status == "bounded"
    assert result.value == pytest.approx(-10.40561724)
    assert "order=5" in result.message


def test_long_chain_with_equalities_is_polished():
    result = minimize(*problems.motzkin_chain(100), order=6)
    assert_optimal(result, 400)


def test_linear_ratios_over_a_polytope_match_a_grid():
    objective = (x + 1) / (y + 2) + (y - x) / (x + y + 3) - (2 * x + y) / (4 - x)
    faces = [x + y <= 1, x - y <= 1, -x + y <= 1, -x - 2 * y <= 1]
    grid = np.meshgrid(*[np.linspace(-1, 1, 801)] * 2)
    inside = sp.lambdify([x, y], sp.And(*faces))(*grid)
    least = sp.lambdify([x, y], objective)(*grid)[inside].min()
    result = minimize(objective, faces)
    assert result.status == "optimal"
    assert least - 1e-3 < result.bound <= result.value <= least + 1e-12


@pytest.mark.parametrize(("noise", "seed"), [(0, 0), (1e-2, 0), *((1e-4, s) for s in range(8))])
def test_fit_whose_parameters_differ_by_a_million(noise, seed, engine):
    a, b = sp.symbols("a b")
    doses = np.geomspace(2e-4, 2e-2, 7)
    errors = noise * np.random.default_rng(seed).standard_normal(7)
    rates = 2e3 * doses / (2e-3 + doses) * (1 + errors)
    objective = sum((r - a * d / (b + d)) ** 2 for d, r in zip(doses, rates, strict=True))
    result = minimize(objective, [a >= 0, a <= 1e4, b >= 0, b <= 1e-2])
    local = optimize.least_squares(
        lambda p: rates - p[0] * doses / (p[1] + doses),
        [2e3, 2e-3],
        x_scale=[1e3, 1e-3],
        ftol=1e-15,
        xtol=1e-15,
    )
    assert_optimal(result, 2 * local.cost if noise else 0, zero=1e-8 * rates @ rates)
    assert list(result.point.values()) == pytest.approx(local.x, rel=1e-5)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e3, 0), (1, 100)])
def test_unconstrained_wells_match_multistart(unit, origin):
    wells = [(1, 2, 0.3), (-2, 0, 0.2), (0, -3, 0.5), (3, -1, 0.21)]
    u, v = x / unit - origin, y / unit - origin
    objective = sum(-1 / ((u - a) ** 2 + (v - b) ** 2 + c) for a, b, c in wells)

    def plain(p):
        return sum(-1 / ((p[0] - a) ** 2 + (p[1] - b) ** 2 + c) for a, b, c in wells)

    result = minimize(objective, max_order=8)
    assert_optimal(result, min(optimize.minimize(plain, well[:2], tol=1e-12).fun for well in wells))
    assert result.guarantee == "numerical"
    assert "convergence is not promised" in result.message


@pytest.mark.parametrize("offset", [1e-7, 1e-15, 1e-40])
def test_value_is_exact_however_far_its_terms_cancel(offset):
    f = x**2 - 2 * x / 3 + y**2 / 7 + sp.Rational(1, 9)
    point = {x: sp.Rational(1 / 3), y: sp.Rational(offset)}
    result = minimize(f, [sp.Eq(v, value) for v, value in point.items()])
    assert result.value == pytest.approx(float(f.subs(point)), rel=1e-15, abs=0)
