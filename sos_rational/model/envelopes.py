"""Bound elementary functions on ranges, in floats: by numbers, by lines and by parabolas.

Each bound gives up a margin for its rounding, for a few units in the last place of the system's
functions, and for the data's last digits. So the exact checker can follow.
"""

import math
from typing import Any

import numpy as np

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.operators import UNIVARIATE
from sos_rational.model.operators.elementary import Elementary
from sos_rational.model.operators.waves import next_angle
from sos_rational.model.sweeps import FUNCTION_HELPERS, by_kind, function
from sos_rational.sdp.jit import Kernel

# The columns of a table with a row for each function u -> f(u), where u = scale x + shift.
KIND, SCALE, SHIFT, BEND, PERIODIC, HALF_LINE, FLOOR = range(7)
# A wave gets lines on up to this width, and is resolved up to this size.
WAVE_WIDTH, WAVE_SIZE = 6 * math.pi, 1e12
BISECTIONS = 40

_KINDS = [kind for kind in UNIVARIATE if issubclass(kind, Elementary)]
_TOUCHING = by_kind({kind.number: kind.touching for kind in _KINDS}, math.inf)
_TURNING = by_kind({kind.number: kind.turning for kind in _KINDS}, math.inf)
_touching, _turning = _TOUCHING[-1], _TURNING[-1]


def row_of(op: Elementary, scale: float, shift: float) -> list[float]:
    return [op.number, scale, shift, op.bend, op.is_periodic, op.is_on_half_line, op.floor]


def arguments(row: Any, low: float, high: float) -> tuple[float, float]:
    """Return a range of u that holds that of x, within the domain."""
    if row[HALF_LINE]:
        return max(low, 0.0), max(high, 0.0)
    a, b, shift = row[SCALE] * low, row[SCALE] * high, row[SHIFT]
    a, b = min(a, b), max(a, b)
    return (
        a + shift - LAST_DIGIT * (abs(a) + abs(shift)),
        b + shift + LAST_DIGIT * (abs(b) + abs(shift)),
    )


def _is_unresolved(row: Any, low: float, high: float) -> bool:
    return row[PERIODIC] != 0 and not (high - low < WAVE_WIDTH and max(-low, high) < WAVE_SIZE)


def least(row: Any, side: float, slope: float, low: float, high: float) -> tuple[float, float]:
    """Bound side (f(u) - slope u) from below on a range of u. Also return where that is least."""
    if _is_unresolved(row, low, high):
        return -math.inf if slope else -1.0, low
    kind, best, at, u = int(row[KIND]), math.inf, low, low
    while True:
        value, rise, _ = function(kind, u, 0.0)
        if abs(u) == math.inf and slope:
            outwards = side * (rise - slope) * (1.0 if u > 0 else -1.0)
            bound = math.inf if outwards > 100 * LAST_DIGIT * abs(slope) else -math.inf
        elif abs(value) > 1e300:
            bound = 1e299 if side * value > 0 else -math.inf
        else:
            size = abs(value) + (abs(u) + abs(row[SHIFT])) * abs(slope) if slope else abs(value)
            size += LAST_DIGIT * u * u if row[PERIODIC] else 0.0
            bound = side * (value - slope * u if slope else value)
            bound -= 2 * LAST_DIGIT * size + row[FLOOR]
        if bound < best:
            best, at = bound, u
        if u >= high:
            return best, at
        after = _touching(kind, u, slope)
        u = after if u < after < high else high


def _chord_slope(row: Any, low: float, high: float) -> float:
    rise = function(int(row[KIND]), high, 0.0)[0] - function(int(row[KIND]), low, 0.0)[0]
    return rise / (high - low) if 0 < high - low < math.inf else 0.0


def envelope(row: Any, side: float, at: float, low: float, high: float) -> tuple[float, ...]:
    """Return the best line at a point with side (f(u) - slope u) >= level, and where it touches."""
    kind = int(row[KIND])
    slope = _chord_slope(row, low, high) if side * row[BEND] < 0 else function(kind, at, 0.0)[1]
    if not abs(slope) < 1e200 or _is_unresolved(row, low, high):
        slope = 0.0
    level, touch = least(row, side, slope, low, high)
    is_tangent = level + side * slope * at >= side * function(kind, at, 0.0)[0] - 1e-12
    if row[BEND] or is_tangent or _is_unresolved(row, low, high):
        return slope, level, touch
    # The line's height at the point is concave in its slope, which for these is at most 1 in size.
    below, above = -1.0, 1.0
    for _ in range(BISECTIONS):
        trial = (below + above) / 2
        other, there = least(row, side, trial, low, high)
        if other + side * trial * at > level + side * slope * at:
            slope, level, touch = trial, other, there
        below, above = (trial, above) if side * (at - there) > 0 else (below, trial)
    return slope, level, touch


def parabola(row: Any, side: float, at: float, low: float, high: float) -> tuple[float, ...]:
    """Return a, b and c with side f(u) >= a + b (u - at) + c (u - at)^2 on a finite range."""
    kind, width = int(row[KIND]), high - low
    if _is_unresolved(row, low, high) or not width < math.inf or (row[HALF_LINE] and low <= 0):
        return -math.inf, 0.0, 0.0
    bend, most, u = math.inf, 0.0, low
    while True:
        here = function(kind, u, 0.0)[2]
        bend, most = min(bend, side * here), max(most, abs(here))
        if u >= high:
            break
        after = _turning(kind, u, 0.0)
        u = after if u < after < high else high
    value, rise, _ = function(kind, at, 0.0)
    reach = max(-low, high) + abs(row[SHIFT])
    size = abs(value) + (abs(rise) + most * width) * (1 + 3 * reach)
    return side * value - 4 * LAST_DIGIT * size - row[FLOOR], side * rise, bend / 2


def values(row: Any, low: float, high: float) -> tuple[float, float]:
    """Return a range of f that holds its values on a range of x."""
    low, high = arguments(row, low, high)
    return least(row, 1.0, 0.0, low, high)[0], -least(row, -1.0, 0.0, low, high)[0]


def _misses(row: Any, a: float, b: float, low: float, high: float) -> bool:
    below, above = values(row, min(a, b), max(a, b))
    return above < low or below > high


def first_reached(row: Any, start: float, end: float, low: float, high: float) -> float:
    """Return how far x can go from one of its ends to the other, with f outside a range."""
    # Bisection on the inverse of sinh covers all sizes, and then one on x itself finds the digits.
    near, far = min(max(start, -1e59), 1e59), min(max(end, -1e59), 1e59)
    if not _misses(row, start, near, low, high):
        return start
    for _ in range(2 * BISECTIONS):
        middle = (near + far) / 2
        if not 0.01 < (abs(near) + 1e-50) / (abs(far) + 1e-50) < 100:
            middle = np.sinh((np.arcsinh(near * 1e50) + np.arcsinh(far * 1e50)) / 2) / 1e50
        near, far = (middle, far) if _misses(row, start, middle, low, high) else (near, middle)
        if abs(far - near) < 1e-6 * min(abs(end - near), abs(near)):
            break
    return near


def _ranges(table: Any, places: Any, box: Any, out: Any) -> None:
    """Write new ends for each function's value, and then for its variable."""
    for k in range(len(table)):
        z, x = places[k]
        below, above = values(table[k], box[0, x], box[1, x])
        out[0, 0, k], out[1, 0, k] = below, above
        for side in range(2):
            out[side, 1, k] = box[side, x]
            if below < box[0, z] or above > box[1, z]:
                ends = box[side, x], box[1 - side, x], box[0, z], box[1, z]
                out[side, 1, k] = first_reached(table[k], *ends)


def _lines(table: Any, places: Any, box: Any, owners: Any, sides: Any, at: Any, out: Any) -> None:
    """Write for each point the line side z >= level + slope x, and the x at which it touches."""
    for k in range(len(owners)):
        row, x = table[owners[k]], places[owners[k], 1]
        low, high = arguments(row, box[0, x], box[1, x])
        u = min(max(row[SCALE] * at[k] + row[SHIFT], low), high)
        slope, level, touch = envelope(row, sides[k], u, low, high)
        out[0, k] = level + sides[k] * slope * row[SHIFT]
        out[1, k], out[2, k] = sides[k] * slope * row[SCALE], (touch - row[SHIFT]) / row[SCALE]


def _chords(table: Any, places: Any, box: Any, owners: Any, sides: Any, at: Any, out: Any) -> None:
    """Write for each point the chord between the whole numbers around it, which holds outside them.

    That is its level, which is not finite if there is no chord, its slope, and the lower number.
    """
    for k in range(len(owners)):
        row, x = table[owners[k]], places[owners[k], 1]
        first = min(np.floor(max(at[k], box[0, x])), box[1, x] - 1)
        out[0, k], out[1, k], out[2, k] = -math.inf, 0.0, first
        if first < box[0, x] or first % 1 != 0 or abs(first) > 2**40:
            continue
        slope = _chord_slope(row, *arguments(row, first, first + 1))
        if abs(slope) < 1e200:
            below = least(row, sides[k], slope, *arguments(row, box[0, x], first))[0]
            above = least(row, sides[k], slope, *arguments(row, first + 1, box[1, x]))[0]
            out[0, k] = min(below, above) + sides[k] * slope * row[SHIFT]
            out[1, k] = sides[k] * slope * row[SCALE]


def _parabolas(
    table: Any, places: Any, box: Any, owners: Any, sides: Any, at: Any, out: Any
) -> None:
    """Write for each point p the a, b and c of side z >= a + b (x - p) + c (x - p)^2."""
    for k in range(len(owners)):
        row, x = table[owners[k]], places[owners[k], 1]
        low, high = arguments(row, box[0, x], box[1, x])
        a, b, c = parabola(row, sides[k], row[SCALE] * at[k] + row[SHIFT], low, high)
        out[0, k], out[1, k], out[2, k] = a, b * row[SCALE], c * row[SCALE] * row[SCALE]


HELPERS: list[Any] = [*FUNCTION_HELPERS, *_TOUCHING, *_TURNING, next_angle]
HELPERS += [method for kind in _KINDS for method in (kind.touching, kind.turning)]
HELPERS += [arguments, _is_unresolved, least, _chord_slope, envelope, parabola]
HELPERS += [values, _misses, first_reached]
RANGES, LINES, CHORDS, PARABOLAS = (
    Kernel(loop, *HELPERS) for loop in (_ranges, _lines, _chords, _parabolas)
)
