"""Bound polynomials over a box, and find the exact sign of one in one variable.

An end of a range is (0, x) for a number x, and (-1, 0) or (1, 0) for an infinite one. So ends
compare as tuples do.
"""

from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise

from sos_rational.checker import algebra
from sos_rational.checker.algebra import Poly
from sos_rational.checker.limits import require, spend

End = tuple[int, Fraction]
Range = tuple[End, End]
ZERO, BELOW, ABOVE = (0, Fraction(0)), (-1, Fraction(0)), (1, Fraction(0))
LINE = BELOW, ABOVE


def _sign(end: End) -> int:
    return (end > ZERO) - (end < ZERO)


def _times(a: End, b: End) -> End:
    return (_sign(a) * _sign(b), Fraction(0)) if a[0] or b[0] else (0, a[1] * b[1])


def _power(ends: Range, power: int) -> Range:
    if power == 1:
        return ends
    spend(1, power * algebra.bits(end[1] for end in ends))
    low, high = sorted((kind**power, x**power) for kind, x in ends)
    return ZERO if power % 2 == 0 and ends[0] < ZERO < ends[1] else low, high


def product(left: Range, right: Range) -> Range:
    if left[0] >= ZERO <= right[0]:
        ends = [_times(left[0], right[0]), _times(left[1], right[1])]
    else:
        ends = sorted(_times(a, b) for a in left for b in right)
    spend(4, algebra.bits([ends[0][1], ends[-1][1]]))
    return ends[0], ends[-1]


def univariate_terms(polynomial: Poly) -> dict[int, Poly]:
    """Return, for each variable, the terms that have it and no other."""
    by_variable: dict[int, Poly] = defaultdict(dict)
    for monomial, c in polynomial.items():
        if monomial and monomial[0] == monomial[-1]:
            by_variable[monomial[0]][monomial] = c
    return by_variable


def highest(
    polynomial: Poly, box: Mapping[int, Range], peaks: Mapping[int, Fraction]
) -> Fraction | None:
    """Bound a polynomial from above, term by term. Return None if that gives no finite bound.

    The terms in one variable alone count as that variable's peak, if it has one.
    """
    known: dict[tuple[tuple[int, int], ...], Range] = {(): ((0, Fraction(1)),) * 2}
    total = [peaks[v] for v in univariate_terms(polynomial) if v in peaks] if peaks else []
    for monomial, c in polynomial.items():
        factors = ((monomial[0], 1),) if len(monomial) == 1 else tuple(algebra.powers(monomial))
        if len(factors) == 1 and monomial[0] in peaks:
            continue
        for count, (v, power) in enumerate(factors, 1):
            if factors[:count] not in known:
                factor = _power(box[v], power)
                known[factors[:count]] = (
                    product(known[factors[: count - 1]], factor) if count > 1 else factor
                )
        is_infinite, end = known[factors][c.numerator > 0]
        if is_infinite:
            return None
        total.append(c * end)
    numerators, denominator = algebra.integers(total)
    return Fraction(sum(numerators), denominator)


def check_peaks(polynomial: Poly, box: Mapping[int, Range], peaks: Mapping[int, Fraction]) -> None:
    for v, terms in univariate_terms(polynomial).items():
        if v in peaks:
            room = algebra.subtract(algebra.constant(peaks[v]), terms)
            require(is_nonnegative(room, box[v]), f"The terms in v{v} exceed their peak.")


def sign_at(polynomial: Poly, end: End) -> int:
    """Return the sign of a polynomial in one variable, at a number or towards infinity."""
    if end[0] and polynomial:
        top = algebra.leading(polynomial)
        return _sign((0, polynomial[top])) * end[0] ** len(top)
    spend(len(polynomial), max(map(len, polynomial), default=0) * algebra.bits([end[1]]))
    return _sign((0, sum((c * end[1] ** len(m) for m, c in polynomial.items()), Fraction(0))))


def _sturm(polynomial: Poly) -> list[Poly]:
    """Return Sturm's sequence. Its last member is the greatest common divisor with the slope."""
    chain = [polynomial, {m[1:]: c * len(m) for m, c in polynomial.items() if m}]
    while chain[-1]:
        rest = algebra.divide(chain[-2], chain[-1])[1]
        chain.append(rest and algebra.times(rest, -1 / abs(rest[algebra.leading(rest)])))
    return chain[:-1]


def _roots_inside(polynomial: Poly, ends: Range) -> list[int]:
    """Count the distinct roots strictly between the ends: all, the double ones and so on."""
    counts = []
    while any(polynomial):
        *_, common = chain = _sturm(polynomial)
        chain = [algebra.divide(member, common)[0] for member in chain]
        signs = ([s for member in chain if (s := sign_at(member, end))] for end in ends)
        low, high = (sum(a != b for a, b in pairwise(sign)) for sign in signs)
        counts.append(low - high - (sign_at(polynomial, ends[1]) == 0))
        polynomial = common
    return counts


def _sign_before(polynomial: Poly, end: End) -> int:
    """Return the sign just below an end, from the first derivative that is not zero there."""
    side = 1
    while polynomial and not sign_at(polynomial, end):
        polynomial, side = {m[1:]: c * len(m) for m, c in polynomial.items() if m}, -side
    return side * sign_at(polynomial, end)


def is_nonnegative(polynomial: Poly, ends: Range) -> bool:
    """Say whether a polynomial in one variable is at least zero between two ends."""
    if ends[0] == ends[1]:
        return sign_at(polynomial, ends[0]) >= 0
    # Only the roots of odd multiplicity change the sign.
    counts = _roots_inside(polynomial, ends)
    return sum(counts[::2]) == sum(counts[1::2]) and _sign_before(polynomial, ends[1]) >= 0


def is_negative(polynomial: Poly, closed: End, open_end: End) -> bool:
    """Say whether a polynomial in one variable is negative at one end and up to another."""
    ends = min(closed, open_end), max(closed, open_end)
    return sign_at(polynomial, closed) < 0 and not any(_roots_inside(polynomial, ends))
