"""This module tests and values a point exactly on a statement, with nothing multiplied out."""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq
from mpmath import libmp

from sos_rational import clock
from sos_rational.checker import constants
from sos_rational.checker.statement import Statement, leaves
from sos_rational.model.polynomial import ONE, Polynomial, to_fmpq
from sos_rational.model.tape import Tape
from sos_rational.primal.feasibility import CUSHION, Feasibility
from sos_rational.primal.judge import STEADY, Point, rounded_sum
from sos_rational.primal.written import constraints_of
from sos_rational.sdp.program import Array

_EXTREMES: dict[str, Any] = {"abs": abs, "max": lambda *own: max(own), "min": lambda *own: min(own)}
ROOT_BITS = 120


def _power(base: Any, exponent: Any) -> Any:
    """Return a power. A root is exact or has ROOT_BITS, and its base counts as zero if negative."""
    m, n = int(exponent.p), int(exponent.q)
    if n == 1:
        return base**m
    if base <= 0:
        return fmpq(0) ** m
    if n <= ROOT_BITS and (root := fmpq(base.p.root(n), base.q.root(n))) ** n == base:
        return root**m
    near = (libmp.from_rational(int(own.p), int(own.q), 2 * ROOT_BITS) for own in (base, exponent))
    return fmpq(*map(int, libmp.to_rational(libmp.mpf_pow(*near, ROOT_BITS))))


class _Sum:
    """This is a sum of expressions, with what the test of feasibility asks of a constraint."""

    def __init__(self, summands: Sequence[Any], size: int, known: Sequence[Any]) -> None:
        self._summands, self._size, self._known = summands, size, list(known)
        numbers = set[int]()
        for tree in summands:
            clock.check()
            numbers.update(int(name[1:]) for name in leaves(tree))
        self.variables = tuple(sorted(v for v in numbers if v < size))

    @cached_property
    def _tape(self) -> Tape:
        return Tape.of_trees([["+", *self._summands]], self._size, list(map(float, self._known)))

    def terms(self, point: Sequence[Any]) -> list[Any]:
        values, number = [*point, *self._known], cache(fmpq)

        def value(tree: Any) -> Any:
            if isinstance(tree, str):
                return values[int(tree[1:])] if tree.startswith("v") else number(tree)
            if tree[0] == "^":
                return _power(value(tree[1]), number(tree[2]))
            if tree[0] in _EXTREMES:
                return _EXTREMES[tree[0]](*map(value, tree[1:]))
            parts = map(value, tree[1:])
            return sum(parts, fmpq(0)) if tree[0] == "+" else math.prod(parts, start=fmpq(1))

        return [value(own) for tree in self._summands for own in _typed_terms(tree)]

    def value(self, point: Sequence[Any]) -> Any:
        return sum(self.terms(point), fmpq(0))

    def sizes(self, point: Sequence[Any]) -> list[float]:
        return [abs(float(term)) for term in self.terms(point)]

    def gradient(self, point: Sequence[Any]) -> Array:
        slopes = self._tape.with_slopes(np.array(list(map(float, point))))[1]
        return np.nan_to_num(slopes[0, list(self.variables)], posinf=0, neginf=0)


class _Typed(NamedTuple):
    """This is a constraint with the fields of a `Constraint`, all of it in the numerator."""

    numerator: _Sum
    denominator: Polynomial
    is_equality: bool
    written: _Sum


def _typed_terms(tree: Any) -> list[Any]:
    return tree[1:] if isinstance(tree, list) and tree[0] == "+" else [tree]


class WrittenJudge:
    """This class gives points their values. `box` holds the set."""

    def __init__(self, statement: Statement, box: Array, tolerance: float) -> None:
        size = len(statement.names)
        known = [to_fmpq(constants.enclosure(tree)[0]) for tree in statement.constants]
        self._objective = _Sum(statement.objective, size, known)
        sums = ((_Sum(own, size, known), kind == "=") for own, kind in constraints_of(statement))
        constraints = [_Typed(own, ONE, is_equation, own) for own, is_equation in sums]
        self._feasibility = Feasibility(constraints, box, self._own_size, tolerance)
        self._bases = [own[0] for own in constraints[len(statement.given) :]]
        self._lengths, self._is_real = (
            np.ones(size),
            ~np.isin(np.arange(size), list(statement.integers)),
        )

    def _own_size(self, constraint: _Sum, x: Array) -> float:
        """Return the size of a constraint's terms, which a short step away are not all zero."""
        exact, lengths = list(map(to_fmpq, x.tolist())), self._lengths[list(constraint.variables)]
        return sum(constraint.sizes(exact)) or CUSHION * float(
            np.abs(constraint.gradient(exact)) @ lengths
        )

    def __call__(self, x: Array, lengths: Array) -> Point | None:
        """Return a feasible point at or next to x, if there is one where no denominator is zero."""
        self._lengths, objective = lengths, self._objective
        x, lengths = np.where(self._is_real, x, np.rint(x)), lengths * self._is_real
        if (found := self._feasibility(x, lengths)) is None:
            return None
        found = self._feasibility.inside(found, lengths) if found.violation else found
        try:
            if any(base.value(found.exact) < 0 for base in self._bases):
                return None
            terms = objective.terms(found.exact)
            value, size = rounded_sum(terms), math.fsum(abs(float(term)) for term in terms)
        except (OverflowError, ZeroDivisionError):
            return None
        if found.distance:
            # Next to a pole, the slightest miss could change the value at will.
            slopes = objective.gradient(found.exact) * lengths[list(objective.variables)]
            if found.distance * math.hypot(*slopes) > STEADY * max(size, 1.0):
                return None
        return Point(not found.is_tight, value, found.violation, found.x, found.is_blurred)
