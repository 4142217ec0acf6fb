"""A program in working coordinates, and the search for coordinates in which its verdict holds.

A solution with a margin holds anywhere. Any other verdict counts only in coordinates that its own
moments confirm.
"""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpq_mat

from sos_rational.model.polynomial import to_fmpq
from sos_rational.plugin.affine import Affine
from sos_rational.plugin.constraint import Gram
from sos_rational.plugin.coordinates import Placed
from sos_rational.plugin.frames import (
    Frame,
    Lengths,
    Terms,
    cleaned,
    suggested_lengths,
    suggested_shifts,
)
from sos_rational.plugin.rows import CONSTANT, Rows, Table
from sos_rational.sdp.program import Array, Settings, offsets
from sos_rational.sdp.verdict import Accuracy, Answer, Decision, Verdict

MAX_FRAMES = 5
# A value that no frame makes accurate may miss the tolerance by this factor.
SLACK = 100.0
# Exact elimination on more entries than this would take longer than the solve.
MAX_EXACT_ENTRIES = 400_000
# A number is noise if it is within this factor of what the data's last bits change in it.
NOISE = 30.0
# What computed data may be off by, since they often come from an earlier solve.
COMPUTED_DOUBT = 1e-9
# However noisy a shift leaves the data, no constraint may miss by more than this share.
MAX_FEASIBILITY = 1e-5


@dataclass(frozen=True, eq=False)
class Statement:
    """Maximize `gain` under polynomial constraints, and under other rows."""

    grams: Sequence[Gram]
    others: Sequence[Rows]
    gain: Rows

    @cached_property
    def cleaned(self) -> tuple[list[Affine], Lengths]:
        return cleaned([gram.polynomial for gram in self.grams])

    @cached_property
    def can_shift(self) -> bool:
        others = [*self.others, self.gain]
        keys = {v.id for gram in self.grams for v in gram.variables}.union(
            *(own.keys.tolist() for own in others)
        )
        count = sum(len(gram.monomials) for gram in self.grams) + sum(own.count for own in others)
        return len(keys) * (len(keys) + count) <= MAX_EXACT_ENTRIES


class Working:
    """A statement in one frame. Its `table` is in the user's decisions unless the frame shifts."""

    def __init__(self, statement: Statement, frame: Frame, keys: Array | None = None) -> None:
        pairs = zip(statement.grams, statement.cleaned[0], strict=True)
        self.placed = [Placed(gram, polynomial, frame.shifts) for gram, polynomial in pairs]
        members = [*(own.rows for own in self.placed), *statement.others, statement.gain]
        self._starts, self._basis = offsets(member.count for member in members), None
        self.doubt = COMPUTED_DOUBT * any(p.computed.any() for p in statement.cleaned[0])
        if frame.shifts:
            members = self._rebased(members, frame)
        else:
            self.lengths = frame.lengths or statement.cleaned[1]
            for index, own in enumerate(self.placed):
                factors = own.stretch(self.lengths)[own.rows.rows]
                members[index] = replace(own.rows, values=own.rows.values * factors)
        self.members, self.table = members, Table.of(members[:-1], members[-1], keys)

    def _rebased(self, members: list[Rows], frame: Frame) -> list[Rows]:
        """Return the rows in new decisions, whose columns are in echelon form."""
        self._keys = np.setdiff1d(np.concatenate([member.keys for member in members]), [CONSTANT])
        self._exact = _exact_table(members, self._keys)
        # A shift leaves the highest terms as they are, so those make the pivots. Constraints with
        # few decisions go first, which keeps each unknown polynomial's coefficients together.
        degrees, ranks = np.zeros((2, self._starts[-1]))
        for own, start in zip(self.placed, self._starts, strict=False):
            degrees[start : start + own.rows.count] = own.exponents.sum(axis=1)
            ranks[start : start + own.rows.count] = 1 / len(np.unique([CONSTANT, *own.rows.keys]))
        self._basis = _echelon_basis(self._exact, np.lexsort([-degrees, -ranks]).tolist())
        table, noise = _floats(self._basis * self._exact), None
        if any(own.gram.polynomial.parsed.has_floats for own in self.placed):
            others = [*(own.jittered() for own in self.placed), *members[len(self.placed) :]]
            noise = np.abs(_floats(self._basis * (_exact_table(others, self._keys) - self._exact)))
            noise[:-1] = noise[:-1].max(axis=0, initial=0)
            table[np.abs(table) <= NOISE * noise] = 0
        parts = np.split(table, self._starts[1:-1], axis=1)
        terms = [
            Terms(
                own.variables, own.exponents[part.nonzero()[1]], part.nonzero()[0], part[part != 0]
            )
            for own, part in zip(self.placed, parts, strict=False)
        ]
        self.lengths, self._factors = (
            frame.lengths or suggested_lengths(terms),
            np.ones(table.shape[1]),
        )
        for own, start in zip(self.placed, self._starts, strict=False):
            at = slice(start, start + own.rows.count)
            self._factors[at] = own.stretch(self.lengths)
            table[:, at] *= self._factors[at]
            for rows in (slice(-1), -1) if noise is not None else ():
                size = np.abs(table[rows, at]).max(initial=0) or np.inf
                self.doubt = max(
                    self.doubt, NOISE * (noise[rows, at] * self._factors[at]).max(initial=0) / size
                )
        keys = np.r_[np.arange(len(table) - 1), CONSTANT]
        return [
            Rows(
                member.patterns,
                part.nonzero()[1],
                keys[part.nonzero()[0]],
                part[part != 0],
                member.separate,
            )
            for member, part in zip(members, parts, strict=True)
        ]

    def decide(self, settings: Settings, accuracy: Accuracy) -> Verdict:
        feasibility = max(accuracy.feasibility, min(self.doubt, MAX_FEASIBILITY))
        accuracy = replace(accuracy, feasibility=feasibility, doubt=max(accuracy.doubt, self.doubt))
        settings = replace(settings, constant=self.table.constant)
        self.decision = Decision(self.table.program, self.table.groups, settings, accuracy)
        return self.decision.verdict()

    def shares(self, moments: Array) -> list[Array]:
        """Split a vector over all moments by member."""
        return np.split(moments, self._starts[1:-2])

    def grams(self, entries: Array) -> list[Array]:
        """Return each polynomial constraint's Gram matrix, on the user's basis."""
        ends = offsets(sum(p.starts[-1] for p in own.rows.patterns) for own in self.placed)
        return [
            own.matrix(entries[a:b]) for own, a, b in zip(self.placed, ends, ends[1:], strict=False)
        ]

    def _exact_decisions(self, multipliers: Array) -> Any:
        new = np.zeros(self._basis.nrows())  # type: ignore[attr-defined]
        new[self.table.keys] = multipliers
        return fmpq_mat([list(map(to_fmpq, new.tolist()))]) * self._basis

    def decisions(self, multipliers: Array) -> dict[int, float]:
        """Return the values of the user's decisions, by key."""
        if self._basis is None:
            return dict(zip(self.table.keys.tolist(), multipliers.tolist(), strict=True))
        values = _floats(self._exact_decisions(multipliers))[0].tolist()
        return dict(zip(self._keys.tolist(), values, strict=False))

    def survives_rounding(self, verdict: Verdict, exempt: Collection[int]) -> bool:
        """Whether the solution holds when the user's decisions, but for some, are floats."""
        if self._basis is None:
            return True
        exact = self._exact_decisions(verdict.solution.multipliers).entries()
        pairs = zip([*self._keys.tolist(), CONSTANT], exact, strict=True)
        errors = [0 if key in exempt else to_fmpq(float(value)) - value for key, value in pairs]
        change = _floats(fmpq_mat([errors]) * self._exact)[0] * self._factors
        return self.decision.tolerates(verdict.solution, change[:-1])


def settle(statement: Statement, settings: Settings, accuracy: Accuracy) -> tuple[Working, Verdict]:
    """Solve in one frame after another, until one suits its own moments."""
    frame = Frame(suggested_shifts(statement.cleaned[0]) if statement.can_shift else {}, None)
    tried: list[tuple[Working, Verdict]] = []
    centred: list[tuple[Working, Verdict]] = []
    while len(tried) < MAX_FRAMES:
        working = Working(statement, frame)
        tried.append((working, verdict := working.decide(settings, accuracy)))
        if verdict.has_margin and working.decision.is_accurate(verdict):
            return working, verdict
        # Below a length of 1, unless the data suggest it, round-off would look large.
        least = {v: min(length, 1.0) for v, length in tried[0][0].lengths.items()}
        pairs = zip(working.placed, working.shares(verdict.solution.moments), strict=False)
        places = [own.places(moments) for own, moments in pairs if statement.can_shift]
        frame = frame._replace(lengths=working.lengths)
        moved = frame.moved(places, least, zoom=verdict.answer != Answer.INFEASIBLE)
        if moved.shifts == frame.shifts or (
            len(tried) > 1 and tried[-2][1].answer == verdict.answer
        ):
            centred.append(tried[-1])
        if moved == frame or time.monotonic() > settings.deadline:
            break
        frame = moved
    return _standing(tried, centred)


def _standing(
    tried: Sequence[tuple[Working, Verdict]], centred: Sequence[tuple[Working, Verdict]]
) -> tuple[Working, Verdict]:
    """Choose among the verdicts of all frames, of which those in `centred` are confirmed."""
    working, last = tried[-1]
    with_margin = [pair for pair in tried if pair[1].has_margin]
    solved = [pair for pair in with_margin if pair[0].decision.is_accurate(pair[1], SLACK)]
    if centred and centred[-1][1] is last and last.answer == Answer.SOLVED:
        solved += [pair for pair in centred if pair[1].answer == Answer.SOLVED]
    elif last.answer == Answer.UNKNOWN:
        solved += [pair for pair in centred if pair[1].is_tight]
    if solved:
        return min(solved, key=lambda pair: pair[1].loss)
    is_refuted = last.answer == Answer.INFEASIBLE and with_margin
    stands = centred and centred[-1][1] is last and not is_refuted
    return working, last if stands else replace(last, answer=Answer.UNKNOWN)


def _floats(matrix: Any) -> Array:
    return np.array(list(map(float, matrix.entries()))).reshape(matrix.nrows(), matrix.ncols())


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
    joined = [
        [row[j] for j in order] + [int(i == k) for k in range(count)] for i, row in enumerate(rows)
    ]
    reduced = fmpq_mat(joined).rref()[0].tolist() if count else []
    basis = [[*row[len(order) :], 0] for row in reduced if any(row[: len(order)])]
    return fmpq_mat([*basis, [0] * count + [1]])
