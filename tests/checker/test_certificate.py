from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from support import BALL, THREE_RATIOS, box, x, y, z

from sos_rational import (
    CertificateError,
    load_certificate,
    maximize,
    maximize_rayleigh,
    minimize,
    problems,
)

SPHERE = sp.Eq(x**2 + y**2 + z**2, 1)


@pytest.fixture(scope="module")
def certificate():
    return minimize(*problems.three_ratios()).certificate


@pytest.mark.parametrize(
    ("objective", "constraints", "options"),
    [
        (*problems.three_ratios(), {"symmetry": "per-ratio", "order": 2}),
        (x * y / (2 + z) + z / (1 + x**2) + 5, [SPHERE], {}),
        (x / (y**2 + 1) + y**2 / (x - 9), box(x, low=2, high=7) + box(y, low=-3, high=3), {}),
        (x / (2 + y) + y * z, [BALL, sp.Eq(x * y, z)], {}),
        (-1 / (1 + (x - 1) ** 2) - 2 / (1 + (x + 2) ** 2), [], {}),
    ],
)
def test_identities_hold_in_sympy(objective, constraints, options):
    result = minimize(objective, constraints, **options)
    identities = result.certificate.identities
    for point in np.random.default_rng(0).uniform(-1, 1, (3, 3)).tolist():
        at = dict(zip((x, y, z), point, strict=True))
        for identity in identities:
            assert identity.equation.lhs.subs(at) == pytest.approx(
                identity.equation.rhs.subs(at), abs=1e-6
            )
        assert sum(i.h.subs(at) for i in identities) == pytest.approx(result.bound, abs=1e-6)
        ratios = sum((i.numerator / i.denominator).subs(at) for i in identities)
        assert float(ratios) == pytest.approx(float(objective.subs(at)))
    assert all(np.linalg.eigvalsh(b.gram)[0] > -1e-12 for i in identities for b in i.blocks)


def test_proof_is_a_fraction(certificate):
    proved = certificate.verify()
    assert isinstance(proved, Fraction)
    assert THREE_RATIOS * (1 + 1e-5) < proved < THREE_RATIOS


def test_floats_are_read_exactly():
    assert Fraction(1, 10) <= maximize(x, box(x, high=0.1)).certificate.verify() < 0.100001


@pytest.mark.parametrize(
    "constraints",
    [
        [x >= 1, x <= 1, *box(y)],
        [x**2 + y**2 <= 1, x**2 + y**2 >= 1],
        [x / (1 + y**2) <= 1, x >= -1, *box(y)],
        [x >= 1, x <= 2, y**2 <= x, 1 / (y + 3) >= 0.3],
    ],
)
def test_rewritten_constraints_are_proved_too(constraints):
    result = minimize(y / (2 + x**2) - x / (3 + y), constraints)
    assert result.value - 1e-4 < result.certificate.verify() <= result.value + 1e-14


def with_first(certificate, **changes):
    first, *rest = certificate.identities
    return replace(certificate, identities=(replace(first, **changes), *rest))


def with_block(certificate, index, **changes):
    blocks = list(certificate.identities[0].blocks)
    blocks[index] = replace(blocks[index], **changes)
    return with_first(certificate, blocks=tuple(blocks))


@pytest.mark.parametrize("change", [1e-3, -1e-3, np.nan])
@pytest.mark.parametrize("entry", [(0, 0), (1, 2)])
def test_tampered_gram_entry(certificate, entry, change):
    gram = certificate.identities[0].blocks[0].gram.copy()
    gram[entry] += change
    with pytest.raises(CertificateError):
        with_block(certificate, 0, gram=gram).verify()


def test_other_tampering(certificate):
    first = certificate.identities[0]
    with pytest.raises(CertificateError, match="prove only"):
        replace(certificate, bound=certificate.bound + 1e-4).verify()
    for forged in (
        with_first(certificate, h=first.h + 1e-3 * x),
        with_first(certificate, numerator=first.numerator + 1),
        replace(certificate, identities=certificate.identities[1:]),
        with_block(certificate, 1, multiplier=x),
        with_first(certificate, equalities=((x, y),)),
    ):
        with pytest.raises(CertificateError, match="changed"):
            forged.verify()
    assert with_first(certificate).verify() == certificate.verify()


def triangulation():
    """Three cameras see the point (1, 2, 10), one of them a little off."""
    views = [(0, 0, "0.1", "0.2"), (3, 0, "-0.2", "0.2"), (0, 4, "0.1", "-0.19")]
    errors = (
        ((x - a) / z - sp.Rational(u)) ** 2 + ((y - b) / z - sp.Rational(v)) ** 2
        for a, b, u, v in views
    )
    return sum(errors), [*box(x, y, low=-(10**4), high=10**4), z >= 1, z <= 10**4]


@pytest.mark.parametrize(
    ("objective", "constraints", "options"),
    [
        (x**2 + 1 / x, [x >= 0], {}),
        (x / (1 + x**2), box(x, low=-1e8, high=1e8), {}),
        (x / (1 + x**2), [], {}),
        (*triangulation(), {}),
        (1 / x + 1 / y, [sp.Eq(x + y, 1), x >= 0, y >= 0], {}),
        (1 / x**2 + x**2, box(x, low=-2, high=2), {}),
        (100 * (y - x**2) ** 2 + (1 - x) ** 2 + 1, [], {}),
        (x**4 + y**4 - x * y, [], {}),
        (-1 / (1 + (x - 1) ** 2) - 2 / (1 + (x + 2) ** 2), [], {}),
        (sp.sqrt(2) * x + sp.pi * y / (sp.E + x), box(x, y), {}),
        (x + y / sp.log(3), [sp.cbrt(2) * x**2 + y**2 <= sp.cos(1) + sp.tan(1)], {}),
        (x / (1 + x**2) + y / (2 + x), box(x, y), {"method": "epigraph"}),
        (x + y, [1 / x + 4 / y <= 1, *box(x, y, low=1, high=10)], {}),
        (x, [sp.Eq(y / (x + 3), 0.2), *box(x, y)], {}),
        (x + y, [y / (x - y + 0.5) >= 1, x * y >= 0.3, *box(x, y, low=0)], {}),
        ([(x, 2 + y), (y**2, 3), (x * y, x**2 + 1)], box(x, y), {}),
        (-1 / x, [x >= y, y >= z, z >= 1, x <= 5], {}),
        ((x**2 - 1) / (x - 1) + x / (x - 3), box(x, low=-2, high=2), {}),
    ],
)
def test_proved_from_the_saved_file(objective, constraints, options, tmp_path):
    result = minimize(objective, constraints, **options)
    result.certificate.save(tmp_path / "proof.json")
    proved = load_certificate(tmp_path / "proof.json").verify()
    assert result.status == "optimal"
    assert result.value - 2e-5 * abs(result.value) <= proved <= result.value + 1e-14


@pytest.mark.parametrize("field", ["real", "complex"])
def test_rayleigh_sum_is_proved(field):
    result = maximize_rayleigh(*problems.rayleigh(2, 3), field=field)
    assert result.value - 1e-12 <= result.certificate.verify() <= result.value * (1 + 2e-5)


@pytest.mark.parametrize(
    "constraints",
    [[x >= 2, x <= 1], [x**2 + y**2 <= 2, x * y <= -1.1], [sp.Eq(x * y, 1), sp.Eq(x + y, 1)]],
)
def test_empty_set_is_proved(constraints, tmp_path):
    maximize(y / (2 + x**2), constraints).certificate.save(tmp_path / "proof.json")
    loaded = load_certificate(tmp_path / "proof.json")
    assert loaded.verify() == loaded.bound == -np.inf and loaded.identities == ()


@pytest.mark.parametrize("constraints", [[BALL], [SPHERE], []])
def test_identities_of_a_saved_proof_hold_in_sympy(constraints, tmp_path):
    objective = -1 / (1 + (x - 1) ** 2) - 2 / (1 + (x + 2) ** 2) + (y * z + x if constraints else 3)
    minimize(objective, constraints).certificate.save(tmp_path / "proof.json")
    loaded, at = load_certificate(tmp_path / "proof.json"), {x: 0.3, y: -0.2, z: 0.7}
    for equation in (identity.equation for identity in loaded.identities):
        assert float((equation.lhs - equation.rhs).subs(at)) == pytest.approx(0, abs=1e-6)
    assert float(sum(i.h for i in loaded.identities).subs(at)) == pytest.approx(loaded.bound)
    ratios = sum(i.numerator / i.denominator for i in loaded.identities)
    assert float((ratios - objective).subs(at)) == pytest.approx(0, abs=1e-12)


def test_a_bound_without_a_proof_is_not_checked(tmp_path):
    result = minimize(sp.gamma(sp.Rational(1, 3)) * x, box(x))
    assert (result.status, result.guarantee) == ("optimal", "numerical")
    with pytest.raises(CertificateError, match="cannot enclose the constant gamma"):
        result.certificate.save(tmp_path / "proof.json")
    assert not list(tmp_path.iterdir())
