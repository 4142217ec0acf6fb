"""This module tests a denominator's sign exactly, by intervals, squares and quadratic forms."""

import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from flint.utils.flint_exceptions import DomainError

from sos_rational.model.box import Box
from sos_rational.model.intervals import LINE, End, Interval, power_range
from sos_rational.model.polynomial import Form, Polynomial, remember, to_fmpq, to_fraction
from sos_rational.model.quadratics import complete_squares, vertex
from sos_rational.model.written import Written

MAX_POLYA_POWER = 30
MAX_POLYA_TERMS = 5000


class Sign(NamedTuple):
    """This is the proved sign of a polynomial q.

    sign * q >= floor >= 0 on the box, and sign * q >= 0 on all of space if `everywhere`.
    """

    sign: int
    floor: float
    everywhere: bool


def cheap_sign(q: Polynomial, box: Box) -> Sign | None:
    return _sign(q.form, box.around(q))


def written_sign(written: Written, box: Box) -> Sign | None:
    """Enclose the polynomial as it was written, which shows a sum of squares for what it is."""
    low, high = written.range(box.intervals)
    if low < 0 < high:
        return None
    far_low, far_high = written.range(defaultdict(lambda: LINE))
    if low >= 0:
        return Sign(1, _below(low), far_low >= 0)
    return Sign(-1, _below(-high), far_high <= 0)


def product_sign(content: Fraction, parts: Iterable[tuple[Sign | None, int]]) -> Sign:
    """Multiply powers of factors. One whose power is even may have no sign."""
    sign, floor, everywhere = 1 if content > 0 else -1, abs(content), True
    for own, power in parts:
        floor *= Fraction(own.floor if own else 0) ** power
        if own and power % 2:
            sign, everywhere = sign * own.sign, everywhere and own.everywhere
    return Sign(sign, _below(floor), everywhere)


def polya_sign(q: Polynomial, box: Box) -> Sign | None:
    """Test a polynomial in nonnegative variables and squares, by Polya's theorem.

    It keeps its sign if, times a power of the variables' sum, its coefficients have one sign.
    """
    exact, powers = q.form.exact.deflation()
    if any(power % 2 and low < 0 for power, (low, _) in zip(powers, box.around(q), strict=True)):
        return None
    is_homogeneous = len(set(map(sum, exact.monoms()))) == 1
    total = sum(exact.context().gens()) + (not is_homogeneous)
    for _ in range(MAX_POLYA_POWER):
        exact *= total
        if len(signs := {c > 0 for c in exact.coeffs()}) == 1:
            return Sign(1 if signs.pop() else -1, 0.0, False)
        if len(exact) > MAX_POLYA_TERMS:
            break
    return None


def _below(floor: End) -> float:
    """Round a floor down to a float."""
    rounded = float(min(floor, sys.float_info.max))
    return rounded if rounded <= floor else math.nextafter(rounded, 0)


@remember
def _sign(form: Form, intervals: tuple[Interval, ...]) -> Sign | None:
    q, box = Polynomial(tuple(range(form.size)), form), Box(list(intervals))
    for sign in (1, -1):
        own = q.times(sign)
        least, is_reached = _by_vertex(own, box)
        if (floor := least if is_reached else _floor(own, box)) >= 0:
            floors = _floors(own, Box([LINE] * form.size))
            return Sign(sign, _below(floor), least >= 0 or any(end >= 0 for end in floors))
    return None


def _floor(q: Polynomial, box: Box) -> End:
    """Return the best of the lower bounds. Only its sign means anything when it is negative."""
    floors = _floors(q, box)
    # Intervals are exact where no term mixes variables.
    separable = all(max(term, default=0) == sum(term) for term in q.form.powers)
    first = next(floors)
    return first if separable and first > 0 else max(first, *floors)


def _floors(q: Polynomial, box: Box) -> Iterator[End]:
    yield box.infimum(q)
    if q.form.degree == 2:
        yield box.infimum(_rest(q))
    else:
        yield _by_vertex(q, box)[0]
    yield _by_square(q)
    yield _by_factors(q, box)


def _by_factors(q: Polynomial, box: Box) -> End:
    content, factors = q.form.exact.factor_squarefree()
    if sum(power for _, power in factors) < 2:
        return -1.0
    floor: End = to_fraction(abs(content))
    sign = 1 if content > 0 else -1
    for exact, power in factors:
        factor = Polynomial.of(q.variables, Form(exact))
        above, below = _floor(factor, box), _floor(factor.times(-1), box)
        if power % 2 and above < 0:
            if below < 0:
                return -1.0
            sign = -sign
        floor *= max(above, below, Fraction(0)) ** int(power)
    return floor if sign > 0 else -1.0


def _by_square(q: Polynomial) -> End:
    """Return c, where q is c plus a positive multiple of one square, and else -1."""
    constant = q.form.exact[(0,) * q.form.size]
    if q.form.lead <= 0:
        return -1.0
    try:
        ((q.form.exact - constant) / to_fmpq(q.form.lead)).sqrt()
    except DomainError:
        return -1.0
    return to_fraction(constant)


@remember
def _rest(quadratic: Polynomial) -> Polynomial:
    return complete_squares(quadratic)[0]


def _by_vertex(q: Polynomial, box: Box) -> tuple[End, bool]:
    """Return the least value anywhere of a quadratic in x, or in powers such as u = x^2.

    If it is reached in the box, no other test can do better.
    """
    if (found := _vertex(q.form)) is None:
        return -1.0, False
    least, point, powers = found
    return least, all(
        (low is None or low <= u) and (high is None or u <= high)
        for u, (low, high) in zip(point, map(_ends, box.around(q), powers), strict=True)
    )


@remember
def _vertex(form: Form) -> tuple[Fraction, list[Any], list[int]] | None:
    """Return the least value, its point, and the powers that the point is given in."""
    quadratic, powers = form.exact.deflation() if form.degree > 2 else (form.exact, [1] * form.size)
    found = vertex(quadratic) if quadratic.total_degree() <= 2 else None
    return None if found is None else (*found, list(map(int, powers)))


@remember
def _ends(interval: Interval, power: int) -> list[Any]:
    return [
        to_fmpq(end) if isinstance(end, Fraction) else None for end in power_range(interval, power)
    ]
