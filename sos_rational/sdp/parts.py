"""The independent parts of a program: groups of measures that no link joins."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sos_rational.sdp.program import Array, Program, stretches

# Past this many parts, a solve for each costs more in overhead than it gains in accuracy.
MAX_PARTS = 32


@dataclass(frozen=True, eq=False)
class Part:
    """A program of its own, and the places of its moments, links and Gram entries in the whole."""

    program: Program
    moments: Array
    rows: Array
    grams: Array

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for parts that are the same program."""
        part, links = self.program, self.program.links
        arrays = part.cost, part.rhs, part.limits, links.data, links.indices, links.indptr
        return part.patterns, *(array.tobytes() for array in arrays)


def split(program: Program) -> list[Part]:
    """Split a program. Empty links, and measures without moments, are in no part."""
    count, entries = len(program.patterns), program.links.tocoo()
    nodes = count + len(program.rhs)
    edges = count + entries.row, program.owners[entries.col]
    graph = sparse.coo_array((np.ones(entries.nnz, bool), edges), (nodes, nodes))
    labels = connected_components(graph, directed=False)[1]
    widths, heights = np.diff(program.moment_starts), np.diff(program.gram_starts)
    in_use = np.concatenate([widths > 0, np.diff(program.links.indptr) > 0])
    distinct, labels[in_use] = np.unique(labels[in_use], return_inverse=True)
    if len(distinct) > MAX_PARTS:
        labels = labels * (MAX_PARTS // 8) // len(distinct)
    parts = []
    for label in np.unique(labels[in_use]):
        members = in_use & (labels == label)
        measures, rows = np.flatnonzero(members[:count]), np.flatnonzero(members[count:])
        moments = stretches(program.moment_starts[measures], widths[measures])
        grams = stretches(program.gram_starts[measures], heights[measures])
        own = program if members.all() else _restrict(program, measures, moments, rows)
        parts.append(Part(own, moments, rows, grams))
    return parts


def _restrict(program: Program, measures: Array, moments: Array, rows: Array) -> Program:
    return Program(
        tuple(program.patterns[measure] for measure in measures),
        program.cost[moments],
        program.links[rows][:, moments],
        program.rhs[rows],
        program.limits[moments],
    )
