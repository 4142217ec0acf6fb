"""Store B as the kernels read it. Measures with one pattern share one copy."""

import numpy as np

from sos_rational.sdp.block.compiled.lanes import LANES
from sos_rational.sdp.block.tables import GROUP
from sos_rational.sdp.program import Array, Blocks, Pattern, block_diagonal, offsets, stretches

# Tiles are sorted by their last use only to within this many groups, so neighbours stay together.
STAGE = 32


class Entries:
    """List each upper triangle A_a, its diagonal halved so that B_a = A_a + A_a'.

    `table`, `blocks`, `groups` and `batches` have the rows `Entry`, `Block`, `Group` and `Batch` of
    `tables.py`. `values` has a number for each entry, sorted by block and then as in `table`.
    `tiles` has each tile's corner. `first_blocks` has each measure's first block, and
    `local_batches` its range of batches.
    """

    def __init__(self, whole: Blocks) -> None:
        numbers = {pattern: i for i, pattern in enumerate(dict.fromkeys(whole.patterns))}
        kinds = np.array([numbers[pattern] for pattern in whole.patterns])
        self._sizes = np.array([size for pattern in numbers for size in pattern.sizes])
        self._counts = np.array([len(pattern.sizes) for pattern in numbers])
        self._kind_of_block = np.repeat(np.arange(len(numbers)), self._counts)
        block, moment, row, column = self._list(list(numbers))
        self.table = np.column_stack([moment, row, column]).astype(np.uint32)
        batch_starts = self._batch(block, moment, row, column)
        self.local_batches = np.column_stack([batch_starts[kinds], batch_starts[kinds + 1]])

        counts = self._counts[kinds]
        twin = stretches(offsets(self._counts)[kinds], counts)
        ranges = offsets(np.bincount(block, minlength=len(self._sizes)))
        starts = offsets(whole.sizes**2)[:-1], np.repeat(whole.moment_starts[:-1], counts)
        self.blocks = np.column_stack([whole.sizes, *starts, ranges[twin], ranges[twin + 1]])
        self.first_blocks = offsets(counts)

    def _list(self, patterns: list[Pattern]) -> tuple[Array, Array, Array, Array]:
        """Set `values`, and return each one's block, moment, row and column."""
        sizes, matrix = self._sizes, block_diagonal([pattern.matrix for pattern in patterns])
        block = np.repeat(np.arange(len(sizes)), sizes**2)
        row, column = np.divmod(np.arange(len(block)) - offsets(sizes**2)[block], sizes[block])
        place = np.repeat(np.arange(len(block)), np.diff(matrix.indptr))
        kept = np.flatnonzero((row <= column)[place])
        keys = block[place[kept]] * matrix.shape[1] + matrix.indices[kept]
        kept = kept[np.argsort(keys, kind="stable")]
        block, row, column = (index[place[kept]] for index in (block, row, column))
        self.values = matrix.data[kept] * np.where(row == column, 0.5, 1.0)
        moment_starts = offsets(pattern.moments for pattern in patterns)
        return block, matrix.indices[kept] - moment_starts[self._kind_of_block[block]], row, column

    def _batch(self, block: Array, moment: Array, row: Array, column: Array) -> Array:
        """Set `groups`, `tiles` and `batches`, and return where each pattern's batches start."""
        opens = (np.diff(block, prepend=-1) | np.diff(moment, prepend=-1)) != 0
        begins = np.flatnonzero(opens)
        self.groups = np.column_stack([np.append(moment[begins], 0), np.append(begins, len(block))])
        home = block[begins]
        ends = offsets(np.bincount(home, minlength=len(self._sizes)))
        within = np.arange(len(home)) - ends[home]
        ranks = np.add.reduceat(opens | (np.diff(row, prepend=-1) != 0), begins, dtype=np.int64)
        stage = home * len(home) + within // STAGE
        self.tiles, needed = _tiles(self._sizes, block, row, column, stage[opens.cumsum() - 1])

        first = np.flatnonzero(within % LANES == 0)
        home, kind = home[first], self._kind_of_block[home[first]]
        start, stop = np.searchsorted(needed, [stage[first], (home + 1) * len(stage)])
        local_block, rank = home - offsets(self._counts)[kind], np.maximum.reduceat(ranks, first)
        batches = np.column_stack([local_block, first, ends[home + 1], rank, start, stop - start])
        # By moment, so that batches that write to the same rows of H find them in the cache.
        self.batches = batches[np.lexsort((self.groups[first, GROUP.moment], kind))]
        return offsets(np.bincount(kind, minlength=len(self._counts)))


def _tiles(
    sizes: Array, block: Array, row: Array, column: Array, stage: Array
) -> tuple[Array, Array]:
    """Return the tiles that hold these entries, sorted by their last stages, and those stages."""
    across = (sizes + 1) // 2
    starts = offsets(across**2)
    last = np.full(starts[-1], -1)
    np.maximum.at(last, starts[block] + row // 2 * across[block] + column // 2, stage)
    order = np.argsort(last, kind="stable")[np.count_nonzero(last < 0) :]
    home = np.searchsorted(starts, order, "right") - 1
    corners = np.divmod(order - starts[home], across[home])
    return (2 * np.column_stack(corners)).astype(np.uint32), last[order]
