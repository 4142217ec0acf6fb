"""Exact sparse polynomials.

A `Polynomial` is a `Form` on its own few variables, plus their numbers in the problem. Long chains
repeat one form thousands of times, so costly work is done on forms and cached.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from sos_rational.sdp.program import Array

Number = int | float | Fraction
Powers = tuple[tuple[int, ...], ...]
remember = lru_cache(maxsize=1024)


@cache
def ring(size: int) -> Any:
    return fmpq_mpoly_ctx.get(("x", size), "deglex")


def to_fmpq(number: Number) -> Any:
    return fmpq(*number.as_integer_ratio())


def to_fraction(number: Any) -> Fraction:
    return Fraction(int(number.p), int(number.q))


class Form:
    """A flint polynomial that can be hashed and pickled, with float views of it."""

    def __init__(self, exact: fmpq_mpoly) -> None:
        self.exact = exact
        self.size: int = exact.context().nvars()
        self._key = f"{self.size}:{exact}"

    @staticmethod
    def from_terms(size: int, terms: Mapping[tuple[int, ...], Number]) -> "Form":
        return Form(ring(size).from_dict({powers: to_fmpq(c) for powers, c in terms.items()}))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Form) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Form.from_terms, (self.size, self.terms)

    @cached_property
    def powers(self) -> Powers:
        """Return each term's exponents, leading term first.

        Forms fitted to data often share them.
        """
        return _plain(tuple(self.exact.monoms()))

    @cached_property
    def terms(self) -> dict[tuple[int, ...], Fraction]:
        """Return the coefficients by their exponents.

        Fractions are slow, so the other views do without this.
        """
        return dict(zip(self.powers, map(to_fraction, self.exact.coeffs()), strict=True))

    @property
    def exponents(self) -> Array:
        return _exponents(self.powers, self.size)

    @cached_property
    def coefficients(self) -> Array:
        return np.array(list(map(float, self.exact.coeffs())))

    @cached_property
    def degree(self) -> int:
        return max(int(self.exact.total_degree()), 0)

    @cached_property
    def has_all(self) -> bool:
        """Say whether each of its variables occurs."""
        return min(self.exact.degrees(), default=1) > 0

    @cached_property
    def lead(self) -> Fraction:
        return to_fraction(self.exact.leading_coefficient())

    @property
    def exact_norm(self) -> Any:
        return max(map(abs, self.exact.coeffs()), default=fmpq(0))

    @cached_property
    def norm(self) -> float:
        return float(self.exact_norm)

    @cached_property
    def height(self) -> int:
        """Return the bits of the longest numerator or denominator."""
        return max((c.height_bits() for c in self.exact.coeffs()), default=0)

    @cached_property
    def partials(self) -> list[fmpq_mpoly]:
        return [self.exact.derivative(place) for place in range(self.size)]

    @cached_property
    def odd_parts(self) -> tuple[tuple[int, ...], ...]:
        """Return for each term, the variables with an odd power.

        Each distinct nonempty set once.
        """
        return _odd_parts(self.powers)


@remember
def _plain(powers: tuple[tuple[Any, ...], ...]) -> Powers:
    return tuple(tuple(map(int, term)) for term in powers)


@remember
def _exponents(powers: Powers, size: int) -> Array:
    table = np.array(powers, np.int64).reshape(len(powers), size)
    table.flags.writeable = False
    return table


@remember
def _odd_parts(powers: Powers) -> Powers:
    parts = (tuple(i for i, power in enumerate(term) if power % 2) for term in powers)
    return tuple(dict.fromkeys(part for part in parts if part))


class Polynomial(NamedTuple):
    """A form on some of the problem's variables.

    Their numbers rise, and each of them occurs.
    """

    variables: tuple[int, ...]
    form: Form

    @staticmethod
    def of(variables: Sequence[int], form: Form) -> "Polynomial":
        """Place a form on distinct variables, given in any order."""
        if form.has_all and sorted(variables) == list(variables):
            return Polynomial(tuple(variables), form)
        kept, form = _canonical(form, tuple(sorted(range(form.size), key=variables.__getitem__)))
        return Polynomial(tuple([variables[i] for i in kept]), form)

    @staticmethod
    def constant(value: Number) -> "Polynomial":
        return Polynomial((), Form.from_terms(0, {(): value}))

    @staticmethod
    def univariate(variable: int, coefficients: Sequence[Number]) -> "Polynomial":
        """Make a polynomial in one variable from the coefficients of 1, x, x^2 and so on."""
        return Polynomial.of([variable], _univariate(tuple(coefficients)))

    @property
    def is_zero(self) -> bool:
        return self.form.exact.is_zero()

    def times(self, factor: Number) -> "Polynomial":
        if factor == 0:
            return ZERO
        return self if factor == 1 else Polynomial(self.variables, _times(self.form, factor))

    def over(self, *divisors: float) -> "Polynomial":
        """Return the polynomial divided exactly by each of the divisors."""
        return Polynomial(self.variables, _over(self.form, divisors))

    def direction(self) -> "Polynomial":
        """Return the multiple that stands for all positive multiples of the polynomial."""
        return Polynomial(self.variables, _direction(self.form))

    def monic(self) -> "Polynomial":
        """Return the multiple that stands for all nonzero multiples of the polynomial."""
        return self.direction().times(-1 if self.form.lead < 0 else 1)

    def renumbered(self, numbers: Mapping[int, int] | Sequence[int]) -> "Polynomial":
        return Polynomial.of([numbers[variable] for variable in self.variables], self.form)

    def at(self, values: Sequence[Any] | Mapping[int, Any], one: Any = 1) -> Any:
        """Substitute elements of any ring whose unit is `one`, such as sympy expressions."""
        local = [values[variable] for variable in self.variables]
        return sum(
            (
                product_of(local, powers, one) * c.numerator / c.denominator
                for powers, c in self.form.terms.items()
            ),
            one - one,
        )

    def value(self, point: Sequence[Any]) -> Any:
        """Evaluate exactly, at a point of flint rationals for all of the problem's variables."""
        return self.form.exact(*[point[variable] for variable in self.variables])

    def gradient(self, point: Sequence[Any]) -> Array:
        """Evaluate the derivatives by its own variables likewise, and round them."""
        local = [point[variable] for variable in self.variables]
        return np.array([float(partial(*local)) for partial in self.form.partials])

    def lifted(self, variables: Sequence[int]) -> fmpq_mpoly:
        """Return it as a flint polynomial in a longer list of variables."""
        if tuple(variables) == self.variables:
            return self.form.exact
        target = ring(len(variables))
        images = [target.gen(variables.index(variable)) for variable in self.variables]
        return self.form.exact.compose(*images, ctx=target)


ZERO, ONE = Polynomial.constant(0), Polynomial.constant(1)


def product_of(values: Sequence[Any], powers: Iterable[int], one: Any = 1) -> Any:
    for value, power in zip(values, powers, strict=True):
        if power:
            one = one * value ** int(power)
    return one


def variables_of(polynomials: Iterable[Polynomial]) -> tuple[int, ...]:
    return tuple(sorted({v for polynomial in polynomials for v in polynomial.variables}))


def add(polynomials: Sequence[Polynomial]) -> Polynomial:
    if len(polynomials) == 1:
        return polynomials[0]
    variables = variables_of(polynomials)
    total = sum((p.lifted(variables) for p in polynomials), ring(len(variables)).constant(0))
    return Polynomial.of(variables, Form(total))


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    variables = variables_of([left, right])
    return Polynomial.of(variables, Form(left.lifted(variables) * right.lifted(variables)))


def quotient(dividend: Polynomial, divisor: Polynomial) -> Polynomial | None:
    """Divide, if that leaves no remainder."""
    if not set(divisor.variables) <= set(dividend.variables):
        return None
    whole, remainder = divmod(dividend.form.exact, divisor.lifted(dividend.variables))
    return Polynomial.of(dividend.variables, Form(whole)) if remainder.is_zero() else None


def factors(polynomial: Polynomial) -> tuple[Fraction, list[tuple[Polynomial, int]]]:
    """Return the constant factor, and the irreducible factors with their powers."""
    if not polynomial.variables:
        return polynomial.form.lead, []
    content, parts = polynomial.form.exact.factor()
    placed = [(Polynomial.of(polynomial.variables, Form(part)), int(n)) for part, n in parts]
    return to_fraction(content), placed


def split_by_support(polynomials: Iterable[Polynomial]) -> tuple[Fraction, tuple[Polynomial, ...]]:
    """Split a sum into its constant, and a piece for each monomial's set of variables."""
    groups: dict[tuple[int, ...], list[Polynomial]] = defaultdict(list)
    for polynomial in polynomials:
        for places, form in _pieces(polynomial.form):
            variables = tuple([polynomial.variables[place] for place in places])
            groups[variables].append(Polynomial(variables, form))
    constant = sum((piece.form.lead for piece in groups.pop((), [])), Fraction(0))
    pieces = (add(group) for group in groups.values())
    return constant, tuple(piece for piece in pieces if not piece.is_zero)


@remember
def _pieces(form: Form) -> list[tuple[tuple[int, ...], Form]]:
    groups: dict[tuple[int, ...], dict[tuple[int, ...], Fraction]] = defaultdict(dict)
    for powers, c in form.terms.items():
        places = tuple(i for i, power in enumerate(powers) if power)
        groups[places][tuple(powers[i] for i in places)] = c
    return [(places, Form.from_terms(len(places), terms)) for places, terms in groups.items()]


@remember
def _canonical(form: Form, order: tuple[int, ...]) -> tuple[tuple[int, ...], Form]:
    degrees = form.exact.degrees()
    kept = tuple(i for i in order if degrees[i] > 0)
    if kept == tuple(range(form.size)):
        return kept, form
    target = ring(len(kept))
    images = dict(zip(kept, target.gens(), strict=True))
    moved = (images[i] if i in images else target.constant(0) for i in range(form.size))
    return kept, Form(form.exact.compose(*moved, ctx=target))


@remember
def _times(form: Form, factor: Number) -> Form:
    return Form(form.exact * to_fmpq(factor))


@remember
def _over(form: Form, divisors: tuple[float, ...]) -> Form:
    return Form(form.exact / math.prod(map(to_fmpq, divisors)))


@remember
def _direction(form: Form) -> Form:
    return _times(form, 1 / abs(form.lead)) if form.lead else form


@remember
def _univariate(coefficients: tuple[Number, ...]) -> Form:
    return Form.from_terms(1, {(power,): c for power, c in enumerate(coefficients)})
