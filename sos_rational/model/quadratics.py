"""This module completes the squares of a quadratic, exactly."""

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

from flint import fmpq

from sos_rational.model.polynomial import Form, Polynomial, to_fraction

Weighted = tuple[tuple[Fraction, Polynomial], ...]


def _eliminate(rest: Any, places: Iterable[int]) -> tuple[Any, list[tuple[int, Any, Any]]]:
    """Take out slope^2 / (2 curvature) at each of the places where the curvature is positive."""
    steps = []
    for place in places:
        slope = rest.derivative(place)
        curvature = slope.derivative(place).leading_coefficient()
        if curvature > 0:
            rest = rest - slope * slope / (2 * curvature)
            steps.append((place, slope, curvature))
    return rest, steps


def complete_squares(quadratic: Polynomial, keep: int = -1) -> tuple[Polynomial, Weighted]:
    """Write it as rest + sum(w s^2), taking out each variable but `keep` whose square has w > 0."""
    variables = quadratic.variables
    places = (place for place, variable in enumerate(variables) if variable != keep)
    rest, steps = _eliminate(quadratic.form.exact, places)
    return Polynomial.of(variables, Form(rest)), tuple(
        (to_fraction(1 / (2 * curvature)), Polynomial.of(variables, Form(slope)))
        for _, slope, curvature in steps
    )


def vertex(quadratic: Any) -> tuple[Fraction, list[Any]] | None:
    """Return a flint quadratic's least value anywhere and its point, if there is one."""
    point = [fmpq(0)] * quadratic.context().nvars()
    rest, steps = _eliminate(quadratic, range(len(point)))
    if not rest.is_constant():
        return None
    for place, slope, curvature in reversed(steps):
        point[place] = -slope(*point) / curvature
    return to_fraction(rest.leading_coefficient()), point
