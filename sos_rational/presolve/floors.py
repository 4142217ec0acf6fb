"""This module writes lower bounds on polynomials as lemmas, which prove the denominators' signs."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, Protocol

from flint.utils.flint_exceptions import DomainError

from sos_rational.checker import algebra
from sos_rational.checker.algebra import Poly, constant, subtract
from sos_rational.errors import CertificateError
from sos_rational.model.polynomial import Form, Polynomial, factors, to_fmpq
from sos_rational.model.problem import Problem
from sos_rational.model.quadratics import complete_squares
from sos_rational.moment.bound import Bound, Finding
from sos_rational.moment.frames import frame_of
from sos_rational.moment.lemmas import Known, Measures
from sos_rational.moment.rounding import RANK_CUTS
from sos_rational.presolve.scopes import Scopes
from sos_rational.proofs.writer import Floor, from_flint, from_model, lemma, term, to_model
from sos_rational.sdp.program import Settings

Level = Fraction | float
# The least level that is positive.
POSITIVE = Fraction(1, 2**2000)


class Stated(Known, Protocol):
    """This class looks a constraint up among the facts of a proof, by its polynomial."""

    def stated(self, g: Polynomial) -> tuple[int, Fraction] | None: ...


class Floors:
    """This class writes lemmas that bound polynomials from below.

    Each method returns the fact that a polynomial is at least some level from `least` up.
    """

    def __init__(self, facts: Stated, problem: Problem) -> None:
        self._facts, self._writer, self._problem = facts, facts.writer, problem
        self._best: dict[frozenset[Any], Floor] = {}
        self._scopes: tuple[list[Any], Scopes] | None = None

    def at_least(self, g: Poly, least: Level) -> Floor | None:
        return self.cheaply(g, least) or self._noted(g, self._by_programs(g, least))

    def cheaply(self, g: Poly, least: Level) -> Floor | None:
        """Try all that needs no solver."""
        known, offset = self._best.get(_shape(g)), g.get((), 0)
        if known and known.level + offset >= least:
            return Floor(known.fact, known.level + offset)
        methods = self._by_box, self._by_constraint, self._by_squares, self._as_written
        for method in (*methods, self._by_factors, self._by_rounding):
            if (floor := method(g, least)) and floor.level >= least:
                return self._noted(g, floor)
        return None

    def _noted(self, g: Poly, floor: Floor | None) -> Floor | None:
        if floor:
            self._best[_shape(g)] = Floor(floor.fact, floor.level - g.get((), 0))
        return floor

    def nonnegative(self, g: Poly) -> int:
        """Return the fact g >= 0, or one that differs from it by as little as the box shows."""
        floor = self.cheaply(g, 0) or self._by_box(g, -math.inf)
        if floor is None:
            raise CertificateError("A constraint that the relaxation has added was not derived.")
        return floor.fact if floor.level <= 0 else self._writer.take(lemma(g, [term([floor.fact])]))

    def _by_box(self, g: Poly, least: Level) -> Floor | None:
        return self._writer.floor(lemma(g), least)

    def _by_constraint(self, g: Poly, least: Level) -> Floor | None:
        if (
            least > 0
            or not g
            or not (found := self._facts.stated(to_model(self._writer.rational(g))))
        ):
            return None
        return self._writer.floor(lemma(g, [term([found[0]], found[1])]), least)

    def _by_squares(self, g: Poly, least: Level) -> Floor | None:
        """Complete the squares of a quadratic in powers of the variables, or find a single one."""
        variables, form = to_model(g)
        if not variables:
            return None
        deflated, powers = (
            form.exact.deflation() if form.degree > 2 else (form.exact, [1] * form.size)
        )
        terms = []
        if deflated.total_degree() <= 2:
            own = tuple(range(form.size))
            for weight, square in complete_squares(Polynomial(own, Form(deflated)))[1]:
                terms.append(
                    term(
                        [], weight, from_flint(square.lifted(own).inflate(list(powers)), variables)
                    )
                )
        elif form.lead > 0:
            with suppress(DomainError):
                root = ((form.exact - to_fmpq(g.get((), 0))) / to_fmpq(form.lead)).sqrt()
                terms.append(term([], form.lead, from_flint(root, variables)))
        return self._writer.floor(lemma(g, terms), least) if terms else None

    @cached_property
    def _divisors(self) -> dict[Polynomial, tuple[Poly, Any]]:
        """Return the polynomials that the statement divides by, each with the way it is written."""
        statement, found = self._writer.statement, {}
        stack = [*statement.objective, *(tree for own, _ in statement.constraints for tree in own)]
        while stack:
            if isinstance(tree := stack.pop(), list):
                stack += tree[1:]
                if (
                    tree[0] == "^"
                    and tree[2][0] == "-"
                    and (own := self.expanded(tree[1]))
                    and any(own)
                ):
                    found[to_model(own).monic()] = own, tree[1]
        return found

    def expanded(self, tree: Any) -> Poly | None:
        """Return a tree of the statement as a polynomial, if it is written as one."""
        p, q = self._writer.region.quotient([tree])
        return p if q == algebra.ONE else None

    def _as_written(self, g: Poly, least: Level) -> Floor | None:
        if (found := self._divisors.get(to_model(g).monic())) is None:
            return None
        top = algebra.leading(g)
        return self.of_tree(["*", str(g[top] / found[0][top]), found[1]])

    def of_tree(self, tree: Any) -> Floor | None:
        """Bound a polynomial as it is written, which shows a sum of squares for what it is."""
        if (whole := self.expanded(tree)) is None:
            return None
        match tree:
            case ["+", *terms] if all(floors := list(map(self.of_tree, terms))):
                return self._writer.floor(lemma(whole, [term([own.fact]) for own in floors if own]))
            case ["*", str() as first, ["+", *terms]] if first[0] == "-":
                return self.of_tree(["+", *(["*", first, own] for own in terms)])
            case ["*", *parts]:
                signed = [(self.expanded(part), part) for part in _flat(parts)]
                numbers = algebra.product(
                    p or {} for p, _ in signed if p is not None and not any(p)
                )
                rest = [(p, self.of_tree(part)) for p, part in signed if p is None or any(p)]
                floor = self._product(numbers.get((), Fraction(0)), rest)
            case ["^", base, power] if (root := self.expanded(base)) is not None and int(power) > 0:
                floor = self._power(
                    root, int(power), lambda sign: self.of_tree(["*", str(sign), base])
                )
            case _:
                floor = None
        return floor or self._by_box(whole, -math.inf)

    def _power(self, base: Poly, power: int, side: Callable[[int], Floor | None]) -> Floor | None:
        """Bound a power, given the floors of its base and of the base's negative."""
        for sign in (1,) if power % 2 else (1, -1):
            if (floor := side(sign)) and (floor.level > 0 or power % 2):
                return self._product(Fraction(1), [(algebra.times(base, sign), floor)] * power)
        if power % 2:
            return None
        half = algebra.product([base] * (power // 2))
        return self._writer.floor(lemma(algebra.multiply(half, half), [term([], 1, half)]))

    def _product(
        self, content: Fraction, parts: Sequence[tuple[Poly | None, Floor | None]]
    ) -> Floor | None:
        """Use f g - a b = (f - a)(g - b) + b (f - a) + a (g - b), for floors a, b >= 0."""
        if content <= 0 or not all(own and own.level >= 0 for _, own in parts):
            return None
        whole, floor = constant(content), Floor(-1, content)
        for g, own in parts:
            if g is None or own is None:
                return None
            terms = [term([own.fact], floor.level)]
            if floor.fact >= 0:
                terms += [term([floor.fact, own.fact]), term([floor.fact], own.level)]
            whole = algebra.multiply(whole, g)
            if (found := self._writer.floor(lemma(whole, terms))) is None:
                return None
            floor = found
        return floor if floor.fact >= 0 else None

    def _factored(self, g: Poly) -> tuple[Fraction, list[tuple[Poly, int]]]:
        """Divide out the divisors as they were written, and factor the rest."""
        parts: list[tuple[Poly, int]] = []
        variables, whole = {v for monomial in g for v in monomial}, to_model(g).monic()
        for key, (divisor, _) in self._divisors.items():
            power, is_candidate = 0, key != whole and variables.issuperset(key.variables)
            while is_candidate and not (split := algebra.divide(g, divisor))[1]:
                g, power = split[0], power + 1
            parts += [(divisor, power)] * (power > 0)
        content, others = factors(to_model(g))
        return content, parts + [(from_model(factor), power) for factor, power in others]

    def _by_factors(self, g: Poly, least: Level, prove: Any = None) -> Floor | None:
        """Bound each factor by `prove`, which by default needs no solver."""
        content, parts = self._factored(g) if any(g) else (Fraction(0), [])
        if sum(power for _, power in parts) < 2:
            return None

        def side(factor: Poly, sign: int) -> Floor | None:
            own, method = algebra.times(factor, sign), prove or self.cheaply
            return method(own, POSITIVE) or (method(own, 0) if least <= 0 else None)

        floors = []
        for factor, power in parts:
            if power % 2 and not side(factor, 1):
                factor, content = subtract({}, factor), -content
            floor = self._power(factor, power, partial(side, factor))
            floors.append((algebra.product([factor] * power), floor))
        return self._product(content, floors)

    def _by_rounding(self, g: Poly, least: Level, prove: Any = None) -> Floor | None:
        """Bound the polynomial with rational constants, and then what that rounding changes."""
        if (rational := self._writer.rational(g)) == g:
            return None
        floor = (prove or self.cheaply)(rational, least)
        return floor and self._writer.floor(lemma(g, [term([floor.fact])]), least)

    def _by_programs(self, g: Poly, least: Level) -> Floor | None:
        if self._writer.rational(g) != g:
            return self._by_rounding(g, least, self.at_least)
        for found, numbers in self._bounds(to_model(g)):
            with suppress(CertificateError):
                if (floor := self._by_bound(g, least, found, numbers)) and floor.level >= least:
                    return floor
        floor = self._by_factors(g, least, self.at_least)
        return floor if floor and floor.level >= least else None

    def _by_bound(
        self, g: Poly, least: Level, found: Bound, numbers: Sequence[int]
    ) -> Floor | None:
        measures = Measures(self._facts, found, numbers, frame_of(found.plan.scaled, numbers), {})
        if found.finding == Finding.INFEASIBLE:
            # This ends the proof if it succeeds.
            measures.total({}, POSITIVE)
            return None
        if found.value > least:
            return measures.total(g, Fraction(least))
        # Where g touches zero, the solver's bound joins the squares of an exact identity.
        spare = float(found.solution.multipliers[0])
        if least > 0 or len(found.plan.measures) > 1 or spare <= -max(RANK_CUTS):
            return None
        floor = measures.measure(0, [Fraction(0)], Fraction(0), max(spare, 0.0))
        return self._writer.floor(lemma(g, [term([floor.fact])]), least)

    def _bounds(self, g: Polynomial) -> Iterator[tuple[Bound, tuple[int, ...]]]:
        box = self._writer.box(self._problem.size)
        if self._scopes is None or self._scopes[0] != box.intervals:
            self._scopes = box.intervals, Scopes(self._problem, box, Settings(tolerance=1e-9))
        scopes = self._scopes[1]
        for scope, numbers in scopes.around(g):
            yield from ((found, numbers) for found in scopes.bounds(scope))


def _shape(g: Poly) -> frozenset[Any]:
    """Return a key for a polynomial without its constant."""
    return frozenset(item for item in g.items() if item[0])


def _flat(parts: Iterable[Any]) -> Iterator[Any]:
    for part in parts:
        yield from _flat(part[1:]) if isinstance(part, list) and part[0] == "*" else [part]
