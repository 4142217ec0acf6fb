"""B as the kernels read it. Measures with one pattern share one copy."""

import numpy as np

from sos_rational.sdp.program import Array, Program, offsets, stretches

# Moments are taken in batches of this many, as in the factorization's smallest square.
BATCH = 32


class Entries:
    """The entries of each upper triangle A_a, with the diagonal halved, so that B_a = A_a + A_a'.

    `targets` has a row (moment, place, mirrored place) for each of `values`. They come by block,
    then by batch, with a batch's moments taking turns: additions to one moment would have to wait
    for each other. `blocks` has the rows that `cone_kernels` describes.

    `sources` has a row (row, column) for each of `source_values`, by moment and then by block. A
    group is one moment's entries in one block. A row of `groups` has the block, counted within the
    measure, the group's first source, and the first target of its batch. `group_starts` has each
    moment's first group, and `first_moments` each measure's first place in that.
    """

    def __init__(self, program: Program) -> None:
        numbers = {pattern: i for i, pattern in enumerate(dict.fromkeys(program.patterns))}
        kinds = np.array([numbers[pattern] for pattern in program.patterns])
        shared = Program(tuple(numbers), program.cost, program.links, program.rhs, program.limits)
        sizes, matrix = shared.block_sizes, shared.matrix
        counts = np.array([len(pattern.sizes) for pattern in numbers])
        first_blocks = offsets(counts)

        lengths = np.diff(matrix.indptr)
        block = np.repeat(np.arange(len(sizes)), sizes**2)
        row, column = np.divmod(np.arange(len(block)) - offsets(sizes**2)[block], sizes[block])
        kept = np.flatnonzero(np.repeat(row <= column, lengths))
        kept = kept[np.argsort(matrix.indices[kept], kind="stable")]
        place = np.repeat(np.arange(len(block)), lengths)[kept]
        block, row, column, moment = block[place], row[place], column[place], matrix.indices[kept]
        self.sources = np.column_stack([row, column]).astype(np.uint32)
        self.source_values = matrix.data[kept] * np.where(row == column, 0.5, 1.0)

        begins = np.flatnonzero(np.diff(moment, prepend=-1) | np.diff(block, prepend=-1))
        ends = np.append(begins, len(kept))
        turn = np.arange(len(kept)) - np.repeat(begins, np.diff(ends))
        kind = shared.owners[moment]
        own_moment = moment - shared.moment_starts[kind]
        batch = block * len(shared.owners) + own_moment // BATCH
        order = np.argsort(batch * (turn.max(initial=0) + 1) + turn, kind="stable")
        places = own_moment, row * sizes[block] + column, column * sizes[block] + row
        self.targets = np.column_stack(places).astype(np.uint32)[order]
        self.values = self.source_values[order]

        self.groups = np.zeros((len(ends), 3), np.int64)
        self.groups[:-1, 0], self.groups[:, 1] = block[begins] - first_blocks[kind[begins]], ends
        self.groups[:-1, 2] = np.searchsorted(batch[order], batch[begins])
        self.group_starts = offsets(np.bincount(moment[begins], minlength=len(shared.owners)))
        self.first_moments = shared.moment_starts[kinds]

        ranges = offsets(np.bincount(block, minlength=len(sizes)))
        twin = stretches(first_blocks[kinds], counts[kinds])
        self.first_blocks = offsets(counts[kinds])
        self.blocks: Array = np.column_stack(
            [
                program.block_sizes,
                offsets(program.block_sizes**2)[:-1],
                np.repeat(program.moment_starts[:-1], counts[kinds]),
                ranges[twin],
                ranges[twin + 1],
            ]
        )
