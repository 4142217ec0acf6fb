"""Bound a polynomial on a box, term by term. An end of a range is exact, or an infinite float."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from . import whole
from .limits import spend
from .whole import Monomial, Whole

End = Any
Range = tuple[End, End]
LINE = -math.inf, math.inf


def is_finite(end: End) -> bool:
    return type(end) is not float


def _times(a: End, b: End) -> End:
    if type(a) is int is type(b):
        return a * b
    return 0 if a == 0 or b == 0 else math.inf if (a > 0) == (b > 0) else -math.inf


class Terms:
    """A polynomial on a box, both in variables T that make all numbers whole.

    Each variable is (origin + T) / `unit`, and the polynomial is the sum of `terms` over `below`.
    The origin is 0. From the corner it is the finite end that is nearest to 0, if there is one.
    `unit` is a multiple of `finer`.
    """

    def __init__(
        self, polynomial: Whole, box: Mapping[int, Range], from_corner: bool = False, finer: int = 1
    ) -> None:
        used = {v: box[v] for v in polynomial.variables}
        belows = [x.denominator for pair in used.values() for x in pair if type(x) is not float]
        self.unit, self.origins, self.box = (
            whole.common([finer, *belows]),
            dict.fromkeys(used, 0),
            {},
        )
        for v, (low, high) in used.items():
            low, high = self.at(v, low), self.at(v, high)
            if from_corner and is_finite(origin := low if abs(low) <= abs(high) else high):
                self.origins[v] = origin
                low, high = (x - origin if is_finite(x) else x for x in (low, high))
            self.box[v] = low, high
        images = {v: (origin, 1) for v, origin in self.origins.items()}
        self.terms, self.below = whole.substitute(polynomial, images, self.unit)
        self._degree = max(map(len, self.terms), default=0)
        lengths = [x.bit_length() for pair in self.box.values() for x in pair if type(x) is int]
        self._length = self._degree * max(lengths, default=0)

    def at(self, v: int, x: End) -> End:
        """Return T for a value of a variable, whose denominator divides `unit`."""
        if type(x) is float:
            return x
        return x.numerator * (self.unit // x.denominator) - self.origins[v]

    def tops(self, sign: int = 1) -> dict[Monomial, End]:
        """Return the highest value of each term times a sign."""
        spend(len(self.terms) * (1 + self._degree // 3), self._length)
        return {monomial: _top(sign * c, monomial, self.box) for monomial, c in self.terms.items()}

    def tops_with(self, v: int, ends: Range) -> dict[Monomial, End]:
        """Return the highest values of the terms with one variable, if that has another range."""
        box, terms = self.box | {v: ends}, [term for term in self.terms.items() if v in term[0]]
        spend(
            (len(box) + len(self.terms)) // 10 + len(terms) * (1 + self._degree // 3), self._length
        )
        return {monomial: _top(c, monomial, box) for monomial, c in terms}

    def highest(self, sign: int = 1) -> End:
        """Return an upper bound on the polynomial times a sign."""
        return Fraction(top, self.below) if is_finite(top := total(self.tops(sign))) else top


def _top(c: int, monomial: Monomial, box: Mapping[int, Range]) -> End:
    """Return the highest value of a term."""
    if len(monomial) < 2:
        return _times(c, box[monomial[0]][c > 0]) if monomial else c
    values = [c]
    for v in set(monomial):
        (low, high), k = box[v], monomial.count(v)
        powers = (low**k, high**k, 0) if k % 2 == 0 and low < 0 < high else (low**k, high**k)
        values = [_times(a, b) for a in (min(values), max(values)) for b in powers]
    return max(values)


def total(tops: Mapping[Monomial, End]) -> End:
    return math.inf if math.inf in tops.values() else sum(tops.values())
