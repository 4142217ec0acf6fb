"""From a solved plan to identities in the user's variables, and the hints for the exact checker."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from sos_rational.errors import CertificateError
from sos_rational.model.bounds import Derivation
from sos_rational.model.polynomial import Polynomial, product_of, ring, to_fmpq
from sos_rational.model.quadratics import Weighted
from sos_rational.relaxation.bound import Bound
from sos_rational.relaxation.denominators import Prover
from sos_rational.relaxation.hierarchy import GUARD
from sos_rational.relaxation.plan import Measure, Plan
from sos_rational.relaxation.prepare import Prepared
from sos_rational.sdp.program import Array, Settings, offsets
from sos_rational.sdp.threads import numerical_context
from sos_rational.solution.certificate import Certificate, GramBlock, Identity
from sos_rational.structure.monomials import degree_of, monomials
from sos_rational.structure.symmetry import invariant

VERIFY_TOLERANCE = 1e-5
ONE = sp.S.One


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a result keeps, so that its certificate is built only when it is asked for."""

    prepared: Prepared
    bound: Bound

    def certificate(self, claimed: float) -> Certificate:
        symbols = self.prepared.model.lifted_symbols(self.bound.plan.scaled.source.lifted)
        with numerical_context():
            found = tuple(identities(self.bound, symbols))
        return Certificate(claimed, found, _context=self)

    @property
    def sign(self) -> int:
        return self.prepared.model.sign

    def allowance(self, bound: float) -> float:
        return VERIFY_TOLERANCE * max(abs(bound), self.prepared.floor)

    def prove(self, found: Sequence[Identity]) -> Fraction:
        from sos_rational.checker import proof

        model, box = self.prepared.model, self.prepared.box
        if self.bound.plan.scaled.source.lifted:
            raise CertificateError(
                "The checker cannot bound the epigraph's new variables. Solve with "
                "method='ratios' for an exact proof."
            )

        def written(parts: Weighted) -> list[tuple[Fraction, sp.Expr]]:
            return [(weight, model.expression(g)) for weight, g in parts]

        derivations = [box.derivations.get(g, Derivation(((Fraction(1), g),))) for g in box.steps]
        steps = [proof.Step(*map(written, derivation)) for derivation in derivations]
        terms = [proof.quotient(p, sp.Mul(model.sign, q, evaluate=False)) for p, q in model.terms]
        with numerical_context():
            return proof.prove(terms, model.relations, steps, found, dict(self._lemmas()))

    def _lemmas(self) -> Iterator[tuple[sp.Expr, list[Identity]]]:
        """For each denominator that stays away from zero, the identities that show it."""
        prepared, scaled = self.prepared, self.bound.plan.scaled
        prover, symbols = (
            Prover(prepared.problem, prepared.box, Settings(tolerance=1e-9)),
            prepared.model.symbols,
        )
        for index, (ratio, norm) in enumerate(
            zip(scaled.problem.ratios, scaled.norms, strict=True)
        ):
            needed = GUARD if index in self.bound.plan.guarded else 0.5
            q = scaled.backward(ratio.denominator).times(norm)
            if not (q.variables and ratio.floor and prepared.is_bounded):
                continue
            attempts = ((b, names) for s, names in prover.scopes(q) for b in prover.bounds(s, 1))
            for found, variables in attempts:
                if needed * ratio.floor * norm < found.value < np.inf:
                    own = [symbols[variable] for variable in variables]
                    yield prepared.model.expression(q), list(identities(found, own))
                    break


def identities(bound: Bound, symbols: Sequence[sp.Expr]) -> Iterator[Identity]:
    plan, solution, scaled = bound.plan, bound.solution, bound.plan.scaled
    coefficients = plan.ties.T @ solution.multipliers
    port_starts = offsets(len(measure.links) + 1 for measure in plan.measures)
    writer = _Writer(plan, symbols)
    for index, (measure, numerator) in enumerate(
        zip(plan.measures, plan.own_numerators, strict=True)
    ):
        layout, entries = measure.layout, solution.grams[plan.program.gram_starts[index] :]
        grams = [
            layout.gram(block, entries[start : start + n * n].reshape(n, n))
            for block, (n, start) in enumerate(
                zip(layout.block_sizes, layout.pattern.starts, strict=False)
            )
        ]
        h = coefficients[port_starts[index] : port_starts[index + 1]]
        yield writer.identity(measure, numerator, h, grams)
    if constant := sp.Rational(scaled.problem.constant * Fraction(scaled.unit)):
        yield Identity(constant, ONE, constant)


class _Writer:
    def __init__(self, plan: Plan, symbols: Sequence[sp.Expr]) -> None:
        self._scaled, self._order, self._weight = plan.scaled, plan.order, plan.weight
        self._symbols = symbols
        self._bases, self._links = cache(self._find_bases), cache(self._find_links)
        self._constraint = cache(self._find_constraint)

    def _coordinates(self, clique: tuple[int, ...]) -> tuple[list[sp.Expr], list[sp.Expr]]:
        pairs = [self._scaled.axes[v].forward(self._symbols[v], ONE) for v in clique]
        return [t for t, _ in pairs], [working for _, working in pairs]

    def _find_bases(self, layout: Any, clique: tuple[int, ...]) -> list[tuple[Polynomial, Any]]:
        return layout.bases(*self._coordinates(clique), ONE)

    def _find_links(
        self, layout: Any, clique: tuple[int, ...], links: tuple[Any, ...]
    ) -> list[sp.Expr]:
        terms = (
            layout.link_terms(np.array(links), self._coordinates(clique)[1], ONE) if links else []
        )
        return [self._weight.at(self._coordinates(clique)[1], ONE), *terms]

    def _back(self, local: Polynomial, clique: tuple[int, ...]) -> Polynomial:
        return self._scaled.backward(local.renumbered(clique))

    def _find_constraint(self, local: Polynomial, clique: tuple[int, ...]) -> tuple[sp.Expr, float]:
        """In the user's variables with leading coefficient +-1, and the factor taken out."""
        g = self._back(local, clique)
        return g.direction().at(self._symbols, ONE), float(abs(g.form.lead))

    def identity(
        self, measure: Measure, numerator: Polynomial, h: Array, grams: list[Array]
    ) -> Identity:
        clique, unit = measure.clique, self._scaled.unit
        norm = 1.0 if measure.ratio is None else self._scaled.norms[measure.ratio]
        blocks = []
        for (g, basis), gram in zip(self._bases(measure.layout, clique), grams, strict=True):
            multiplier, factor = self._constraint(g, clique)
            blocks.append(
                GramBlock(multiplier, tuple(basis), unit * norm * factor * (gram + gram.T) / 2)
            )
        equalities = []
        for e, powers, values in self._multipliers(measure, numerator, h, grams):
            polynomial, factor = self._constraint(e, clique)
            terms = [product_of(self._coordinates(clique)[1], row, ONE) for row in powers]
            equalities.append((polynomial, _combine(unit * norm * factor * values, terms)))
        links = self._links(measure.layout, clique, tuple(map(tuple, measure.links.tolist())))
        return Identity(
            links[0] * self._back(numerator, clique).times(unit).times(norm).at(self._symbols, ONE),
            links[0] * self._back(measure.denominator, clique).times(norm).at(self._symbols, ONE),
            _combine(unit * h, links) / links[0],
            tuple(blocks),
            tuple(equalities),
        )

    def _multipliers(
        self, measure: Measure, numerator: Polynomial, h: Array, grams: list[Array]
    ) -> Iterator[tuple[Polynomial, Array, Array]]:
        """The relaxation works modulo the equalities, so their multipliers are fitted here."""
        if not measure.equalities:
            return
        space, layout = ring(len(measure.clique)), measure.layout
        one, t = space.constant(1), space.gens()
        axes = [self._scaled.axes[variable] for variable in measure.clique]
        working = [axis.working(own, one) for axis, own in zip(axes, t, strict=True)]

        def combine(values: Array, terms: Sequence[Any]) -> Any:
            return sum(to_fmpq(c) * term for c, term in zip(values.tolist(), terms, strict=True))

        weight = self._weight.at(working, one)
        lower = combine(h, [weight, *layout.link_terms(measure.links, working, one)])
        rest = weight * numerator.at(working, one) - lower * measure.denominator.at(working, one)
        for (g, basis), gram in zip(layout.bases(t, working, one), grams, strict=True):
            rest -= g.at(working, one) * sum(
                b * combine(row, basis) for b, row in zip(basis, gram, strict=True)
            )

        weights = tuple(self._scaled.weights[variable] for variable in measure.clique)
        supports = [
            monomials(weights, 2 * self._order - degree_of(e, weights)) for e in measure.equalities
        ]
        supports = [rows[invariant(rows, measure.flips)] for rows in supports]
        columns = [
            product_of(working, row, e.at(working, one))
            for e, rows in zip(measure.equalities, supports, strict=True)
            for row in rows
        ]
        values = np.split(_fit(columns, rest), offsets(map(len, supports))[1:-1])
        yield from zip(measure.equalities, supports, values, strict=True)


def _combine(values: Array, terms: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(c * term for c, term in zip(values.tolist(), terms, strict=True) if c))


def _fit(columns: list[Any], target: Any) -> Array:
    """The combination of polynomials that is nearest to the target."""
    places: dict[tuple[int, ...], int] = {}
    entries = [
        (places.setdefault(powers, len(places)), column, float(c))
        for column, polynomial in enumerate([*columns, target])
        for powers, c in polynomial.terms()
    ]
    matrix = np.zeros((len(places), len(columns) + 1))
    for row, column, value in entries:
        matrix[row, column] = value
    return np.linalg.lstsq(matrix[:, :-1], matrix[:, -1])[0]
