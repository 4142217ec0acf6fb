"""The compiled inner loops. `plain.py` stands in for them on programs too small to repay loading.

All measures' matrices lie end to end in flat arrays. Row i of `shapes` holds measure i's number of
moments and of ports, then where it starts in the moments, ports, H, T and G. Loops run over slices
from zero, which spares numba the check for negative indices and lets it vectorize.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from sos_rational.sdp.program import Array

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable cache directory.
        return numba.njit(**_OPTIONS)(function)


@_kernel
def _axpy(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@_kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@_kernel
def form(
    h: Array, n: int, w: Array, blocks: Array, entries: Array, values: Array, scratch: Array
) -> None:
    """Add <B_a, W B_b W> to H[a, b], for b >= a, block by block.

    A row of `blocks` is (size, start in w, start in h, first entry, last entry + 1). `entries` has
    a column (moment, row, column, place, mirrored place) for each entry of an upper triangle A_a,
    sorted. `values` has the diagonal ones halved, so that B_a = A_a + A_a'. Only the few nonzero
    rows of A_a W enter the product W A_a W.
    """
    moments, rows, columns = entries[0], entries[1], entries[2]
    places, mirrors = entries[3], entries[4]
    for block in range(len(blocks)):
        size, w_start, h_start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        entry, stop = blocks[block, 3], blocks[block, 4]
        area = size * size
        matrix, image = w[w_start : w_start + area].reshape(size, size), scratch[:area]
        left = scratch[area : 2 * area].reshape(size, size)
        right = scratch[2 * area : 3 * area].reshape(size, size)
        square = image.reshape(size, size)
        while entry < stop:
            first, moment, rank = entry, moments[entry], 0
            while entry < stop and moments[entry] == moment:
                row, column, value = rows[entry], columns[entry], values[entry]
                if entry == first or row != rows[entry - 1]:
                    for i in range(size):
                        left[rank, i], right[rank, i] = matrix[row, i], value * matrix[column, i]
                    rank += 1
                else:
                    for i in range(size):
                        right[rank - 1, i] += value * matrix[column, i]
                entry += 1
            np.dot(left[:rank].T, right[:rank], square)
            base = np.uint64(h_start + moment * n)
            for later in range(np.uint64(first), np.uint64(stop)):
                both = image[places[later]] + image[mirrors[later]]
                h[base + moments[later]] += 2.0 * values[later] * both


@_kernel
def _forward(factor: Array, vector: Array) -> None:
    n = len(vector)
    for i in range(n):
        vector[i] /= factor[i * n + i]
        _axpy(vector[i + 1 :], -vector[i], factor[i * n + i + 1 : (i + 1) * n])


@_kernel
def factor_small(shapes: Array, h: Array, t: Array, g: Array) -> None:
    """H = U'U, T <- T inv(U) and G = T T' for many measures too small for a LAPACK call each."""
    for measure in range(len(shapes)):
        n, ports = shapes[measure, 0], shapes[measure, 1]
        u, images, gram = h[shapes[measure, 4] :], t[shapes[measure, 5] :], g[shapes[measure, 6] :]
        for i in range(n):
            row = u[i * n + i : (i + 1) * n]
            least = 1e-15 * row[0]
            for j in range(i):
                _axpy(row, -u[j * n + i], u[j * n + i : (j + 1) * n])
            # A pivot lost to rounding becomes large, which keeps its row from doing harm.
            row[0] = row[0] if row[0] > least else 1e6 * least
            scale = 1 / np.sqrt(row[0])
            for j in range(len(row)):
                row[j] *= scale
        for i in range(ports):
            image = images[i * n : (i + 1) * n]
            _forward(u, image)
            for j in range(i + 1):
                gram[i * ports + j] = gram[j * ports + i] = _dot(image, images[j * n : (j + 1) * n])


@_kernel
def forward(shapes: Array, h: Array, t: Array, vector: Array, at_ports: Array) -> None:
    """v <- inv(U') v, then at_ports <- T v."""
    for measure in range(len(shapes)):
        n, start, images = shapes[measure, 0], shapes[measure, 2], t[shapes[measure, 5] :]
        own = vector[start : start + n]
        _forward(h[shapes[measure, 4] :], own)
        for i in range(shapes[measure, 1]):
            at_ports[shapes[measure, 3] + i] = _dot(own, images[i * n : (i + 1) * n])


@_kernel
def backward(shapes: Array, h: Array, t: Array, vector: Array, at_ports: Array) -> None:
    """v <- inv(U) (v + T' at_ports)."""
    for measure in range(len(shapes)):
        n, start = shapes[measure, 0], shapes[measure, 2]
        own, u, images = vector[start : start + n], h[shapes[measure, 4] :], t[shapes[measure, 5] :]
        for i in range(shapes[measure, 1]):
            _axpy(own, at_ports[shapes[measure, 3] + i], images[i * n : (i + 1) * n])
        for i in range(n - 1, -1, -1):
            own[i] = (own[i] - _dot(own[i + 1 :], u[i * n + i + 1 : (i + 1) * n])) / u[i * n + i]


@_kernel
def assemble(front: Array, at: Array, source: Array, take: Array, signs: Array) -> None:
    """front[at_i, at_j] += s_i s_j source[take_i, take_j], for j >= i."""
    for i in range(len(at)):
        target, row = front[at[i]], source[take[i]]
        for j in range(np.uint64(i), np.uint64(len(at))):
            target[at[j]] += signs[i] * signs[j] * row[take[j]]
