"""Expand the shorthands for functions: find the pieces on which the kernel's test passes."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise
from typing import Any

from sos_rational.checker import lemmas
from sos_rational.checker.region import Region
from sos_rational.kernel import intervals
from sos_rational.kernel.algebra import Poly
from sos_rational.kernel.curves import Curve
from sos_rational.kernel.errors import CertificateError, UnreadableError
from sos_rational.kernel.intervals import DOWN
from sos_rational.kernel.limits import get, index, require, scalar

MAX_PIECES = 2000
# Ends that differ by more than this factor are parted at their geometric middle.
DECADES = 1000
# A piece that starts at zero is cut by this share, if its expression is not smooth there.
NEXT_TO_ZERO = Decimal("1e-45")


def curve(region: Region, step: Any) -> None:
    """Add a claim in one variable. It comes nearest to zero at some points, if they are known.

    For an integer it may fail `after` one whole number and before the next.
    """
    # Nodes share most of their tangents with their parents.
    if (stated := get(step, "claim", str)) not in region.curves:
        near = list(map(scalar, get(step, "near", str, optional=True).split()))
        x = get(step, "variable", int)
        region.curves[stated] = (
            _on_both_sides(region, stated, x, get(step, "after", int) + Fraction(1, 2))
            if "after" in step
            else _axiom(region, stated, x, near)
        )
    region.number(region.curves[stated], ">=")


def _on_both_sides(region: Region, claim: str, x: int, point: Fraction) -> int:
    """Show a claim below a point and above it. An integer's ranges there leave a gap."""

    def refute() -> None:
        if not region.kernel.is_contradiction:
            fact = _axiom(region, claim, x, [])
            region.combine([["-1", negative], [fact]], "false", {"claim": ""})

    negative = region.suppose(claim, "<")
    below = lemmas.suppose_beyond(region, x, 0, point)
    refute()
    lemmas.refute_beyond(region, below, x, 0, point)
    refute()
    region.close()
    return negative


def residuals(region: Region, step: Any) -> None:
    """Add the cutoff, with a polynomial under the loss in its place."""
    keys = "variables", "multipliers", "polynomial", "references"
    members = {key: step[key] for key in keys if key in step}
    region.number(region.apply("axiom", {"line": "residuals"} | members), ">=")


def through(region: Region, name: str, words: Sequence[str]) -> None:
    """Move an end of z or of x, where the name "z:x" says that z is a function of x."""
    z, x = map(index, name.split(":"))
    v, side, end = region.kernel.end(words)
    if v == z:
        region.narrow([[_axiom(region, _beyond(z, side, end), x, [])]], " ".join(words))
        return
    low, high = region.interval(z)
    assumption = lemmas.suppose_beyond(region, x, side, end)
    if not region.kernel.is_contradiction:
        # On what is cut off, the function stays on one side of its range.
        inner = intervals.of(end, end)
        value = _curve(region, {(z,): Fraction(1)}, x).jet(inner)[0][0]
        is_below = value[1] < intervals.of(low, low)[0]
        edge = low if is_below else high
        require(isinstance(edge, Fraction), f"An end of v{x} does not follow.")
        level = edge + (-1 if is_below else 1) * (abs(edge) or Fraction(1, 10**40)) / 10**30
        fact = _axiom(region, _beyond(z, int(is_below), level), x, [])
        region.combine([[fact]], "false", {"claim": ""})
    lemmas.refute_beyond(region, assumption, x, side, end)


def _beyond(z: int, side: int, end: Fraction) -> str:
    return f"{1 - 2 * side} v{z}, {(2 * side - 1) * end}"


def _curve(region: Region, claim: Poly, x: int) -> Curve:
    return Curve(region.statement, region.kernel.box, region.kernel.offsets, claim, x)


def _axiom(region: Region, claim: str, x: int, near: list[Fraction]) -> int:
    def applied(points: Iterable[Decimal]) -> int:
        listed = " ".join(str(Fraction(point)) for point in points)
        step = {"line": "curve", "variable": x, "polynomial": claim, "points": listed}
        return region.apply("axiom", step)

    low, high = intervals.of(*region.interval(x))
    hints = sorted({_short(p := intervals.of(at, at)[0], DOWN.scaleb(p, -10)) for at in near})
    hints = [hint for hint in hints if low < hint < high]
    try:
        return applied(hints)
    except UnreadableError:
        raise
    except CertificateError:
        tested = _curve(region, region.kernel.polynomial(claim).fractions(), x)
        return applied(_pieces(tested, [low, *hints, high]))


def _pieces(tested: Curve, ends: list[Decimal]) -> list[Decimal]:
    """Part pieces until each passes, and return the points between them."""
    waiting = [*pairwise(ends)][::-1]
    points: list[Decimal] = []
    while waiting:
        if tested.is_nonnegative(*(piece := waiting.pop())):
            points.append(piece[1])
            continue
        middle = _middle(*piece, is_smooth=tested.jet(piece)[1])
        is_hopeful = piece[0] < middle < piece[1] and tested.jet((middle, middle))[0][0][1] >= 0
        require(is_hopeful and len(points) + len(waiting) < MAX_PIECES, "A curve dips below zero.")
        waiting += [(middle, piece[1]), (piece[0], middle)]
    return points[:-1]


def _middle(low: Decimal, high: Decimal, *, is_smooth: bool) -> Decimal:
    if low < 0 < high and not (is_smooth and low.is_finite() and high.is_finite()):
        return Decimal(0)
    if high <= 0:
        return _middle(high.copy_negate(), low.copy_negate(), is_smooth=is_smooth).copy_negate()
    if not high.is_finite():
        return min(DOWN.fma(low, low, 2), Decimal("1e300"))
    if not (low or is_smooth) and high > NEXT_TO_ZERO:
        return DOWN.multiply(min(high, Decimal(1)), NEXT_TO_ZERO)
    if low > 0 and high > DOWN.multiply(DECADES, low):
        return _short(DOWN.sqrt(DOWN.multiply(low, high)), low)
    return _short(DOWN.divide(DOWN.add(low, high), 2), DOWN.subtract(high, low))


def _short(x: Decimal, scale: Decimal) -> Decimal:
    """Round to a hundredth of a scale at most, so that files stay short."""
    unit = Decimal((0, (1,), max(scale.adjusted() - 2, x.adjusted() - 38)))
    return DOWN.quantize(x, unit)
