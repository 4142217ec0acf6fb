"""Compute rigorous ranges of polynomials over boxes.

Ends are fractions, or floats where infinite.
"""

import math
import sys
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from flint import fmpq_poly

from sos_rational.model.polynomial import Form, remember, to_fmpq, to_fraction

End = Fraction | float
Interval = tuple[End, End]
LINE: Interval = (-math.inf, math.inf)
# Irrational ends move out by this share of the width, so that the exact checker's lie inside.
PADDING = Fraction(1, 2**42)
# On an empty set, constraints can push each other's ends outwards for ever. They stop here.
RUNAWAY = 2**64
LARGEST = Fraction(sys.float_info.max) / 2


def is_finite(interval: Interval) -> bool:
    return not any(isinstance(end, float) for end in interval)


def total(ends: Iterable[End]) -> End:
    """Add ends of one side. Python would turn a fraction beside an infinity into a float."""
    result = Fraction(0)
    for end in ends:
        if isinstance(end, float):
            return end
        result += end
    return result


def _times(a: End, b: End) -> End:
    if not (a and b):
        return Fraction(0)
    if isinstance(a, float) or isinstance(b, float):
        return math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b


def product_range(left: Interval, right: Interval) -> Interval:
    ends = [_times(a, b) for a in left for b in right]
    return min(ends), max(ends)


def power_range(interval: Interval, power: int) -> Interval:
    ends = sorted(end**power for end in interval)
    return Fraction(0) if power % 2 == 0 and interval[0] < 0 < interval[1] else ends[0], ends[1]


def _exact(ball: Any) -> Fraction:
    mantissa, exponent = ball.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def _real_roots(poly: fmpq_poly) -> list[tuple[Fraction, Fraction]]:
    """List the centre and the radius of each real root, in rising order.

    Rational roots are exact.
    """
    roots = []
    for factor, _ in poly.factor()[1] if poly.degree() > 1 else [(poly, 1)] * poly.degree():
        if factor.degree() == 1:
            roots.append((to_fraction(-factor[0] / factor[1]), Fraction(0)))
        else:
            balls = [root.real for root, _ in factor.complex_roots() if root.imag == 0]
            roots += [(_exact(ball.mid()), _exact(ball.rad())) for ball in balls]
    return sorted(roots)


def _value(poly: fmpq_poly, x: End) -> End:
    if isinstance(x, Fraction):
        return to_fraction(poly(to_fmpq(x)))
    if poly.degree() < 1:
        return to_fraction(poly[0])
    return x ** poly.degree() * (1 if poly.leading_coefficient() > 0 else -1)


def _peak(poly: fmpq_poly, interval: Interval) -> End:
    if poly.degree() == 1:
        return _value(poly, interval[bool(poly[1] > 0)])
    if poly.degree() == 4 and not (poly[1] or poly[3]):
        return _peak(fmpq_poly(poly.coeffs()[::2]), power_range(interval, 2))
    if poly.degree() == 2 and poly[2] < 0:
        low, high = interval
        vertex = -poly[1] / (2 * poly[2])
        vertex = max(vertex, to_fmpq(low)) if isinstance(low, Fraction) else vertex
        return to_fraction(
            poly(min(vertex, to_fmpq(high)) if isinstance(high, Fraction) else vertex)
        )
    values = [_value(poly, end) for end in interval]
    if math.inf in values:
        return math.inf
    for centre, radius in _real_roots(poly.derivative()):
        if interval[0] - radius < centre < interval[1] + radius:
            taylor, step = poly(fmpq_poly([to_fmpq(centre), 1])).coeffs(), to_fmpq(radius)
            rest = sum(abs(c) * step**k for k, c in enumerate(taylor) if k)
            values.append(to_fraction(taylor[0] + rest))
    return max(values)


def _separate(form: Form, box: tuple[Interval, ...]) -> tuple[End, list[fmpq_poly]]:
    """Return an upper bound on the constant and mixed terms, and each variable's own terms."""
    rest: End = Fraction(0)
    univariate = [fmpq_poly() for _ in box]
    for powers, c in zip(form.powers, form.exact.coeffs(), strict=True):
        present = [(i, power) for i, power in enumerate(powers) if power]
        if len(present) == 1:
            univariate[present[0][0]][present[0][1]] = c
        elif rest < math.inf:
            term: Interval = (to_fraction(c),) * 2
            for i, power in present:
                term = product_range(term, power_range(box[i], power))
            rest = total([rest, term[1]])
    return rest, univariate


@remember
def supremum(form: Form, box: tuple[Interval, ...]) -> End:
    """Return an upper bound, which is exact when no term mixes variables."""
    rest, univariate = _separate(form, box)
    return total([rest, *map(_peak, univariate, box)])


@remember
def narrowed(form: Form, box: tuple[Interval, ...]) -> tuple[Interval, ...] | None:
    """Return a box around the points of `box` where form >= 0, or None if there are none.

    A variable's own terms must make up for the best that all other terms can do.
    """
    if form.degree == 1:
        return _narrowed_linearly(form, box)
    rest, univariate = _separate(form, box)
    peaks = list(map(_peak, univariate, box))
    infinite = sum(isinstance(end, float) for end in [rest, *peaks])
    if infinite > 1:
        return box
    finite = total(end for end in [rest, *peaks] if isinstance(end, Fraction))
    if not infinite and finite < 0:
        return None
    result = []
    for poly, peak, interval in zip(univariate, peaks, box, strict=True):
        low, high = interval
        if not infinite or isinstance(peak, float):
            low, high = _hull(poly + to_fmpq(finite if infinite else finite - peak), interval)
        runs_away = len(box) > 1 and max(low, -high) > RUNAWAY and not is_finite((low, high))
        result.append(interval if runs_away else (low, high))
    return tuple(result)


def _narrowed_linearly(form: Form, box: tuple[Interval, ...]) -> tuple[Interval, ...] | None:
    """Do the same for a linear form, in flint's faster numbers."""
    slopes = form.exact.coeffs()
    places = [term.index(1) for term in form.powers if any(term)]
    ends = [box[place][bool(c > 0)] for place, c in zip(places, slopes, strict=False)]
    infinite = [k for k, end in enumerate(ends) if isinstance(end, float)]
    if len(infinite) > 1:
        return box
    peaks = [0 if k in infinite else slopes[k] * to_fmpq(end) for k, end in enumerate(ends)]
    most, result = sum(peaks + slopes[len(ends) :]), list(box)
    if not infinite and most < 0:
        return None
    for k in infinite or range(len(ends)):
        (low, high), root, is_low = box[places[k]], (peaks[k] - most) / slopes[k], slopes[k] > 0
        old = low if is_low else high
        if isinstance(old, Fraction) and (root - to_fmpq(old)) * slopes[k] <= 0:
            continue
        end = _outward(to_fraction(root), Fraction(0), Fraction(0), -1 if is_low else 1)
        low, high = (max(low, end), high) if is_low else (low, min(high, end))
        if not (len(box) > 1 and max(low, -high) > RUNAWAY and not is_finite((low, high))):
            result[places[k]] = low, high
    return tuple(result)


def _hull(poly: fmpq_poly, interval: Interval) -> Interval:
    low, high = interval
    roots = [(c, r) for c, r in _real_roots(poly) if low - r <= c <= high + r]
    if not roots:
        return interval
    width = roots[-1][0] - roots[0][0]
    if _value(poly, low) < 0:
        low = max(low, _outward(*roots[0], width, -1))
    if _value(poly, high) < 0:
        high = min(high, _outward(*roots[-1], width, 1))
    return low, high


def _outward(centre: Fraction, radius: Fraction, width: Fraction, side: int) -> Fraction:
    """Return an end exactly where that is short, and else as a float that lies further out."""
    if radius == 0 and centre.denominator.bit_length() < 200:
        return centre
    end = centre + side * (4 * radius + PADDING * width)
    if abs(end) > LARGEST:
        return end
    return Fraction(math.nextafter(float(end), side * math.inf))


def outward(end: Fraction | float, side: int) -> float:
    """Round the lower (0) or the upper (1) end of a range to a float that loses no point."""
    rounded = float(end)
    is_inside = rounded < end if side else rounded > end
    return math.nextafter(rounded, math.inf if side else -math.inf) if is_inside else rounded
