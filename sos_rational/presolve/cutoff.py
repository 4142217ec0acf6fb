"""Keep only the points that are as good as the best one, in the proof of one relaxation.

That often gives the box and the floors that a residual needs. The search over regions has the
cutoff as a fact of its own, which `tree/propagation.py` narrows by.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from sos_rational.checker import algebra
from sos_rational.checker.algebra import Poly, constant, subtract, variable
from sos_rational.model.problem import Problem
from sos_rational.moment.lemmas import Part
from sos_rational.presolve.epigraph import prove_end
from sos_rational.presolve.facts import Facts
from sos_rational.presolve.floors import POSITIVE
from sos_rational.proofs.writer import Floor, lemma, term, zero

PASSES = 3


def cut_off(facts: Facts, problem: Problem, parts: Mapping[int, Part], value: Fraction) -> None:
    """Assume that the objective is at most a value, and narrow the box by each of its terms."""
    writer = facts.writer
    cutoff = writer.take({"step": "cutoff", "value": str(value)})
    constraints = [facts.stated(g) for g in problem.inequalities]
    constraints += [facts.stated(h.times(sign)) for h in problem.equalities for sign in (1, -1)]
    for _ in range(PASSES):
        before = writer.region.box.copy()
        for part in parts.values():
            if writer.interval(part.variable)[0] == -math.inf:
                prove_end(facts, part, 1)
        derived = _by_summands(facts, cutoff, parts)
        for fact in [cutoff, *derived]:
            writer.narrow(fact)
        limits = [
            own for part in parts.values() if (own := _below_its_end(facts, part)) is not None
        ]
        for fact in [*limits, *derived, *(own[0] for own in constraints if own), *derived]:
            writer.narrow(fact)
        if writer.region.box == before or not any(
            kind for ends in writer.region.box[: problem.size] for kind, _ in ends
        ):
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
    return writer.floor(lemma(q, [term([own], 1 / Fraction(end)) for own in (limit, floor.fact)]))


def _by_summands(facts: Facts, cutoff: int, parts: Mapping[int, Part]) -> list[int]:
    """Bound each polynomial summand, as it is written, by what the others leave of the cutoff."""
    writer, floors = facts.writer, facts.floors
    trees = [tree for tree in writer.statement.objective if floors.expanded(tree) is not None]
    lows = list(map(floors.of_tree, trees))
    # The summands without a floor of their own stay together.
    loose = algebra.add(
        *(floors.expanded(t) or {} for t, low in zip(trees, lows, strict=True) if not low)
    )
    everything, found = [term([own.fact]) for own in lows if own], []
    if (left := writer.floor(lemma(subtract({}, loose), [term([cutoff]), *everything]))) is None:
        return []
    for tree, low in zip(trees, lows, strict=True):
        if low and any(own := floors.expanded(tree) or {}):
            others = [term([cutoff]), *(block for block in everything if block != term([low.fact]))]
            if high := writer.floor(lemma(subtract({}, own), others)):
                found += [high.fact, *_roots(facts, tree, high)]
    return [left.fact, *found]


def _roots(facts: Facts, tree: Any, high: Floor) -> list[int]:
    """Return the facts that bound s on both sides where c s^2 <= U, and so on for higher powers."""
    writer, factor = facts.writer, Fraction(1)
    while isinstance(tree, list) and tree[0] == "*":
        numbers = [own for own in tree[1:] if isinstance(own, str) and own[0] != "v"]
        if len(rest := [own for own in tree[1:] if own not in numbers]) != 1:
            return []
        tree, factor = rest[0], factor * math.prod(map(Fraction, numbers))
    if not (isinstance(tree, list) and tree[0] == "^" and factor > 0 and int(tree[2]) % 2 == 0):
        return []
    base: Poly = facts.floors.expanded(tree[1]) or {}
    power = int(tree[2])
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
    return [own.fact for own in found if own]
