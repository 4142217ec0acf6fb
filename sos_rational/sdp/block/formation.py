"""Two ways to form a measure's Schur block H = B' (W x W) B: compiled and sparse, or in numpy."""

from collections import Counter

import numpy as np

from sos_rational.sdp.program import Array, Pattern, Program, offsets

# An iteration that numpy does in about 25 ms is not worth loading numba for.
PLAIN_FLOPS = 6e8
CALL_OVERHEAD = 3e5


def is_small(program: Program) -> bool:
    work = 0.0
    for pattern, count in Counter(program.patterns).items():
        products = sum(
            2 * pattern.moments * n * n * (2 * n + pattern.moments) for n in pattern.sizes
        )
        work += count * (products + CALL_OVERHEAD * (5 + len(set(pattern.sizes))))
    return work < PLAIN_FLOPS


class Formation:
    def __init__(self, program: Program, order: Array) -> None:
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        self._patterns = program.patterns
        self._w_starts = position[offsets(program.block_sizes**2)[:-1]]
        self._first_blocks = offsets(len(pattern.sizes) for pattern in program.patterns)
        self._h_starts = offsets(np.diff(program.moment_starts) ** 2)

    def form(self, h: Array, w: Array, first: int, last: int) -> None:
        """Fill H for the measures `first`..`last` - 1, which have equally many moments."""
        raise NotImplementedError

    def square_root(self, r: Array, measure: int) -> Array:
        """A dense A with A'A = H: the upper triangles of R' B_a R, one column a moment."""
        pattern, parts = self._patterns[measure], []
        starts = self._w_starts[self._first_blocks[measure] :]
        for (n, rows), start in zip(pattern.blocks(), starts, strict=False):
            used, (i, j) = np.unique(rows.indices), np.triu_indices(n)
            scaling = r[start : start + n * n].reshape(n, n).T
            half = (scaling @ rows[:, used].toarray().reshape(n, -1)).reshape(n, n, -1)
            part = np.zeros((len(i), pattern.moments))
            part[:, used] = (scaling @ half)[i, j] * np.where(i == j, 1, np.sqrt(2))[:, None]
            parts.append(part)
        return np.vstack(parts)


class DenseFormation(Formation):
    def __init__(self, program: Program, order: Array) -> None:
        super().__init__(program, order)
        self._stacks = {pattern: _dense_stacks(pattern) for pattern in set(program.patterns)}

    def form(self, h: Array, w: Array, first: int, last: int) -> None:
        for measure in range(first, last):
            own = h[self._h_starts[measure] : self._h_starts[measure + 1]]
            own[:] = 0
            for block, dense in self._stacks[self._patterns[measure]]:
                count, n, _, moments = dense.shape
                # A measure's blocks of one size lie side by side in w.
                start = self._w_starts[self._first_blocks[measure] + block]
                metric = w[start : start + count * n * n].reshape(count, n, n)
                half = (metric @ dense.reshape(count, n, -1)).reshape(dense.shape)
                image = (metric[:, None] @ half).reshape(-1, moments)
                own += (dense.reshape(-1, moments).T @ image).ravel()


def _dense_stacks(pattern: Pattern) -> list[tuple[int, Array]]:
    """For each size, its first block and the rows of B for all blocks of that size."""
    sizes, dense = np.array(pattern.sizes), pattern.matrix.toarray()
    of_entry = np.repeat(sizes, sizes**2)
    return [
        (first, dense[of_entry == n].reshape(-1, n, n, pattern.moments))
        for n, first in zip(*np.unique(sizes, return_index=True), strict=True)
    ]


class SparseFormation(Formation):
    def __init__(self, program: Program, order: Array) -> None:
        from sos_rational.sdp.block import kernels

        super().__init__(program, order)
        self._kernel = kernels.form
        tables = {pattern: _entries(pattern) for pattern in dict.fromkeys(program.patterns)}
        starts = offsets(len(values) for _, values, _ in tables.values())
        ranges = {
            pattern: start + np.column_stack([ends[:-1], ends[1:]])
            for start, (pattern, (_, _, ends)) in zip(starts, tables.items(), strict=False)
        }
        self._entries = np.hstack([entries for entries, _, _ in tables.values()])
        self._values = np.concatenate([values for _, values, _ in tables.values()])
        self._blocks = np.column_stack(
            [
                program.block_sizes,
                self._w_starts,
                np.repeat(self._h_starts[:-1], np.diff(self._first_blocks)),
                np.vstack([ranges[pattern] for pattern in program.patterns]),
            ]
        )
        self._scratch_size = 3 * program.block_sizes.max() ** 2

    def form(self, h: Array, w: Array, first: int, last: int) -> None:
        h[self._h_starts[first] : self._h_starts[last]] = 0
        blocks = self._blocks[self._first_blocks[first] : self._first_blocks[last]]
        n, scratch = self._patterns[first].moments, np.empty(self._scratch_size)
        self._kernel(h, n, w, blocks, self._entries, self._values, scratch)


def _entries(pattern: Pattern) -> tuple[Array, Array, Array]:
    """The tables that `kernels.form` reads, and where each block's entries start."""
    entries = pattern.matrix.tocoo()
    block = np.searchsorted(pattern.starts, entries.row, "right") - 1
    place = entries.row - pattern.starts[block]
    size = np.array(pattern.sizes)[block]
    row, column = np.divmod(place, size)
    order = np.lexsort((place, entries.col, block))
    order = order[row[order] <= column[order]]
    table = np.array([entries.col, row, column, place, column * size + row], np.uint32)[:, order]
    values = np.where(row == column, entries.data / 2, entries.data)[order]
    ends = offsets(np.bincount(block[order], minlength=len(pattern.sizes)))
    return np.ascontiguousarray(table), values, ends
