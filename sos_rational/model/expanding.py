"""Multiply a rational expression out to one quotient of exact polynomials."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from flint import fmpq, fmpq_mpoly

from sos_rational import clock
from sos_rational.model.graph import Expr, nodes
from sos_rational.model.operators.leaves import Constant, Number, Variable
from sos_rational.model.operators.power import Power
from sos_rational.model.operators.product import Product
from sos_rational.model.operators.sum import Sum
from sos_rational.model.polynomial import Form, Polynomial, ring

MAX_DEGREE = 200
MAX_TERMS = 200_000
MAX_VARIABLES = 500
# Irrational constants are read to this many digits, and what cancels down to the last 20 is zero.
DIGITS = 80
CANCELLED = fmpq(1, 10 ** (DIGITS - 20))


class Quotient(NamedTuple):
    """An expanded expression. `poles` are all that was divided by on the way.

    Each comes with its node, if that is a polynomial as it is written.
    """

    numerator: Polynomial
    denominator: Polynomial
    poles: Sequence[tuple[Polynomial, Expr | None]]


class Quotients:
    """The expansions of expressions. The terms of a long chain have one shape, and share one.

    A denominator that is identically zero raises ZeroDivisionError. An expansion beyond the limits
    raises OverflowError, which says how large it would be.
    """

    def __init__(self) -> None:
        self._known: dict[Any, tuple[Form, Form, list[tuple[Form, int | None]]]] = {}

    def __call__(self, root: Expr, *, cancel: bool = True) -> Quotient:
        listed = nodes([root])
        places = {node: place for place, node in enumerate(listed)}
        variables = sorted({n.op.index for n in listed if type(n.op) is Variable})
        slots = {index: slot for slot, index in enumerate(variables)}
        shape: list[Any] = [cancel]
        for node in listed:
            shape.append(slots[op.index] if type(op := node.op) is Variable else op)
            shape += map(places.__getitem__, node.args)
            shape.append(None)
        if (found := self._known.get(key := tuple(shape))) is None:
            found = self._known[key] = _expanded(listed, slots, places, cancel)
        p, q, poles = found
        placed = [(Polynomial.of(variables, s), None if k is None else listed[k]) for s, k in poles]
        return Quotient(Polynomial.of(variables, p), Polynomial.of(variables, q), placed)


def _expanded(
    listed: Sequence[Expr], slots: Mapping[int, int], places: Mapping[Any, int], cancel: bool
) -> tuple[Form, Form, list[tuple[Form, int | None]]]:
    if len(slots) > MAX_VARIABLES:
        raise OverflowError(f"a polynomial in {len(slots):,} variables")
    space, is_inexact = ring(len(slots)), any(type(node.op) is Constant for node in listed)
    images = {index: space.gen(slot) for index, slot in slots.items()}
    expander = Expander(space, images, is_inexact, fmpq_mpoly.total_degree)
    numerator, denominator = expander.fraction(listed[-1])
    if cancel and not (numerator.is_zero() or denominator.is_constant()):
        common = numerator.gcd(denominator)
        if not common.is_one():
            numerator, denominator = numerator / common, denominator / common
    below = Form(denominator)
    poles = [(below if p is denominator else Form(p), places.get(n)) for p, n in expander.poles]
    return Form(numerator), below, poles


class Expander:
    """Expansion in a flint ring, with an element of it for each variable's index.

    `degree` gives the degree that counts towards the limits on size.
    """

    def __init__(
        self,
        space: Any,
        images: Mapping[int, Any] | Sequence[Any],
        is_inexact: bool,
        degree: Callable[[Any], int],
    ) -> None:
        self._ring, self._images, self._is_inexact, self._degree = space, images, is_inexact, degree
        self._one = self._ring.constant(1)
        self.poles: list[tuple[Any, Expr | None]] = []
        self._polynomials: dict[Expr, tuple[Any, Any]] = {}

    def fraction(self, node: Expr) -> tuple[Any, Any]:
        """Return a numerator and a denominator."""
        if type(op := node.op) is Variable:
            return self._images[op.index], self._one
        if isinstance(op, Number):
            return self._ring.constant(op.value), self._one
        if (found := self._polynomials.get(node)) is None:
            known = len(self.poles)
            if type(op) is Product:
                found = self._product_of(node.args)
            elif isinstance(op, Sum):
                found = self._sum_of(op.coefficients, node.args)
            elif isinstance(op, Power) and op.is_rational:
                found = self._power_of(node.args[0], op.exponent.numerator)
            else:
                raise TypeError(f"{op.name} cannot be multiplied out")
            if len(self.poles) == known:
                self._polynomials[node] = found
        return found

    def _product_of(self, factors: Sequence[Expr]) -> tuple[Any, Any]:
        p = q = self._one
        # Most factors are powers of variables, which add no term and need only one check.
        plain = [k for factor in factors if (k := _power_of_variable(factor))]
        for factor in factors:
            r, s = self.fraction(factor)
            if len(plain) == len(factors) and sum(plain) <= MAX_DEGREE:
                p = r if p is q else p * r
            else:
                p, q = self._product(p, r), self._product(q, s)
        return p, q

    def _sum_of(self, coefficients: Sequence[Number], args: Sequence[Expr]) -> tuple[Any, Any]:
        clock.check()
        pairs = zip(coefficients, map(self.fraction, args), strict=True)
        terms = [(r if c.is_one else r * c.value, s) for c, (r, s) in pairs]
        p, q = terms[0] if terms else (0 * self._one, self._one)
        if terms and all(s is q for _, s in terms):
            return self._total([r for r, _ in terms]), q
        for r, s in terms[1:]:
            if q is s or q == s:
                p = self._sum(p, r)
            else:
                common = q.gcd(s)
                p = self._sum(self._product(p, s / common), self._product(r, q / common))
                q = self._product(q, s / common)
        return p, q

    def _power_of(self, base: Expr, power: int) -> tuple[Any, Any]:
        known = len(self.poles)
        p, q = self.fraction(base)
        if type(base.op) is Variable and 0 < power <= MAX_DEGREE:
            return p**power, q
        if power < 0:
            if p.is_zero():
                raise ZeroDivisionError
            if p.is_constant():
                p, q = q / p, self._one
            else:
                self.poles.append((p, base if len(self.poles) == known else None))
                p, q = q, p
        return self._power(p, abs(power)), self._power(q, abs(power))

    def _total(self, terms: list[Any]) -> Any:
        """Add by halves, since adding one at a time would copy the sum for each term."""
        if len(terms) == 1:
            return terms[0]
        half = len(terms) // 2
        return self._sum(self._total(terms[:half]), self._total(terms[half:]))

    def _sum(self, left: Any, right: Any) -> Any:
        total = left + right
        for powers, c in right.terms() if self._is_inexact else ():
            if abs(total[powers]) <= CANCELLED * abs(c):
                total[powers] = 0
        return total

    def _product(self, left: Any, right: Any) -> Any:
        if left is self._one or right is self._one:
            return right if left is self._one else left
        if not (left.is_constant() or right.is_constant()):
            self._check(self._degree(left) + self._degree(right), len(left) * len(right))
        return left * right

    def _power(self, base: Any, power: int) -> Any:
        if power > MAX_DEGREE:
            raise OverflowError(f"degree {power * max(self._degree(base), 1)}")
        if base is self._one or power == 1:
            return base
        terms = math.comb(len(base) + power - 1, power) if base else 1
        self._check(self._degree(base) * power, terms)
        return base**power

    def _check(self, degree: int, terms: int) -> None:
        clock.check()
        if degree > MAX_DEGREE or terms > MAX_TERMS:
            terms = min(terms, math.comb(self._ring.nvars() + int(degree), int(degree)))
            if degree > MAX_DEGREE or terms > MAX_TERMS:
                raise OverflowError(f"degree {degree} with up to {terms:,} terms")


def _power_of_variable(node: Expr) -> int:
    """Return k if a node is x^k for a variable x and a positive k, and else 0."""
    if type(op := node.op) is Variable:
        return 1
    is_plain = type(op) is Power and type(node.args[0].op) is Variable
    return max(int(op.parameter), 0) if is_plain else 0  # type: ignore[attr-defined]
