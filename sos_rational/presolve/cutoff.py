"""Keep only the points that are as good as the best one, in the proof of one relaxation.

That often gives the box and the floors that a residual needs. The tree has the cutoff as its
first fact.
"""

import math
from collections.abc import Mapping
from fractions import Fraction

from sos_rational.kernel import algebra
from sos_rational.kernel.algebra import constant, subtract, variable
from sos_rational.model.graph import Expr
from sos_rational.model.operators.leaves import Number
from sos_rational.model.operators.power import exponent_of
from sos_rational.model.operators.product import factors_of
from sos_rational.model.polynomial import to_fraction
from sos_rational.model.polynomial_problem import PolynomialProblem
from sos_rational.moment.lemmas import Part
from sos_rational.presolve.epigraph import prove_end
from sos_rational.presolve.facts import Facts
from sos_rational.presolve.floors import POSITIVE
from sos_rational.proofs.writer import Floor, lemma, term, zero

PASSES = 3


def cut_off(
    facts: Facts, problem: PolynomialProblem, parts: Mapping[int, Part], value: Fraction
) -> None:
    """Assume that the objective is at most a value, and narrow the box by each of its terms."""
    writer = facts.writer
    cutoff = writer.take({"step": "cutoff", "value": str(value)})
    constraints = [facts.stated(g) for g in problem.inequalities]
    constraints += [facts.stated(h.times(sign)) for h in problem.equalities for sign in (1, -1)]
    for _ in range(PASSES):
        before = writer.box(writer.region.size).intervals
        for part in parts.values():
            if writer.interval(part.variable)[0] == -math.inf:
                prove_end(facts, part, 1)
        derived = _by_summands(facts, cutoff)
        for fact in [cutoff, *derived]:
            writer.narrow(fact)
        limits = [
            limit for part in parts.values() if (limit := _below_its_end(facts, part)) is not None
        ]
        for fact in [
            *limits,
            *derived,
            *(constraint[0] for constraint in constraints if constraint),
            *derived,
        ]:
            writer.narrow(fact)
        after = writer.box(writer.region.size)
        if after.intervals == before or not any(map(after.is_open, range(problem.size))):
            break


def _below_its_end(facts: Facts, part: Part) -> int | None:
    """Return the fact Z q - n >= 0, where Z is the high end of a part's range."""
    writer, z = facts.writer, variable(part.variable)
    if not isinstance(end := writer.interval(part.variable)[1], Fraction):
        return None
    room, q = writer.take(lemma(subtract(constant(end), z))), writer.fact(part.denominator.fact)
    claim = algebra.add(algebra.multiply(writer.fact(room), q), writer.fact(part.tie))
    return writer.take(
        lemma(claim, [term([room, part.denominator.fact])], [zero(part.tie, algebra.ONE)])
    )


def floor_under(facts: Facts, part: Part) -> Floor | None:
    """Return a floor of a denominator q from q >= n / Z, where the numerator n stays positive."""
    writer, end = facts.writer, facts.writer.interval(part.variable)[1]
    if not 0 < end < math.inf or (limit := _below_its_end(facts, part)) is None:
        return None
    q = writer.fact(part.denominator.fact)
    numerator = subtract(algebra.times(q, Fraction(end)), writer.fact(limit))
    if (floor := facts.floors.cheaply(numerator, POSITIVE)) is None:
        return None
    return writer.floor(lemma(q, [term([fact], 1 / Fraction(end)) for fact in (limit, floor.fact)]))


def _by_summands(facts: Facts, cutoff: int) -> list[int]:
    """Bound each polynomial summand, as it is written, by what the others leave of the cutoff."""
    writer, floors = facts.writer, facts.floors
    sign, summands = writer.statement.sign, facts.expansion.rational.summands
    expanded = {node: p for node in summands if (p := floors.expanded(node)) is not None}
    parts = [
        (n, algebra.times(expanded[n], sign), floors.of_node(n, sign))
        for n in summands
        if n in expanded
    ]
    # The summands without a floor of their own stay together.
    loose = algebra.add(*(p for _, p, low in parts if not low))
    everything, found = [term([low.fact]) for _, _, low in parts if low], []
    if (left := writer.floor(lemma(subtract({}, loose), [term([cutoff]), *everything]))) is None:
        return []
    for node, p, low in parts:
        if low and any(p):
            others = [term([cutoff]), *(block for block in everything if block != term([low.fact]))]
            if high := writer.floor(lemma(subtract({}, p), others)):
                found += [high.fact, *_roots(facts, node, high)]
    return [left.fact, *found]


def _roots(facts: Facts, summand: Expr, high: Floor) -> list[int]:
    """Return the facts that bound s on both sides where c s^2 <= U, and so on for higher powers."""
    writer, factors = facts.writer, list(factors_of(summand))
    numbers = [to_fraction(node.op.value) for node in factors if type(node.op) is Number]
    factor, rest = Fraction(math.prod(numbers)), [n for n in factors if type(n.op) is not Number]
    if (
        len(rest) != 1
        or (factor := factor * writer.statement.sign) <= 0
        or exponent_of(rest[0]) % 2
    ):
        return []
    base, power = facts.floors.expanded(rest[0].args[0]) or {}, int(exponent_of(rest[0]))
    found: list[Floor | None] = []
    while power % 2 == 0 and power:
        power //= 2
        root, size = (
            algebra.product([base] * power),
            Fraction(math.sqrt(max(float(-high.level / factor), 0.0)) or 1e-20),
        )
        found = []
        for sign in (1, -1):
            # 2 r (r +- s) = (r^2 - s^2) + (r +- s)^2.
            side = algebra.times(root, sign)
            terms = [
                term([high.fact], 1 / (2 * size * factor)),
                term([], 1 / (2 * size), algebra.add(side, constant(size))),
            ]
            found.append(writer.floor(lemma(side, terms)))
        if not found[1]:
            return []
        high, factor = found[1], Fraction(1)
    return [item.fact for item in found if item]
