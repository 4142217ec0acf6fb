"""This module defines a problem as plain polynomial data, and the user's model around it."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sos_rational.model.polynomial import Polynomial
from sos_rational.model.written import Written
from sos_rational.sdp.program import Array

_DOTS = sp.Symbol("...")


class Ratio(NamedTuple):
    """This is a quotient of polynomials.

    Once its sign is proved, the denominator is at least `floor`.
    """

    numerator: Polynomial
    denominator: Polynomial
    floor: float = 0.0


class Constraint(NamedTuple):
    """This is a constraint as it was typed: numerator / denominator is zero, or at least zero."""

    numerator: Polynomial
    denominator: Polynomial
    is_equality: bool
    written: Written


@dataclass(frozen=True)
class Problem:
    """This is a minimization problem in exact polynomials.

    Minimize constant + sum(pieces) + sum(ratios) with inequalities >= 0 and equalities = 0.

    Variables are numbered from 0 to size - 1. The polynomial part comes in `pieces`, so that it
    does not join variables that no monomial joins. `conditional` lists the ratios whose
    denominators keep their sign only thanks to the constraints.
    """

    size: int
    ratios: tuple[Ratio, ...] = ()
    pieces: tuple[Polynomial, ...] = ()
    constant: Fraction = Fraction(0)
    inequalities: tuple[Polynomial, ...] = ()
    equalities: tuple[Polynomial, ...] = ()
    conditional: frozenset[int] = frozenset()

    @property
    def constraints(self) -> tuple[Polynomial, ...]:
        return self.inequalities + self.equalities

    def polynomials(self) -> Iterator[Polynomial]:
        for ratio in self.ratios:
            yield ratio.numerator
            yield ratio.denominator
        yield from self.pieces
        yield from self.constraints

    def edges(self) -> list[tuple[int, ...]]:
        """Return the sets of variables that must share a clique."""
        ratios = [p.variables + q.variables for p, q, _ in self.ratios]
        return ratios + [p.variables for p in self.pieces + self.constraints]

    @property
    def least_order(self) -> int:
        return max([1, *((p.form.degree + 1) // 2 for p in self.polynomials())])


@dataclass(frozen=True)
class Model:
    """This is the problem as the user wrote it. `problem` minimizes `sign` times the objective.

    `poles` are all the denominators, also those that cancelled, each with the way it was written
    if that was as a polynomial. Points are held against `constraints`. `terms` and `relations`
    keep the sympy input for the exact checker: the objective's summands as (numerator,
    denominator), and the constraints as (left, right, is an equality) for left >= right.
    `seeds` are starts for the search for points. With a `vector_field`, "real" or "complex", the
    symbols are the parts of one vector. `has_phase` says that its phase changes nothing.

    A model with roots, extremes, integers or rows of data is not expanded. Its `problem` is empty,
    and only the search can take it. Its objective may be given as the statement's `summands`,
    which number some irrational `constants` after the variables.
    """

    symbols: tuple[sp.Expr, ...]
    problem: Problem
    sign: int = 1
    poles: Mapping[Polynomial, Written | None] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    terms: tuple[tuple[sp.Expr, sp.Expr], ...] = ()
    relations: tuple[tuple[sp.Expr, sp.Expr, bool], ...] = ()
    from_pairs: bool = False
    notes: tuple[str, ...] = ()
    has_irrationals: bool = False
    seeds: Sequence[Array] = ()
    vector_field: str | None = None
    has_phase: bool = False
    is_expanded: bool = True
    summands: Sequence[Any] | None = None
    constants: Sequence[sp.Expr] = ()

    def least_order(self, method: str) -> int:
        denominators = [q for _, q, _ in self.problem.ratios if method == "epigraph"]
        return max([self.problem.least_order, *(q.form.degree // 2 + 1 for q in denominators)])

    def vector(self, x: Array) -> Array | None:
        """Return a point as a unit vector, where the symbols are the parts of one."""
        if self.vector_field is None:
            return None
        vector = [1, 1j] @ x.reshape(2, -1) if self.vector_field == "complex" else x
        return vector / np.linalg.norm(vector)

    def expression(self, polynomial: Polynomial) -> sp.Expr:
        return polynomial.at(self.symbols, sp.S.One)

    def symbols_for(self, size: int) -> list[sp.Expr]:
        """Return the user's symbols, and then new ones for the variables that a move has added."""
        return [*self.symbols, *(sp.Dummy(f"c{i + 1}") for i in range(size - len(self.symbols)))]

    def show(self, polynomial: Polynomial) -> str:
        """Write a polynomial for a message.

        Long fractions, which mostly come from floats, are rounded.
        """
        expression = self.expression(polynomial)
        long = (number for number in expression.atoms(sp.Rational) if number.q > 10**6)
        return shorten(expression.xreplace({number: sp.Float(number, 6) for number in long}))

    def show_point(self, point: Mapping[int, float]) -> str:
        """Write a point with every digit, since a sign may depend on the last one."""
        shown = {i: repr(float(value) + 0.0).removesuffix(".0") for i, value in point.items()}
        return ", ".join(f"{self.symbols[i]} = {text}" for i, text in shown.items())


def shorten(thing: object, limit: int = 160) -> str:
    """Write something for a message. Little more of it is visited than will be shown."""
    try:
        text = repr(_pruned(thing, [4 * limit]))
    except (RecursionError, ValueError):
        text = f"an unprintable {type(thing).__name__}"
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _pruned(thing: Any, budget: list[int]) -> Any:
    """Return an expression or a list with dots for all that comes after so many parts."""
    budget[0] -= 1
    is_listed = type(thing) in (list, tuple)
    if not (is_listed or isinstance(thing, sp.Basic)):
        return thing
    if budget[0] < 0:
        return _DOTS
    parts = thing if is_listed else thing.args
    kept = [_pruned(part, budget) for part in parts[: budget[0] + 2]]
    if len(kept) == len(parts) and all(map(operator.is_, kept, parts)):
        return thing
    if is_listed:
        return type(thing)(kept)
    if isinstance(thing, sp.Add | sp.Mul | sp.Pow | sp.Rel):
        return thing.func(*kept, evaluate=False)
    return sp.Symbol(f"{type(thing).__name__}(...)")
