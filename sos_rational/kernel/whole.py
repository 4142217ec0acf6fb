"""Polynomials with whole coefficients over one denominator, which spares a gcd in each operation.

A monomial is the sorted tuple of its variables' numbers, so x0^2 x3 is (0, 0, 3).
"""

import math
import operator
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from .errors import UnreadableError
from .limits import MAX_DEGREE, MAX_TERMS, ratio, require_within, spend, typed

Monomial = tuple[int, ...]
Terms = dict[Monomial, int]
_POWER = re.compile(r"v([0-9]{1,9})(?:\^([0-9]{1,9}))?")


class Whole(NamedTuple):
    """The sum of `terms`, none of them zero, over the positive number `below`."""

    terms: Terms
    below: int = 1

    @property
    def variables(self) -> set[int]:
        return {v for monomial in self.terms for v in monomial}

    def fractions(self) -> dict[Monomial, Fraction]:
        return {monomial: Fraction(c, self.below) for monomial, c in self.terms.items()}

    def reduced(self) -> "Whole":
        """Return it in lowest terms, so that equal polynomials compare equal."""
        spend(len(self.terms), self.below.bit_length())
        common = math.gcd(self.below, *self.terms.values())
        return Whole({m: c // common for m, c in self.terms.items()}, self.below // common)


ONE = Whole({(): 1})
# A numerator, a positive denominator, and what that fraction multiplies.
Multiple = tuple[int, int, Terms]


def common(denominators: Iterable[int]) -> int:
    """Return the least common multiple."""
    result = 1
    for below in set(denominators):
        if result % below:
            result = math.lcm(result, below)
            spend(1, result.bit_length())
    return result


def integers(numbers: Collection[Fraction]) -> tuple[list[int], int]:
    """Return numerators over one common denominator."""
    below = common(c.denominator for c in numbers)
    spend(len(numbers), below.bit_length())
    return [c.numerator * (below // c.denominator) for c in numbers], below


def of(polynomial: Mapping[Monomial, Fraction]) -> Whole:
    numerators, below = integers(polynomial.values())
    return Whole({m: c for m, c in zip(polynomial, numerators, strict=True) if c}, below)


def read(text: Any) -> Whole:
    """Read terms such as "3/4 v0^2 v3, -1 v2"."""
    require_within(typed(text, str).count(",") < MAX_TERMS, "has too many terms")
    terms: list[Multiple] = []
    for term in text.split(",") if text else ():
        coefficient, *factors = term.split(maxsplit=MAX_DEGREE + 2) or [""]
        monomial: list[int] = []
        for factor in factors:
            if not (match := _POWER.fullmatch(factor)):
                raise UnreadableError(f"The proof has {factor!r:.60} for a variable.")
            power = int(match[2] or 1)
            require_within(len(monomial) + power <= MAX_DEGREE, "has too high a degree")
            monomial += [int(match[1])] * power
        terms.append((*ratio(coefficient), {tuple(sorted(monomial)): 1}))
    spend(sum(len(monomial) for _, _, (monomial,) in terms) // 5)
    return total(terms)


def _length(terms: Terms) -> int:
    return max(map(int.bit_length, terms.values()), default=0)


def total(multiples: Sequence[Multiple]) -> Whole:
    below, sums = common(d for _, d, _ in multiples), defaultdict[Monomial, int](int)
    count = sum(len(terms) for _, _, terms in multiples)
    spend(count, below.bit_length())
    for n, d, terms in multiples:
        factor = n * (below // d)
        for monomial, c in terms.items():
            sums[monomial] += factor * c
    spend(count // 2, _length(sums))
    require_within(len(sums) <= MAX_TERMS, "has too many terms")
    return Whole({monomial: c for monomial, c in sums.items() if c}, below)


def add(left: Whole, right: Whole, sign: int = 1) -> Whole:
    return total([(1, left.below, left.terms), (sign, right.below, right.terms)])


def multiply(left: Whole, right: Whole) -> Whole:
    if left is ONE or right is ONE:
        return right if left is ONE else left
    (a, below_a), (b, below_b), sums = left, right, defaultdict[Monomial, int](int)
    degree = max(map(len, a), default=0) + max(map(len, b), default=0)
    require_within(degree <= MAX_DEGREE, "has too high a degree")
    length = max(_length(a), _length(b), below_a.bit_length(), below_b.bit_length())
    spend(1 + len(a) * len(b) * (1 + degree // 10), length)
    for first, c in a.items():
        for second, d in b.items():
            sums[tuple(sorted(first + second))] += c * d
        require_within(len(sums) <= MAX_TERMS, "has too many terms")
    return Whole({monomial: c for monomial, c in sums.items() if c}, below_a * below_b)


def substitute(polynomial: Whole, images: Mapping[int, tuple[int, int]], unit: int) -> Whole:
    """Replace each variable v by (a + b v) / unit, where (a, b) is its image."""
    degree, sums = max(map(len, polynomial.terms), default=0), defaultdict[Monomial, int](int)
    length = degree * max([unit, *(abs(x) for pair in images.values() for x in pair)]).bit_length()
    length, count = length + _length(polynomial.terms), 0
    spend(len(polynomial.terms), length)
    if all(image == (0, 1) for image in images.values()):
        scaled = {m: c * unit ** (degree - len(m)) for m, c in polynomial.terms.items()}
        return Whole(scaled, polynomial.below * unit**degree)
    for monomial, c in polynomial.terms.items():
        terms: Terms = {(): c * unit ** (degree - len(monomial))}
        for v in monomial:
            (a, b), lower = images[v], terms
            terms = {(*m, v): b * c for m, c in lower.items()}
            for m, c in lower.items() if a else ():
                terms[m] = terms.get(m, 0) + a * c
            if (count := count + len(terms)) > 1000:
                spend(count * (1 + degree // 10), length)
                require_within(len(terms) + len(sums) <= MAX_TERMS, "has too many terms")
                count = 0
        for m, c in terms.items():
            sums[m] += c
    spend(count, length)
    return Whole({m: c for m, c in sums.items() if c}, polynomial.below * unit**degree)


def sum_of_squares(
    basis: Sequence[Whole], weights: Sequence[Fraction], rows: Sequence[Sequence[int]]
) -> Whole:
    """Return the sum over the rows of weight * (row . basis)^2. Short rows end in zeros."""
    factors, below = integers(weights)
    length = max((c.bit_length() for row in [factors, *rows] for c in row), default=0)
    spend(len(basis) * (1 + len(basis)) * (10 + len(rows)) // 20, length)
    columns = [[row[i] if i < len(row) else 0 for row in rows] for i in range(len(basis))]
    products = []
    for i, b in enumerate(basis):
        # Row i of the Gram matrix, up to the diagonal. The entries before that count twice.
        weighted = list(map(operator.mul, factors, columns[i]))
        entries = (sum(map(operator.mul, weighted, columns[j])) << (j < i) for j in range(i + 1))
        others = total([(c, a.below, a.terms) for c, a in zip(entries, basis, strict=False) if c])
        products.append(multiply(b, others))
    return total([(1, below * product.below, product.terms) for product in products])
