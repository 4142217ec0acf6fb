"""Links that hold one measure alone, such as L_i(q_i) = 1, and their two uses.

They fix the measure's mass, which gives the starting point its size. And near the optimum H is
nearly singular along the measure's own moments, which only that link pins down. Adding rho e e' to
H, and rho e g to the right side, keeps the solution and lowers the condition number from 1 / mu^2
to 1 / mu (Golub and Greif 2003).
"""

import numpy as np
from scipy import sparse

from sos_rational.sdp.program import Array, Program, offsets, stretches


class Anchors:
    """At most one link a measure."""

    def __init__(self, program: Program) -> None:
        links, count = program.links.sorted_indices(), len(program.patterns)
        first, last = (
            program.owners[links.indices[at]] for at in (links.indptr[:-1], links.indptr[1:] - 1)
        )
        alone = np.flatnonzero((first == last) & (program.rhs != 0))
        self._measures, chosen = np.unique(first[alone], return_index=True)
        self._rows = alone[chosen]
        self._program, self._matrix = program, sparse.csr_array(links[self._rows])
        self._transposed = self._matrix.T
        self._rho = np.zeros(len(self._rows))
        self._firsts = np.searchsorted(self._measures, np.arange(count + 1))

        # Each pair of a link's entries, and its place in the flat H.
        lengths, n = np.diff(self._matrix.indptr), np.diff(program.moment_starts)
        owner = np.repeat(self._measures, lengths)
        within = self._matrix.indices - program.moment_starts[owner]
        row_start = offsets(n * n)[owner] + within * n[owner]
        repeats = np.repeat(lengths, lengths)
        left = np.repeat(np.arange(len(owner)), repeats)
        right = stretches(np.repeat(self._matrix.indptr[:-1], lengths), repeats)
        self._diagonal, self._places = row_start + within, row_start[left] + within[right]
        self._products = self._matrix.data[left] * self._matrix.data[right]
        self._pairs, self._pair_starts = lengths**2, offsets(lengths**2)

    def augment(self, h: Array, first: int, last: int) -> None:
        """Add rho e e' for these measures, with rho as large as swamps no diagonal entry."""
        a, b = self._firsts[first], self._firsts[last]
        if a == b:
            return
        ends = self._matrix.indptr[a : b + 1]
        own, pairs = slice(ends[0], ends[-1]), slice(self._pair_starts[a], self._pair_starts[b])
        room = h[self._diagonal[own]] / self._matrix.data[own] ** 2
        self._rho[a:b] = np.minimum.reduceat(room, ends[:-1] - ends[0])
        h[self._places[pairs]] += (
            np.repeat(self._rho[a:b], self._pairs[a:b]) * self._products[pairs]
        )

    def root(self, measure: int) -> Array:
        """The rows sqrt(rho) e' that `augment` last added for this measure."""
        own, starts = slice(*self._firsts[measure : measure + 2]), self._program.moment_starts
        rows = self._matrix[own, starts[measure] : starts[measure + 1]].toarray()
        return np.sqrt(self._rho[own, None]) * rows

    def push(self, g: Array) -> Array:
        return self._transposed @ (self._rho * g[self._rows])

    def starting_sizes(self) -> tuple[Array, Array]:
        """For each measure, about the least norms of its moment and its Gram blocks."""
        program, b = self._program, self._program.matrix
        inverse = 1 / np.bincount(b.indices, b.data**2, b.shape[1])
        moment = np.ones(len(program.patterns))
        moment[self._measures] = np.abs(program.rhs[self._rows]) / np.sqrt(
            self._matrix.power(2) @ inverse
        )
        return moment, np.sqrt(np.bincount(program.owners, program.cost**2 * inverse))
