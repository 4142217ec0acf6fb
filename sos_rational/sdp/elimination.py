"""Implement sparse Gauss-Jordan elimination that tolerates dependent rows.

It works in floats and drops what cancels, so equations that differ in their last digits count as
one. No bound rests on it: the audit goes back to the equations themselves.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sos_rational import clock
from sos_rational.errors import RelaxationTooLarge
from sos_rational.sdp.program import Array, offsets

CANCELLED = 1e-11
PIVOT_THRESHOLD = 0.1
MAX_WORK = 10_000_000

Row = dict[int, float]


class NullSpace(NamedTuple):
    """The solutions of a homogeneous linear system.

    `matrix @ v = 0` when `v = basis @ v[free]`. `rows` are the independent rows.
    """

    free: Array
    basis: sparse.csr_array
    rows: Array


def rows_of(matrix: sparse.csr_array) -> Iterable[Row]:
    indices, data, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    for start, stop in itertools.pairwise(ends):
        yield dict(zip(indices[start:stop], data[start:stop], strict=True)) if stop > start else {}


def null_space(matrix: sparse.csr_array, *, protected: int = 0) -> NullSpace:
    """Solve `matrix @ v = 0` for some of the unknowns.

    Later columns are eliminated first, where that is stable. The first `protected` columns are
    eliminated only by a row that holds nothing else.
    """
    rules: dict[int, Row] = {}
    users: dict[int, set[int]] = defaultdict(set)
    work, independent = 0, []
    for number, given in enumerate(rows_of(matrix)):
        if not given:
            continue
        if work > MAX_WORK:
            raise RelaxationTooLarge(
                f"Eliminating {matrix.shape[0]:,} equations in {matrix.shape[1]:,} unknowns takes "
                f"over {MAX_WORK:,} steps. It would help to substitute some equalities yourself."
            )
        clock.check()
        row: Row = {}
        for column, value in given.items():
            _add(row, rules.get(column, {column: 1.0}), value)
            work += len(rules.get(column, ()))
        if max(map(abs, row.values()), default=0) <= CANCELLED * max(
            map(abs, given.values()), default=0
        ):
            continue
        candidates = [column for column in row if column >= protected] or list(row)
        least = PIVOT_THRESHOLD * max(abs(row[column]) for column in candidates)
        pivot = max(column for column in candidates if abs(row[column]) >= least)
        lead = row.pop(pivot)
        independent.append(number)
        rules[pivot] = {column: -value / lead for column, value in row.items()}
        changed = users.pop(pivot, set())
        work += len(changed) * len(row)
        for other in changed:
            _add(rules[other], rules[pivot], rules[other].pop(pivot, 0.0))
        for column in row:
            users[column] |= changed | {pivot}

    width = matrix.shape[1]
    is_free = np.ones(width, bool)
    is_free[list(rules)] = False
    free, rows = np.flatnonzero(is_free), [rules.get(k, {k: 1.0}) for k in range(width)]
    columns = np.fromiter(itertools.chain.from_iterable(rows), np.int64)
    values = np.fromiter(itertools.chain.from_iterable(map(dict.values, rows)), float)
    entries = values, np.searchsorted(free, columns), offsets(map(len, rows))
    basis = sparse.csr_array(entries, (width, len(free)))
    return NullSpace(free, basis, np.array(independent, np.int64))


def _add(row: Row, other: Row, factor: float) -> None:
    for column, value in other.items():
        term = factor * value
        total = row.get(column, 0.0) + term
        if abs(total) > CANCELLED * abs(term):
            row[column] = total
        else:
            row.pop(column, None)
