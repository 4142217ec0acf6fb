"""The loops over semidefinite blocks, for the operations that `block.cones` defines.

A row of `blocks` has a block's size, where it starts in the flat vectors, where its measure starts
in y, and its range in `table` and `values`, as in `Entries`.
"""

import math

from sos_rational.sdp.block.compiled.native import N, T, at, kernel
from sos_rational.sdp.block.compiled.squares import (
    cholesky,
    eigh,
    lapack_eigh,
    product,
    product_transposed,
)
from sos_rational.sdp.program import Array


def scratch_length(size: int) -> int:
    return 6 * size * size + 48 * size + 16


@kernel
def scale(
    blocks: Array, scratch: Array, r: Array, table: Array, values: Array, y: Array, out: Array
) -> None:
    for block in range(len(blocks)):
        row = at(blocks, 5 * block)
        n, own, moments, result = row[0], at(r, row[1]), at(y, row[2]), at(out, row[1])
        upper, half = at(scratch, 0), at(scratch, n * n)
        for i in range(n * n):
            upper[i] = 0.0
        for entry in range(row[3], row[4]):
            where = at(table, 3 * entry)
            upper[where[1] * n + where[2]] += at(values, entry)[0] * moments[where[0]]
        product(n, upper, N, own, half)
        product(n, own, T, half, upper)
        for i in range(n):
            for j in range(n):
                result[i * n + j] = upper[i * n + j] + upper[j * n + i]


@kernel
def unscale(
    blocks: Array,
    scratch: Array,
    r: Array,
    table: Array,
    values: Array,
    scaled: Array,
    z: Array,
    adjoint: Array,
) -> None:
    for block in range(len(blocks)):
        row = at(blocks, 5 * block)
        n, own, moments, gram = row[0], at(r, row[1]), at(adjoint, row[2]), at(z, row[1])
        if n == 1:
            gram[0] = own[0] * at(scaled, row[1])[0] * own[0]
        else:
            product(n, own, N, at(scaled, row[1]), at(scratch, 0))
            product_transposed(n, at(scratch, 0), own, gram, at(scratch, n * n))
        for entry in range(row[3], row[4]):
            where = at(table, 3 * entry)
            both = gram[where[1] * n + where[2]] + gram[where[2] * n + where[1]]
            moments[where[0]] += at(values, entry)[0] * both


@kernel
def correction(
    blocks: Array, scratch: Array, point: Array, target: float, ds: Array, dz: Array, out: Array
) -> None:
    for block in range(len(blocks)):
        n, start, cross = blocks[block, 0], blocks[block, 1], at(scratch, 0)
        own, result = at(point, start), at(out, start)
        product(n, at(ds, start), N, at(dz, start), cross)
        for i in range(n):
            value = own[i * n + i]
            for j in range(n):
                result[i * n + j] = (cross[i * n + j] + cross[j * n + i]) / -(
                    value + own[j * n + j]
                )
            result[i * n + i] += target / value - value


@kernel
def least(blocks: Array, scratch: Array, point: Array, step: Array, ceiling: float) -> float:
    """A Cholesky test, ten times cheaper than eigenvalues, shows that most blocks are above."""
    for block in range(len(blocks)):
        n, start = blocks[block, 0], blocks[block, 1]
        own, change, trial, roots = (
            at(point, start),
            at(step, start),
            at(scratch, 0),
            at(scratch, n * n),
        )
        for i in range(n * n):
            trial[i] = change[i] - ceiling * own[i]
        if cholesky(n, trial):
            continue
        for i in range(n):
            roots[i] = 1 / math.sqrt(own[i * n + i])
        for i in range(n):
            for j in range(i, n):
                trial[i * n + j] = change[i * n + j] * roots[i] * roots[j]
        if not (lapack_eigh(N, n, trial, roots) and math.isfinite(roots[0])):
            return -math.inf
        ceiling = min(ceiling, roots[0])
    return ceiling


@kernel
def move(blocks: Array, scratch: Array, point: Array, r: Array, ds: Array, dz: Array) -> bool:
    for block in range(len(blocks)):
        n, start = blocks[block, 0], blocks[block, 1]
        own, scaling, s, z = at(point, start), at(r, start), at(ds, start), at(dz, start)
        factor, inner, half = at(scratch, 0), at(scratch, n * n), at(scratch, 2 * n * n)
        squares = at(scratch, 3 * n * n)
        for i in range(n):
            for j in range(i * n, i * n + n):
                inner[j] = own[j] + s[j]
                factor[j] = own[j] + z[j] if j >= i * n + i else 0.0
        if not cholesky(n, factor):
            return False
        product(n, factor, N, inner, half)
        product_transposed(n, half, factor, inner, squares)
        if not eigh(n, inner, squares):
            return False
        product(n, inner, N, factor, half)
        product_transposed(n, scaling, half, inner, factor)
        for i in range(n):
            if not squares[i] > 0:
                return False
            own[i * n + i] = math.sqrt(squares[i])
            squares[i] = 1 / math.sqrt(own[i * n + i])
        for i in range(n):
            for j in range(n):
                scaling[i * n + j] = inner[i * n + j] * squares[j]
    return True
