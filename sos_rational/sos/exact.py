"""Round an SOS program's solution to one at which every constraint holds exactly."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from sos_rational.errors import CertificateError
from sos_rational.model.floats import float_value
from sos_rational.model.polynomial import ring, to_fmpq
from sos_rational.moment import rounding
from sos_rational.moment.rounding import Block, Square
from sos_rational.sdp.verdict import Verdict
from sos_rational.sos.coordinates import Placed
from sos_rational.sos.gram import Gram
from sos_rational.sos.rows import CONSTANT, Rows
from sos_rational.sos.working import Working

MAX_MOMENTS = 4000

Squares = dict[Gram, list[tuple[sp.Rational, sp.Expr]]]


class Rounding:
    """Round all constraints as one polynomial identity.

    The power of a last variable tells them apart. Each of the `linear` rows comes with whether it
    is an equation, and `gain` is the row to maximize.
    """

    def __init__(
        self, working: Working, verdict: Verdict, linear: Iterable[tuple[Rows, bool]], gain: Rows
    ) -> None:
        self._placed, self._objective = working.placed, gain
        if any(placed.gram.polynomial.parsed.inexact for placed in working.placed):
            raise CertificateError("A coefficient is irrational. Replace it by a rational number.")
        if len(working.table.groups) > MAX_MOMENTS:
            raise CertificateError(f"Exact rounding takes up to {MAX_MOMENTS:,} coefficients.")
        self._width = max((len(placed.variables) for placed in working.placed), default=0)
        self._ring, self._marks = ring(self._width + 1), 0
        self._start = working.exact_decisions(verdict.solution)
        self._columns: dict[int, Any] = defaultdict(lambda: self._ring.constant(0))
        self._blocks: list[Block] = []
        grams = working.gram_entries(verdict.solution.grams)
        for placed, entries, size in zip(
            working.placed, grams, working.sizes(verdict), strict=False
        ):
            self._add_polynomial(placed, entries, size)
        for rows, is_equation in linear:
            self._add_rows(rows, is_equation=is_equation)

    def _mark(self) -> Any:
        self._marks += 1
        return self._ring.gen(self._width) ** self._marks

    def _monomial(self, powers: Sequence[int]) -> Any:
        return self._ring.term(exp_vec=(*powers, *[0] * (self._width + 1 - len(powers))))

    def _add_polynomial(self, placed: Placed, entries: Any, size: float) -> None:
        mark, polynomial = self._mark(), placed.shifted(placed.gram.polynomial)
        keys = placed.gram.keys
        for powers, column, c in zip(
            polynomial.monomials, polynomial.columns.tolist(), polynomial.exact, strict=True
        ):
            self._columns[keys[column]] += c * mark * self._monomial(powers)
        lengths, unit = (
            list(map(Fraction, placed.lengths.tolist())),
            Fraction(10) ** round(math.log10(size)),
        )
        basis = [
            self._monomial(powers) / to_fmpq(math.prod(map(pow, lengths, powers)))
            for powers in placed.gram.products.exponents.tolist()
        ]
        self._blocks.append(Block(mark * to_fmpq(unit), basis, placed.whole(entries) / float(unit)))

    def _add_rows(self, linear: Rows, *, is_equation: bool) -> None:
        marks, slacks = [self._mark() for _ in range(linear.count)], np.zeros(linear.count)
        values = linear.exact or [to_fmpq(float_value(c)) for c in linear.values.tolist()]
        for row, key, value in zip(linear.rows.tolist(), linear.keys.tolist(), values, strict=True):
            self._columns[key] += value * marks[row]
            slacks[row] += float(value * (1 if key == CONSTANT else self._start.get(key, 0)))
        for mark, slack in () if is_equation else zip(marks, slacks, strict=True):
            self._blocks.append(
                Block(mark, [self._ring.constant(1)], np.array([[max(slack, 1e-30)]]))
            )

    def gain(self, values: dict[int, Any] | None = None) -> float:
        """Return the row to maximize without its constant, by default at the solver's decisions."""
        objective, values = self._objective, self._start if values is None else values
        return sum(
            c * float(values.get(key, 0))
            for key, c in zip(objective.keys.tolist(), objective.values, strict=True)
        )

    def solutions(
        self, all_digits: Sequence[int | None], least: float
    ) -> Iterator[tuple[dict[int, Any], Squares]]:
        """Yield exact decisions by key, with their squares, whose gain is at least some level.

        They start from so many digits.
        """
        keys = [key for key in self._columns if key != CONSTANT]
        size = max((abs(float(value)) for value in self._start.values()), default=0.0)
        for digits in all_digits:
            values = {key: self._start.get(key, 0) for key in keys}
            if digits is not None:
                values = {
                    key: rounding.shortened(float(c), size, digits) for key, c in values.items()
                }
            if self.gain(values) < least:
                continue
            target = self._columns[CONSTANT] + sum(
                c * self._columns[key] for key, c in values.items()
            )
            zeros = [-self._columns[key] for key in keys]
            for found in rounding.exact_identities(
                target, self._blocks, zeros, digits, spare_zeros=True
            ):
                moved = {
                    key: values[key] + c for key, c in zip(keys, found.multipliers, strict=True)
                }
                if self.gain(moved) >= least:
                    yield moved, self._written(found.blocks)

    def _written(self, blocks: Sequence[tuple[Sequence[Any], list[Square]]]) -> Squares:
        squares: Squares = {}
        for placed, block, (basis, found) in zip(self._placed, self._blocks, blocks, strict=False):
            offsets = [
                v - sp.Rational(s)
                for v, s in zip(placed.variables, placed.exact_shifts, strict=True)
            ]
            unit, squares[placed.gram] = block.constraint.leading_coefficient(), []
            for weight, row in found:
                root: Any = sum(c * b for c, b in zip(row, basis, strict=False))
                lead = root.leading_coefficient()
                terms = (
                    _rational(c / lead) * sp.Mul(*map(sp.Pow, offsets, map(int, powers)))
                    for powers, c in root.terms()
                )
                squares[placed.gram].append((_rational(unit * weight * lead**2), sp.Add(*terms)))
        return squares


def _rational(number: Any) -> sp.Rational:
    return sp.Rational(str(number))
