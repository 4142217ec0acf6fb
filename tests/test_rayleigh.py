import numpy as np
import pytest
import scipy.linalg
from support import assert_optimal

from sos_rational import ModelError, maximize_rayleigh, minimize_rayleigh, problems

EYE = np.eye(2)


@pytest.mark.parametrize("part", [np.real, np.asarray])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_one_quotient_is_an_eigenvalue_problem(n, part):
    a, b = map(part, problems.rayleigh(n, 1, seed=n))
    values, vectors = scipy.linalg.eigh(a[0], b[0])
    assert_optimal(minimize_rayleigh(a[0], b[0]), values[0])
    result = maximize_rayleigh(list(a), list(b))
    assert_optimal(result, values[-1], sign=-1)
    assert result.vector.dtype == a.dtype
    assert abs(np.vdot(result.vector, vectors[:, -1])) == pytest.approx(
        np.linalg.norm(vectors[:, -1])
    )


def test_narrow_peak_is_found():
    a, b = problems.rayleigh(4, 10)
    result = maximize_rayleigh(a, b, order=2)
    z = result.vector
    assert np.linalg.norm(z) == pytest.approx(1)
    assert (
        32.63446
        <= result.value
        == pytest.approx(((a @ z @ z.conj()) / (b @ z @ z.conj())).real.sum())
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_phase_reduction_keeps_the_real_hierarchys_bound(order):
    a, b = problems.rayleigh(2, 6, seed=3)
    reduced, real = (minimize_rayleigh(a, b, order=order, symmetry=s) for s in ("auto", "none"))
    assert reduced.bound == pytest.approx(real.bound, rel=1e-6)
    assert reduced.history[0].moments == 6 * (order + 1) ** 2
    assert reduced.certificate.verify() == pytest.approx(reduced.bound, rel=1e-6)


def test_fields_can_differ_on_real_matrices():
    """Over complex vectors, both off-diagonal and diagonal differences can vanish at once."""
    a = [EYE] * 4
    b = [
        EYE + s * 0.8 * np.array(m) for m in ([[1, 0], [0, -1]], [[0, 1], [1, 0]]) for s in (1, -1)
    ]
    assert_optimal(minimize_rayleigh(a, b, field="complex"), 4)
    assert_optimal(minimize_rayleigh(a, b), 4 / (1 - 0.32))


@pytest.mark.parametrize("field", ["real", "complex"])
def test_singular_denominator(field):
    result = minimize_rayleigh([EYE], [np.outer([0.1, 0.3], [0.1, 0.3])], field=field)
    assert_optimal(result, 10)
    assert result.bound <= 10


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        ([EYE, [[0, 1], [0, 0]]], [EYE, EYE], r"A\[1\] is not Hermitian"),
        ([EYE, EYE], [EYE, 1j * EYE], r"B\[1\] is not Hermitian"),
        ([EYE, EYE], [EYE, np.diag([1, -1])], r"B\[1\] is zero or not positive semidefinite"),
        ([EYE], [0 * EYE], r"B\[0\] is zero"),
        ([EYE, EYE], [EYE, np.eye(3)], r"B\[1\] has the shape \(3, 3\)"),
        ([np.ones((2, 3))], [EYE], r"A\[0\] has the shape \(2, 3\)"),
        ([EYE, np.nan * EYE], [EYE, EYE], r"A\[1\] holds NaN"),
        ([EYE, "ab"], [EYE, EYE], r"A\[1\] is not a matrix"),
        ([EYE, EYE], [EYE], "A has 2 matrices and B has 1"),
        ([], [], "at least one"),
        (3, 3, "at least one"),
    ],
)
def test_errors_name_the_index(a, b, message):
    with pytest.raises(ModelError, match=message):
        maximize_rayleigh(a, b)
