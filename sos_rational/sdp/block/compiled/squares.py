"""Multiply and factor square, row-major matrices.

Small ones go through plain loops. OpenBLAS takes a global lock in each call, which on two threads
costs ten times a product of size 7.
"""

import math
from typing import Any

from sos_rational.sdp.block.compiled.lanes import add_product, load4, splat4, store
from sos_rational.sdp.block.compiled.native import L, N, T, V, at, fortran, helper

# The largest sizes at which the loops are faster.
SMALL_PRODUCT = 32
SMALL_CHOLESKY = 24
SMALL_EIGEN = 96
ROUNDING = 2.0**-53
NEGLIGIBLE = 1e-30


@helper
def product(n: int, left: Any, how_left: int, right: Any, result: Any) -> None:
    """Multiply two matrices. `how_left` is N, or T for its transpose. This much is inlined."""
    if n == 1:
        result[0] = left[0] * right[0]
    else:
        _product(n, left, how_left, right, result)


@helper
def _product(n: int, left: Any, how_left: int, right: Any, result: Any) -> None:
    if n > SMALL_PRODUCT:
        fortran("dgemm", (N, how_left, n, n, n, 1.0, right, n, left, n, 0.0, result, n))
        return
    down, across = (n, 1) if how_left == N else (1, n)
    if n < 4:
        for i in range(n):
            for j in range(n):
                total = left[i * down] * right[j] + left[i * down + across] * right[n + j]
                if n == 3:
                    total += left[i * down + 2 * across] * right[2 * n + j]
                result[i * n + j] = total
        return
    # Tiles of 4 by 8. The last ones overlap their neighbours, so none leaves the matrix.
    for top in range(0, n, 4):
        i = min(top, n - 4)
        for first in range(0, n, 8):
            j, k = min(first, n - 4), min(first + 4, n - 4)
            a = b = c = d = e = f = g = h = splat4(0.0)
            for step in range(n):
                column = at(left, i * down + step * across)
                u, v = load4(at(right, step * n + j), 0), load4(at(right, step * n + k), 0)
                w, x = splat4(column[0]), splat4(column[down])
                y, z = splat4(column[2 * down]), splat4(column[3 * down])
                a, b = add_product(a, w, u), add_product(b, w, v)
                c, d = add_product(c, x, u), add_product(d, x, v)
                e, f = add_product(e, y, u), add_product(f, y, v)
                g, h = add_product(g, z, u), add_product(h, z, v)
            _store_column(n, at(result, i * n + j), a, c, e, g)
            _store_column(n, at(result, i * n + k), b, d, f, h)


@helper
def _store_column(n: int, corner: Any, a: Any, b: Any, c: Any, d: Any) -> None:
    store(corner, 0, a)
    store(at(corner, n), 0, b)
    store(at(corner, 2 * n), 0, c)
    store(at(corner, 3 * n), 0, d)


@helper
def product_transposed(n: int, left: Any, right: Any, result: Any, spare: Any) -> None:
    """Multiply one matrix by another's transpose. It uses up a matrix's room in `spare`."""
    if n > SMALL_PRODUCT:
        fortran("dgemm", (T, N, n, n, n, 1.0, right, n, left, n, 0.0, result, n))
        return
    for i in range(n):
        for j in range(n):
            spare[i * n + j] = right[j * n + i]
    product(n, left, N, spare, result)


@helper
def cholesky(n: int, matrix: Any) -> bool:
    """Turn the upper triangle into U, with U'U the matrix. Return False if that is not definite."""
    if n > SMALL_CHOLESKY:
        return fortran("dpotrf", (L, n, matrix, n)) == 0 and matrix[n * n - 1] > 0
    for i in range(n):
        row = at(matrix, i * n)
        if not row[i] > 0:
            return False
        inverse = 1 / row[i]
        for k in range(i + 1, n):
            target, factor = at(matrix, k * n), row[k] * inverse
            for j in range(k, n):
                target[j] -= factor * row[j]
        scale = math.sqrt(inverse)
        for j in range(i, n):
            row[j] *= scale
    return True


@helper
def lapack_eigh(job: int, n: int, matrix: Any, values: Any) -> bool:
    """Find rising eigenvalues, and with job V the vectors as rows.

    It uses the space after `values`.
    """
    integers, work, room = at(values, n), at(values, 6 * n + 3), 2 * n * n + 40 * n
    return fortran("dsyevd", (job, L, n, matrix, n, values, work, room, integers, 5 * n + 3)) == 0


@helper
def eigh(n: int, matrix: Any, values: Any) -> bool:
    """Find eigenvalues and vectors as `lapack_eigh` does, but in no order. Both triangles count."""
    if n > SMALL_EIGEN:
        return lapack_eigh(V, n, matrix, values)
    # At this scale no square overflows, and none that matters underflows.
    size, beside = 1e-300, at(values, n)
    for i in range(n * n):
        size += abs(matrix[i])
    for i in range(n * n):
        matrix[i] /= size
    _tridiagonalize(n, matrix, values, beside, at(values, 2 * n))
    found = _diagonalize(n, matrix, values, beside)
    for i in range(n):
        values[i] *= size
    return found and math.isfinite(size)


@helper
def _tridiagonalize(n: int, matrix: Any, diagonal: Any, beside: Any, spare: Any) -> None:
    """Turn the matrix A into the Q for which Q A Q' is tridiagonal, by reflections I - v v'."""
    w, vectors = spare, at(spare, n)
    for k in range(n):
        m, v, x = n - k - 1, at(vectors, k * n), at(matrix, k * n + k + 1)
        diagonal[k], norm = x[-1], 0.0
        for j in range(m):
            norm += x[j] * x[j]
        norm = math.sqrt(norm)
        if m < 2 or norm < NEGLIGIBLE:
            beside[k] = x[0] if m else 0.0
            for j in range(m):
                v[j] = 0.0
            continue
        beside[k], scale = -math.copysign(norm, x[0]), 1 / math.sqrt(norm * (norm + abs(x[0])))
        x[0] -= beside[k]
        for j in range(m):
            v[j] = scale * x[j]
        along = 0.0
        for i in range(m):
            row, total = at(x, (i + 1) * n), 0.0
            for j in range(m):
                total += row[j] * v[j]
            w[i], along = total, along + total * v[i] / 2
        for j in range(m):
            w[j] -= along * v[j]
        for i in range(m):
            row, a, b = at(x, (i + 1) * n), v[i], w[i]
            for j in range(m):
                row[j] -= a * w[j] + b * v[j]

    for i in range(n):
        for j in range(n):
            matrix[i * n + j] = 1.0 if i == j else 0.0
    for k in range(n - 3, -1, -1):
        m, v = n - k - 1, at(vectors, k * n)
        for i in range(k + 1, n):
            row, total = at(matrix, i * n + k + 1), 0.0
            for j in range(m):
                total += row[j] * v[j]
            for j in range(m):
                row[j] -= total * v[j]


@helper
def _diagonalize(n: int, rows: Any, d: Any, e: Any) -> bool:
    """Take implicit QR steps with Wilkinson's shift, on the diagonal d and its neighbours e."""
    last = n - 1
    for _ in range(30 * n):
        if last == 0:
            return True
        first = last
        while first and abs(e[first - 1]) > NEGLIGIBLE + ROUNDING * abs(d[first]):
            first -= 1
        if first == last:
            last -= 1
            continue
        half, square = (d[last - 1] - d[last]) / 2, e[last - 1] * e[last - 1]
        shift = d[last] - square / (half + math.copysign(math.sqrt(half * half + square), half))
        x, bulge = d[first] - shift, e[first]
        for k in range(first, last):
            length = math.sqrt(x * x + bulge * bulge)
            c, s = x / length, bulge / length
            if k > first:
                e[k - 1] = length
            t = s * (d[k + 1] - d[k]) + 2 * c * e[k]
            d[k], d[k + 1], x = d[k] + s * t, d[k + 1] - s * t, c * t - e[k]
            e[k] = x
            if k + 1 < last:
                bulge, e[k + 1] = s * e[k + 1], c * e[k + 1]
            _rotate(n, at(rows, k * n), c, s)
    return False


@helper
def _rotate(n: int, rows: Any, c: float, s: float) -> None:
    """Rotate two rows that follow each other."""
    zero, cos, sin, minus = splat4(0.0), splat4(c), splat4(s), splat4(-s)
    for j in range(n // 4):
        u, v = load4(rows, j), load4(at(rows, n), j)
        store(rows, j, add_product(add_product(zero, cos, u), sin, v))
        store(at(rows, n), j, add_product(add_product(zero, cos, v), minus, u))
    for j in range(n % 4):
        pair = at(rows, n - 1 - j)
        pair[0], pair[n] = c * pair[0] + s * pair[n], c * pair[n] - s * pair[0]
