"""Find new decisions for shifted polynomials, by exact elimination.

After a shift to 300, the coefficients of 1, x and x^2 in an unknown polynomial have nearly parallel
columns. Their echelon form has those of 1, x - 300 and (x - 300)^2 instead.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from flint import fmpq_mat, nmod_mat

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.polynomial import to_fmpq
from sos_rational.sdp.program import Array, offsets
from sos_rational.sos.coordinates import Placed
from sos_rational.sos.frames import NEGLIGIBLE, Lengths, Terms, suggested_lengths
from sos_rational.sos.rows import CONSTANT, Rows

# A number is noise if it is within this factor of what the data's last bits change in it.
NOISE = 20.0
JITTERS = 2
PRIME = 2**61 - 1
# With more noise than this share of a constraint, noise can no longer be told from the rest.
MAX_DOUBT = 1e-4


class Echelon:
    """The members in new decisions, with the `noise` of each entry. It depends on no lengths.

    A table has a row a decision, a last one for the constant, and a column for each moment.
    """

    def __init__(self, placed: Sequence[Placed], members: Sequence[Rows]) -> None:
        starts = offsets(member.count for member in members).tolist()
        self.spans = list(map(slice, starts, starts[1:]))
        self._placed = list(zip(placed, self.spans, strict=False))
        self.is_rounded = any(constraint.gram.polynomial.parsed.is_rounded for constraint in placed)
        self.keys = np.setdiff1d(np.concatenate([member.keys for member in members]), [CONSTANT])
        self.exact = _exact_table(members, self.keys)
        self._order = self._pivot_order(starts[-1])
        self.basis = _echelon_basis(self.exact, self._order.tolist())
        self.table = _floats(self.basis * self.exact)
        self.noise = NOISE * self._noise(members[len(placed) :], self.table)

    def _pivot_order(self, count: int) -> Array:
        """Take the simplest constraints first, and in each the terms that a shift leaves."""
        degrees, entries, decisions = np.full((3, count), np.inf)
        for placed, span in self._placed:
            degrees[span], entries[span] = -placed.exponents.sum(axis=1), len(placed.rows.keys)
            decisions[span] = len(np.unique([CONSTANT, *placed.rows.keys]))
        return np.lexsort([degrees, entries, decisions])

    def _noise(self, others: Sequence[Rows], table: Array) -> Array:
        """Return what the data's last bits change in each entry, also by way of the pivots."""
        noise = np.zeros(table.shape)
        for seed in range(JITTERS * self.is_rounded):
            members = [*(constraint.jittered(seed) for constraint, _ in self._placed), *others]
            change = self.basis * (_exact_table(members, self.keys) - self.exact)
            noise = np.maximum(noise, np.abs(_floats(change)))
        pivots = self._order[(table[:-1, self._order] != 0).argmax(axis=1)]
        noise[:-1] = np.maximum(noise[:-1], noise[:-1, pivots] @ np.abs(table[:-1]))
        return noise


class Rebased:
    """The members in new decisions and working lengths.

    The first members are those of `placed`. `doubt` is the share of a constraint that may be owed
    to rounding in the data.
    """

    def __init__(
        self,
        placed: Sequence[Placed],
        members: Sequence[Rows],
        echelon: Echelon,
        lengths: Lengths | None,
    ) -> None:
        self._echelon, spans, table, noise = echelon, echelon.spans, echelon.table, echelon.noise
        self._placed = list(zip(placed, spans, strict=False))
        self._factors = np.ones(table.shape[1])
        self._has_cancelled = np.abs(table) * LAST_DIGIT <= NEGLIGIBLE * noise
        clean = table * (np.abs(table) > noise)
        self.lengths = lengths or suggested_lengths(self._terms(clean * ~self._is_slight(clean)))
        for constraint, span in self._placed:
            self._factors[span] = constraint.stretch(self.lengths)
        table, clean, noise = (numbers * self._factors for numbers in (table, clean, noise))
        parts = [(rows, span) for _, span in self._placed for rows in (slice(-1), -1)]
        shares = (
            noise[part].max() / np.abs(table[part]).max() for part in parts if table[part].any()
        )
        self.doubt = float(max(shares, default=0.0))
        self._row_noise = np.array([noise[:-1].max(axis=0, initial=0), noise[-1]])
        self.has_noisy_decisions = bool(noise[:-1].any())
        self._spans, self._clean = list(zip(members, spans, strict=True)), clean
        self.members = self._split(
            clean * ~self._is_slight(clean) if self.doubt <= MAX_DOUBT else table
        )

    def _split(self, table: Array) -> list[Rows]:
        return [_as_rows(member, table[:, span]) for member, span in self._spans]

    def without_noise(self) -> list[Rows] | None:
        """Return the members without their noise, if it swamps only values at the centre."""
        clean = self._clean * ~self._is_slight(self._clean)
        for placed, span in self._placed:
            noise = self._row_noise[0, span][placed.exponents.any(axis=1)]
            if noise.max(initial=0) > MAX_DOUBT * np.abs(clean[:-1, span]).max(initial=0):
                return None
        return self._split(clean)

    def _is_slight(self, table: Array) -> Array:
        """Mark what is left of a cancellation, where it is negligible beside its decision's others.

        Any coefficient is small at some lengths, so size alone makes none round-off.
        """
        sizes, marks = np.abs(table), np.zeros(table.shape, bool)
        for _, span in self._placed if self._echelon.is_rounded else ():
            marks[:, span] = sizes[:, span] <= NEGLIGIBLE * sizes[:, span].max(
                axis=1, keepdims=True, initial=0
            )
        return marks & self._has_cancelled

    def _terms(self, table: Array) -> list[Terms]:
        found = []
        for placed, span in self._placed:
            decisions, rows = (part := table[:, span]).nonzero()
            found.append(
                Terms(placed.variables, placed.exponents[rows], decisions, part[decisions, rows])
            )
        return found

    def _exact_values(self, values: dict[int, float]) -> list[Any]:
        new = [to_fmpq(values.get(key, 0.0)) for key in range(self._echelon.basis.nrows())]
        return (fmpq_mat([new]) * self._echelon.basis).entries()

    def exact_decisions(self, values: dict[int, float]) -> dict[int, Any]:
        """Return the user's decisions from the new ones, both by key."""
        return dict(zip(self._echelon.keys.tolist(), self._exact_values(values), strict=False))

    def noise(self, multipliers: Array) -> Array:
        """Return how much of each row may be owed to rounding in the data, at these decisions."""
        return np.array([np.abs(multipliers).sum(), 1.0]) @ self._row_noise

    def rounding(self, values: dict[int, float], exempt: Collection[int]) -> Array:
        """Return what rounding the user's decisions to floats, but for some, adds to each row."""
        pairs = zip(
            [*self._echelon.keys.tolist(), CONSTANT], self._exact_values(values), strict=True
        )
        errors = [0 if key in exempt else to_fmpq(float(value)) - value for key, value in pairs]
        return _floats(fmpq_mat([errors]) * self._echelon.exact)[0] * self._factors


def _as_rows(member: Rows, table: Array) -> Rows:
    """Give a member the entries of a table, which has a row a decision and the constant last."""
    decisions, rows = table.nonzero()
    keys = np.where(decisions == len(table) - 1, CONSTANT, decisions)
    return replace(member, rows=rows, keys=keys, values=table[decisions, rows], exact=None)


def _floats(matrix: Any) -> Array:
    entries = [float(entry) if entry else 0.0 for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def _exact_table(members: Sequence[Rows], keys: Array) -> Any:
    """Return the rows as the columns of an exact matrix, with a row a key and the constant last."""
    starts = offsets(member.count for member in members).tolist()
    table = fmpq_mat(len(keys) + 1, starts[-1])
    for member, start in zip(members, starts, strict=False):
        places = np.where(member.keys == CONSTANT, len(keys), np.searchsorted(keys, member.keys))
        values = member.exact or list(map(to_fmpq, member.values.tolist()))
        for place, row, value in zip(places.tolist(), member.rows.tolist(), values, strict=True):
            table[place, start + row] += value
    return table


def _echelon_basis(table: Any, order: Sequence[int]) -> Any:
    """Return the row operations that put a table's columns, in an order, in echelon form.

    The last row stays as it is, and rows that become zero are left out.
    """
    rows, count = table.tolist()[:-1], table.nrows() - 1
    # Few of the columns hold a pivot, and the others would only make the elimination slow.
    pivots = _pivots([[row[j] for j in order] for row in rows])
    joined = [
        [row[order[j]] for j in pivots] + [int(i == k) for k in range(count)]
        for i, row in enumerate(rows)
    ]
    reduced = fmpq_mat(joined).rref()[0].tolist() if count else []
    basis = [[*row[len(pivots) :], 0] for row in reduced if any(row[: len(pivots)])]
    return fmpq_mat([*basis, [0] * count + [1]])


def _pivots(rows: list[list[Any]]) -> Sequence[int]:
    """Return the pivot columns of a matrix with independent rows, and else all columns.

    Columns that are independent modulo a prime are independent.
    """
    if not rows:
        return ()
    reduced, rank = nmod_mat(fmpq_mat(rows).numer_denom()[0], PRIME).rref()
    if rank < len(rows):
        return range(len(rows[0]))
    column, pivots = 0, []
    for row in range(rank):
        while not reduced[row, column]:
            column += 1
        pivots.append(column)
    return pivots
