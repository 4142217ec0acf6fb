"""Keep what is known in one region of a proof, and take the steps that add to it.

Every fact and every range holds at each feasible point of the region whose objective is below the
claimed bound. A proof shows that there is no such point.
"""

import operator
from collections import defaultdict
from collections.abc import Iterable
from copy import copy
from fractions import Fraction
from typing import Any, NamedTuple

from sos_rational.checker import algebra, constants, limits, ranges
from sos_rational.checker.algebra import Poly, add, constant, multiply, subtract, variable
from sos_rational.checker.limits import get, item, number, require, typed
from sos_rational.checker.ranges import LINE, Range
from sos_rational.checker.statement import Quotient, Statement

Frame = dict[int, tuple[Fraction, Fraction]]


class Fact(NamedTuple):
    """A polynomial, and its relation to zero: ">=", ">", "=" or "!="."""

    polynomial: Poly
    relation: str


class Region:
    """A part of the feasible set, with the facts and the box that are proved on it.

    `bound` is the claimed one for the minimum, or None if the set is claimed to be empty.
    """

    def __init__(self, statement: Statement, enclosures: list[Any], bound: Fraction | None) -> None:
        self.statement, self.bound = statement, bound
        self.box: list[Range] = [LINE] * statement.first_constant
        self._offsets: list[Fraction] = []
        require(len(enclosures) == len(statement.constants), "A constant has no enclosure.")
        for tree, enclosure in zip(statement.constants, enclosures, strict=True):
            offset, width = (number(get(enclosure, key, str)) for key in ("low", "width"))
            low, high = constants.enclosure(tree)
            require(
                offset <= low and high <= offset + width, "A constant is outside its enclosure."
            )
            self._offsets.append(offset)
            self.box.append((ranges.ZERO, (0, width)))
        self.facts: list[Fact] = []
        self.objective: Poly | None = None
        # Monomials that shorter ones stand for, and the objective's rows of each `tangents` step.
        self.replacements: dict[algebra.Monomial, algebra.Monomial] = {}
        self.rows: dict[tuple[int, ...], Any] = {}
        self.may_normalize = True

    def branch(self, fact: Poly) -> "Region":
        """Return the part of the region where a polynomial is nonnegative."""
        other = copy(self)
        other.may_normalize = False
        other.box, other.facts = self.box.copy(), [*self.facts, Fact(fact, ">=")]
        limits.spend(1 + (len(self.box) + len(self.facts)) // 10)
        return other

    def is_closed_by(self, index: Any) -> bool:
        """Say whether a fact is a negative constant, or says that the objective is at the bound."""
        fact = self.fact(index, ">=", ">", "=")
        if list(fact) == [()] and fact[()] < 0:
            return True
        if self.objective is None or self.bound is None:
            return False
        rest = subtract(self.objective, fact)
        return not any(rest) and rest.get((), 0) >= self.bound

    def take(self, step: Any) -> None:
        kinds = "constraint", "objective", "cutoff", "define", "lemma", "equate", "narrow"
        if (kind := get(step, "step", str)) not in kinds:
            raise limits.UnreadableError(f"The proof has a step of the unknown kind {kind!r:.60}.")
        getattr(self, f"_{kind}")(step)

    def fact(self, index: Any, *relations: str) -> Poly:
        polynomial, relation = item(self.facts, index)
        require(relation in relations, f"Fact {index} does not say {' or '.join(relations)} 0.")
        return polynomial

    def nonzero_variables(self) -> set[int]:
        """Return the variables of the single terms that are known not to be zero."""
        limits.spend(len(self.facts) // 10)
        return {v for g, kind in self.facts if kind == "!=" and len(g) == 1 for m in g for v in m}

    def polynomial(self, record: Any, key: str) -> Poly:
        return algebra.read(get(record, key, str), len(self.box))

    def _by_variable(self, step: Any, key: str, count: int) -> dict[int, list[Any]]:
        """Read a list of rows, each with a variable's number and `count` more entries."""
        rows = [typed(row, list) for row in get(step, key, list, optional=True)]
        require(
            all(len(row) == count + 1 and item(self.box, row[0]) for row in rows),
            f"A row of {key} is malformed.",
        )
        return {row[0]: row[1:] for row in rows}

    def _peaks(self, step: Any) -> dict[int, Fraction]:
        return {v: number(peak) for v, [peak] in self._by_variable(step, "peaks", 1).items()}

    def quotient(self, summands: Iterable[Any]) -> Quotient:
        return self.statement.quotient(summands, self._offsets)

    def _named(self, summands: list[Any], step: Any) -> Poly:
        """Give each part of a sum a new variable, and return the sum as a polynomial."""
        left, new = dict(enumerate(summands)), []
        limits.spend(len(summands))
        for part in get(step, "parts", list, optional=True):
            terms = [typed(term, int) for term in get(part, "terms", list)]
            require(
                len(set(terms) & left.keys()) == len(terms), "A term is unknown or named twice."
            )
            p, q = self.quotient(map(left.pop, terms))
            denominator = self.polynomial(part, "denominator")
            cofactor, rest = algebra.divide(q, denominator)
            require(not rest, "A part's denominator does not divide its own.")
            new.append(self.new_variable(_exact_quotient(p, cofactor), denominator))
        return add(_exact_quotient(*self.quotient(left.values())), *new)

    def new_variable(self, numerator: Poly, denominator: Poly) -> Poly:
        new = variable(len(self.box))
        self.box.append(LINE)
        self.facts += [
            Fact(subtract(multiply(denominator, new), numerator), "="),
            Fact(denominator, "!="),
        ]
        return new

    def _constraint(self, step: Any) -> None:
        summands, relation = item(self.statement.constraints, get(step, "index", int))
        polynomial = self._named(summands, step)
        self.facts.append(Fact(polynomial, relation))

    def _objective(self, step: Any) -> None:
        self.objective = self._named(self.statement.objective, step)

    def _cutoff(self, step: Any) -> None:
        require(self.objective is not None, "A cutoff comes before the objective.")
        self.cut_off(step, self.objective or {})

    def cut_off(self, step: Any, below_objective: Poly) -> None:
        """Add the fact that something that is at most the objective is at most a step's value."""
        value = number(get(step, "value", str))
        require(self.bound is not None and value >= self.bound, "A cutoff is below the bound.")
        self.facts.append(Fact(self.replaced(subtract(constant(value), below_objective)), ">="))

    def replaced(self, polynomial: Poly) -> Poly:
        if self.replacements.keys().isdisjoint(polynomial):
            return polynomial
        return add(*({self.replacements.get(m, m): c} for m, c in polynomial.items()))

    def _is_nonzero(self, polynomial: Poly, step: Any) -> bool:
        known = self.fact(step["nonzero"], "!=", ">") if "nonzero" in step else algebra.ONE
        return bool(polynomial and known) and algebra.divides(polynomial, known)

    def _define(self, step: Any) -> None:
        numerator, denominator = (
            self.polynomial(step, key) for key in ("numerator", "denominator")
        )
        require(self._is_nonzero(denominator, step), "A new variable's denominator may be zero.")
        self.new_variable(numerator, denominator)

    def _equate(self, step: Any) -> None:
        first, second = (self.fact(get(step, key, int), ">=", ">") for key in ("fact", "opposite"))
        require(not add(first, second), "Two facts are not opposite.")
        self.facts.append(Fact(first, "="))

    def _narrow(self, step: Any) -> None:
        """Cut off the ends of ranges, where a nonnegative polynomial would be negative."""
        fact, peaks = self.fact(get(step, "fact", int), ">=", ">", "="), self._peaks(step)
        box, terms = (
            {v: self.box[v] for monomial in fact for v in monomial},
            ranges.univariate_terms(fact),
        )
        ranges.check_peaks(fact, box, peaks)
        for v, given in self._by_variable(step, "ranges", 2).items():
            low, high = (
                old if text is None else (0, number(text))
                for old, text in zip(self.box[v], given, strict=True)
            )
            others = ranges.highest(subtract(fact, terms[v]), box, peaks)
            require(
                others is not None and self.box[v][0] <= low <= high <= self.box[v][1],
                f"The range of v{v} is not narrowed.",
            )
            most = add(terms[v], constant(others or 0))
            for old, new in zip(self.box[v], (low, high), strict=True):
                require(
                    old == new or ranges.is_negative(most, old, new),
                    f"The new range of v{v} does not follow.",
                )
            self.box[v] = low, high

    def _lemma(self, step: Any) -> None:
        frame = self.frame(step)
        least = self.lowest(self.remainder(step), frame, self._peaks(step))
        require(least is not None and least >= 0, "A lemma's remainder may be negative.")
        claim = unframed(self.polynomial(step, "claim"), frame)
        is_strict = least or ("nonzero" in step and self._is_nonzero(claim, step))
        self.facts.append(Fact(claim, ">" if is_strict else ">="))

    def frame(self, step: Any) -> Frame:
        """Return the shift and the scale of each variable that a lemma replaces."""
        frame = {
            v: (number(a), number(b)) for v, (a, b) in self._by_variable(step, "frame", 2).items()
        }
        require(all(scale > 0 for _, scale in frame.values()), "A frame's scale is not positive.")
        return frame

    def remainder(self, step: Any) -> Poly:
        """Return a lemma's claim times a positive fact, less its squares and its zeros."""
        frame, size = self.frame(step), len(self.box)
        positive = self.fact(step["times"], ">") if "times" in step else algebra.ONE
        terms = []
        for block in get(step, "squares", list, optional=True):
            facts = (
                self.fact(index, ">=", ">", "=")
                for index in get(block, "facts", list, optional=True)
            )
            require((weight := number(block.get("weight", "1"))) >= 0, "A weight is negative.")
            factor = framed(algebra.product([constant(weight), *facts]), frame)
            terms.append(
                multiply(factor, sum_of_squares(block, size)) if "basis" in block else factor
            )
        for zero in get(step, "zeros", list, optional=True):
            fact = framed(self.fact(get(zero, "fact", int), "="), frame)
            terms.append(multiply(fact, self.polynomial(zero, "multiplier")))
        return subtract(
            multiply(framed(positive, frame), self.polynomial(step, "claim")), add(*terms)
        )

    def framed_box(self, polynomial: Poly, frame: Frame) -> dict[int, Range]:
        box = {v: self.box[v] for monomial in polynomial for v in monomial}
        for v in box.keys() & frame.keys():
            shift, scale = frame[v]
            low, high = ((kind, x if kind else (x - shift) / scale) for kind, x in box[v])
            box[v] = low, high
        return box

    def lowest(self, polynomial: Poly, frame: Frame, peaks: dict[int, Fraction]) -> Fraction | None:
        """Bound a polynomial in a frame from below. The peaks are those of its negative."""
        negative, box = subtract({}, polynomial), self.framed_box(polynomial, frame)
        ranges.check_peaks(negative, box, peaks)
        most = ranges.highest(negative, box, peaks)
        return None if most is None else -most


def _exact_quotient(p: Poly, q: Poly) -> Poly:
    quotient, rest = algebra.divide(p, q)
    require(not rest, "A sum of terms is not the polynomial, or the quotient, that it should be.")
    return quotient


def framed(polynomial: Poly, frame: Frame) -> Poly:
    """Write a polynomial in the variables t, where x = shift + scale t."""
    used = {v for monomial in polynomial for v in monomial} & frame.keys()
    return algebra.substitute(
        polynomial, {v: add(constant(frame[v][0]), {(v,): frame[v][1]}) for v in used}
    )


def unframed(polynomial: Poly, frame: Frame) -> Poly:
    return framed(
        polynomial, {v: (-shift / scale, 1 / scale) for v, (shift, scale) in frame.items()}
    )


def sum_of_squares(block: Any, size: int) -> Poly:
    """Return the sum over the rows of weight * (row . basis)^2. Short rows end in zeros."""
    basis = [algebra.read(text, size) for text in get(block, "basis", list)]
    weights, texts = get(block, "weights", list), get(block, "rows", list)
    require(len(weights) == len(texts), "The weights do not match the rows.")
    limits.require_within(
        len(basis) * max(len(basis), len(texts)) <= 10 * limits.MAX_TERMS, "has too large a block"
    )
    by_weight: dict[Fraction, list[list[int]]] = defaultdict(list)
    for weight, text in zip(map(number, weights), texts, strict=True):
        row = [number(entry) for entry in typed(text, str).split(maxsplit=len(basis))]
        require(
            weight >= 0 and len(row) <= len(basis) and all(c.denominator == 1 for c in row),
            "A square is malformed.",
        )
        by_weight[weight].append([c.numerator for c in row])
    # The lower triangle of the Gram matrix, with the entries off the diagonal doubled.
    gram: list[dict[int, Fraction]] = [defaultdict(Fraction) for _ in basis]
    for weight, rows in by_weight.items():
        columns = [
            [row[i] if i < len(row) else 0 for row in rows] for i in range(max(map(len, rows)))
        ]
        length = max((abs(c) for row in rows for c in row), default=0).bit_length()
        limits.spend(len(columns) ** 2 * (10 + len(rows)) // 20, length + algebra.bits([weight]))
        for i, column in enumerate(columns):
            for j in range(i + 1):
                if entry := sum(map(operator.mul, column, columns[j])):
                    gram[i][j] += weight * (entry if i == j else 2 * entry)
                    limits.spend(1, algebra.bits([gram[i][j]]))
    return add(
        *(
            multiply(b, add(*(algebra.times(basis[j], c) for j, c in row.items())))
            for b, row in zip(basis, gram, strict=True)
        )
    )
