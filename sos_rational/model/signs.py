"""Exact lower bounds on a polynomial over a box, each with a reason that a proof can write down.

The methods are intervals, completed squares, the way that a divisor was written, and factors.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cache, cached_property
from typing import Any, NamedTuple

from flint.utils.flint_exceptions import DomainError

from sos_rational.model.box import Box
from sos_rational.model.expanding import Quotients
from sos_rational.model.graph import Expr
from sos_rational.model.intervals import End, Interval, total
from sos_rational.model.operators.power import exponent_of
from sos_rational.model.operators.product import Product
from sos_rational.model.operators.sum import Sum
from sos_rational.model.polynomial import (
    Form,
    Polynomial,
    factors,
    quotient,
    remember,
    to_fmpq,
    to_fraction,
)
from sos_rational.model.quadratics import Weighted, complete_squares


class LowerBound(NamedTuple):
    """The statement g >= level, with its reason.

    Either g is a weighted sum of `terms`, or a positive multiple of the product of `factors`, or a
    caller has a `fact` for it. Otherwise intervals bound what is left of g without its `squares`.
    """

    g: Polynomial
    level: End
    squares: Weighted = ()
    terms: tuple[tuple[Fraction, "LowerBound"], ...] = ()
    factors: tuple["LowerBound", ...] = ()
    fact: Any = None


Method = Callable[[Polynomial], LowerBound | None]


def _expanded(node: Expr) -> Polynomial:
    p, q, _ = Quotients()(node)
    return p.times(1 / q.form.lead)


class Signs:
    """The search for lower bounds on one box.

    `divisors` are the polynomials that a problem divides by, each with its node if `expand` makes
    that a polynomial. `stated` finds a polynomial among the constraints.
    """

    def __init__(
        self,
        box: Box,
        divisors: Mapping[Polynomial, Expr | None] | None = None,
        expand: Callable[[Expr], Polynomial] = _expanded,
        stated: Method = lambda g: None,
    ) -> None:
        self.box, self._divisors, self._expand, self._stated = (
            box,
            divisors or {},
            cache(expand),
            stated,
        )
        self._known: dict[tuple[Any, ...], LowerBound] = {}

    def bound(self, g: Polynomial, enough: End = math.inf) -> LowerBound:
        """Return the best bound, or the first that is enough. Any positive one ends the search."""
        best = plain_bound(g, self.box, enough)
        for method in (self._as_written, self._stated, self.by_factors):
            if best.level > 0 or best.level >= enough or (not best.level and self._has_zero(g)):
                break
            best = _better(best, method(g))
        return best

    def _has_zero(self, g: Polynomial) -> bool:
        """Say whether g is zero at the point nearest the origin, so that no bound is above 0."""
        return not g.form.exact(*self._nearest(g, Fraction(0)))

    def _nearest(self, g: Polynomial, x: Fraction) -> list[Any]:
        return [to_fmpq(min(max(low, x), high)) for low, high in self.box.around(g)]

    def signed(self, q: Polynomial) -> LowerBound | None:
        """Return a bound from 0 up on q or on -q, if there is one."""
        if (plain := plain_bound(q, self.box)).level > 0:
            return plain
        likely = -1 if q.form.exact(*self._nearest(q, Fraction(3, 7))) < 0 else 1
        found = (self.bound(q.times(sign)) for sign in (likely, -likely))
        return next((bound for bound in found if bound.level >= 0), None)

    @cached_property
    def _by_variable(self) -> dict[int, list[Polynomial]]:
        listed = defaultdict(list)
        for divisor in self._divisors:
            listed[divisor.variables[0]].append(divisor)
        return listed

    def by_factors(
        self, g: Polynomial, last_resort: Method = lambda q: None, *, any_sign: bool = False
    ) -> LowerBound | None:
        """Divide out the divisors, factor the rest, and find the sign of each factor.

        `last_resort` does what `signed` does, for the factors whose sign matters. With `any_sign`,
        the bound may be on -g.
        """
        if g.form.degree < 2:
            return None
        parts, rest = [], g
        for divisor in (d for variable in g.variables for d in self._by_variable[variable]):
            power = 0
            while divisor.form.degree < g.form.degree and (smaller := quotient(rest, divisor)):
                rest, power = smaller, power + 1
            parts += [(divisor, power)] * (power > 0)
        parts += factors(rest)[1]
        if sum(power for _, power in parts) < 2:
            return None

        def signed(q: Polynomial, power: int) -> LowerBound | None:
            found = self.signed(q)
            if found or power % 2 == 0:
                return found
            return self.by_factors(q, last_resort, any_sign=True) or last_resort(q)

        found = _of_product(g, ((q, power, signed(q, power)) for q, power in parts))
        return found if any_sign or (found and found.g == g) else None

    def _as_written(self, g: Polynomial) -> LowerBound | None:
        for divisor in self._by_variable[g.variables[0]] if g.variables else ():
            if (node := self._divisors[divisor]) and divisor.monic() == g.monic():
                ratio = g.form.lead / divisor.form.lead
                return _of_sum(g, [(abs(ratio), self.of_node(node, 1 if ratio > 0 else -1))])
        return None

    def of_node(self, node: Expr, sign: int = 1) -> LowerBound:
        """Bound a polynomial or its negative as it is written, which shows a sum of squares."""
        g = self._expand(node).times(sign)
        if (key := (node, sign, self.box.around(g))) not in self._known:
            self._known[key] = self._by_parts(g, node, sign)
        return self._known[key]

    def _by_parts(self, g: Polynomial, node: Expr, sign: int) -> LowerBound:
        plain = plain_bound(g, self.box)
        if g.form.degree < 2:
            return plain
        if isinstance(node.op, Sum):
            weights = [sign * to_fraction(c.value) for c in node.op.coefficients]
            pairs = zip(weights, node.args, strict=True)
            terms = [(abs(w), self.of_node(arg, 1 if w > 0 else -1)) for w, arg in pairs if w]
            return _better(plain, _of_sum(g, terms))

        def signed(arg: Expr) -> LowerBound | None:
            return next((b for s in (1, -1) if (b := self.of_node(arg, s)).level >= 0), None)

        power = 1 if isinstance(node.op, Product) else int(exponent_of(node))
        parts = ((self._expand(arg), power, signed(arg)) for arg in node.args)
        found = _of_product(g, parts)
        return _better(plain, found if found and found.g == g else None)


def _better(first: LowerBound, second: LowerBound | None) -> LowerBound:
    return second if second and second.level > first.level else first


def _of_sum(g: Polynomial, terms: Sequence[tuple[Fraction, LowerBound]]) -> LowerBound:
    levels = (t.level if isinstance(t.level, float) else w * t.level for w, t in terms)
    return LowerBound(g, total(levels), terms=tuple(terms))


def _of_product(
    g: Polynomial, parts: Iterator[tuple[Polynomial, int, LowerBound | None]]
) -> LowerBound | None:
    """Bound g or -g by its factors' powers. Each factor may come with its sign's bound."""
    bounds = []
    for q, power, found in parts:
        if found and (found.level > 0 or power % 2):
            bounds += [found] * power
        elif power % 2:
            return None
        else:
            half, whole = (
                Polynomial(q.variables, Form(q.form.exact**k)) for k in (power // 2, power)
            )
            bounds.append(LowerBound(whole, Fraction(0), ((Fraction(1), half),)))
    content = g.form.lead / math.prod(bound.g.form.lead for bound in bounds)
    g, level = g.times(1 if content > 0 else -1), abs(content) * math.prod(b.level for b in bounds)
    return LowerBound(g, level, factors=tuple(bounds))


def plain_bound(g: Polynomial, box: Box, enough: End = math.inf) -> LowerBound:
    """Bound a polynomial by intervals, and unless that is enough, by completing squares."""
    level, squares = _plain(g.form, box.around(g), enough)
    return LowerBound(g, level, tuple((w, s.renumbered(g.variables)) for w, s in squares))


@remember
def _plain(form: Form, intervals: tuple[Interval, ...], enough: End) -> tuple[End, Weighted]:
    box = Box(list(intervals))
    level = box.infimum(Polynomial(tuple(range(form.size)), form))
    # Intervals are exact where no term mixes variables, but for the rounding of a peak.
    is_exact = level > 0 and all(max(term, default=0) == sum(term) for term in form.powers)
    if is_exact or level >= enough or form.degree < 2 or not (found := _squares(form))[1]:
        return level, ()
    other = box.infimum(found[0])
    return (other, found[1]) if other > level else (level, ())


@remember
def _squares(form: Form) -> tuple[Polynomial, Weighted]:
    """Write a form as a rest plus squares, if it is quadratic in powers of x or one square."""
    places = tuple(range(form.size))
    deflated, powers = form.exact.deflation() if form.degree > 2 else (form.exact, None)
    if deflated.total_degree() <= 2:
        rest, squares = complete_squares(Polynomial(places, Form(deflated)))

        def inflated(p: Polynomial) -> Polynomial:
            return Polynomial.of(places, Form(p.lifted(places).inflate(powers))) if powers else p

        return inflated(rest), tuple((weight, inflated(square)) for weight, square in squares)
    constant = form.exact[(0,) * form.size]
    with suppress(DomainError):
        if form.lead > 0:
            root = Form(((form.exact - constant) / to_fmpq(form.lead)).sqrt())
            squares = ((form.lead, Polynomial.of(places, root)),)
            return Polynomial.constant(to_fraction(constant)), squares
    return Polynomial(places, form), ()
