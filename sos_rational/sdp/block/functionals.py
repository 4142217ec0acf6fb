"""Split the links by measure.

Each link is a signed sum of linear functionals, such as L_i(x^a q_i), that each read one measure.
Links that use the same one, up to sign, share it. So E = P Q with Q block diagonal, and
E inv(H) E' is P G P' with G_i = Q_i inv(H_i) Q_i'.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sos_rational.sdp.program import (
    Array,
    Pattern,
    Program,
    Solution,
    entry_rows,
    offsets,
    stretches,
)

# Below this many moments, the zeros that a better order would spare are not worth the sorting.
WORTH_SORTING = 200


class Triplets(NamedTuple):
    """A sparse matrix as a list of entries, sorted by row."""

    rows: Array
    columns: Array
    values: Array


@dataclass(frozen=True)
class Functionals:
    """The factors of E: P is `ties`, and Q is `rows`, sorted by first moment."""

    ties: sparse.csr_array
    rows: Triplets
    counts: Array

    @staticmethod
    def of(program: Program) -> "Functionals":
        links = program.links
        row = entry_rows(links)
        order = np.argsort(row * links.shape[1] + links.indices, kind="stable")
        columns, data = links.indices[order], links.data[order]
        owner = program.owners[columns]
        is_first = np.ones(len(row) + 1, bool)
        is_first[1:-1] = (row[1:] != row[:-1]) | (owner[1:] != owner[:-1])
        ends = np.flatnonzero(is_first)
        starts, lengths = ends[:-1], ends[1:] - ends[:-1]
        signs = np.sign(data[starts])
        data *= np.repeat(signs, lengths)
        raw, found = np.column_stack([columns, data]).tobytes(), dict[bytes, int]()
        twin = [
            found.setdefault(raw[a:b], use)
            for use, (a, b) in enumerate(itertools.pairwise((16 * ends).tolist()))
        ]
        firsts = np.array(list(found.values()), np.int64)
        firsts = firsts[np.argsort(columns[starts[firsts]], kind="stable")]
        functional = np.zeros(len(starts), np.int64)
        functional[firsts] = np.arange(len(firsts))
        kept, count = stretches(starts[firsts], lengths[firsts]), links.shape[0]
        row_starts = offsets(np.bincount(row[starts], minlength=count))
        return Functionals(
            sparse.csr_array((signs, functional[twin], row_starts), (count, len(firsts))),
            Triplets(np.repeat(functional[firsts], lengths[firsts]), columns[kept], data[kept]),
            np.bincount(owner[starts[firsts]], minlength=len(program.patterns)),
        )


def linked_moments_last(program: Program) -> tuple[Program, Callable[[Solution], Solution]]:
    """Reorder each pattern's moments so that the rows of Q start as late as they can.

    Q inv(U) keeps their leading zeros, which spares most of its cost.
    """
    if np.diff(program.moment_starts).max() < WORTH_SORTING:
        return program, lambda solution: solution
    entries, starts = program.links.tocoo(), program.moment_starts
    first_link = np.full(len(program.cost), len(program.rhs))
    np.minimum.at(first_link, entries.col, entries.row)
    load = np.bincount(program.owners[entries.col], minlength=len(program.patterns))
    busiest = {program.patterns[measure]: measure for measure in np.argsort(load, kind="stable")}
    orders = {
        pattern: np.argsort(-first_link[starts[measure] : starts[measure + 1]], kind="stable")
        for pattern, measure in busiest.items()
    }
    moved = {
        old: Pattern(old.sizes, old.matrix[:, permutation]) for old, permutation in orders.items()
    }
    order = np.concatenate([orders[old] for old in program.patterns]) + starts[program.owners]
    reordered = Program(
        tuple(moved[old] for old in program.patterns),
        program.cost[order],
        program.links[:, order],
        program.rhs,
        program.limits[order],
    )
    return reordered, lambda solution: replace(
        solution, moments=solution.moments[np.argsort(order)]
    )
