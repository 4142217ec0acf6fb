"""Complete the squares of a quadratic, exactly."""

from fractions import Fraction

from sos_rational.model.polynomial import Form, Polynomial, to_fraction

Weighted = tuple[tuple[Fraction, Polynomial], ...]


def complete_squares(quadratic: Polynomial, keep: int = -1) -> tuple[Polynomial, Weighted]:
    """Write it as rest + sum(w s^2), taking out each variable but `keep` whose square has w > 0."""
    variables, rest, squares = quadratic.variables, quadratic.form.exact, []
    for place, variable in enumerate(variables):
        slope = rest.derivative(place)
        curvature = slope.derivative(place).leading_coefficient()
        if curvature > 0 and variable != keep:
            rest = rest - slope * slope / (2 * curvature)
            squares.append(
                (to_fraction(1 / (2 * curvature)), Polynomial.of(variables, Form(slope)))
            )
    return Polynomial.of(variables, Form(rest)), tuple(squares)
