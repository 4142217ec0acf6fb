"""Both engines read one problem, and `engine=` chooses between them."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy import optimize
from support import THREE_RATIOS, assert_proved, box, x, y

from sos_rational import ModelError, load_certificate, minimize, problems


def is_from_tree(result):
    return ["node" in row.note for row in result.history]


@pytest.mark.parametrize("chosen", ["auto", "hierarchy", "tree"])
@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (problems.three_ratios(), THREE_RATIOS),
        ((x - sp.sqrt(x) + sp.Abs(y - 1) + y / 2, box(x, y, low=0, high=2)), 0.25),
        ((sp.Max(x**2, 1 - x * y) + sp.pi, box(x, y)), np.pi + (3 - 5**0.5) / 2),
    ],
)
def test_each_engine_closes_alone(problem, value, chosen):
    result = minimize(*problem, engine=chosen, threads=1)
    assert_proved(result, value, accuracy=1e-5)
    assert chosen == "auto" or set(is_from_tree(result)) == {chosen == "tree"}


def test_proof_of_an_order_with_functions_shows_the_problem_as_it_was_typed(tmp_path):
    objective = x - sp.sqrt(x) + sp.Abs(y - 1) / (1 + x)
    result = minimize(objective, box(x, y, low=0, high=2), engine="hierarchy")
    pickle.loads(pickle.dumps(result)).certificate.save(tmp_path / "proof.json")
    loaded = load_certificate(tmp_path / "proof.json")
    assert loaded.statement == result.certificate.statement and "sqrt(x)" in loaded.statement
    assert float(loaded.verify()) == pytest.approx(-0.25, rel=1e-5)
    at = {x: 0.7, y: 1.6}
    for certificate in (loaded, result.certificate):
        ratios = sum(part.numerator / part.denominator for part in certificate.identities)
        assert float(ratios.subs(at)) == pytest.approx(float(objective.subs(at)))


def test_one_abs_does_not_keep_a_convex_problem_open():
    generator, v = np.random.default_rng(0), np.array(sp.symbols("v:25"))
    rows = generator.integers(-9, 10, (25, 25))
    objective = sp.expand(sum((rows @ v - 5) ** 2)) + 3 * sp.Abs(v[0])
    # Abs is linear on each side of zero.
    sides = (
        optimize.minimize(
            lambda p, s=s: ((rows @ p - 5) ** 2).sum() + 3 * s * p[0],
            np.zeros(25),
            jac=lambda p, s=s: 2 * (rows @ p - 5) @ rows + 3 * s * np.eye(25)[0],
            bounds=[sorted((0, s)), *[(-1, 1)] * 24],
            options={"ftol": 1e-15, "gtol": 1e-10},
        ).fun
        for s in (-1, 1)
    )
    result = minimize(objective, bounds=dict.fromkeys(v, (-1, 1)), max_nodes=50, threads=1)
    assert_proved(result, min(sides), accuracy=1e-5)


@pytest.mark.parametrize("more", [0, sp.Abs(x - 1)])
def test_row_with_more_variables_than_a_polynomial_may_have(more):
    v = sp.symbols("v:501")
    ranges = dict.fromkeys(v, (0, 3))
    result = minimize(more - v[0] * v[1], [sp.Add(*v) <= 2], bounds=ranges, threads=1)
    assert (result.status, result.value) == ("optimal", pytest.approx(-1))


def test_hierarchy_alone_writes_integers_as_equations():
    k = sp.Symbol("k", integer=True)
    result = minimize((k - 1.4) ** 2 + x**2, bounds={k: (0, 3), x: (-1, 1)}, engine="hierarchy")
    assert (result.status, result.guarantee, result.point[k]) == ("optimal", "numerical", 1)
    assert result.certificate.verify() == pytest.approx(0.16, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "search"}, "engine must be one of"),
        ({"engine": "tree", "order": 2}, "names one relaxation"),
    ],
)
def test_bad_engine(options, message):
    with pytest.raises(ModelError, match=message):
        minimize(x**2, **options)
