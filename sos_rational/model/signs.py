"""The cheap, exact tests for the sign of a denominator: intervals, squares, quadratic forms."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from flint.utils.flint_exceptions import DomainError

from sos_rational.model.bounds import Box, complete_squares
from sos_rational.model.intervals import LINE, End, Interval
from sos_rational.model.polynomial import Form, Polynomial, remember, to_fmpq, to_fraction


class Sign(NamedTuple):
    """sign * q >= floor >= 0 on the box, and sign * q >= 0 on all of space if `everywhere`."""

    sign: int
    floor: float
    everywhere: bool


def cheap_sign(q: Polynomial, box: Box) -> Sign | None:
    return _sign(q.form, box.around(q))


@remember
def _sign(form: Form, intervals: tuple[Interval, ...]) -> Sign | None:
    q, box = Polynomial(tuple(range(form.size)), form), Box(list(intervals))
    for sign in (1, -1):
        if (floor := _floor(q.times(sign), box)) >= 0:
            everywhere = any(end >= 0 for end in _floors(q.times(sign), Box([LINE] * form.size)))
            return Sign(sign, float(floor), everywhere)
    return None


def _floor(q: Polynomial, box: Box) -> End:
    """The best of the lower bounds. Only its sign means anything when it is negative."""
    floors = _floors(q, box)
    # Intervals are exact where no term mixes variables.
    separable = all(max(term, default=0) == sum(term) for term in q.form.powers)
    first = next(floors)
    return first if separable and first > 0 else max(first, *floors)


def _floors(q: Polynomial, box: Box) -> Iterator[End]:
    yield box.infimum(q)
    yield _by_quadratic(q, box)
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
    """c, where q is c plus a multiple of one square."""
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


def _by_quadratic(q: Polynomial, box: Box) -> End:
    """Complete the squares in the variables, or in powers of them, as with u = x^2."""
    if q.form.degree == 2:
        return box.infimum(_rest(q))
    deflated = Form(q.form.exact.deflation()[0])
    if deflated.degree != 2:
        return -1.0
    rest = _rest(Polynomial(q.variables, deflated))
    return -1.0 if rest.variables else rest.form.lead
