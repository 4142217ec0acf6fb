"""Polynomials whose coefficients are affine in decision symbols."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from operator import add
from typing import NamedTuple

import numpy as np
import sympy as sp

from sos_rational.errors import ModelError, TooLargeError
from sos_rational.model.expressions import (
    DIGITS,
    MAX_DEGREE,
    MAX_TERMS,
    VARIABLE_TYPES,
    Tree,
    as_expression,
    parse,
)
from sos_rational.model.problem import shorten
from sos_rational.sdp.program import Array

Monomial = tuple[int, ...]
# Keyed by a monomial in the variables, and the slots of the decision symbols that multiply it.
_Terms = dict[tuple[Monomial, tuple[int, ...]], Fraction]


class NotPolynomialError(ModelError):
    """An expression has a denominator where a polynomial is needed."""


class Affine(NamedTuple):
    """Each monomial's coefficient, by decision symbol. None stands for the constant part."""

    variables: Sequence[sp.Expr]
    coefficients: dict[Monomial, dict[sp.Expr | None, float]]

    @property
    def degree(self) -> int:
        return max(map(sum, self.coefficients), default=0)

    @property
    def exponents(self) -> Array:
        return np.array(list(self.coefficients), int).reshape(
            len(self.coefficients), len(self.variables)
        )

    def term(self, monomial: Monomial) -> sp.Expr:
        parts = self.coefficients[monomial].items()
        coefficient = sp.Add(
            *((int(c) if c.is_integer() else c) * (1 if s is None else s) for s, c in parts)
        )
        return coefficient * sp.Mul(*map(sp.Pow, self.variables, monomial))


def read_variables(variables: object) -> list[sp.Expr]:
    listed = (
        list(variables)
        if isinstance(variables, Iterable) and not isinstance(variables, str | sp.Expr)
        else [variables]
    )
    if not all(isinstance(v, VARIABLE_TYPES) for v in listed) or len(set(listed)) < len(listed):
        raise ModelError(
            f"The variables must be a list of distinct sympy symbols, not {shorten(variables)}."
        )
    return listed


def expand_affine(expression: object, variables: Sequence[sp.Expr]) -> Affine:
    """Much faster than `sympy.poly` when there are hundreds of decision symbols."""
    parsed = parse((as_expression(expression, "The polynomial"), 1))
    terms = _Expander(parsed.symbols, variables).terms(parsed.tree)
    noise = max(map(abs, terms.values()), default=0) * Fraction(parsed.inexact, 10 ** (DIGITS - 20))
    coefficients: dict[Monomial, dict[sp.Expr | None, float]] = defaultdict(dict)
    for (monomial, slots), c in terms.items():
        decisions = [parsed.symbols[slot] for slot in slots]
        if len(decisions) > 1:
            raise not_affine(sp.Mul(*decisions, *map(sp.Pow, variables, monomial)), variables)
        if abs(c) > noise:
            coefficients[monomial][decisions[0] if decisions else None] = float(c)
    return Affine(variables, dict(coefficients))


def not_affine(term: sp.Expr, variables: Sequence[sp.Expr]) -> ModelError:
    return ModelError(
        f"The term {shorten(term)} is not affine in the decision symbols, which are all symbols "
        f"other than {shorten(list(variables))}. List the symbol as a variable, fix its value, or "
        "replace the product by a new symbol."
    )


class _Expander:
    def __init__(self, symbols: Sequence[sp.Expr], variables: Sequence[sp.Expr]) -> None:
        self._symbols, self._variables = symbols, variables
        self._one: tuple[Monomial, tuple[int, ...]] = (0,) * len(variables), ()

    def terms(self, tree: Tree) -> _Terms:
        kind, *args = tree
        if kind == "c":
            return {self._one: Fraction(*args)} if args[0] else {}
        if kind == "x":
            monomial = tuple(int(v == self._symbols[args[0]]) for v in self._variables)
            return {(monomial, () if any(monomial) else (args[0],)): Fraction(1)}
        if kind == "+":
            return _collect(term for arg in args for term in self.terms(arg).items())
        factors = self._repeated(*args) if kind == "^" else list(map(self.terms, args))
        result = factors.pop() if factors else {self._one: Fraction(1)}
        for factor in factors:
            if len(result) * len(factor) > 10 * MAX_TERMS:
                raise TooLargeError(
                    f"A product has over {10 * MAX_TERMS:,} terms. Lower the degree."
                )
            result = _collect(
                ((tuple(map(add, a, b)), tuple(sorted(s + t))), c * d)
                for (a, s), c in result.items()
                for (b, t), d in factor.items()
            )
        return result

    def _repeated(self, base: Tree, power: int) -> list[_Terms]:
        terms = self.terms(base)
        if list(terms) == [self._one]:
            return [{self._one: terms[self._one] ** power}]
        if power < 0:
            symbols = [self._symbols[slot] for _, slots in terms for slot in slots]
            denominator = sp.Add(
                *(
                    sp.Mul(
                        sp.Rational(c),
                        *map(sp.Pow, self._variables, a),
                        *(self._symbols[i] for i in s),
                    )
                    for (a, s), c in terms.items()
                )
            )
            if symbols:
                raise not_affine(1 / denominator, self._variables)
            raise NotPolynomialError(
                f"The expression divides by {shorten(denominator)}, so it is no polynomial. "
                "Use add_rational_constraint for ratios."
            )
        degree = power * max((sum(monomial) for monomial, _ in terms), default=0)
        if power > 1 and (
            max(power, degree) > MAX_DEGREE
            or math.comb(len(self._variables) + degree, degree) > MAX_TERMS < len(terms) ** power
        ):
            raise TooLargeError(
                f"A power has degree {degree}. The limits are degree {MAX_DEGREE} and "
                f"{MAX_TERMS:,} terms. Lower it."
            )
        return [terms] * power


def _collect(terms: Iterable[tuple[tuple[Monomial, tuple[int, ...]], Fraction]]) -> _Terms:
    total: _Terms = {}
    for key, c in terms:
        total[key] = total[key] + c if key in total else c
    return {key: c for key, c in total.items() if c}
