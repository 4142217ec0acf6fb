"""Load a certificate from a file."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from sos_rational.checker import algebra, steps
from sos_rational.checker.algebra import Poly
from sos_rational.checker.proof import Proof
from sos_rational.checker.region import Region, unframed
from sos_rational.solve.certificate import Certificate, GramBlock, Identity, nearest_float
from sos_rational.solve.leaf import coordinates, leaf_identities, meanings


def load_certificate(path: str | os.PathLike[str]) -> Certificate:
    """Read a proof that `Certificate.save` wrote. No code in the file is run.

    The file is not believed: read its `statement`, and call `verify`.

    Raises
    ------
    CertificateError
        If the file is missing, damaged, of a newer version, or past a limit.
    """
    proof = Proof.load(path)
    bound = proof.statement.sign * math.inf if proof.bound is None else nearest_float(proof.bound)
    return Certificate(bound, _source=_Saved(proof))


@dataclass(frozen=True, eq=False)
class _Saved:
    """The source of a certificate that was read from a file."""

    saved: Proof

    def statement(self) -> str:
        return self.saved.problem()

    def proof(self) -> Proof:
        return self.saved

    def allowance(self, bound: float) -> float:
        return 0.0

    def identities(self) -> tuple[Identity, ...]:
        """Return the lemmas that the last one adds up, in the region that has the best point."""
        self.saved.check()
        statement, root = self.saved.statement, self.saved.document["proof"]
        is_relaxation = "split" not in root and [s["step"] for s in root["steps"][-1:]] == ["lemma"]
        if statement.version > 1 and not is_relaxation:
            return leaf_identities(self.saved, list(map(sp.Symbol, statement.names)))
        region, node = self.saved.root(), self.saved.document["proof"]
        lemmas: dict[int, Any] = {}
        x = coordinates(self.saved)
        while True:
            for step in node["steps"]:
                steps.take(region, step)
                lemmas |= {len(region.facts) - 1: step} if step["step"] == "lemma" else {}
            if "split" not in node:
                break
            cut = region.polynomial(node, "split")
            there = algebra.substitute(cut, dict(enumerate(map(algebra.constant, x))))
            side = 1 if there.get((), 0) >= 0 else -1
            node, region = (
                node["above" if side > 0 else "below"],
                region.branch(algebra.times(cut, side)),
            )
        last = lemmas.get(node["closed_by"])
        if last is None or self.saved.bound is None or region.objective is None:
            return ()
        return tuple(_Reader(region, self.saved).identities(last, lemmas))


class _Reader:
    """Write lemmas in sympy. Irrational constants appear as their rational offsets."""

    def __init__(self, region: Region, proof: Proof) -> None:
        self._region, statement = region, proof.statement
        self._size, self._bound = statement.size, region.bound
        added = (sp.Dummy(f"c{k + 1}") for k in range(len(region.box) - statement.size))
        known = meanings(statement, list(map(sp.Symbol, statement.names)))[
            : statement.first_constant
        ]
        self._symbols = [*known, *[0] * len(statement.constants), *added]

    def _sympy(self, polynomial: Poly) -> sp.Expr:
        terms = polynomial.items()
        return sp.Add(*(sp.Mul(sp.Rational(c), *(self._symbols[v] for v in m)) for m, c in terms))

    def _fact(self, index: int) -> sp.Expr:
        return self._sympy(self._region.facts[index].polynomial)

    def identities(self, last: Any, lemmas: dict[int, Any]) -> Iterator[Identity]:
        weight = self._fact(last["times"]) if "times" in last else sp.S.One
        rest, level = self._sympy(self._region.objective or {}), sp.Rational(self._bound)
        cited = [block.get("facts", []) for block in last.get("squares", ())]
        for [index] in (facts for facts in cited if len(facts) == 1 and facts[0] in lemmas):
            if (claim := self._fact(index)) != weight - 1:
                identity, share = self._identity(lemmas[index], claim, weight)
                rest, level = rest - share, level - identity.h
                yield identity
        yield Identity(sp.expand(rest * weight), weight, level)

    def _identity(self, step: Any, claim: sp.Expr, weight: sp.Expr) -> tuple[Identity, sp.Expr]:
        """Return a lemma as an identity, and the share of the objective that it is about."""
        region, frame = self._region, self._region.frame(step)

        def written(text: str) -> sp.Expr:
            return self._sympy(unframed(algebra.read(text, len(region.box)), frame))

        zeros = [
            (self._fact(zero["fact"]), written(zero["multiplier"]))
            for zero in step.get("zeros", ())
        ]
        blocks = []
        for block in step.get("squares", ()):
            basis = tuple(map(written, block.get("basis", ["1"])))
            gram = np.zeros((len(basis),) * 2)
            for factor, text in zip(
                block.get("weights", ["1"]), block.get("rows", ["1"]), strict=True
            ):
                row = [int(entry) for entry in text.split()]
                largest = max(map(abs, row), default=0) or 1
                unit = np.array([entry / largest for entry in row])
                size = Fraction(factor) * Fraction(block.get("weight", "1")) * largest**2
                gram[: len(row), : len(row)] += float(size) * np.outer(unit, unit)
            blocks.append(GramBlock(sp.Mul(*map(self._fact, block.get("facts", ()))), basis, gram))
        named = sorted(claim.free_symbols & set(self._symbols[self._size :]), key=str)
        if "times" not in step or len(named) != 1:
            return Identity(claim, weight, sp.S.Zero, tuple(blocks), tuple(zeros)), claim / weight
        # The first zero is the tie q z - n of the ratio's variable z.
        [z], (tie, _), q = named, zeros[0], self._fact(step["times"])
        h = -claim.subs(z, 0) / weight
        return Identity(-weight * tie.subs(z, 0), weight * q, h, tuple(blocks), tuple(zeros[1:])), z
