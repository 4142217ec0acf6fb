"""Write the identity of the node with the best point, for people to read."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from sos_rational.checker import algebra, constants, steps
from sos_rational.checker.boxes import factors_of
from sos_rational.checker.limits import binary, entries
from sos_rational.checker.proof import Proof
from sos_rational.checker.statement import Statement
from sos_rational.errors import CertificateError
from sos_rational.showing import from_tree
from sos_rational.solve.certificate import GramBlock, Identity


def leaf_identities(proof: Proof, symbols: list[sp.Expr]) -> tuple[Identity, ...]:
    """Return the last sum of facts in the node of the best point, in the user's symbols."""
    return () if proof.bound is None else (_Path(proof, symbols).identity(),)


def coordinates(proof: Proof) -> Sequence[Fraction]:
    """Return the coordinates of a proof's point, or none if it has no usable one."""
    with suppress(CertificateError):
        return proof.point.coordinates if proof.point else ()
    return ()


def meanings(statement: Statement, symbols: list[sp.Expr]) -> list[sp.Expr]:
    """Return each variable of a statement in the user's symbols, with its constants rounded."""
    known = [sp.Rational(constants.enclosure(tree)[0]) for tree in statement.constants]
    values = [*symbols, *statement.definitions, *known]
    for v, tree in enumerate(statement.definitions, len(symbols)):
        values[v] = from_tree(tree, values)
    return values


class _Path:
    """Follow a proof towards its point, and keep what each variable stands for."""

    def __init__(self, proof: Proof, symbols: list[sp.Expr]) -> None:
        self._proof, self._region, statement = proof, proof.root(), proof.statement
        self._values = meanings(statement, symbols)
        self._objective = from_tree(["+", *statement.objective], self._values)
        # In a fact, a constant's variable is the excess over its offset.
        self._values[statement.first_constant :] = [sp.S.Zero] * len(statement.constants)
        self._point = dict(zip(symbols, map(sp.Rational, coordinates(proof)), strict=False))

    def _polynomial(self, polynomial: algebra.Poly) -> sp.Expr:
        terms = polynomial.items()
        return sp.Add(*(sp.Mul(sp.Rational(c), *(self._values[v] for v in m)) for m, c in terms))

    def _take(self, step: Any) -> None:
        region, first = self._region, len(self._region.facts)
        steps.take(region, step)
        if step["step"] == "normalize":
            size = sp.Add(
                *(x ** step["power"] for x in self._values[: len(self._proof.statement.names)])
            )
            scaled = {x: x * size ** sp.Rational(-1, step["power"]) for x in size.free_symbols}
            self._values = [value.xreplace(scaled) for value in self._values]
        # Each new variable z comes with two facts, of which the first is q z - n.
        for k, z in enumerate(range(len(self._values), len(region.box))):
            tie = region.facts[first + 2 * k].polynomial
            above = {monomial: -c for monomial, c in tie.items() if z not in monomial}
            below = {monomial[:-1]: c for monomial, c in tie.items() if z in monomial}
            self._values.append(self._polynomial(above) / self._polynomial(below))

    def identity(self) -> Identity:
        node, cutoffs, parts = self._proof.document["proof"], set[int](), (list[Any](), list[Any]())
        while True:
            for step in node["steps"]:
                is_last = step is node["steps"][-1] and step["step"] == "combine"
                parts = self._sum(step, cutoffs) if is_last and "split" not in node else parts
                self._take(step)
                if step["step"] in ("cutoff", "tangents"):
                    cutoffs.add(len(self._region.facts) - 1)
            if "split" not in node:
                break
            cut = self._region.polynomial(node, "split")
            side = -1 if self._polynomial(cut).xreplace(self._point).is_negative else 1
            node = node["above" if side > 0 else "below"]
            self._region = self._region.branch(algebra.times(cut, side))
        (weighted, equalities), level = parts, sp.Rational(self._region.bound)
        rest = self._objective - level - sp.Add(*(g * w for g, w in [*weighted, *equalities]))
        blocks = (GramBlock(g, (sp.S.One,), np.array([[w]])) for g, w in [*weighted, (rest, 1.0)])
        return Identity(self._objective, sp.S.One, level, tuple(blocks), tuple(equalities))

    def _sum(self, step: Any, cutoffs: set[int]) -> tuple[list[Any], list[Any]]:
        """Return a step's nonnegative terms and its equations, with the cutoff's weight as 1."""
        cited = [(int(name), binary(weight)) for name, weight in entries(step, "facts")]
        unit = sum(weight for index, weight in cited if index in cutoffs)
        weighted, equalities = list[Any](), list[Any]()
        for index, weight in (pair for pair in cited if unit and pair[0] not in cutoffs):
            g, relation = self._region.facts[index]
            pair = self._polynomial(g), float(weight / unit)
            (equalities if relation == "=" else weighted).append(pair)
        for text, *words in entries(step, "products") if unit else ():
            factors = (factor for word in words for factor in factors_of(self._region, word))
            product = sp.Mul(*(s * (self._values[v] - sp.Rational(c)) for v, s, c in factors))
            weighted.append((product, float(binary(text) / unit)))
        return weighted, equalities
