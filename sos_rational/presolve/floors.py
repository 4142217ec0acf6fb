"""Write lower bounds on polynomials as lemmas. `model/signs.py` finds them, with their reasons."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any, Protocol

from sos_rational.errors import CertificateError
from sos_rational.kernel import algebra
from sos_rational.kernel.algebra import Poly, constant
from sos_rational.model.box import Box
from sos_rational.model.graph import Expr
from sos_rational.model.intervals import LARGEST
from sos_rational.model.polynomial import Polynomial
from sos_rational.model.polynomial_problem import PolynomialProblem
from sos_rational.model.signs import LowerBound, Signs
from sos_rational.moment.bound import Bound, Finding
from sos_rational.moment.frames import frame_of
from sos_rational.moment.lemmas import Known, Measures
from sos_rational.moment.rounding import RANK_CUTS
from sos_rational.presolve.expansion import Expansion
from sos_rational.presolve.scopes import Scopes
from sos_rational.proofs.statement import Trees
from sos_rational.proofs.writer import Floor, Writer, from_model, lemma, term, to_model
from sos_rational.sdp.program import Settings

Level = Fraction | float
# The least level that is positive.
POSITIVE = Fraction(1, 2**2000)


class Stated(Known, Protocol):
    """A way to look a constraint up among the facts of a proof, by its polynomial."""

    def stated(self, g: Polynomial) -> tuple[int, Fraction] | None: ...


class _CurrentBox(Box):
    """The box of a proof, as its steps narrow it."""

    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def around(self, polynomial: Polynomial) -> tuple[Any, ...]:
        return tuple(map(self._writer.interval, polynomial.variables))


class Floors:
    """Lemmas that bound polynomials from below.

    Each method returns the fact that a polynomial is at least some level from `least` up.
    """

    def __init__(self, facts: Stated, expansion: Expansion, problem: PolynomialProblem) -> None:
        self._facts, self._writer, self._expansion = facts, facts.writer, expansion
        self._problem, self._trees = problem, Trees(expansion.rational)
        self._best: dict[frozenset[Any], Floor] = {}
        self._scopes: tuple[list[Any], Scopes] | None = None

    @cached_property
    def _signs(self) -> Signs:
        def expand(node: Expr) -> Polynomial:
            return to_model(self.expanded(node) or {})

        divisors = self._expansion.poles
        if self._writer.excesses:
            # The expansion has rounded the irrational constants.
            divisors = {expand(node): node for node in divisors.values() if node}
        return Signs(_CurrentBox(self._writer), divisors, expand, self._as_stated)

    def expanded(self, node: Expr) -> Poly | None:
        """Return a node as the checker's polynomial, if it is written as one."""
        p, q = self._writer.region.quotient(self._trees.of([node]))
        return p if q == algebra.ONE else None

    def at_least(self, g: Poly, least: Level) -> Floor | None:
        return self.cheaply(g, least) or self._noted(g, self._by_programs(g, least))

    def cheaply(self, g: Poly, least: Level) -> Floor | None:
        """Try all that needs no solver."""
        known, offset = self._best.get(_shape(g)), g.get((), 0)
        if known and known.level + offset >= least:
            return Floor(known.fact, known.level + offset)
        floor = self._writer.floor(lemma(g), least)
        floor = floor or self._written(self._signs.bound(to_model(g), max(least, -LARGEST)), least)
        return self._noted(g, floor or self._by_rounding(g, least, self.cheaply))

    def of_node(self, node: Expr, sign: int) -> Floor | None:
        """Bound a polynomial or its negative as it is written."""
        return self._written(self._signs.of_node(node, sign))

    def nonnegative(self, g: Poly) -> int:
        """Return the fact g >= 0, or one that differs from it by as little as the box shows."""
        floor = self.cheaply(g, 0) or self._writer.floor(lemma(g))
        if floor is None:
            raise CertificateError("A constraint that the relaxation has added was not derived.")
        return floor.fact if floor.level <= 0 else self._writer.take(lemma(g, [term([floor.fact])]))

    def _noted(self, g: Poly, floor: Floor | None) -> Floor | None:
        if floor:
            self._best[_shape(g)] = Floor(floor.fact, floor.level - g.get((), 0))
        return floor

    def _as_stated(self, g: Polynomial) -> LowerBound | None:
        rational = self._writer.rational(from_model(g))
        if not rational or not (found := self._facts.stated(to_model(rational))):
            return None
        floor = self._writer.floor(lemma(from_model(g), [term([found[0]], found[1])]))
        return floor and LowerBound(g, floor.level, fact=floor)

    def _written(self, bound: LowerBound | None, least: Level = -math.inf) -> Floor | None:
        """Write the reason for a bound, if that reaches a level."""
        if bound is None or bound.level < least or bound.level == -math.inf:
            return None
        if bound.fact or bound.factors:
            floor = bound.fact or self._product(bound)
            return floor if floor and floor.level >= least else None
        terms = [term([], weight, from_model(square)) for weight, square in bound.squares]
        for weight, part in bound.terms:
            if (floor := self._written(part)) is None:
                return None
            terms.append(term([floor.fact], weight))
        return self._writer.floor(lemma(from_model(bound.g), terms), least)

    def _product(self, bound: LowerBound) -> Floor | None:
        """Use f g - a b = (f - a)(g - b) + b (f - a) + a (g - b), for floors a, b >= 0."""
        content = bound.g.form.lead / math.prod(factor.g.form.lead for factor in bound.factors)
        whole, floor, written = constant(content), Floor(-1, content), dict[Polynomial, Any]()
        for factor in bound.factors:
            next_floor = written[factor.g] = written.get(factor.g) or self._written(factor, 0)
            if next_floor is None:
                return None
            terms = [term([next_floor.fact], floor.level)]
            if floor.fact >= 0:
                terms += [term([floor.fact, next_floor.fact]), term([floor.fact], next_floor.level)]
            whole = algebra.multiply(whole, from_model(factor.g))
            if (found := self._writer.floor(lemma(whole, terms))) is None:
                return None
            floor = found
        return floor

    def _by_rounding(self, g: Poly, least: Level, prove: Any) -> Floor | None:
        """Bound the polynomial with rational constants, and then what that rounding changes."""
        if (rational := self._writer.rational(g)) == g:
            return None
        floor = prove(rational, least)
        return floor and self._writer.floor(lemma(g, [term([floor.fact])]), least)

    def _by_programs(self, g: Poly, least: Level) -> Floor | None:
        if self._writer.rational(g) != g:
            return self._by_rounding(g, least, self.at_least)
        for found, numbers in self._bounds(to_model(g)):
            with suppress(CertificateError):
                if (floor := self._by_bound(g, least, found, numbers)) and floor.level >= least:
                    return floor

        def signed(q: Polynomial) -> LowerBound | None:
            for side, level in product((q, q.times(-1)), [POSITIVE, *[Fraction(0)] * (least <= 0)]):
                if floor := self.at_least(from_model(side), level):
                    return LowerBound(side, floor.level, fact=floor)
            return None

        return self._written(self._signs.by_factors(to_model(g), signed), least)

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
