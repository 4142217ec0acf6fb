"""The steps of version 2 that narrow a region's ranges, or show the region to be empty."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from sos_rational.checker import algebra, ranges
from sos_rational.checker.algebra import Poly, constant
from sos_rational.checker.limits import binary, entries, get, index, item, number, require, spend
from sos_rational.checker.ranges import Range
from sos_rational.checker.region import Fact, Region
from sos_rational.errors import CertificateError

_EMPTY = Fact(constant(-1), ">=")
_SIDES = {">": 0, "<": 1}


def _new_end(region: Region, words: Sequence[str]) -> tuple[int, int, Fraction]:
    """Read "3 > 5p-1": a variable, the side of its range, and the new end."""
    require(len(words) == 3 and words[1] in _SIDES, "A new end of a range is malformed.")
    item(region.box, v := index(words[0]))
    return v, _SIDES[words[1]], binary(words[2])


def _set_end(region: Region, v: int, side: int, end: Fraction) -> bool:
    """Move one end of a range. Return whether that leaves nothing of it."""
    low, high = (region.box[v][0], (0, end)) if side else ((0, end), region.box[v][1])
    if low <= high:
        region.box[v] = low, high
    return low > high


def propagate(region: Region, step: Any) -> None:
    """Cut off ends of ranges, each where one fact would fail."""
    for name, *words in entries(step, "ends"):
        if name.startswith("-"):
            g = {m: -c for m, c in region.fact(index(name[1:]), "=").items()}
        else:
            g = region.fact(index(name), ">=", ">", "=")
        spend(len(g))
        box = {v: region.box[v] for monomial in g for v in monomial}
        if not words:
            most = ranges.highest(g, box, {})
            require(most is not None and most < 0, f"Fact {name} may hold on the ranges.")
        else:
            v, side, end = _new_end(region, words)
            low, high = region.box[v]
            box[v] = (max(low, (0, end)), high) if side else (low, min(high, (0, end)))
            is_wider = (0, end) >= high if side else (0, end) <= low
            require(is_wider or _fails(region, g, box, v, side), f"An end of v{v} does not follow.")
        if not words or _set_end(region, v, side, end):
            region.facts.append(_EMPTY)
            return


def _fails(region: Region, g: Poly, box: dict[int, Range], v: int, side: int) -> bool:
    """Whether g is negative on a box, except perhaps where v is at the end opposite `side`."""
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
    raw: Poly = defaultdict(Fraction)
    for name, *words in entries(step, "facts"):
        require(len(words) == 1, "A weighted fact is malformed.")
        weight = binary(words[0])
        g = region.fact(index(name), *(["="] if weight < 0 else [">=", ">", "="]))
        for monomial, c in g.items():
            raw[monomial] += weight * c
        spend(len(g), algebra.bits(raw[monomial] for monomial in g))
    total = _AtCorner(region)
    for monomial, c in raw.items():
        total.add(c, [(v, 1, Fraction(0)) for v in monomial])
    for text, *words in entries(step, "products"):
        require((weight := binary(text)) >= 0, "A weight is negative.")
        total.add(weight, [factor for word in words for factor in factors_of(region, word)])

    terms = {monomial: c for monomial, c in total.terms.items() if c}
    most = ranges.highest(terms, total.box, {})
    if not (ends := entries(step, "ends")):
        require(most is not None and most < 0, "A sum may be nonnegative on the ranges.")
        region.facts.append(_EMPTY)
    for words in ends:
        v, side, end = _new_end(region, words)
        slope = terms.get((v,), Fraction(0))
        require(slope < 0 if side else slope > 0, f"The sum does not bound v{v} on that side.")
        if most is None:
            spend(len(terms))
            others = ranges.highest({m: c for m, c in terms.items() if m != (v,)}, total.box, {})
        else:
            others = most - slope * total.box[v][not side][1]
        follows = others is not None and slope * (end - total.corner(v)) + others <= 0
        require(follows, f"An end of v{v} does not follow.")
        if _set_end(region, v, side, end):
            region.facts.append(_EMPTY)
            return


def factors_of(region: Region, word: str) -> list[tuple[int, int, Fraction]]:
    """Read "3>" for v3 - low, "3<" for high - v3, or "3=c" for the square of v3 - c."""
    if word[-1] not in _SIDES:
        name, _, point = word.partition("=")
        item(region.box, v := index(name))
        return [(v, 1, binary(point))] * 2
    v, side = index(word[:-1]), _SIDES[word[-1]]
    is_infinite, end = item(region.box, v)[side]
    require(not is_infinite, f"A product has an infinite end of v{v}.")
    return [(v, -1 if side else 1, end)]


class _AtCorner:
    """A sum of products, in variables that count from the finite end that is nearest to zero."""

    def __init__(self, region: Region) -> None:
        self._ranges = region.box.copy()
        self.terms: Poly = defaultdict(Fraction)
        self.box: dict[int, Range] = {}
        self._corners: dict[int, Fraction] = {}

    def corner(self, v: int) -> Fraction:
        if v not in self._corners:
            ends = [x for is_infinite, x in self._ranges[v] if not is_infinite]
            self._corners[v] = corner = min(ends, key=abs, default=Fraction(0))
            low, high = ((kind, x if kind else x - corner) for kind, x in self._ranges[v])
            self.box[v] = low, high
        return self._corners[v]

    def add(self, weight: Fraction, factors: Sequence[tuple[int, int, Fraction]]) -> None:
        """Add a weight times the factors sign * (v - point)."""
        terms = {(): weight if math.prod(sign for _, sign, _ in factors) > 0 else -weight}
        for v, _, point in sorted(factors, key=lambda factor: factor[0]):
            offset, lower = self.corner(v) - point if point else self.corner(v), terms
            terms = {(*monomial, v): c for monomial, c in lower.items()}
            for monomial, c in lower.items() if offset else ():
                terms[monomial] = terms[monomial] + c * offset if monomial in terms else c * offset
            spend(len(terms), algebra.bits(terms.values()))
        for monomial, c in terms.items():
            self.terms[monomial] += c
        spend(len(terms), algebra.bits(self.terms[monomial] for monomial in terms))


def line(region: Region, step: Any) -> None:
    """Add a tangent or a secant of a variable that is defined as a power of another."""
    match region.statement.definition(v := get(step, "variable", int)):
        case ["^", str() as base, str() as text] if base.startswith("v"):
            x, exponent = region.statement.index(base), number(text)
        case _:
            raise CertificateError(f"v{v} is not defined as a power of a variable.")
    require(x < region.statement.first_constant, "The base of a line is a constant.")
    points = [tuple(map(binary, words)) for words in entries(step, "points")]
    require(len(points) in (1, 2) and {2} == set(map(len, points)), "A line is malformed.")
    # The power is convex, or for an exponent between 0 and 1 concave.
    bend = -1 if 0 < exponent < 1 else 1
    side = bend if len(points) == 1 else -bend
    (m, n), (low, high) = exponent.as_integer_ratio(), region.box[x]
    for at, value in points:
        require(at > 0 or (at == 0 and m > 0 and len(points) == 2), "A line is out of its domain.")
        spend(1, (abs(m) + n) * algebra.bits([at, value]))
        require(
            value >= 0 and side * (at**m - value**n) >= 0, "A line's value is on the wrong side."
        )
    (a, first), (b, last) = points[0], points[-1]
    if len(points) == 1:
        require(low >= ranges.ZERO, "The base of a tangent may be negative.")
        slope = first * exponent / a
    else:
        require(a < b and (0, a) <= low and high <= (0, b), "A secant does not span the range.")
        slope = (last - first) / (b - a)
    gap = algebra.add({(v,): Fraction(1), (x,): -slope}, constant(slope * a - first))
    region.facts.append(Fact(algebra.times(gap, side), ">="))
