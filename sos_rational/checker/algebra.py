"""sympy expressions as exact polynomials."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_mpoly_ctx
from sympy.matrices.expressions.matexpr import MatrixElement

from sos_rational.errors import CertificateError

Ends = tuple[Any, Any]
Sparse = dict[frozenset[tuple[sp.Expr, int]], Fraction]
_VARIABLES = (sp.Symbol, sp.Indexed, MatrixElement)


def exact(number: float | Fraction) -> Any:
    return fmpq(*number.as_integer_ratio())


def fraction(number: Any) -> Fraction:
    return Fraction(int(number.p), int(number.q))


def _variables(node: sp.Expr) -> set[sp.Expr]:
    if isinstance(node, _VARIABLES):
        return {node}
    if isinstance(node, sp.Sum | sp.Product):
        return _variables(node.doit())
    return set().union(*map(_variables, node.args))


class Space:
    """Polynomials in the variables of some expressions, mapped to [-1, 1] if a box is given."""

    def __init__(
        self, expressions: Iterable[sp.Expr], box: Mapping[sp.Expr, Ends] | None = None
    ) -> None:
        self.symbols = sorted(
            set().union(*map(_variables, set(expressions))), key=sp.default_sort_key
        )
        ring = fmpq_mpoly_ctx.get(("t", len(self.symbols)), "deglex")
        self.one = ring.constant(1)
        self._known = {}
        for symbol, t in zip(self.symbols, ring.gens(), strict=True):
            low, high = (-1, 1) if box is None else box.get(symbol, (-math.inf, math.inf))
            if high - low == math.inf:
                raise CertificateError(
                    f"No bounds on {symbol} follow from the constraints, so the rounding error "
                    "cannot be accounted for. Add a lower and an upper bound for it."
                )
            self._known[symbol] = (exact(low + high) + exact(high - low) * t) / 2, self.one

    def quotient(self, node: sp.Expr) -> tuple[Any, Any]:
        """Numerator and denominator in lowest terms, the latter with leading coefficient 1."""
        if node not in self._known:
            p, q = self._read(node)
            if q.is_zero():
                raise CertificateError(f"The denominator of {node} is zero on the feasible set.")
            common = self.one if q.is_one() else p.gcd(q) * q.leading_coefficient()
            self._known[node] = (p, q) if common.is_one() else (p / common, q / common)
        return self._known[node]

    def polynomial(self, node: sp.Expr) -> Any:
        p, q = self.quotient(node)
        if not q.is_one():
            raise CertificateError(f"{node} should be a polynomial.")
        return p

    def _read(self, node: sp.Expr) -> tuple[Any, Any]:
        if node.is_Rational or node.is_Float:
            value = sp.Rational(node)
            return self.one * fmpq(value.p, value.q), self.one
        if node.is_Pow and node.exp.is_Number and sp.Rational(node.exp).is_Integer:
            p, q = self.quotient(node.base)[:: 1 if node.exp >= 0 else -1]
            return p ** abs(int(node.exp)), q ** abs(int(node.exp))
        if node.is_Add or node.is_Mul:
            p, q = self.one * int(node.is_Mul), self.one
            for r, s in map(self.quotient, node.args):
                p, q = p * r if node.is_Mul else p * s + r * q, q * s
            return p, q
        if isinstance(node, sp.Sum | sp.Product | sp.UnevaluatedExpr) and node.doit() != node:
            return self.quotient(node.doit())
        raise CertificateError(
            f"{node} is not rational, so exact arithmetic cannot hold it. Replace it by a float."
        )

    def sparse(self, polynomial: Any) -> Sparse:
        """In a form that does not depend on this space's list of variables."""
        return {
            frozenset(
                (s, int(k)) for s, k in zip(self.symbols, powers, strict=True) if k
            ): fraction(c)
            for powers, c in polynomial.terms()
        }

    def direction(self, polynomial: Any) -> frozenset[Any]:
        """Equal for positive multiples of one polynomial."""
        size = abs(polynomial.leading_coefficient()) or 1
        return frozenset(self.sparse(polynomial / size).items())


def total(polynomials: Iterable[Sparse]) -> Sparse:
    result: Sparse = defaultdict(Fraction)
    for polynomial in polynomials:
        for monomial, c in polynomial.items():
            result[monomial] += c
    return {monomial: c for monomial, c in result.items() if c}


def size_on_cube(polynomial: Any) -> Fraction:
    """A bound on |p| over [-1, 1]^n: the 1-norm of its coefficients in Chebyshev polynomials.

    t^k is the sum over j of C(k, j) T_|k - 2j|(t) / 2^k.
    """
    terms = {tuple(map(int, powers)): c for powers, c in polynomial.terms()}
    for axis in range(polynomial.context().nvars()):
        converted: dict[tuple[int, ...], Any] = defaultdict(fmpq)
        for powers, c in terms.items():
            k = powers[axis]
            for j in range(k + 1):
                key = (*powers[:axis], abs(k - 2 * j), *powers[axis + 1 :])
                converted[key] += c * math.comb(k, j) / 2**k
        terms = converted
    return fraction(sum(map(abs, terms.values()), fmpq(0)))
