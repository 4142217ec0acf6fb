"""The system E inv(H) E' for the links, which is as sparse as their tree.

A port is the share of one measure in one link. Links that use the same share, up to sign, have one
port. So E = P Q with Q block diagonal, and the system is P G P' with G_i = Q_i inv(H_i) Q_i'.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsv
from scipy.sparse.linalg import splu

from sos_rational.sdp.block import lapack
from sos_rational.sdp.program import Array, Program, offsets, stretches

# Relative additions to a diagonal, tried in turn until Cholesky succeeds.
SHIFTS = (1e-15, 1e-14, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3, 1.0)
LEAST_PIVOTS = 48


@dataclass(frozen=True)
class Ports:
    """P (`ties`), Q (`matrix`), and each measure's number of ports."""

    ties: sparse.csr_array
    matrix: sparse.csr_array
    counts: Array

    @staticmethod
    def of(program: Program) -> "Ports":
        links = program.links.sorted_indices()
        row = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        owner = program.owners[links.indices]
        starts = np.flatnonzero(np.diff(row, prepend=-1) | np.diff(owner, prepend=-1))
        lengths, signs = np.diff(starts, append=len(row)), np.sign(links.data[starts])
        data = links.data * np.repeat(signs, lengths)
        ends, columns = offsets(lengths).tolist(), links.indices
        found: dict[bytes, int] = {}
        twin = [
            found.setdefault(columns[a:b].tobytes() + data[a:b].tobytes(), share)
            for share, (a, b) in enumerate(itertools.pairwise(ends))
        ]
        firsts = np.array(list(found.values()), np.int64)
        firsts = firsts[np.argsort(owner[starts[firsts]], kind="stable")]
        port = np.zeros(len(starts), np.int64)
        port[firsts] = np.arange(len(firsts))
        shares = sparse.csr_array((data, columns, ends), (len(starts), links.shape[1]))
        return Ports(
            sparse.csr_array((signs, (row[starts], port[twin])), (links.shape[0], len(firsts))),
            shares[firsts],
            np.bincount(owner[starts[firsts]], minlength=len(program.patterns)),
        )


class ThinLinks:
    """SuperLU, for many measures with few ports, where a Python loop over fronts is the cost."""

    def __init__(self, ports: Ports) -> None:
        self._ties = ports.ties
        widths = np.repeat(ports.counts, ports.counts)
        starts = np.repeat(offsets(ports.counts)[:-1], ports.counts)
        self._layout = stretches(starts, widths), offsets(widths)

    def factor(self, g: Array) -> None:
        system = self._ties @ sparse.csr_array((g, *self._layout)) @ self._ties.T
        system = system + sparse.diags_array(SHIFTS[0] * system.diagonal())
        try:
            self._lu = splu(system.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error

    def solve(self, vector: Array) -> Array:
        return self._lu.solve(vector)


@dataclass
class _Front:
    """The links `first`..`last` - 1, eliminated together, and the later ones that they touch."""

    first: int
    last: int
    measures: list[tuple[int, Array, Array, Array]] = field(default_factory=list)
    children: list["_Front"] = field(default_factory=list)
    later: Array = field(init=False)
    head: Array = field(init=False)
    side: Array = field(init=False)

    def places(self, links: Array) -> Array:
        behind = self.last - self.first + np.searchsorted(self.later, links)
        return np.where(links < self.last, links - self.first, behind).astype(np.uint32)


class TreeLinks:
    """Multifrontal Cholesky. Measures come parents first, so links go from the leaves up."""

    def __init__(self, ports: Ports, assemble: Callable[..., None]) -> None:
        self._assemble, self._counts = assemble, ports.counts
        self._g_starts, port_starts = offsets(ports.counts**2), offsets(ports.counts)
        owner = np.repeat(np.arange(len(ports.counts)), ports.counts)
        top = owner[ports.ties.sorted_indices().indices[ports.ties.indptr[:-1]]]
        self._order = np.argsort(-top, kind="stable")
        cuts = [0]
        for cut in np.flatnonzero(np.diff(top[self._order])).tolist():
            if cut + 1 - cuts[-1] >= LEAST_PIVOTS:
                cuts.append(cut + 1)
        self._fronts = [_Front(a, b) for a, b in zip(cuts, [*cuts[1:], len(top)], strict=True)]

        def front_of(link: int) -> _Front:
            return self._fronts[np.searchsorted(starts, link, "right") - 1]

        starts, ties = np.array(cuts), ports.ties[self._order].tocoo()
        by_measure = np.lexsort((ties.row, owner[ties.col]))
        ends = offsets(np.bincount(owner[ties.col], minlength=len(ports.counts)))
        for measure in np.flatnonzero(ports.counts).tolist():
            own = by_measure[ends[measure] : ends[measure + 1]]
            take = (ties.col[own] - port_starts[measure]).astype(np.uint32)
            front_of(ties.row[own[0]]).measures.append(
                (measure, ties.row[own], take, ties.data[own])
            )
        for front in self._fronts:
            touched = [links for _, links, _, _ in front.measures]
            touched += [child.later for child in front.children]
            links = np.unique(np.concatenate([np.zeros(0, np.int64), *touched]))
            front.later = links[links >= front.last]
            front.measures = [
                (i, front.places(at), take, signs) for i, at, take, signs in front.measures
            ]
            if len(front.later):
                front_of(front.later[0]).children.append(front)
        self._squares = ports.ties[self._order].power(2)
        within = np.arange(len(owner)) - port_starts[owner]
        self._diagonal = self._g_starts[owner] + within * (ports.counts[owner] + 1)

    def factor(self, g: Array) -> None:
        diagonal = self._squares @ g[self._diagonal]
        finished: dict[int, Array] = {}
        for front in self._fronts:
            pivots, at = front.last - front.first, np.arange(front.last - front.first)
            for shift in SHIFTS:
                matrix = self._gather(front, g, finished)
                matrix[at, at] += shift * diagonal[front.first : front.last]
                if lapack.eliminate(matrix, pivots):
                    break
            else:
                raise np.linalg.LinAlgError("the link system is not positive definite")
            for child in front.children:
                del finished[child.first]
            if len(front.later):
                finished[front.first] = matrix
            front.head = matrix[:pivots, :pivots].copy().T
            front.side = matrix[:pivots, pivots:].copy()

    def _gather(self, front: _Front, g: Array, finished: dict[int, Array]) -> Array:
        size = front.last - front.first + len(front.later)
        matrix = np.zeros((size, size))
        for measure, at, take, signs in front.measures:
            count, start = self._counts[measure], self._g_starts[measure]
            source = g[start : start + count * count].reshape(count, count)
            self._assemble(matrix, at, source, take, signs)
        for child in front.children:
            source = finished[child.first]
            take = np.arange(child.last - child.first, len(source), dtype=np.uint32)
            self._assemble(matrix, front.places(child.later), source, take, np.ones(len(take)))
        return matrix

    def solve(self, vector: Array) -> Array:
        work = vector[self._order]
        for front in self._fronts:
            own = slice(front.first, front.last)
            work[own] = dtrsv(front.head, work[own], lower=1)
            work[front.later] -= work[own] @ front.side
        for front in reversed(self._fronts):
            own = slice(front.first, front.last)
            rest = work[own] - front.side @ work[front.later]
            work[own] = dtrsv(front.head, rest, lower=1, trans=1)
        result = np.empty_like(work)
        result[self._order] = work
        return result
