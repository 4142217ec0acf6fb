"""The kernel that forms the Schur blocks."""

import numpy as np

from sos_rational.sdp.block.compiled.entries import BATCH
from sos_rational.sdp.block.compiled.native import N, T, at, fortran, kernel
from sos_rational.sdp.program import Array


@kernel
def form(
    shapes: Array,
    first_blocks: Array,
    first_moments: Array,
    blocks: Array,
    group_starts: Array,
    groups: Array,
    sources: Array,
    source_values: Array,
    targets: Array,
    values: Array,
    r: Array,
    w: Array,
    scratch: Array,
    h: Array,
) -> None:
    """Set H[a, b] to the sum over blocks of <B_b, W B_a W>, from the start of a's batch on.

    The tables are those of `Entries`. Only the few nonzero rows of A_a W enter the product W A_a W.
    Each row of H is finished while it is in the cache.
    """
    for measure in range(len(shapes)):
        moments, width = shapes[measure, 0], shapes[measure, 0] + shapes[measure, 1]
        for block in range(first_blocks[measure], first_blocks[measure + 1]):
            n, own, metric = blocks[block, 0], at(r, blocks[block, 1]), at(w, blocks[block, 1])
            if n == 1:
                metric[0] = own[0] * own[0]
            else:
                fortran("dgemm", (T, N, n, n, n, 1.0, own, n, own, n, 0.0, metric, n))
        own_blocks = at(blocks, 5 * first_blocks[measure])
        own_groups = at(group_starts, first_moments[measure])
        for moment in range(moments):
            result = at(h, shapes[measure, 4] + moment * width)
            for j in range(moment - moment % BATCH, width):
                result[j] = 0.0
            for number in range(own_groups[moment], own_groups[moment + 1]):
                group = at(groups, 3 * number)
                info = at(own_blocks, 5 * group[0])
                n, metric, rank, previous = info[0], at(w, info[1]), 0, -1
                image, left, right = at(scratch, 0), at(scratch, n * n), at(scratch, 2 * n * n)
                for entry in range(group[1], group[4]):
                    where, value = at(sources, 2 * entry), at(source_values, entry)[0]
                    row, column = np.int64(where[0]), at(metric, where[1] * n)
                    if row != previous:
                        for i in range(n):
                            left[rank * n + i], right[rank * n + i] = metric[row * n + i], 0.0
                        rank, previous = rank + 1, row
                    for i in range(n):
                        right[rank * n - n + i] += 2 * value * column[i]
                if n == 1:
                    image[0] = left[0] * right[0]
                else:
                    fortran("dgemm", (N, T, n, n, rank, 1.0, right, n, left, n, 0.0, image, n))
                for entry in range(group[2], info[4]):
                    where = at(targets, 3 * entry)
                    result[where[0]] += at(values, entry)[0] * (image[where[1]] + image[where[2]])
