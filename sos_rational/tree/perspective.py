"""Scale the variables of a ratio over a norm, so that the norm becomes 1.

With u = 1/sqrt(q(x)) and p = x u, a linear form over that root is linear in p, and so is each
linear row times u. Only q(p) = 1 is left, whose convex half is all that a Sharpe ratio needs.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction

from scipy.cluster.hierarchy import DisjointSet

from sos_rational.kernel import algebra
from sos_rational.kernel.algebra import Monomial, Poly, variable
from sos_rational.proofs.writer import Writer, lemma, term, zero
from sos_rational.tree.factors import MAX_VARIABLES
from sos_rational.tree.quadratic import FLAT, equation, least_eigenvalue, matrix_of, variables_of
from sos_rational.tree.reciprocals import LEAST_VARIABLES, MAX_PRODUCTS


class Perspective:
    """One variable u = w^(-1/2), among some facts. `sign` is the fact u >= 0.

    `definition` is the fact that ties w to a definite quadratic, or None if there is none.
    """

    def __init__(self, writer: Writer, facts: Sequence[int], u: int, w: int, sign: int) -> None:
        self._writer, self._u, self._w, self._sign = writer, u, w, sign
        self._names: dict[int, int] = {}
        self._ties: dict[int, int] = {}
        degrees = {k: max(map(len, writer.fact(k)), default=0) for k in facts}
        rows = {k: variables_of(writer.fact(k)) for k in facts if degrees[k] == 1}
        self._rows = {k: row for k, row in rows.items() if {u, w}.isdisjoint(row)}
        self.definition = next((k for k in facts if degrees[k] == 2 and self._defines(k)), None)

    def _defines(self, fact: int) -> bool:
        g, w = self._writer.fact(fact), self._w
        is_equation = self._writer.region.facts[fact].relation == "="
        is_tie = is_equation and [m for m in g if w in m] == [(w,)]
        if not is_tie or not LEAST_VARIABLES < len(found := variables_of(g)) <= MAX_VARIABLES:
            return False
        # The form q(p), in which w stands for u.
        form = {(*m, w, w)[:2]: -c / g[w,] for m, c in g.items() if m != (w,)}
        return found[-1] == w and least_eigenvalue(matrix_of(form)[1]) > FLAT

    def variables(self) -> list[int]:
        """Return the variables to scale: those of the quadratic, and those that rows tie in."""
        if self.definition is None:
            return []
        first, *others, _ = variables_of(self._writer.fact(self.definition))
        sets = DisjointSet(range(self._writer.region.size))
        for row in [[first, *others], *self._rows.values()]:
            for v in row:
                sets.merge(row[0], v)
        found = sorted(sets.subset(first))
        return found if len(found) <= MAX_PRODUCTS else []

    def facts(self, variables: Sequence[int], definition: int, unit: int) -> Iterator[int]:
        """Yield the ties of all p, the rows in p, and q(p) = 1. `unit` is the fact w u^2 = 1."""
        writer, u = self._writer, self._u
        for v in variables:
            product = algebra.multiply(variable(v), variable(u))
            self._names[v], self._ties[v] = writer.define(product)
            yield self._ties[v]
        yield from (self._row(k) for k, row in self._rows.items() if row[0] in self._names)
        g, scale = writer.fact(definition), -1 / writer.fact(unit)[()]
        multipliers = defaultdict[int, Poly](dict)
        multipliers[definition] = {(u, u): Fraction(1)}
        multipliers[unit] = algebra.constant(-g[self._w,] * scale)
        for monomial, c in g.items():
            for tie, multiplier in self._scaling(monomial) if monomial != (self._w,) else ():
                multipliers[tie][multiplier] = multipliers[tie].get(multiplier, 0) + c
        yield equation(writer, multipliers)

    def _scaling(self, monomial: Monomial) -> list[tuple[int, Monomial]]:
        """Return the multiples of ties that write a monomial times u^2 in p and u."""
        match monomial:
            case (v,):
                return [(self._ties[v], (self._u,))]
            case (v, w):
                return [
                    (self._ties[v], (self._names[w],)),
                    (self._ties[w], tuple(sorted((v, self._u)))),
                ]
        return []

    def _row(self, fact: int) -> int:
        writer, g = self._writer, self._writer.fact(fact)
        ties = {self._ties[m[0]]: algebra.constant(c) for m, c in g.items() if m}
        if writer.region.facts[fact].relation == "=":
            return equation(writer, {fact: variable(self._u)} | ties)
        claim: Poly = {(self._names[m[0]] if m else self._u,): c for m, c in g.items()}
        zeros = [zero(*pair) for pair in ties.items()]
        return writer.take(lemma(claim, [term([fact, self._sign])], zeros))
