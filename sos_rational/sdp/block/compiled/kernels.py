"""Cholesky factors and solves, for the measures and for the fronts of the links' system.

Both are panels: n rows of [H Q'], which become [U T] as in `block.measures`. Rows are `width` apart
and only the upper triangle counts. Fortran sees the lower one.
"""

import math
from typing import Any

import numpy as np

from sos_rational.sdp.block.compiled.native import L, N, T, at, fortran, helper, kernel
from sos_rational.sdp.program import Array

# Rows that plain loops eliminate together, and columns of T that one call to BLAS takes.
LEAF = 4
COLUMNS = 64
# Up to this size, a whole square by dgemm is faster than its triangle by dsyrk.
SQUARE = 32
# Up to this many moments, measures may be so many that a second try at each would be the cost.
SMALL_MEASURE = 48
# Up to this many rows, plain loops solve faster than calls to BLAS.
LOOPED_SOLVE = 48


@helper
def _factor(panel: Any, n: int, length: int, width: int, zeros: Any, lost: Any, mend: bool) -> bool:
    """Recursive Cholesky, unrolled: after 2^k m rows with m odd, the last 2^k update the next 2^k.

    That leaves nearly all the work to dgemm, and is 1.3 to 3 times as fast as dpotrf and dtrsm.
    Each row has `length` entries. Column j of Q' starts with `zeros[j]` zeros, in rising order. A
    pivot at or below `lost` fails, or with `mend` becomes large, so that its row does no harm.
    """
    started = n
    for i in range(n):
        while started < length and zeros[started - n] <= i:
            started += 1
        row, done = at(panel, i * width + i), i + 1
        if not row[0] > lost[i]:
            if not mend:
                return False
            row[0] = 1e6 * lost[i]
        scale = 1 / math.sqrt(row[0])
        for j in range(started - i):
            row[j] *= scale
        for k in range(1, min(LEAF - i % LEAF, n - i)):
            target, source, factor = at(row, k * width + k), at(row, k), row[k]
            for j in range(started - i - k):
                target[j] -= factor * source[j]
        if done % LEAF or done == n:
            continue
        span = done & -done
        rows, column = min(span, n - done), done
        source, target = at(panel, (done - span) * width + done), at(panel, done * width)
        if rows > SQUARE:
            fortran("dsyrk", (L, N, rows, span, -1.0, source, width, 1.0, at(target, done), width))
            column += rows
        while column < started:
            top = done - span if column < n else max(done - span, zeros[column - n])
            stop = min(max(column, n) + COLUMNS, started)
            while stop < started and zeros[stop - n] <= top:
                stop = min(stop + COLUMNS, started)
            a, b, c = (
                at(panel, top * width + column),
                at(panel, top * width + done),
                at(target, column),
            )
            fortran(
                "dgemm",
                (N, T, stop - column, rows, done - top, -1.0, a, width, b, width, 1.0, c, width),
            )
            column = stop
    return True


@helper
def _gram(panel: Any, n: int, width: int, zeros: Any, sign: float, out: Any, stride: int) -> None:
    """Add sign T'T to the upper triangle of `out`."""
    for first in range(0, width - n, COLUMNS):
        count, top = min(COLUMNS, width - n - first), zeros[first]
        b = at(panel, top * width + n)
        a, c = at(b, first), at(out, first)
        fortran(
            "dgemm", (N, T, count, first + count, n - top, sign, a, width, b, width, 1.0, c, stride)
        )


@helper
def _forward(panel: Any, n: int, width: int, vector: Any, out: Any) -> None:
    if n > LOOPED_SOLVE:
        fortran("dtrsv", (L, N, N, n, panel, width, vector, 1))
        fortran("dgemv", (N, width - n, n, 1.0, at(panel, n), width, vector, 1, 0.0, out, 1))
        return
    for j in range(width - n):
        out[j] = 0.0
    for i in range(n):
        row, rest = at(panel, i * width + i), at(vector, i)
        value = rest[0] = rest[0] / row[0]
        for j in range(1, n - i):
            rest[j] -= value * row[j]
        for j in range(width - n):
            out[j] += value * row[n - i + j]


@helper
def _backward(panel: Any, n: int, width: int, vector: Any, given: Any) -> None:
    if n > LOOPED_SOLVE:
        fortran("dgemv", (T, width - n, n, 1.0, at(panel, n), width, given, 1, 1.0, vector, 1))
        fortran("dtrsv", (L, T, N, n, panel, width, vector, 1))
        return
    for i in range(n - 1, -1, -1):
        row, rest, total = at(panel, i * width + i), at(vector, i), 0.0
        for j in range(width - n):
            total += row[n - i + j] * given[j]
        for j in range(1, n - i):
            total -= row[j] * rest[j]
        rest[0] = (rest[0] + total) / row[0]


@kernel
def factor_measures(
    shapes: Array, shifts: Array, zeros: Array, lost: Array, h: Array, g: Array
) -> int:
    for measure in range(len(shapes)):
        shape = at(shapes, 6 * measure)
        n, ports, width, small = shape[0], shape[1], shape[0] + shape[1], shape[0] <= SMALL_MEASURE
        own, limits = at(zeros, shape[3]), at(lost, shape[2])
        panel, gram = at(h, shape[4]), at(g, shape[5])
        for i in range(n):
            limits[i] = 1e-15 * panel[i * width + i] if small else 0.0
            panel[i * width + i] *= 1.0 if small else 1 + shifts[measure]
        if not _factor(panel, n, width, width, own, limits, small):
            return measure
        for i in range(ports * ports):
            gram[i] = 0.0
        _gram(panel, n, width, own, 1.0, gram, ports)
        for i in range(ports):
            for j in range(i):
                gram[i * ports + j] = gram[j * ports + i]
    return len(shapes)


@kernel
def factor_band(
    panel: Array, top: int, done: int, first: int, last: int, no_zeros: Array, no_loss: Array
) -> bool:
    """Update a band by the finished ones from `top` to `done`. Factor it if that is all."""
    width, rows = panel.shape[1], last - first
    above, corner = at(panel, top * width + first), at(panel, first * width + first)
    if done > top:
        m, k = width - first, done - top
        fortran("dgemm", (N, T, m, rows, k, -1.0, above, width, above, width, 1.0, corner, width))
    if done < first:
        return True
    return _factor(corner, rows, width - first, width, at(no_zeros, 0), at(no_loss, 0), np.False_)


@kernel
def solve_measures(shapes: Array, h: Array, vector: Array, at_ports: Array, forward: bool) -> None:
    for measure in range(len(shapes)):
        shape = at(shapes, 6 * measure)
        panel, own, ports = at(h, shape[4]), at(vector, shape[2]), at(at_ports, shape[3])
        if forward:
            _forward(panel, shape[0], shape[0] + shape[1], own, ports)
        else:
            _backward(panel, shape[0], shape[0] + shape[1], own, ports)


@kernel
def factor_fronts(
    fronts: Array,
    terms: Array,
    places: Array,
    takes: Array,
    signs: Array,
    links: Array,
    shifts: Array,
    g: Array,
    no_zeros: Array,
    no_loss: Array,
    diagonal: Array,
    pool: Array,
) -> bool:
    """The tables are those of `Links`. Shifts are relative to the system's `diagonal`."""
    for number in range(len(fronts)):
        front, whole, level = at(fronts, 8 * number), at(pool, 0), 0
        n, width, panel = front[0], front[1], at(pool, front[2])
        later, rest = width - n, at(pool, front[7])
        while True:
            for i in range(n * width):
                panel[i] = 0.0
            for i in range(later * later):
                rest[i] = 0.0
            for index in range(front[5], front[6]):
                term = at(terms, 5 * index)
                source = at(pool, term[1]) if term[0] else at(g, term[1])
                place, take, sign = at(places, term[3]), at(takes, term[3]), at(signs, term[3])
                for i in range(term[4]):
                    row, start = at(source, take[i] * term[2]), front[2] + place[i] * width
                    if place[i] >= n:
                        start = front[7] + (place[i] - n) * later - n
                    if level == term[0] == 0:
                        at(diagonal, 0)[at(links, term[3])[i]] += row[take[i]]
                    for j in range(i, term[4]):
                        whole[start + place[j]] += sign[i] * sign[j] * row[take[j]]
            for i in range(n):
                panel[i * width + i] += shifts[level] * diagonal[front[3] + i]
            if _factor(panel, n, width, width, at(no_zeros, 0), at(no_loss, 0), np.False_):
                break
            level += 1
            if level == len(shifts):
                return False
        _gram(panel, n, width, at(no_zeros, 0), -1.0, rest, later)
    return True


@kernel
def solve_fronts(fronts: Array, later: Array, pool: Array, vector: Array, scratch: Array) -> None:
    work, side = at(vector, 0), at(scratch, 0)
    for number in range(len(fronts)):
        front = at(fronts, 8 * number)
        _forward(at(pool, front[2]), front[0], front[1], at(work, front[3]), side)
        for i in range(front[1] - front[0]):
            work[at(later, front[4])[i]] -= side[i]
    for number in range(len(fronts) - 1, -1, -1):
        front = at(fronts, 8 * number)
        for i in range(front[1] - front[0]):
            side[i] = -work[at(later, front[4])[i]]
        _backward(at(pool, front[2]), front[0], front[1], at(work, front[3]), side)
