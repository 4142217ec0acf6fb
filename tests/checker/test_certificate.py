from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from support import BALL, THREE_RATIOS, box, x, y, z

from sos_rational import CertificateError, maximize, minimize, problems
from sos_rational.checker import proof
from sos_rational.search.certificate import GramBlock, Identity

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
    assert Fraction(0.1) <= maximize(x, box(x, high=0.1)).certificate.verify() < 0.100001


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
    tampered = {
        "prove only": replace(certificate, bound=certificate.bound + 1e-4),
        "residual": with_first(certificate, h=first.h + 1e-3 * x),
        "do not add up": with_first(certificate, numerator=first.numerator + 1),
        "add up": replace(certificate, identities=certificate.identities[1:]),
        "does not plainly follow": with_block(certificate, 1, multiplier=x),
        "not among the constraints": with_first(certificate, equalities=((x, y),)),
    }
    for message, forged in tampered.items():
        with pytest.raises(CertificateError, match=message):
            forged.verify()


def test_checker_alone_on_a_proof_written_by_hand():
    """x + 1 = (1 + x)^2 / 2 + (1 - x^2) / 2."""
    one = sp.S.One
    blocks = (
        GramBlock(one, (1 + x,), np.array([[0.5]])),
        GramBlock(1 - x**2, (one,), np.array([[0.5]])),
    )
    relations, steps = [(one, x**2, False)], [proof.Step([(Fraction(1), 1 - x**2)], [])]
    identities = [Identity(x, one, -one, blocks)]
    assert -1 - 1e-15 < proof.prove([x], relations, steps, identities, {}) <= -1
    with pytest.raises(CertificateError, match="follow"):
        proof.prove([x], [(2 * one, x**2, False)], steps, identities, {})


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "reason"),
    [
        (x / (1 + x**2), [], {}, "No bounds on x"),
        (1 / x**2, box(x), {}, "away from zero"),
        (sp.sqrt(2) * x, box(x), {}, "not rational"),
        (x / (1 + x**2), box(x), {"method": "epigraph"}, "epigraph"),
    ],
)
def test_no_proof_gives_the_reason(objective, constraints, options, reason):
    with pytest.raises(CertificateError, match=reason):
        minimize(objective, constraints, **options).certificate.verify()
