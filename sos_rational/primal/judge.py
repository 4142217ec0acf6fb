"""This module computes a feasible point's value exactly, on the user's own polynomials."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.polynomial import Polynomial, to_fmpq
from sos_rational.model.problem import Problem
from sos_rational.primal.feasibility import Feasibility, Feasible
from sos_rational.sdp.program import Array

# Between a point and the set, a denominator that may vanish can change by at most this share.
STEADY = 1e-7


class Point(NamedTuple):
    """This is a feasible point. `value` is that of the minimized problem.

    It `is_loose` if it only passes thanks to the tolerance, so that its value proves nothing.
    """

    is_loose: bool
    value: float
    violation: float
    x: Array
    is_blurred: bool = False

    @property
    def rank(self) -> tuple[bool, float]:
        return self.is_loose, self.value


class Judge:
    """This class gives points their values.

    The problem's denominators are nonnegative on the set.
    """

    def __init__(
        self, problem: Problem, feasibility: Feasibility, poles: Iterable[Polynomial] = ()
    ) -> None:
        self._problem, self._feasibility = problem, feasibility
        denominators = {ratio.denominator for ratio in problem.ratios}
        self._other_poles = [pole for pole in poles if pole not in denominators]

    def __call__(self, x: Array, lengths: Array) -> Point | None:
        """Return a feasible point at or next to x, if there is one where no denominator is zero."""
        found = self._feasibility(x, lengths)
        try:
            point = None if found is None else self._valued(found, lengths)
            if found and point and point.violation and self._cancels(found, point.value):
                return self._valued(self._feasibility.inside(found, lengths), lengths) or point
            return point
        except OverflowError:
            return None

    def _cancels(self, found: Feasible, value: float) -> bool:
        """Say whether the terms are so far above their sum that a last digit's miss shows."""
        sizes = (abs(float(piece.value(found.exact))) for piece in self._problem.pieces)
        return math.fsum(sizes) * LAST_DIGIT > STEADY * abs(value) / 10

    def _valued(self, found: Feasible, lengths: Array) -> Point | None:
        problem, exact = self._problem, found.exact
        if any(pole.value(exact) == 0 for pole in self._other_poles):
            return None
        terms = [sum((piece.value(exact) for piece in problem.pieces), to_fmpq(problem.constant))]
        for p, q, floor in problem.ratios:
            if (below := q.value(exact)) <= 0:
                return None
            # Next to a zero of a denominator, the slightest miss could change the value at will.
            if not floor and drift(q, found, lengths) > STEADY * float(below):
                return None
            terms.append(p.value(exact) / below)
        return Point(
            not found.is_tight, rounded_sum(terms), found.violation, found.x, found.is_blurred
        )


def rounded_sum(terms: Sequence[Any]) -> float:
    """Add flint rationals. Each keeps two floats' digits, since large terms may cancel."""
    heads = list(map(float, terms))
    tails = [float(term - to_fmpq(head)) for term, head in zip(terms, heads, strict=True)]
    return math.fsum(heads + tails)


def drift(polynomial: Polynomial, found: Feasible, lengths: Array) -> float:
    """Estimate by how much a polynomial changes between a point and the set."""
    if not found.distance:
        return 0.0
    slopes = polynomial.gradient(found.exact) * lengths[list(polynomial.variables)]
    return found.distance * math.hypot(*slopes)
