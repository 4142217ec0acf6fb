"""Compute exactly with polynomials whose coefficients are affine in decisions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sos_rational.errors import ModelError
from sos_rational.model.expanding import Expander
from sos_rational.model.floats import LAST_DIGIT, is_computed
from sos_rational.model.graph import Expr, mapped
from sos_rational.model.operators.leaves import Number
from sos_rational.model.operators.sum import Sum
from sos_rational.model.polynomial import ring, to_fmpq
from sos_rational.presolve.expansion import expansion_error
from sos_rational.reading.expressions import VARIABLE_TYPES, Reader, as_expression, check_subscripts
from sos_rational.sdp.program import Array
from sos_rational.showing import shorten

Monomial = tuple[int, ...]


class NotPolynomialError(ModelError):
    """An expression has a denominator where a polynomial is needed."""


class Parsed(NamedTuple):
    """A polynomial as it was written, with the symbol of each variable and a `Reader`'s flags."""

    root: Expr
    symbols: tuple[sp.Expr, ...]
    source: sp.Expr
    inexact: bool
    has_floats: bool
    is_rounded: bool


@dataclass(frozen=True, eq=False)
class Affine:
    """A list of terms.

    Each has a monomial, a column and a coefficient, which is a flint rational.

    Column 0 is the constant part, and column k belongs to `decisions[k - 1]`.
    """

    variables: Sequence[sp.Expr]
    decisions: Sequence[sp.Expr]
    monomials: Sequence[Monomial]
    columns: Array
    exact: Sequence[Any]
    parsed: Parsed

    @cached_property
    def exponents(self) -> Array:
        return np.array(self.monomials, int).reshape(len(self.monomials), len(self.variables))

    @cached_property
    def values(self) -> Array:
        return np.array(list(map(float, self.exact)))

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max(initial=0))

    @cached_property
    def computed(self) -> Array:
        """Return the mask of the coefficients that seem to come from arithmetic in floats."""
        is_rounded = self.parsed.is_rounded
        return np.array([is_rounded and is_computed(c) for c in self.values.tolist()], bool)

    def term(self, monomial: Monomial) -> sp.Expr:
        factors = [sp.S.One, *self.decisions]
        terms = zip(self.monomials, self.columns, self.values.tolist(), strict=True)
        parts = (
            (int(c) if c.is_integer() else c) * factors[k] for m, k, c in terms if m == monomial
        )
        return sp.Add(*parts) * sp.Mul(*map(sp.Pow, self.variables, monomial))

    def only(self, kept: Array) -> "Affine":
        """Return the terms that a mask selects."""
        if kept.all():
            return self
        monomials, exact = (
            [listed[i] for i in np.flatnonzero(kept).tolist()]
            for listed in (self.monomials, self.exact)
        )
        return replace(self, monomials=monomials, columns=self.columns[kept], exact=exact)

    def shifted(self, shifts: Sequence[Fraction]) -> "Affine":
        """Return the polynomial in the variables x - shift."""
        space = ring(len(shifts) + 1)
        keys = ((*m, k) for m, k in zip(self.monomials, self.columns.tolist(), strict=True))
        images = [
            t + to_fmpq(shift)
            for t, shift in zip(space.gens(), [*shifts, Fraction(0)], strict=True)
        ]
        moved = space.from_dict(dict(zip(keys, self.exact, strict=True))).compose(*images)
        powers = [tuple(map(int, row)) for row in moved.monoms()]
        columns = np.array([row[-1] for row in powers], int)
        return replace(
            self, monomials=[row[:-1] for row in powers], columns=columns, exact=moved.coeffs()
        )

    def jittered(self, seed: int, shifts: Sequence[Fraction]) -> "Affine":
        """Return the shifted polynomial, with each computed float changed in its last bits.

        The difference shows how much of a result is owed to rounding in the data.
        """

        def changed(number: Number) -> Number:
            if not is_computed(near := float(number)):
                return number
            # Equal floats change alike, by up to two units in the last place.
            change = hash((abs(near), seed)) % 1021 - 510
            return Number(number.numerator * (2**60 + change), number.denominator * 2**60)

        def jittered(node: Expr, args: list[Expr]) -> Expr:
            if isinstance(op := node.op, Sum):
                op = Sum(tuple(map(changed, op.coefficients)))
            return (changed(op) if isinstance(op, Number) else op)(*args)

        [root] = mapped([self.parsed.root], jittered)
        return _expanded(self.parsed._replace(root=root), self.variables, shifts)


def read_variables(variables: object, *, any_expression: bool = False) -> list[sp.Expr]:
    """List the variables. Besides symbols they may be expressions such as sin(x) or q(t)."""
    is_many = isinstance(variables, Iterable) and not isinstance(variables, str | sp.Expr)
    if isinstance(variables, sp.MatrixBase | sp.MatrixExpr | np.ndarray):
        listed = np.array(variables).ravel().tolist()
    else:
        listed = list(variables) if is_many else [variables]  # type: ignore[call-overload]

    def is_usable(v: object) -> bool:
        if not isinstance(v, sp.Expr) or v.is_number:
            return False
        return any_expression or not (v.is_Add or v.is_Mul)

    if not all(map(is_usable, listed)) or len(set(listed)) < len(listed):
        raise ModelError(
            f"The variables must be a list of distinct sympy symbols, not {shorten(variables)}."
        )
    return listed


def expand_affine(expression: object, variables: Sequence[sp.Expr]) -> Affine:
    atoms = {sp.I, *(v for v in variables if not isinstance(v, VARIABLE_TYPES))}
    reader = Reader(atoms, is_rational=True)
    root = reader(source := as_expression(expression, "The polynomial"))
    flags = reader.is_inexact, reader.has_floats, reader.is_rounded
    return _expanded(Parsed(root, tuple(reader.variables), source, *flags), variables)


def _expanded(
    parsed: Parsed, variables: Sequence[sp.Expr], shifts: Sequence[Fraction] = ()
) -> Affine:
    """Expand in a ring with the variables, the imaginary unit, and two more for all decisions.

    Decision k is d w^(k + M k^2). So the power of d counts the decisions in a term, and no two
    products of two decisions can cancel.
    """
    n, space = len(variables), ring(len(variables) + 3)
    *gens, d, w = space.gens()
    images = dict(zip([*variables, sp.I], gens, strict=True))
    for variable, shift in zip(variables, shifts, strict=False):
        images[variable] += to_fmpq(shift)
    decisions = [symbol for symbol in parsed.symbols if symbol not in images]
    check_subscripts([*variables, *decisions])
    modulus = 2 * len(decisions) + 1
    images |= {s: d * w ** (k + modulus * k * k) for k, s in enumerate(decisions, 1)}
    listed = [images[symbol] for symbol in parsed.symbols]
    expander = Expander(space, listed, parsed.inexact, lambda p: max(p.degrees()[:-1]))
    try:
        total, poles = expander.fraction(parsed.root)[0], [pole for pole, _ in expander.poles]
    except ArithmeticError as error:
        raise expansion_error(error, parsed.source) from None
    if total.degrees()[-2] > 1 or any(pole.degrees()[-2] for pole in poles):
        raise not_affine(_first_nonlinear(parsed.source, decisions), variables)
    if poles:
        raise NotPolynomialError(
            f"The expression {shorten(parsed.source)} divides by its variables, so it is no "
            "polynomial. Use add_rational_constraint for ratios."
        )
    if sp.I in parsed.symbols:
        imaginary, total = divmod(total % (gens[-1] ** 2 + 1), gens[-1])
        sizes = (max(map(abs, part.coeffs()), default=0) for part in (imaginary, total))
        if float(next(sizes)) > LAST_DIGIT * float(next(sizes)):
            raise ModelError(
                f"{shorten(parsed.source)} is complex. Pass its real part, or multiply complex "
                "factors by their conjugates."
            )
    powers = [tuple(map(int, row)) for row in total.monoms()]
    columns = np.array([row[-1] % modulus for row in powers], int)
    return Affine(
        variables, decisions, [row[:n] for row in powers], columns, total.coeffs(), parsed
    )


def _first_nonlinear(expression: Any, decisions: Sequence[sp.Expr]) -> sp.Expr:
    terms = sp.Add.make_args(sp.expand(expression))
    affine = {sp.S.One, *decisions}
    nonlinear = (t for t in terms if t.as_independent(*decisions, as_Add=False)[1] not in affine)
    return next(nonlinear, expression)


def not_affine(term: sp.Expr, variables: Sequence[sp.Expr]) -> ModelError:
    return ModelError(
        f"The term {shorten(term)} is not affine in the decision symbols, which are all symbols "
        f"other than {shorten(list(variables))}. List the symbol as a variable, fix its value, or "
        "replace the product by a new symbol."
    )
