"""Write the steps of a proof, and keep what the checker will know after each."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import Any, NamedTuple

from sos_rational import clock
from sos_rational.checker import lemmas, steps
from sos_rational.checker.polynomials import text, unframed, univariate_terms
from sos_rational.checker.region import Region
from sos_rational.errors import CertificateError
from sos_rational.kernel import algebra, constants
from sos_rational.kernel.algebra import Poly, constant, subtract
from sos_rational.kernel.rules import Frame, Kernel, Theorem
from sos_rational.kernel.statement import Statement
from sos_rational.model import intervals
from sos_rational.model.box import Box
from sos_rational.model.polynomial import Form, Polynomial, to_fraction

Step = dict[str, Any]
# Constants are enclosed on a grid of this many bits, relative to their size.
ENCLOSURE_BITS = 200
# A level with more bits than this is rounded down to a float.
SHORT_BITS = 200


class Floor(NamedTuple):
    """The fact that says that some polynomial is at least `level`."""

    fact: int
    level: Fraction


class Positive(NamedTuple):
    """The fact that says that a polynomial is positive, and its floor."""

    fact: int
    floor: Floor


class EmptyRegion(Exception):
    """Some fact is a negative constant, so nothing more needs proving."""

    def __init__(self, fact: int) -> None:
        self.fact = fact


@contextmanager
def within_limits() -> Iterator[None]:
    """Raise `CertificateError` where a proof's numbers outgrow floats, or Python's own strings."""
    try:
        yield
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, ValueError) and "integer string conversion" not in str(error):
            raise
        raise CertificateError(
            "The proof's numbers are too large, too small or too long. Change the units."
        ) from error


def from_flint(exact: Any, variables: Sequence[int]) -> Poly:
    """Return a flint polynomial with these numbers for its variables."""
    return {
        tuple(
            sorted(v for v, power in zip(variables, powers, strict=True) for _ in range(power))
        ): to_fraction(c)
        for powers, c in exact.terms()
    }


def from_model(polynomial: Polynomial) -> Poly:
    return from_flint(polynomial.form.exact, polynomial.variables)


def to_model(polynomial: Poly) -> Polynomial:
    variables = tuple(sorted({v for monomial in polynomial for v in monomial}))
    terms = {tuple(map(monomial.count, variables)): c for monomial, c in polynomial.items()}
    return Polynomial(variables, Form.from_terms(len(variables), terms))


def term(facts: Sequence[int], weight: Fraction | int = 1, square: Poly | None = None) -> Step:
    """Return the block that multiplies facts, a weight and perhaps a square."""
    block: Step = {"facts": list(facts)} | ({} if weight == 1 else {"weight": str(weight)})
    return (
        block
        if square is None
        else block | {"basis": [text(square)], "weights": ["1"], "rows": ["1"]}
    )


def zero(fact: int, multiplier: Poly) -> Step:
    return {"fact": fact, "multiplier": text(multiplier)}


def lemma(
    claim: Poly,
    squares: Sequence[Step] = (),
    zeros: Sequence[Step] = (),
    frame: Frame | None = None,
    **more: Any,
) -> Step:
    rows = [[v, str(shift), str(scale)] for v, (shift, scale) in (frame or {}).items()]
    lists = {"frame": rows, "squares": list(squares), "zeros": list(zeros)}
    return {"step": "lemma", "claim": text(claim)} | {k: v for k, v in lists.items() if v} | more


def rounded_down(number: Fraction) -> Fraction:
    if algebra.bits([number]) <= SHORT_BITS:
        return number
    unit = Fraction(2) ** (number.numerator.bit_length() - number.denominator.bit_length() - 60)
    return math.floor(number / unit) * unit


def _enclosure(tree: Any) -> Step:
    low, high = constants.enclosure(tree)
    unit = Fraction(2) ** max(math.frexp(high)[1] - ENCLOSURE_BITS, -2 * ENCLOSURE_BITS)
    low, high = math.floor(low / unit) * unit, math.ceil(high / unit) * unit
    return {"low": str(low), "width": str(high - low)}


def enclosures(statement: Statement) -> list[Step]:
    return list(map(_enclosure, statement.constants))


def binary(number: float, halvings: int = 0) -> str:
    """Write a float, halved so many times, as a whole number and a power of two."""
    whole, below = number.as_integer_ratio()
    zeros = max((whole & -whole).bit_length() - 1, 0)
    power = zeros - below.bit_length() + 1 - halvings
    return f"{whole >> zeros}p{power}" if power and whole else str(whole >> zeros)


class Writer:
    """A proof that is being written. Each step is checked as it is added.

    `excesses` are the variables by which the constants exceed their rational offsets.
    """

    def __init__(self, statement: Statement, bound: Fraction | None) -> None:
        self.statement, self.enclosures = statement, enclosures(statement)
        self.region = Region(Kernel(self.theorem(bound)))
        self.excesses = frozenset(range(statement.first_constant, statement.size))
        self.steps: list[Step] = []

    def theorem(self, bound: Fraction | None) -> Theorem:
        """Return the claim of a bound on the minimized objective."""
        return Theorem(self.statement, bound and self.statement.sign * bound, self.enclosures)

    def take(self, step: Step) -> int:
        """Check a step and add it. Return the number of the last fact."""
        clock.check()
        steps.take(self.region, step)
        self.steps.append(step)
        return len(self.region.facts) - 1

    def define(self, polynomial: Poly) -> tuple[int, int]:
        """Give a polynomial a new variable. Return that, and the fact that ties the two."""
        last = self.take({"step": "define", "numerator": text(polynomial), "denominator": "1"})
        return self.region.size - 1, last - 1

    def admit(self, step: Step) -> int:
        """Add a lemma whose identity is exact as it was made. Only the proof forms it again."""
        self.region.admit(self.region.kernel.polynomial(step["claim"]).fractions())
        self.steps.append(step)
        return len(self.region.facts) - 1

    def fact(self, index: int) -> Poly:
        return self.region.facts[index].polynomial

    def negated(self, equation: int) -> int:
        """Add the negative of an equation, as an inequality."""
        opposite = subtract({}, self.fact(equation))
        return self.take(lemma(opposite, zeros=[zero(equation, constant(-1))]))

    def rational(self, polynomial: Poly) -> Poly:
        """Return a polynomial with each irrational constant replaced by its offset."""
        return {m: c for m, c in polynomial.items() if self.excesses.isdisjoint(m)}

    def interval(self, variable: int) -> intervals.Interval:
        return self.region.interval(variable)

    def box(self, size: int) -> Box:
        return Box(list(map(self.interval, range(size))))

    def _peaks(self, polynomial: Poly) -> dict[int, Fraction]:
        """Return each variable's peak, where it beats the bound that its terms give one by one."""
        curved = ((v, terms) for v, terms in univariate_terms(polynomial).items() if len(terms) > 1)
        peaks = {
            v: intervals.supremum(to_model(terms).form, (self.interval(v),)) for v, terms in curved
        }
        return {v: peak for v, peak in peaks.items() if isinstance(peak, Fraction)}

    def floor(
        self,
        step: Step,
        least: Fraction | float = -math.inf,
        over: Positive | None = None,
        remainder: Poly | None = None,
    ) -> Floor | None:
        """Add a lemma with its claim less a level, which is as high as the remainder allows.

        Nothing is added if the level would be below `least`. With `over`, the lemma is about the
        claim times that polynomial, and the level is at most zero.
        """
        region, step = self.region, step | ({"times": over.fact} if over else {})
        frame = region.kernel.frame(step)
        remainder = lemmas.remainder(region, step) if remainder is None else remainder
        peaks = {} if frame else self._peaks(subtract({}, remainder))
        if (level := lemmas.lowest(region, remainder, frame, peaks)) == -math.inf:
            return None
        if over and level < 0 and not over.floor.level:
            return None
        if over:
            level = level / over.floor.level if level < 0 else Fraction(0)
        if (level := rounded_down(level)) < least:
            return None
        if over and level:
            step["squares"] = [*step.get("squares", ()), term([over.floor.fact], -level)]
        claim = subtract(region.kernel.polynomial(step["claim"]).fractions(), constant(level))
        self.steps.append(
            step | {"claim": text(claim)} | _rows("peaks", {v: [c] for v, c in peaks.items()})
        )
        region.admit(claim := unframed(claim, frame))
        if list(claim) == [()] and claim[()] < 0:
            raise EmptyRegion(len(region.facts) - 1)
        return Floor(len(region.facts) - 1, level)

    def narrow(self, fact: int) -> None:
        """Narrow the box by a nonnegative fact, just as the model does."""
        g = to_model(polynomial := self.fact(fact))
        before = tuple(map(self.interval, g.variables))
        if (after := intervals.narrowed(g.form, before)) is None:
            self.floor(lemma({}, [term([fact])]), least=Fraction(0))
            return
        changes = {
            v: [new if new != old else None for old, new in zip(first, second, strict=True)]
            for v, first, second in zip(g.variables, before, after, strict=True)
            if first != second and v not in self.excesses
        }
        if changes:
            peaks = {
                v: [peak] for v, peak in self._peaks(polynomial).items() if {v} != set(changes)
            }
            self.take(
                {"step": "narrow", "fact": fact} | _rows("peaks", peaks) | _rows("ranges", changes)
            )


def _rows(key: str, rows: Mapping[int, Sequence[Any]]) -> Step:
    listed = [
        [v, *(None if entry is None else str(entry) for entry in row)] for v, row in rows.items()
    ]
    return {key: listed} if listed else {}
