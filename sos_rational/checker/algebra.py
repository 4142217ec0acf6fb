"""Compute with polynomials that have rational coefficients.

A monomial is the sorted tuple of its variables' numbers, so x0^2 x3 is (0, 0, 3). A polynomial maps
monomials to nonzero fractions.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import groupby
from typing import Any

from sos_rational.checker import limits
from sos_rational.checker.limits import require_within, spend

Monomial = tuple[int, ...]
Poly = dict[Monomial, Fraction]
ONE: Poly = {(): Fraction(1)}
_POWER = re.compile(r"v([0-9]{1,9})(?:\^([0-9]{1,9}))?")


def constant(value: Fraction | int) -> Poly:
    return {(): Fraction(value)} if value else {}


def variable(index: int) -> Poly:
    return {(index,): Fraction(1)}


def powers(monomial: Monomial) -> list[tuple[int, int]]:
    """List a monomial's variables with their powers."""
    return [(v, len(list(repeats))) for v, repeats in groupby(monomial)]


def bits(numbers: Iterable[Fraction]) -> int:
    return max((c.numerator.bit_length() + c.denominator.bit_length() for c in numbers), default=0)


def read(text: Any, size: int) -> Poly:
    """Read terms such as "3/4 v0^2 v3, -1 v2" in so many variables."""
    result: Poly = {}
    require_within(limits.typed(text, str).count(",") < limits.MAX_TERMS, "has too many terms")
    for term in text.split(",") if text else ():
        coefficient, *factors = term.split(maxsplit=limits.MAX_DEGREE + 2) or [""]
        monomial: list[int] = []
        for factor in factors:
            if not (match := _POWER.fullmatch(factor)) or int(match[1]) >= size:
                raise limits.UnreadableError(f"The proof has {factor!r:.60} for a variable.")
            power = int(match[2] or 1)
            require_within(len(monomial) + power <= limits.MAX_DEGREE, "has too high a degree")
            monomial += [int(match[1])] * power
        spend(1 + len(monomial) // 10)
        key = tuple(sorted(monomial))
        result[key] = (
            result[key] + limits.number(coefficient)
            if key in result
            else limits.number(coefficient)
        )
    return {monomial: c for monomial, c in result.items() if c}


def add(*polynomials: Poly) -> Poly:
    result: Poly = {}
    for polynomial in polynomials:
        for monomial, c in polynomial.items():
            if monomial in result:
                c += result[monomial]
                spend(1, bits([c]))
            result[monomial] = c
        spend(len(polynomial) // 10)
    require_within(len(result) <= limits.MAX_TERMS, "has too many terms")
    return {monomial: c for monomial, c in result.items() if c}


def times(polynomial: Poly, factor: Fraction | int) -> Poly:
    spend(len(polynomial), bits([Fraction(factor), *polynomial.values()]))
    return {monomial: c * factor for monomial, c in polynomial.items() if factor}


def subtract(left: Poly, right: Poly) -> Poly:
    return add(left, {monomial: -c for monomial, c in right.items()})


def integers(numbers: Iterable[Fraction]) -> tuple[list[int], int]:
    """Return numerators over one common denominator, since sums of integers are fast."""
    numbers, denominator = list(numbers), 1
    for divisor in {c.denominator for c in numbers}:
        denominator = math.lcm(denominator, divisor)
        spend(1, denominator.bit_length())
    spend(len(numbers), denominator.bit_length())
    return [c.numerator * (denominator // c.denominator) for c in numbers], denominator


def multiply(left: Poly, right: Poly) -> Poly:
    if left == ONE or right == ONE:
        return right if left == ONE else left
    (a, below_a), (b, below_b) = integers(left.values()), integers(right.values())
    degree = max(map(len, left), default=0) + max(map(len, right), default=0)
    require_within(degree <= limits.MAX_DEGREE, "has too high a degree")
    spend(
        len(a) * len(b) * (1 + degree // 10),
        max(map(abs, [*a, *b, below_a * below_b])).bit_length(),
    )
    sums: dict[Monomial, int] = defaultdict(int)
    for first, c in zip(left, a, strict=True):
        for second, d in zip(right, b, strict=True):
            sums[tuple(sorted(first + second))] += c * d
        require_within(len(sums) <= limits.MAX_TERMS, "has too many terms")
    return {monomial: Fraction(c, below_a * below_b) for monomial, c in sums.items() if c}


def product(polynomials: Iterable[Poly]) -> Poly:
    result = ONE
    for polynomial in polynomials:
        result = multiply(result, polynomial)
    return result


def leading(polynomial: Poly) -> Monomial:
    return max(polynomial, key=lambda monomial: (len(monomial), monomial))


def divide(dividend: Poly, divisor: Poly) -> tuple[Poly, Poly]:
    """Divide while the leading term allows it. Return the quotient and what is left."""
    limits.require(divisor, "A denominator is identically zero.")
    if list(divisor) == [()]:
        return times(dividend, 1 / divisor[()]), {}
    quotient, top = {}, leading(divisor)
    while dividend:
        spend(len(dividend) // 3)
        factor = list(first := leading(dividend))
        if any(first.count(v) < power for v, power in powers(top)):
            break
        for v in top:
            factor.remove(v)
        quotient[tuple(factor)] = c = dividend[first] / divisor[top]
        dividend = add(dividend, multiply({tuple(factor): -c}, divisor))
    return quotient, dividend


def divides(divisor: Poly, dividend: Poly) -> bool:
    return not divide(dividend, divisor)[1]


def substitute(polynomial: Poly, images: Mapping[int, Poly]) -> Poly:
    """Replace variables one by one, each by a polynomial in itself alone."""
    for v in sorted({v for monomial in polynomial for v in monomial} & images.keys()):
        by_power: dict[int, Poly] = defaultdict(dict)
        for monomial, c in polynomial.items():
            by_power[monomial.count(v)][tuple([w for w in monomial if w != v])] = c
        image, parts = ONE, []
        for power in range(max(by_power, default=0) + 1):
            image = multiply(image, images[v]) if power else ONE
            parts.append(multiply(by_power[power], image))
        polynomial = add(*parts)
    return polynomial
