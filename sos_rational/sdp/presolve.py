"""Give the SOS side an interior where it plainly has none, by two exact reductions.

Without them an SOS program that is infeasible, or feasible only on a face, can be solved to a tiny
residual and a wrong value. Each returns the smaller program and the map for its solution.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from sos_rational.sdp.elimination import CANCELLED, null_space
from sos_rational.sdp.program import (
    DENSE_ENTRIES,
    REMEMBERED,
    Array,
    Blocks,
    Outcome,
    Pattern,
    Program,
    Solution,
    entry_places,
    entry_rows,
    from_dense,
    offsets,
)

Restore = Callable[[Solution], Solution]


def reduce_fully(program: Program) -> tuple[Program | None, Restore]:
    """Alternate the two reductions while they find something. None is an infeasible SOS side."""
    face, restore_grams = drop_zero_rows(program)
    smaller, restore_moments = drop_free_moments(face)
    if smaller is None or smaller is face:
        return smaller, restore_grams
    smallest, restore_rest = reduce_fully(smaller)
    return smallest, lambda solution: restore_grams(restore_moments(restore_rest(solution)))


def drop_zero_rows(program: Program) -> tuple[Program, Restore]:
    """Remove the Gram rows that must be zero (Löfberg's diagonal consistency).

    A moment with no cost and no link that enters blocks only on diagonals, with one sign, says
    that a sum of diagonal Gram entries is zero. Their rows go, which may expose more such moments.
    """
    idle = _idle_moments(program)
    if not idle.any():
        return program, lambda solution: solution
    shrunk = _remembering(_shrunk)
    reduced = [
        shrunk(pattern, idle[start : start + pattern.moments].tobytes())
        for pattern, start in zip(program.patterns, program.moment_starts.tolist(), strict=False)
    ]
    return _on_face(program, reduced)


def _idle_moments(program: Program) -> Array:
    """Mark the moments without cost whose links add nothing that diagonal entries could cancel.

    On diagonals of one sign, a moment with one link gives the sign of its multiplier. The constant
    of an SOS multiplier is the usual case: it is nonnegative, and must often be zero.
    """
    links, size, is_costless = program.links, len(program.cost), program.cost == 0
    rows, moments = entry_rows(links)[links.data != 0], links.indices[links.data != 0]
    signs = (is_costless * program.blocks.derived(_diagonal_signs))[moments]
    signs = signs * np.sign(links.data[links.data != 0])
    alone = signs * (np.bincount(moments, minlength=size)[moments] == 1)
    is_nonnegative, is_nonpositive = (
        np.bincount(rows, alone == sign, links.shape[0])[rows] > 0 for sign in (-1, 1)
    )
    may_cancel = ~((signs > 0) & is_nonnegative | (signs < 0) & is_nonpositive)
    return is_costless & (np.bincount(moments, may_cancel, size) == 0)


def _diagonal_signs(blocks: Blocks) -> Array:
    """Return for each moment its one sign, if it is on diagonals only, and else zero."""
    signs = {}
    for pattern in set(blocks.patterns):
        matrix, (row, column) = pattern.matrix, entry_places(np.array(pattern.sizes, np.int64))
        on_diagonal = np.sign(matrix.data) * (row == column)[entry_rows(matrix)]
        total, count = (
            np.bincount(matrix.indices, w, pattern.moments) for w in (on_diagonal, None)
        )
        signs[pattern] = np.sign(total) * (np.abs(total) == count)
    return np.concatenate([[], *map(signs.__getitem__, blocks.patterns)])


def without_rows(program: Program, is_zero: Array) -> tuple[Program, Restore]:
    """Remove the Gram rows that a mask marks, which may lose solutions."""
    masks = np.split(~is_zero, offsets(sum(pattern.sizes) for pattern in program.patterns)[1:])
    return _on_face(program, list(map(_restricted, program.patterns, masks)))


def _on_face(program: Program, reduced: list[tuple[Pattern, Array]]) -> tuple[Program, Restore]:
    """Return the program with smaller patterns, each given with the entries that it keeps."""
    patterns = tuple(pattern for pattern, _ in reduced)
    if patterns == program.patterns:
        return program, lambda solution: solution

    def restore(solution: Solution) -> Solution:
        grams = np.zeros(program.gram_starts[-1])
        starts = zip(program.gram_starts, reduced, strict=False)
        grams[np.concatenate([start + kept for start, (_, kept) in starts])] = solution.grams
        return replace(solution, grams=grams)

    return replace(program, patterns=patterns), restore


def _remembering(function: Any) -> Callable[[Pattern, bytes], Any]:
    """Make equal patterns of one program share their result, and small ones of all programs."""

    @cache
    def once(pattern: Pattern, mask: bytes) -> Any:
        is_small = len(pattern.matrix.data) <= DENSE_ENTRIES
        return (function if is_small else function.__wrapped__)(pattern, mask)

    return once


@lru_cache(REMEMBERED)
def _shrunk(pattern: Pattern, mask: bytes) -> tuple[Pattern, Array]:
    """Return the pattern without the rows that some idle moments force to zero, and its entries."""
    if not (idle := np.frombuffer(mask, bool)).any():
        return pattern, np.arange(pattern.starts[-1])
    row, column = entry_places(np.array(pattern.sizes, np.int64))
    entries = pattern.matrix.tocoo()
    left, right = row[entries.row], column[entries.row]
    alive = np.ones(sum(pattern.sizes), bool)
    while True:
        live = alive[left] & alive[right]
        off_diagonal, positive, negative = (
            np.bincount(entries.col[live & kind], minlength=pattern.moments) > 0
            for kind in (left != right, entries.data > 0, entries.data < 0)
        )
        forced = live & (idle & ~off_diagonal & ~(positive & negative))[entries.col]
        if not forced.any():
            return _restricted(pattern, alive)
        alive[left[forced]] = False


def _restricted(pattern: Pattern, alive: Array) -> tuple[Pattern, Array]:
    """Return the pattern with some of its rows, and the entries that those keep."""
    row, column = entry_places(sizes := np.array(pattern.sizes, np.int64))
    kept = np.flatnonzero(alive[row] & alive[column])
    if alive.all():
        return pattern, kept
    counts = np.add.reduceat(alive.astype(int), offsets(sizes)[:-1])
    return Pattern(tuple(counts[counts > 0].tolist()), pattern.matrix[kept]), kept


def drop_free_moments(program: Program) -> tuple[Program | None, Restore]:
    """Remove the moments that are in no block. None stands for an infeasible SOS side.

    With F their columns of E, they say F'm = c_free, which is solved as m = m0 + N m'.
    """
    free = _column_sums(program.matrix) == 0
    if not free.any():
        return program, lambda solution: solution
    is_dense = program.links.shape[0] * len(free) < DENSE_ENTRIES
    whole = program.links.toarray() if is_dense else program.links
    columns, links = whole[:, free], whole[:, ~free]
    parts = [-program.cost[free, None], columns.T]
    equations = from_dense(np.hstack(parts)) if is_dense else sparse.hstack(parts, format="csr")
    kept, basis, _ = null_space(equations, protected=1)
    if not len(kept) or kept[0] != 0:
        return None, lambda solution: solution
    basis = basis.toarray() if is_dense else basis
    particular, directions = basis[1:] @ (kept == 0).astype(float), basis[1:, 1:]

    def restore(solution: Solution) -> Solution:
        moments = np.zeros(len(free))
        moments[~free] = solution.moments
        missing = program.rhs * (solution.outcome != Outcome.UNBOUNDED) - links @ solution.moments
        if missing.any():
            moments[free] = lsqr(columns, missing, atol=1e-14, btol=1e-14)[0]
        multipliers = directions @ solution.multipliers
        if solution.outcome != Outcome.INFEASIBLE:
            multipliers += particular
        return replace(solution, moments=moments, multipliers=multipliers)

    combined = directions.T @ links
    combined = combined * (abs(combined) > CANCELLED * (abs(directions.T) @ abs(links)))
    cost = program.cost[~free] - links.T @ particular
    cost[np.abs(cost) <= CANCELLED * (abs(links.T) @ np.abs(particular))] = 0
    narrowed, starts = _remembering(_narrowed), program.moment_starts.tolist()
    patterns = (
        narrowed(pattern, free[start : start + pattern.moments].tobytes())
        for pattern, start in zip(program.patterns, starts, strict=False)
    )
    to_sparse = from_dense if is_dense else sparse.csr_array
    rhs, limits = directions.T @ program.rhs, program.limits[~free]
    return Program(tuple(patterns), cost, to_sparse(combined), rhs, limits), restore


@lru_cache(REMEMBERED)
def _narrowed(pattern: Pattern, mask: bytes) -> Pattern:
    """Return the pattern without some moments."""
    free = np.frombuffer(mask, bool)
    return Pattern(pattern.sizes, pattern.matrix[:, ~free]) if free.any() else pattern


def _column_sums(matrix: sparse.csr_array) -> Array:
    return np.bincount(matrix.indices, np.abs(matrix.data), matrix.shape[1])
