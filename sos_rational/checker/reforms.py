"""Check the steps of version 2 that lower the degrees or fix the scale."""

import operator
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

from sos_rational.checker import algebra, limits, ranges
from sos_rational.checker.algebra import ONE, Monomial
from sos_rational.checker.limits import binary, entries, get, item, number, require, spend
from sos_rational.checker.region import Fact, Region
from sos_rational.checker.statement import Statement, factors_in
from sos_rational.errors import CertificateError


def clear(region: Region, step: Any) -> None:
    """Add the numerator and the denominator of an equation."""
    summands, relation = item(region.statement.constraints, get(step, "index", int))
    require(relation == "=", "Only an equation can be cleared of its denominator.")
    p, q = region.quotient(summands)
    region.facts += [Fact(p, "="), Fact(q, "!=")]


def abbreviate(region: Region, step: Any) -> None:
    """Give products new variables, and replace monomials by equal ones that use those."""
    meanings: dict[int, Monomial] = {}
    old_facts, nonzero = len(region.facts), region.nonzero_variables()

    def read(words: list[str]) -> tuple[Monomial, Monomial]:
        """Return a monomial, and the same with this step's variables written out."""
        monomial = tuple(sorted(map(limits.index, words)))
        whole = [w for v in monomial if item(region.box, v) for w in meanings.get(v, (v,))]
        limits.require_within(len(whole) <= limits.MAX_DEGREE, "has too high a degree")
        spend(len(whole))
        return monomial, tuple(sorted(whole))

    for words in entries(step, "products"):
        monomial, meanings[len(region.box)] = read(words)
        new = region.new_variable({monomial: Fraction(1)}, ONE)
        if nonzero.issuperset(monomial):
            nonzero.add(len(region.box) - 1)
            region.facts[-1] = Fact(new, "!=")
    region.replacements = {whole: short for short, whole in map(read, entries(step, "monomials"))}
    spend(sum(len(g) for g, _ in region.facts))
    for place, (g, relation) in enumerate(region.facts[:old_facts]):
        if relation != "!=":
            region.facts[place] = Fact(region.replaced(g), relation)


class Row(NamedTuple):
    """A summand P^2 / D, where P and D have whole coefficients and D is positive."""

    numerator: dict[Monomial, int]
    denominator: dict[Monomial, int]


def square_and_weight(tree: Any) -> tuple[Any, Any] | None:
    """Split a summand of the minimized objective as e^2 w, where w is plainly nonnegative."""
    spend(0)
    factors = list(factors_in(tree))
    numbers = [factor for factor in factors if isinstance(factor, str) and factor.startswith("-")]
    others = [factor for factor in factors if factor not in numbers]
    is_square = [isinstance(other, list) and other[::2] == ["^", "2"] for other in others]
    if len(numbers) % 2 or not any(is_square):
        return None
    square = others.pop(is_square.index(True))
    return (square[1], ["*", *numbers, *others]) if all(map(_is_nonnegative, others)) else None


def _is_nonnegative(tree: Any) -> bool:
    match tree:
        case str():
            return tree[:1].isdigit()
        case ["^", base, exponent]:
            return number(exponent) % 2 == 0 or _is_nonnegative(base)
        case ["+" | "*", *parts]:
            return all(map(_is_nonnegative, parts))
    return False


def rows_of(region: Region, trees: Iterable[Any]) -> tuple[list[Row], Fraction] | None:
    """Write summands as rows plus a constant, if they all have that form.

    Summands w (c + R/Q)^2 that differ only in the numbers w and c are one row about their mean.
    """
    groups: dict[Any, list[tuple[Fraction, Fraction]]] = {}
    for place, tree in enumerate(trees):
        if (split := square_and_weight(tree)) is None:
            return None
        (p, q), (top, bottom) = (region.quotient([part]) for part in split)
        if list(top) != [()]:
            return None
        c = p.get(lead := algebra.leading(q), 0) / q[lead]
        rest = algebra.subtract(p, algebra.times(q, c))
        weight, bottom = (top[()] / bottom[()], ONE) if list(bottom) == [()] else (top[()], bottom)
        key = (
            *(frozenset(side.items()) for side in (rest, q, bottom)),
            bottom != ONE and place + 1,
        )
        groups.setdefault(key, []).append((weight, c))
    rows, constants = [], []
    for (*parts, _), members in groups.items():
        (rest, q, bottom), weight, mean = map(dict, parts), Fraction(0), Fraction(0)
        for w, c in members:
            weight, mean = weight + w, mean + w * c
            spend(1, algebra.bits([weight, mean]))
        mean /= weight
        constants += [algebra.constant(w * (c - mean) ** 2) for w, c in members if c != mean]
        p = algebra.add(rest, algebra.times(q, mean))
        d = algebra.times(algebra.product([q, q, bottom]), 1 / weight)
        p, d = dict(sorted(p.items())), dict(sorted(d.items()))
        whole, unit = algebra.integers([*p.values(), *d.values()])
        below = [c * unit for c in whole[len(p) :]]
        rows.append(Row(dict(zip(p, whole, strict=False)), dict(zip(d, below, strict=True))))
    return rows, algebra.add(*constants).get((), Fraction(0))


def tangents(region: Region, step: Any) -> None:
    """Add the cutoff with 2 m P - m^2 D in the place of each row P^2 / D, which is no more."""
    others = tuple(limits.typed(place, int) for place in get(step, "others", list, optional=True))
    if others not in region.rows:
        region.rows[others] = _columns(region, set(others))
    count, rest, linear, quadratic = region.rows[others]
    whole, unit = algebra.integers(map(binary, get(step, "multipliers", str).split()))
    require(len(whole) <= count, "There are more multipliers than rows.")
    parts = [rest]
    for columns, factors, below in (
        (linear, [2 * m for m in whole], unit),
        (quadratic, [-m * m for m in whole], unit**2),
    ):
        size = max(map(abs, factors), default=0).bit_length()
        for monomial, (column, length) in columns.items():
            spend(1 + len(factors) // 10, size + length)
            parts.append({monomial: Fraction(sum(map(operator.mul, factors, column)), below)})
    region.cut_off(step, algebra.add(*parts))


def _columns(region: Region, others: set[int]) -> tuple[Any, ...]:
    """Return the number of rows, all else, and each monomial's coefficients in all P and all D."""
    summands = region.statement.objective
    found = rows_of(region, (tree for place, tree in enumerate(summands) if place not in others))
    rest, below = region.quotient(item(summands, place) for place in others)
    if found is None or below != ONE:
        raise CertificateError("A summand is neither a row nor a polynomial.")
    sides = []
    for side in ([row[k] for row in found[0]] for k in (0, 1)):
        monomials = {monomial for polynomial in side for monomial in polynomial}
        spend(len(monomials) * len(side) // 5)
        columns = {m: [polynomial.get(m, 0) for polynomial in side] for m in monomials}
        sides.append(
            {m: (column, max(map(abs, column)).bit_length()) for m, column in columns.items()}
        )
    return len(found[0]), algebra.add(rest, algebra.constant(found[1])), *sides


def normalize(region: Region, step: Any) -> None:
    """Fix the scale of the variables, where it changes neither the objective nor the set."""
    power, count = get(step, "power", int), len(region.statement.names)
    require(region.may_normalize, "The scale is fixed twice, or after a split.")
    require(ignores_scale(region.statement), "The problem depends on the scale of its variables.")
    has_signs = all(low >= ranges.ZERO for low, _ in region.box[:count])
    require(power == 2 or (power == 1 and has_signs), "The sum that fixes the scale may be zero.")
    region.may_normalize = False
    total = {(v,) * power: Fraction(1) for v in range(count)}
    region.facts.append(Fact(total | {(): Fraction(-1)}, "="))


def ignores_scale(statement: Statement) -> bool:
    """Say whether the objective has degree 0, all constraints are homogeneous, and 0 is a pole."""
    degrees: list[Fraction | None] = [
        Fraction(v < len(statement.names)) for v in range(statement.size)
    ]
    poles = []

    def degree(tree: Any) -> Fraction | None:
        """Return None for zero, which has every degree."""
        spend(1)
        match tree:
            case str() if tree.startswith("v"):
                return degrees[statement.index(tree)]
            case str():
                return Fraction(0) if number(tree) else None
            case ["+" | "abs" | "max" | "min", *terms] if (
                len(shared := set(map(degree, terms)) - {None}) < 2
            ):
                return shared.pop() if shared else None
            case ["*", *factors]:
                known = [d for d in map(degree, factors) if d is not None]
                return sum(known, Fraction(0)) if len(known) == len(factors) else None
            case ["^", base, exponent] if (d := degree(base)) is not None:
                poles.append(d > 0 > number(exponent))
                return d * number(exponent)
        raise CertificateError("An expression is not homogeneous.")

    try:
        for v, tree in enumerate(statement.definitions, len(statement.names)):
            degrees[v] = degree(tree)
        for summands, _ in statement.constraints:
            degree(["+", *summands])
        return not degree(["+", *statement.objective]) and any(poles) and not statement.integers
    except limits.UnreadableError:
        raise
    except CertificateError:
        return False
