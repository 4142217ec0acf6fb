"""The loops for small matrices against LAPACK, at every size that takes another path."""

import numba
import numpy as np
import pytest

from sos_rational.sdp.block.compiled import squares
from sos_rational.sdp.block.compiled.native import N, T, at

SIZES = [*range(1, squares.SMALL_PRODUCT + 2), squares.SMALL_EIGEN, squares.SMALL_EIGEN + 1]
FENCE = 8


@numba.njit
def kernel(job, n, left, right, result, spare):
    a, b, c, d = at(left, FENCE), at(right, FENCE), at(result, FENCE), at(spare, FENCE)
    if job < 2:
        squares.product(n, a, T if job else N, b, c)
    elif job == 2:
        squares.product_transposed(n, a, b, c, d)
    else:
        return squares.cholesky(n, c) if job == 3 else squares.eigh(n, c, d)
    return True


def run(job, left, right=None):
    """The verdict, the result and the spare room. NaN around each array shows any trespass."""
    n = len(left)
    arrays = left, left if right is None else right, left, np.zeros(3 * n * n + 48 * n)
    fenced = [np.pad(array.ravel(), FENCE, constant_values=np.nan) for array in arrays]
    verdict = kernel(job, n, *fenced)
    assert all(np.isnan(np.r_[array[:FENCE], array[-FENCE:]]).all() for array in fenced)
    return verdict, fenced[2][FENCE:-FENCE].reshape(n, n), fenced[3][FENCE : FENCE + n]


@pytest.mark.parametrize("n", SIZES)
def test_products_and_cholesky(n):
    a, b = np.random.default_rng(n).standard_normal((2, n, n))
    for job, expected in enumerate([a @ b, a.T @ b, a @ b.T]):
        np.testing.assert_allclose(run(job, a, b)[1], expected, atol=1e-13)
    definite = a @ a.T + np.eye(n)
    verdict, factor, _ = run(3, np.triu(definite))
    assert verdict
    np.testing.assert_allclose(factor, np.linalg.cholesky(definite).T, atol=1e-12)
    assert not run(3, definite - 1.001 * np.linalg.eigvalsh(definite)[0] * np.eye(n))[0]
    assert not run(3, definite * np.nan)[0]


def hard_matrices(n):
    generator, steps = np.random.default_rng(n), np.arange(n, dtype=float)
    basis, noise = np.linalg.qr(generator.standard_normal((n, n)))[0], generator.random((n, n))
    for values in (steps - 2, 1 + steps % 2, 1 + 1e-15 * steps, np.logspace(0, -16, n)):
        yield basis * values @ basis.T
    yield from (np.zeros((n, n)), np.ones((n, n)), np.diag(steps), np.eye(n)[::-1])
    yield np.diag(np.abs(steps - n // 2)) + 2 * np.eye(n, k=1)
    yield noise * (np.add.outer(steps, steps) % 2 == 0)
    grades = np.logspace(0, -12, n)
    yield from (noise * np.outer(ordered, ordered) for ordered in (grades, grades[::-1]))
    yield from (np.eye(n) + small * noise for small in (1e-17, 1e-158, 1e-170))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_eigenvectors(n, unit):
    for half in hard_matrices(n):
        matrix = (half + half.T) / 2
        verdict, rows, values = run(4, unit * matrix)
        values, error = values / unit, 1e-13 * np.abs(matrix).sum(axis=1).max()
        assert verdict
        np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), rtol=0, atol=error)
        np.testing.assert_allclose(rows.T * values @ rows, matrix, rtol=0, atol=error)
        np.testing.assert_allclose(rows @ rows.T, np.eye(n), rtol=0, atol=1e-13)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_eigenvectors_of_no_numbers_fail(bad):
    assert not run(4, np.diag([1.0, bad, 2.0]) + 1)[0]
