"""Check a certificate.

Identity i says  p_i - h_i q_i = sum(g sigma) + sum(e lambda) + r_i,  where each g >= 0 and e = 0 on
the set and each sigma is a sum of squares. The residual r_i is whatever is left, computed exactly.
If q_i >= floor_i > 0 and the box holds the set, then on the set

    sum(p_i / q_i) >= min(sum h_i) - sum(max|r_i| / floor_i).
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import fmpq_mat

from sos_rational.checker.algebra import Space, exact, fraction, size_on_cube, total
from sos_rational.checker.box import Box, is_nonnegative, narrow
from sos_rational.errors import CertificateError

Relation = tuple[sp.Expr, sp.Expr, bool]
Weighted = Sequence[tuple[Fraction, sp.Expr]]


class Step(NamedTuple):
    """A hint for the box: sum(w g) over constraints plus sum(w s^2) over squares is nonnegative."""

    constraints: Weighted
    squares: Weighted


def prove(
    terms: Sequence[sp.Expr],
    relations: Sequence[Relation],
    steps: Sequence[Step],
    identities: Sequence[Any],
    lemmas: Mapping[sp.Expr, Sequence[Any]],
) -> Fraction:
    """A lower bound on sum(terms) where left >= right, or left = right, in all the relations.

    `lemmas` holds, for each denominator, identities that bound it from below in the same way.
    """
    box: Box = {}
    facts = _Facts(relations, box, scaled=False)
    postponed = []
    for step in steps:
        try:
            _take(step, facts)
        except CertificateError:  # A rational constraint may need the box to show its sign.
            postponed.append(step)
    for step in [*postponed, *steps] if postponed else ():
        _take(step, facts)
    return _lower_bound(terms, identities, lemmas, _Facts(relations, box, scaled=True))


def _take(step: Step, facts: "_Facts") -> None:
    space = Space(e for _, e in (*step.constraints, *step.squares))
    parts = [(w, space.polynomial(s) ** 2) for w, s in step.squares]
    parts += [(w, facts.nonnegative(space, g)) for w, g in step.constraints]
    if any(w < 0 for w, _ in parts):
        raise CertificateError("A step towards the box has a negative weight.")
    narrow(total(space.sparse(exact(w) * part) for w, part in parts), facts.box)


class _Facts:
    """What the constraints say is nonnegative, or zero."""

    def __init__(self, relations: Sequence[Relation], box: Box, *, scaled: bool) -> None:
        self.box = box
        self._nonnegative: set[object] = set()
        self._if_nonnegative: dict[object, list[Any]] = defaultdict(list)
        for left, right, is_equality in relations:
            difference = sp.Add(left, sp.Mul(-1, right, evaluate=False), evaluate=False)
            plain = Space([difference])
            space = Space([difference], box) if scaled else plain
            p, q = plain.quotient(difference)
            top, bottom = (
                (space.polynomial(_expression(plain, part)) for part in (p, q))
                if scaled
                else (p, q)
            )
            self._nonnegative.add(space.direction(top * bottom))
            for sign in (1, -1):
                if is_equality:
                    self._nonnegative.add(space.direction(sign * top))
                self._if_nonnegative[space.direction(sign * top)].append(plain.sparse(sign * q))

    def holds(self, space: Space, g: Any) -> bool:
        key = space.direction(g)
        if key not in self._nonnegative and any(
            is_nonnegative(q, self.box) for q in self._if_nonnegative.get(key, ())
        ):
            self._nonnegative.add(key)
        return key in self._nonnegative

    def nonnegative(self, space: Space, expression: sp.Expr) -> Any:
        g = space.polynomial(expression)
        if not self.holds(space, g):
            plain = Space([expression])
            if not is_nonnegative(plain.sparse(plain.polynomial(expression)), self.box):
                raise CertificateError(
                    f"{expression} >= 0 does not plainly follow from the constraints."
                )
            self._nonnegative.add(space.direction(g))
        return g

    def zero(self, space: Space, expression: sp.Expr) -> Any:
        e = space.polynomial(expression)
        if not (self.holds(space, e) and self.holds(space, -e)):
            raise CertificateError(f"{expression} = 0 is not among the constraints.")
        return e


def _expression(space: Space, polynomial: Any) -> sp.Expr:
    terms = space.sparse(polynomial).items()
    return sp.Add(*(sp.Rational(c) * sp.Mul(*(s**k for s, k in m)) for m, c in terms))


def _lower_bound(
    terms: Sequence[sp.Expr],
    identities: Sequence[Any],
    lemmas: Mapping[sp.Expr, Sequence[Any]],
    facts: _Facts,
) -> Fraction:
    ratios = [quotient(identity.numerator, identity.denominator) for identity in identities]
    _require_zero_sum([*ratios, *(sp.Mul(-1, t, evaluate=False) for t in terms)], facts.box)
    charge, hs = Fraction(0), []
    for identity in identities:
        space = Space(_mentioned(identity), facts.box)
        p, q, h = map(space.polynomial, (identity.numerator, identity.denominator, identity.h))
        if q.is_constant():
            floor = fraction(q.leading_coefficient())
        elif identity.denominator in lemmas:
            floor = _lower_bound([identity.denominator], lemmas[identity.denominator], {}, facts)
        else:
            floor = Fraction(0)
        if floor <= 0:
            raise CertificateError(
                f"The denominator {identity.denominator} was not proved to stay away from zero, so "
                "the rounding error cannot be accounted for. Give it a positive lower bound."
            )
        residual = p - h * q
        for block in identity.blocks:
            g = space.polynomial(block.multiplier)
            if not _exceeds(g, q - exact(floor)):
                facts.nonnegative(space, block.multiplier)
            residual -= g * _sum_of_squares(space, block.basis, block.gram)
        for equality, multiplier in identity.equalities:
            residual -= facts.zero(space, equality) * space.polynomial(multiplier)
        charge += size_on_cube(residual) / floor
        hs.append(space.sparse(h))
    h_sum = total(hs)
    return h_sum.pop(frozenset(), Fraction(0)) - sum(map(abs, h_sum.values())) - charge


def quotient(p: sp.Expr, q: sp.Expr) -> sp.Expr:
    """p / q, unevaluated, since sympy would round floats."""
    return sp.Mul(p, sp.Pow(q, -1, evaluate=False), evaluate=False)


def _mentioned(identity: Any) -> Iterable[sp.Expr]:
    yield from (identity.numerator, identity.denominator, identity.h)
    for block in identity.blocks:
        yield from (block.multiplier, *block.basis)
    for pair in identity.equalities:
        yield from pair


def _exceeds(g: Any, known: Any) -> bool:
    """Whether g is a positive multiple of a nonnegative polynomial, plus a nonnegative constant."""
    if known.is_constant():
        return False
    factor = g.leading_coefficient() / known.leading_coefficient()
    rest = g - factor * known
    return factor > 0 and rest.is_constant() and rest.leading_coefficient() >= 0


def _sum_of_squares(space: Space, basis: Sequence[sp.Expr], gram: Any) -> Any:
    """b' F F' b, for a rational F with F F' near the Gram matrix. The error joins the residual."""
    if np.shape(gram) != (len(basis),) * 2 or not np.isfinite(gram).all():
        raise CertificateError("A Gram matrix does not fit its basis, or is not finite.")
    scales = np.sqrt(np.abs(np.diagonal(gram))) + 1e-150
    values, vectors = np.linalg.eigh((gram + np.transpose(gram)) / 2 / np.outer(scales, scales))
    root = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    factor = fmpq_mat([[exact(entry) for entry in row] for row in root.tolist()])
    rows, b = (factor * factor.transpose()).tolist(), list(map(space.polynomial, basis))
    return sum(
        b[i] * sum(row[j] * b[j] * (1 + (j < i)) for j in range(i + 1))
        for i, row in enumerate(rows)
    )


def _require_zero_sum(terms: Sequence[sp.Expr], box: Box) -> None:
    """Denominator by denominator, and only what is left then over a common one."""
    groups = defaultdict(list)
    for term in terms:
        space = Space([term], box)
        p, q = space.quotient(term)
        groups[space.direction(q)].append((term, space.sparse(p)))
    left = [term for group in groups.values() if total(p for _, p in group) for term, _ in group]
    if not Space(left, box).quotient(sp.Add(*left, evaluate=False))[0].is_zero():
        raise CertificateError("The certificate's ratios do not add up to the objective.")
