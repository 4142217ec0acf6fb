"""Round a program's solution to one at which every constraint holds exactly."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sos_rational.errors import CertificateError
from sos_rational.model.polynomial import ring, to_fmpq
from sos_rational.moment import rounding
from sos_rational.moment.rounding import Block, Square
from sos_rational.plugin import rows
from sos_rational.plugin.constraint import Gram
from sos_rational.plugin.coordinates import Placed
from sos_rational.plugin.rows import CONSTANT, Rows
from sos_rational.plugin.working import Working
from sos_rational.reading.numbers import exact_value
from sos_rational.sdp.verdict import Verdict
from sos_rational.showing import shorten

# Short numbers are tried first, since people put them into papers. None keeps all digits.
DIGITS = (1, 2, 4, 7, 10, None)
# Rounding may cost the objective this share of its value, or of 1 if that is more.
LOSS = 1e-6
MAX_MOMENTS = 4000
# Up to this many moments, one attempt at rounding takes about as long as a solve.
QUICK_MOMENTS = 60


class Exact(NamedTuple):
    """This class holds the decisions' values, and each constraint's weights and squares."""

    values: dict[sp.Expr, sp.Rational]
    squares: dict[Gram, list[tuple[sp.Rational, sp.Expr]]]


@dataclass(frozen=True, eq=False)
class Solved:
    """This is a solution as the solver left it.

    `others` are the constraints that are no polynomial's.
    """

    problem: Any
    working: Working
    verdict: Verdict
    others: Sequence[Any]
    state: object

    @cached_property
    def exact(self) -> Exact:
        return _Rounding(self).run(DIGITS)

    def rounds_quickly(self) -> bool:
        """Say whether a small program has an exact solution that one attempt finds."""
        is_small = len(self.working.table.groups) <= QUICK_MOMENTS and not self.problem._rationals
        if self.working.doubt or not is_small:
            return False
        try:
            _Rounding(self).run([None])
        except CertificateError:
            return False
        return True


def state_of(problem: Any) -> object:
    """Return something that changes whenever a problem's constraints do."""
    return tuple(problem.constraints), problem._rationals


class _Rounding:
    """This class rounds all constraints as one polynomial identity.

    The power of a last variable tells them apart.
    """

    def __init__(self, solved: Solved) -> None:
        self._solved, self._problem, working = solved, solved.problem, solved.working
        if any(own.gram.polynomial.parsed.inexact for own in working.placed):
            raise CertificateError("A coefficient is irrational. Replace it by a rational number.")
        if len(working.table.groups) > MAX_MOMENTS:
            raise CertificateError(f"Exact rounding takes up to {MAX_MOMENTS:,} coefficients.")
        self._width = max((len(own.variables) for own in working.placed), default=0)
        self._ring, self._marks = ring(self._width + 1), 0
        self._start = working.exact_decisions(solved.verdict.solution)
        self._columns: dict[int, Any] = defaultdict(lambda: self._ring.constant(0))
        self._blocks: list[Block] = []
        grams = working.gram_entries(solved.verdict.solution.grams)
        for own, entries, size in zip(
            working.placed, grams, working.sizes(solved.verdict), strict=False
        ):
            self._add_polynomial(own, entries, size)
        for linear, is_equation in self._linear_rows():
            self._add_rows(linear, is_equation=is_equation)

    def _mark(self) -> Any:
        self._marks += 1
        return self._ring.gen(self._width) ** self._marks

    def _monomial(self, powers: Sequence[int]) -> Any:
        return self._ring.term(exp_vec=(*powers, *[0] * (self._width + 1 - len(powers))))

    def _add_polynomial(self, own: Placed, entries: Any, size: float) -> None:
        mark, polynomial = self._mark(), own.shifted(own.gram.polynomial)
        keys = [CONSTANT, *(variable.id for variable in own.gram.variables)]
        for powers, column, c in zip(
            polynomial.monomials, polynomial.columns.tolist(), polynomial.exact, strict=True
        ):
            self._columns[keys[column]] += c * mark * self._monomial(powers)
        lengths, unit = (
            list(map(Fraction, own.lengths.tolist())),
            Fraction(10) ** round(math.log10(size)),
        )
        basis = [
            self._monomial(powers) / to_fmpq(math.prod(map(pow, lengths, powers)))
            for powers in own.gram.products.exponents.tolist()
        ]
        self._blocks.append(Block(mark * to_fmpq(unit), basis, own.whole(entries) / float(unit)))

    def _linear_rows(self) -> Iterator[tuple[Rows, bool]]:
        for constraint in self._solved.others:
            if not rows.is_linear_constraint(constraint):
                raise CertificateError(
                    f"The constraint {shorten(constraint)} is neither linear nor a sum of squares, "
                    "and only those are rounded exactly."
                )
            yield rows.linear_rows([constraint], are_equations=False), constraint.is_equality()
        for rational in self._problem._rationals:
            if not rational._cofactors and math.isfinite(bound := rational._proved_bound()):
                yield rational._linear(self._problem, bound), False

    def _add_rows(self, own: Rows, *, is_equation: bool) -> None:
        marks, slacks = [self._mark() for _ in range(own.count)], np.zeros(own.count)
        values = own.exact or [to_fmpq(exact_value(sp.Float(c))) for c in own.values.tolist()]
        for row, key, value in zip(own.rows.tolist(), own.keys.tolist(), values, strict=True):
            self._columns[key] += value * marks[row]
            slacks[row] += float(value * (1 if key == CONSTANT else self._start.get(key, 0)))
        for mark, slack in () if is_equation else zip(marks, slacks, strict=True):
            self._blocks.append(
                Block(mark, [self._ring.constant(1)], np.array([[max(slack, 1e-30)]]))
            )

    @cached_property
    def _objective(self) -> Rows:
        objective = self._problem.objective
        return rows.objective_row(objective if rows.is_linear(objective.function) else None)

    def _gain(self, values: dict[int, Any]) -> float:
        own = self._objective
        return sum(
            c * float(values.get(key, 0))
            for key, c in zip(own.keys.tolist(), own.values, strict=True)
        )

    def run(self, all_digits: Sequence[int | None]) -> Exact:
        keys = [key for key in self._columns if key != CONSTANT]
        size = max((abs(float(value)) for value in self._start.values()), default=0.0)
        gain = self._gain(self._start)
        least = gain - LOSS * max(abs(gain), 1)
        for digits in all_digits:
            values = {key: self._start.get(key, 0) for key in keys}
            if digits is not None:
                values = {
                    key: rounding.shortened(float(c), size, digits) for key, c in values.items()
                }
            if self._gain(values) < least:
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
                if self._gain(moved) >= least and (exact := self._written(moved, found.blocks)):
                    return exact
        raise CertificateError(
            "No exact solution was found near the solver's. Most likely the program has none with "
            "room to spare, as at an optimum, or where float data are off in their last digits. "
            "Use exact numbers such as sp.Rational, or fix the objective a little short of its "
            "optimum."
        )

    def _written(
        self, values: dict[int, Any], blocks: Sequence[tuple[Sequence[Any], list[Square]]]
    ) -> Exact | None:
        problem = self._problem
        named = {
            s: _rational(values.get(v.id, 0)) for s, v in problem._sym_var_map.items() if v.valued
        }
        if not all(own._holds_at(named) for own in problem._rationals if own._cofactors):
            return None
        squares: dict[Gram, list[tuple[sp.Rational, sp.Expr]]] = {}
        for own, block, (basis, found) in zip(
            self._solved.working.placed, self._blocks, blocks, strict=False
        ):
            offsets = [
                v - sp.Rational(s) for v, s in zip(own.variables, own.exact_shifts, strict=True)
            ]
            unit, squares[own.gram] = block.constraint.leading_coefficient(), []
            for weight, row in found:
                root: Any = sum(c * b for c, b in zip(row, basis, strict=False))
                lead = root.leading_coefficient()
                terms = (
                    _rational(c / lead) * sp.Mul(*map(sp.Pow, offsets, map(int, powers)))
                    for powers, c in root.terms()
                )
                squares[own.gram].append((_rational(unit * weight * lead**2), sp.Add(*terms)))
        return Exact(named, squares)


def _rational(number: Any) -> sp.Rational:
    return sp.Rational(str(number))
