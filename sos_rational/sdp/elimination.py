"""Sparse Gauss-Jordan elimination that tolerates dependent rows.

Exact arithmetic would call 0.1 x = 0.3 and x = 3 contradictory, so this works in floats and drops
what cancels.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from sos_rational.errors import TooLargeError
from sos_rational.sdp.program import Array

CANCELLED = 1e-11
PIVOT_THRESHOLD = 0.1
MAX_WORK = 10_000_000

Row = dict[int, float]


def rows_of(matrix: sparse.csr_array) -> Iterable[Row]:
    indices, data, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    for start, stop in itertools.pairwise(ends):
        yield dict(zip(indices[start:stop], data[start:stop], strict=True))


def null_space(matrix: sparse.csr_array, *, protected: int = 0) -> tuple[Array, sparse.csr_array]:
    """Return the free columns and N, such that `matrix @ v = 0` exactly when `v = N @ v[free]`.

    Later columns are eliminated first, where that is stable. The first `protected` columns are
    eliminated only by a row that holds nothing else.
    """
    rules: dict[int, Row] = {}
    users: dict[int, set[int]] = defaultdict(set)
    work = 0
    for given in filter(None, rows_of(matrix)):
        if work > MAX_WORK:
            raise TooLargeError(
                f"Eliminating {matrix.shape[0]:,} equations in {matrix.shape[1]:,} unknowns takes "
                f"over {MAX_WORK:,} steps. Lower the order, or substitute some equalities yourself."
            )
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
        rules[pivot] = {column: -value / lead for column, value in row.items()}
        changed = users.pop(pivot, set())
        work += len(changed) * len(row)
        for other in changed:
            _add(rules[other], rules[pivot], rules[other].pop(pivot, 0.0))
        for column in row:
            users[column] |= changed | {pivot}

    width = matrix.shape[1]
    free = np.setdiff1d(np.arange(width), list(rules)).astype(np.int64)
    rows = np.array([pivot for pivot, rule in rules.items() for _ in rule], np.int64)
    columns = np.array([column for rule in rules.values() for column in rule], np.int64)
    values = [value for rule in rules.values() for value in rule.values()]
    at = np.concatenate([free, rows]), np.searchsorted(free, np.concatenate([free, columns]))
    return free, sparse.csr_array((np.r_[np.ones(len(free)), values], at), (width, len(free)))


def _add(row: Row, other: Row, factor: float) -> None:
    for column, value in other.items():
        term = factor * value
        total = row.get(column, 0.0) + term
        if abs(total) > CANCELLED * abs(term):
            row[column] = total
        else:
            row.pop(column, None)
