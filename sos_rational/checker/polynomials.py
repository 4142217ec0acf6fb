"""What shorthands need of polynomials beyond the kernel's arithmetic."""

from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction

from sos_rational.kernel import algebra, rules, whole
from sos_rational.kernel.algebra import Monomial, Poly
from sos_rational.kernel.rules import Frame


def term_text(c: Fraction | int, monomial: Monomial) -> str:
    powers = algebra.powers(monomial)
    return " ".join([str(c), *(f"v{v}^{k}" if k > 1 else f"v{v}" for v, k in powers)])


def text(polynomial: Mapping[Monomial, Fraction | int]) -> str:
    return ", ".join(term_text(c, monomial) for monomial, c in polynomial.items())


def framed(polynomial: Poly, frame: Frame) -> Poly:
    """Write a polynomial in the variables t, where x = shift + scale t."""
    return rules.framed(whole.of(polynomial), frame).fractions() if frame else polynomial


def unframed(polynomial: Poly, frame: Frame) -> Poly:
    return framed(polynomial, {v: (-a / b, 1 / b) for v, (a, b) in frame.items()})


def univariate_terms(polynomial: Poly) -> dict[int, Poly]:
    """Return, for each variable, the terms that have it and no other."""
    by_variable: dict[int, Poly] = defaultdict(dict)
    for monomial, c in polynomial.items():
        if monomial and monomial[0] == monomial[-1]:
            by_variable[monomial[0]][monomial] = c
    return by_variable


def with_peaks(polynomial: Poly, peaks: dict[int, Fraction]) -> Poly:
    """Replace the terms in one variable alone by that variable's peak, if it has one."""
    rooms = (room for _, room in below_peaks(polynomial, peaks))
    return algebra.add(polynomial, *rooms) if peaks else polynomial


def below_peaks(polynomial: Poly, peaks: dict[int, Fraction]) -> list[tuple[int, Poly]]:
    """List each variable that has a peak, with that peak less the terms in it alone."""
    alone = univariate_terms(polynomial) if peaks else {}
    return [
        (v, algebra.subtract(algebra.constant(peaks[v]), alone[v])) for v in alone if v in peaks
    ]


def square_and_rest(p: Poly) -> tuple[Poly, Poly]:
    """Write a polynomial in one variable as s^2 r, where r has no multiple root."""
    common, rest = p, {m[1:]: c * len(m) for m, c in p.items() if m}
    while rest:
        common, rest = algebra.times(rest, 1 / rest[algebra.leading(rest)]), common
        rest = algebra.divide(rest, common)[1]
    if not any(common):
        return algebra.ONE, p
    s, r = square_and_rest(common)
    return algebra.multiply(s, r), algebra.divide(p, algebra.multiply(common, r))[0]


def without_factor(p: Poly, factor: Poly) -> tuple[Poly, int]:
    """Divide by a factor as often as that leaves no rest, and say how often."""
    count = 0
    while p and not (split := algebra.divide(p, factor))[1]:
        p, count = split[0], count + 1
    return p, count
