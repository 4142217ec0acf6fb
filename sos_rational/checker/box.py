"""Exact interval reasoning. An end is a fraction, or a float when it is infinite."""

import math
from collections import defaultdict
from fractions import Fraction
from typing import Any

import sympy as sp
from flint import fmpq_poly

from sos_rational.checker.algebra import Ends, Sparse, exact, fraction

Box = dict[sp.Expr, Ends]
_EVERYWHERE = -math.inf, math.inf


def _enclosures(poly: fmpq_poly, ends: Ends) -> list[Ends]:
    """Rational intervals that cover the real roots between the ends."""
    found = []
    for factor, _ in poly.factor()[1] if poly.degree() > 0 else []:
        if factor.degree() == 1:
            found.append((fraction(-factor[0] / factor[1]),) * 2)
            continue
        for root, _ in factor.complex_roots():
            if root.imag.contains(0):
                parts = root.real.mid().man_exp(), root.real.rad().man_exp()
                mid, radius = (int(m) * Fraction(2) ** int(e) for m, e in parts)
                found.append((mid - radius, mid + radius))
    return [(a, b) for a, b in found if b >= ends[0] and a <= ends[1]]


def _at(poly: fmpq_poly, x: Any) -> Any:
    if abs(x) < math.inf or poly.degree() < 1:
        return fraction(poly(exact(x if abs(x) < math.inf else 0)))
    return x ** poly.degree() * (1 if poly.leading_coefficient() > 0 else -1)


def _highest(poly: fmpq_poly, ends: Ends) -> Any:
    candidates = [_at(poly, ends[0]), _at(poly, ends[1])]
    for a, b in _enclosures(poly.derivative(), ends):
        near = poly(fmpq_poly([exact(a + b) / 2, exact(b - a) / 2]))
        candidates.append(fraction(near[0] + sum(map(abs, near.coeffs()[1:]))))
    return max(candidates)


def _split(g: Sparse, box: Box) -> tuple[Any, dict[sp.Expr, fmpq_poly]]:
    """The most that the terms not in exactly one variable can be, and the others by variable."""
    most = []
    single: dict[sp.Expr, fmpq_poly] = defaultdict(fmpq_poly)
    for monomial, c in g.items():
        if len(monomial) == 1:
            ((symbol, power),) = monomial
            single[symbol] += exact(c) * fmpq_poly([0, 1]) ** power
            continue
        extremes: list[Any] = [c]
        for symbol, power in monomial:
            low, high = box.get(symbol, _EVERYWHERE)
            values = [low**power, high**power] + [0] * (low < 0 < high)
            products = [a * b if a and b else 0 for a in extremes for b in values]
            extremes = [min(products), max(products)]
        most.append(max(extremes))
    return sum(most, Fraction(0)), single


def is_nonnegative(g: Sparse, box: Box) -> bool:
    rest, single = _split({monomial: -c for monomial, c in g.items()}, box)
    return rest + sum(_highest(p, box.get(s, _EVERYWHERE)) for s, p in single.items()) <= 0


def narrow(g: Sparse, box: Box) -> None:
    """Shrink the box, given that g >= 0."""
    rest, single = _split(g, box)
    highest = {s: _highest(poly, box.get(s, _EVERYWHERE)) for s, poly in single.items()}
    for symbol, poly in single.items():
        allowance = rest + sum(value for other, value in highest.items() if other != symbol)
        if allowance == math.inf:
            continue
        needed, (low, high) = poly + exact(allowance), box.get(symbol, _EVERYWHERE)
        if roots := _enclosures(needed, (low, high)):
            box[symbol] = (
                max(low, min(a for a, _ in roots)) if _at(needed, low) < 0 else low,
                min(high, max(b for _, b in roots)) if _at(needed, high) < 0 else high,
            )
