"""Check the steps of version 2 that narrow a region or show it to be empty."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

from sos_rational.checker import algebra, ranges
from sos_rational.checker.algebra import Monomial, Poly, constant
from sos_rational.checker.constants import LOG_ERROR, quick_log
from sos_rational.checker.limits import (
    MAX_DEGREE,
    binary,
    entries,
    get,
    index,
    item,
    number,
    require,
    require_within,
    spend,
)
from sos_rational.checker.region import Fact, Region
from sos_rational.errors import CertificateError

# A variable v, a sign and a point stand for sign * (v - point). A product has two numbers first.
Factor = tuple[int, int, Fraction | int]
Product = tuple[Fraction, Fraction | int, Sequence[Factor]]
_EMPTY = Fact(constant(-1), ">=")
# A power m/n is compared by exact powers up to this m + n, and beyond it by logarithms.
EXACT_POWERS = 12
_SIDES = {">": 0, "<": 1}


def _new_end(region: Region, words: Sequence[str]) -> tuple[int, int, Fraction]:
    """Read "3 > 5p-1": a variable, the side of its range, and the new end."""
    require(len(words) == 3 and words[1] in _SIDES, "A new end of a range is malformed.")
    item(region.box, v := index(words[0]))
    return v, _SIDES[words[1]], binary(words[2])


def _set_end(region: Region, v: int, side: int, end: Fraction) -> bool:
    """Move one end of a range, for an integer to a whole number. Say whether nothing is left."""
    if v in region.statement.integers:
        end = Fraction(math.floor(end) if side else math.ceil(end))
    low, high = (region.box[v][0], (0, end)) if side else ((0, end), region.box[v][1])
    if low <= high:
        region.box[v] = low, high
    return low > high


def propagate(region: Region, step: Any) -> None:
    """Cut off ends of ranges, each where one fact would fail."""
    for name, *words in entries(step, "ends"):
        if not words:
            g = _signed(region, name)
            most = ranges.highest(g, {v: region.box[v] for m in g for v in m}, {})
            require(most is not None and most < 0, f"Fact {name} may hold on the ranges.")
            region.facts.append(_EMPTY)
            return
        v, side, end = _new_end(region, words)
        low, high = region.box[v]
        if name.startswith("^"):
            follows = _follows_power(region, index(name[1:]), v, side, end)
        elif not (follows := (0, end) >= high if side else (0, end) <= low):
            follows = _fails_before(region, _signed(region, name), v, side, end)
        require(follows, f"An end of v{v} does not follow.")
        if _set_end(region, v, side, end):
            region.facts.append(_EMPTY)
            return


def _signed(region: Region, name: str) -> Poly:
    """Return the fact "3" that is nonnegative, or for "-3" the negative of that equation."""
    is_negated = name.startswith("-")
    g = region.fact(index(name[is_negated:]), *(["="] if is_negated else [">=", ">", "="]))
    spend(len(g))
    return {monomial: -c for monomial, c in g.items()} if is_negated else g


def _power_of(region: Region, variable: int) -> tuple[int, Fraction]:
    """Return the base and the exponent of a variable that is defined as a power of another."""
    match region.statement.definition(variable):
        case ["^", str() as base, str() as exponent] if base.startswith("v"):
            x = region.statement.index(base)
            require(x < region.statement.first_constant, "The base of a power is a constant.")
            require(region.box[x][0] >= ranges.ZERO, "The base of a power may be negative.")
            return x, number(exponent)
    raise CertificateError(f"v{variable} is not defined as a power of a variable.")


def _compared(base: Fraction, exponent: Fraction, value: Fraction) -> int:
    """Return the sign of base^exponent - value, for a base and a value that are not negative."""
    require(base >= 0 and value >= 0 and (base or exponent > 0), "A power is out of its domain.")
    m, n = exponent.as_integer_ratio()
    if not (base and value):
        return bool(base) - bool(value)
    if abs(m) + n > EXACT_POWERS:
        difference, error = m * quick_log(base) - n * quick_log(value), (abs(m) + n) * LOG_ERROR
        require(abs(difference) > error, "A power is too near its value to be compared.")
    else:
        spend(4, (abs(m) + n) * algebra.bits([base, value]))
        difference = base**m - value**n
    return (difference > 0) - (difference < 0)


def _follows_power(region: Region, power: int, v: int, side: int, end: Fraction) -> bool:
    """Say whether a new end of a power, or of its base, follows from an end of the other."""
    base, exponent = _power_of(region, power)
    require(exponent and v in (power, base), "An end is not that of a power or of its base.")
    is_infinite, other = region.box[power + base - v][side != (exponent < 0)]
    if is_infinite:
        return False
    if v == power:
        return _compared(other, exponent, end) * (1 - 2 * side) >= 0
    return _compared(end, exponent, other) * (1 - 2 * side) * exponent <= 0


def _fails_before(region: Region, g: Poly, v: int, side: int, end: Fraction) -> bool:
    """Say whether g is negative on all that a new end cuts off. It may be zero at that end."""
    box, (low, high) = {w: region.box[w] for monomial in g for w in monomial}, region.box[v]
    if not low <= (0, end) <= high:
        # The whole range goes, so g must be negative at the old far end too.
        most = ranges.highest(g, box, {})
        if most is not None and most < 0:
            return True
    box[v] = ((0, end), high) if side else (low, (0, end))
    if (most := ranges.highest(g, box, {})) is None or most:
        return most is not None and most < 0
    # A term that rises strictly towards that end is below its upper bound everywhere else.
    for monomial, c in g.items():
        if monomial.count(v) == 1:
            rest = tuple(w for w in monomial if w != v)
            fall = ranges.highest({rest: c if side else -c}, box, {})
            if fall is not None and (
                fall < 0 or (fall == 0 and set(rest) <= region.nonzero_variables())
            ):
                return True
    return False


def combine(region: Region, step: Any) -> None:
    """Add up facts and products of the ranges' ends. That sum gives new ends, or is negative."""
    total = _AtCorner(region, list(_products(region, step)))
    most = ranges.highest(total.terms, total.box, {})
    if not (ends := entries(step, "ends")):
        require(most is not None and most < 0, "A sum may be nonnegative on the ranges.")
        region.facts.append(_EMPTY)
    for words in ends:
        v, side, end = _new_end(region, words)
        slope = total.terms.get((v,), 0)
        require(slope < 0 if side else slope > 0, f"The sum does not bound v{v} on that side.")
        if most is None:
            spend(len(total.terms))
            rest = {monomial: c for monomial, c in total.terms.items() if monomial != (v,)}
            others = ranges.highest(rest, total.box, {})
        else:
            others = most - slope * total.box[v][not side][1]
        follows = others is not None and slope * (end * total.unit - total.corners[v]) + others <= 0
        require(follows, f"An end of v{v} does not follow.")
        if _set_end(region, v, side, end):
            region.facts.append(_EMPTY)
            return


def _products(region: Region, step: Any) -> Iterator[Product]:
    """List the terms of a step's sum."""
    for name, *words in entries(step, "facts"):
        require(len(words) == 1, "A weighted fact is malformed.")
        weight = binary(words[0])
        g = region.fact(index(name), *(["="] if weight < 0 else [">=", ">", "="]))
        spend(len(g))
        yield from ((weight, c, [(v, 1, 0) for v in monomial]) for monomial, c in g.items())
    for text, *words in entries(step, "products"):
        require((weight := binary(text)) >= 0, "A weight is negative.")
        yield weight, 1, [factor for word in words for factor in factors_of(region, word)]


def factors_of(region: Region, word: str) -> list[Factor]:
    """Read "3>" for v3 - low, "3<" for high - v3, "3=c" for (v3 - c)^2, or "3#k".

    The last is (v3 - k)(v3 - k - 1), for an integer variable and a whole number k.
    """
    if "#" in word:
        name, _, text = word.partition("#")
        v, k = index(name), binary(text)
        require(v in region.statement.integers and k.denominator == 1, "A step is not whole.")
        return [(v, 1, k), (v, 1, k + 1)]
    if word[-1] not in _SIDES:
        name, _, point = word.partition("=")
        item(region.box, v := index(name))
        return [(v, 1, binary(point))] * 2
    v, side = index(word[:-1]), _SIDES[word[-1]]
    is_infinite, end = item(region.box, v)[side]
    require(not is_infinite, f"A product has an infinite end of v{v}.")
    return [(v, -1 if side else 1, end)]


class _AtCorner:
    """A positive multiple of a sum of products, in variables counted from a corner.

    The corner is each range's finite end that is nearest to zero. The variables are also multiplied
    by `unit`, so that all numbers are whole, which is several times as fast.
    """

    def __init__(self, region: Region, products: Sequence[Product]) -> None:
        factors = [factor for _, _, listed in products for factor in listed]
        used = {v: region.box[v] for v, _, _ in factors}
        ends = [x for ends_of in used.values() for _, x in ends_of]
        self.unit = unit = _common_denominator([*ends, *(point for _, _, point in factors)])
        self.box: dict[int, Any] = {}
        self.corners: dict[int, int] = {}
        for v, pair in used.items():
            whole = [(kind, _whole(x, unit)) for kind, x in pair]
            self.corners[v] = corner = min((x for kind, x in whole if not kind), key=abs, default=0)
            self.box[v] = tuple((kind, x if kind else x - corner) for kind, x in whole)

        below = [_common_denominator(numbers) for numbers in list(zip(*products, strict=True))[:2]]
        degree = max((len(listed) for _, _, listed in products), default=0)
        require_within(degree <= MAX_DEGREE, "has too high a degree")
        sums: dict[Monomial, Any] = defaultdict(int)
        spend(len(products), degree * unit.bit_length())
        for weight, c, listed in products:
            terms: dict[Monomial, int] = {
                (): _whole(weight, below[0]) * _whole(c, below[1]) * unit ** (degree - len(listed))
            }
            for v, sign, point in sorted(listed):
                offset, lower = sign * (self.corners[v] - _whole(point, unit)), terms
                terms = {(*monomial, v): sign * c for monomial, c in lower.items()}
                for monomial, c in lower.items() if offset else ():
                    terms[monomial] = terms.get(monomial, 0) + c * offset
                spend(len(terms), max(terms.values(), key=abs).bit_length() // 2)
            for monomial, c in terms.items():
                sums[monomial] += c
        self.terms = {monomial: c for monomial, c in sums.items() if c}


def _common_denominator(numbers: Iterable[Fraction | int]) -> int:
    return algebra.integers(Fraction(1, below) for below in {x.denominator for x in numbers})[1]


def _whole(number: Fraction | int, unit: int) -> int:
    return number.numerator * (unit // number.denominator)


def line(region: Region, step: Any) -> None:
    """Add a tangent or a secant of a variable that is defined as a power of another."""
    x, exponent = _power_of(region, v := get(step, "variable", int))
    points = [tuple(map(binary, words)) for words in entries(step, "points")]
    require(len(points) in (1, 2) and {2} == set(map(len, points)), "A line is malformed.")
    # The power is convex, or for an exponent between 0 and 1 concave.
    bend = -1 if 0 < exponent < 1 else 1
    side = bend if len(points) == 1 else -bend
    for at, value in points:
        require(side * _compared(at, exponent, value) >= 0, "A line's value is on the wrong side.")
    low, high = region.box[x]
    (a, first), (b, last) = points[0], points[-1]
    if len(points) == 1:
        require(a > 0, "A tangent is not at a positive point.")
        slope = first * exponent / a
    else:
        require(a < b and (0, a) <= low and high <= (0, b), "A secant does not span the range.")
        slope = (last - first) / (b - a)
    gap = algebra.add({(v,): Fraction(1), (x,): -slope}, constant(slope * a - first))
    region.facts.append(Fact(algebra.times(gap, side), ">="))
