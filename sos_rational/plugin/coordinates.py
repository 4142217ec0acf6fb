"""Working coordinates x = shift + length t for a program's polynomials, and the way back.

Far from the origin floats cannot tell (x - 100)^4 - 1 from a square. The polynomials are then
shifted exactly to where the moments lie, and the decisions get a basis that suits that place.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.special import comb

from sos_rational.model.balance import even_lengths
from sos_rational.model.floats import LAST_DIGIT
from sos_rational.plugin.affine import Affine
from sos_rational.plugin.constraint import Gram
from sos_rational.plugin.rows import Rows
from sos_rational.points.probes import shortest_near
from sos_rational.sdp.program import Array, offsets

# A computed coefficient below this share of its column is below what a solver resolves.
NEGLIGIBLE = 1e-10
# Lengths are powers of this, so that scaling rounds nothing and ordinary data stay as they are.
STEP = 8.0
# Moments are off centre when their mean is this many times their spread.
OFF_CENTRE = 8.0


def is_round_off(polynomial: Affine, factors: Array | float = 1.0) -> Array:
    """Mark the coefficients that are tiny beside the others of their decision symbol.

    A short decimal was typed, so it must be tiny beside 1 as well. Exact data have no round-off.
    """
    sizes, columns = np.abs(polynomial.values) * factors, polynomial.columns
    if not polynomial.parsed.has_floats:
        return np.zeros(len(sizes), bool)
    largest = np.zeros(len(polynomial.decisions) + 1)
    np.maximum.at(largest, columns, sizes)
    tiny = LAST_DIGIT * np.minimum(np.where(columns, largest[1:].max(initial=0), largest[0]), 1)
    return sizes <= np.maximum(tiny, NEGLIGIBLE * largest[columns] * polynomial.computed)


class Terms(NamedTuple):
    """The terms of some polynomials in the same variables. `columns` tells the polynomials apart."""

    variables: Sequence[sp.Expr]
    exponents: Array
    columns: Array
    values: Array


def suggested_lengths(groups: Sequence[Terms | Affine]) -> dict[sp.Expr, float]:
    """Return the lengths that even out the coefficients of each polynomial."""
    names = list(dict.fromkeys(v for group in groups for v in group.variables))
    starts = offsets(len(group.values) for group in groups)
    exponents, owners = np.zeros((starts[-1], len(names))), np.zeros(starts[-1], int)
    for group, start in zip(groups, starts, strict=False):
        own = slice(start, start + len(group.values))
        exponents[own, list(map(names.index, group.variables))] = group.exponents
        owners[own] = group.columns + owners.max(initial=0) + 1
    if not exponents.size:
        return dict.fromkeys(names, 1.0)
    logs = np.log(np.abs(np.concatenate([group.values for group in groups])))
    powers = np.round(np.log(even_lengths(exponents, logs, owners)) / np.log(STEP))
    return dict(zip(names, (STEP**powers).tolist(), strict=True))


def cleaned(polynomials: Sequence[Affine]) -> tuple[list[Affine], dict[sp.Expr, float]]:
    """Return the polynomials without round-off, and their lengths.

    A tiny coefficient stays if it is of ordinary size at the lengths that the others suggest.
    """
    suspects = list(map(is_round_off, polynomials))
    lengths = suggested_lengths(
        [p.only(~own) for p, own in zip(polynomials, suspects, strict=True)]
    )
    for p, own in zip(polynomials, suspects, strict=True):
        if own.any():
            own &= is_round_off(p, _factors(p.exponents, [lengths[v] for v in p.variables]))
    return [p.only(~own) for p, own in zip(polynomials, suspects, strict=True)], lengths


def _factors(exponents: Array, lengths: Any) -> Array:
    return np.prod(np.array(lengths, float) ** exponents, axis=1)


class Placed:
    """One constraint in working coordinates. It shifts only where that keeps its Gram basis.

    `rows` are for lengths of 1, and `exponents` has the monomial of each row.
    """

    def __init__(self, gram: Gram, polynomial: Affine, shifts: Mapping[sp.Expr, Fraction]) -> None:
        self.gram, self.variables = gram, polynomial.variables
        self._shifts = [
            shifts[v] if v in shifts and gram.products.is_closed[place] else Fraction(0)
            for place, v in enumerate(self.variables)
        ]
        self.rows, self._blocks, self._monomials = gram.rows(self._shifted(polynomial))
        self.exponents = np.array(self._monomials, int).reshape(
            self.rows.count, len(self.variables)
        )
        self.shifts, self.lengths = np.array(self._shifts, float), np.ones(len(self.variables))

    def _shifted(self, polynomial: Affine) -> Affine:
        return polynomial.shifted(self._shifts) if any(self._shifts) else polynomial

    def jittered(self) -> Rows:
        """Return the same rows for data that differ in their last bits."""
        polynomial, known = self._shifted(self.gram.polynomial.jittered()), set(self._monomials)
        kept = np.array([monomial in known for monomial in polynomial.monomials], bool)
        return self.gram.on_rows(polynomial.only(kept), self._monomials, self.rows.patterns)

    def stretch(self, lengths: Mapping[sp.Expr, float]) -> Array:
        """Take on these lengths, and return the factor that each row gets."""
        self.lengths = np.array([lengths[v] for v in self.variables])
        return _factors(self.exponents, self.lengths)

    def matrix(self, grams: Array) -> Array:
        """Return the whole Gram matrix, on the user's basis."""
        basis = self.gram.products.exponents
        whole = np.zeros(len(basis) ** 2)
        whole[self._blocks.places] = grams
        change = _change(basis, basis, -self.shifts / self.lengths, 1 / self.lengths)
        return change.T @ whole.reshape(len(basis), len(basis)) @ change

    def moments(self, working: Array) -> Array:
        """Return the moments of the monomials of the constraint's equation in PICOS."""
        rows = np.array(self.gram.monomials, int).reshape(
            len(self.gram.monomials), len(self.lengths)
        )
        return _change(rows, self.exponents, self.shifts, self.lengths) @ working

    def places(self, working: Array) -> dict[sp.Expr, tuple[float, float]]:
        """Return each variable's mean and spread under the moments, in the user's units."""
        basis, found = self.gram.products.exponents, {}
        moments = defaultdict(float, zip(self._monomials, working.tolist(), strict=True))
        lowest = 2 * basis[basis.sum(axis=1) == basis.sum(axis=1).min(initial=10**6)]
        for place in np.flatnonzero(self.gram.products.is_closed) if len(basis) else ():
            unit = np.arange(basis.shape[1]) == place
            mass, first, second = (
                sum(moments[tuple(row)] for row in lowest + k * unit) for k in range(3)
            )
            if mass > 0 and second > 0:
                length, mean = self.lengths[place], first / mass
                spread = length * max(second / mass - mean**2, 0) ** 0.5
                found[self.variables[place]] = self.shifts[place] + length * mean, spread
        return found


def _change(rows: Array, columns: Array, shifts: Array, lengths: Array) -> Array:
    """Return the coefficient of t^column in (shift + length t)^row."""
    change = np.ones((len(rows), len(columns)))
    for a, b, shift, length in zip(rows.T[..., None], columns.T, shifts, lengths, strict=True):
        change *= (comb(a, b) * shift ** np.maximum(a - b, 0) if shift else a == b) * length**b
    return change


@dataclass(frozen=True)
class Frame:
    """The shifts of the variables, and the range in which their lengths may lie.

    No length goes below 1 unless the data suggest it, since round-off would then look large.
    """

    shifts: dict[sp.Expr, Fraction]
    least: dict[sp.Expr, float]
    most: dict[sp.Expr, float]

    @staticmethod
    def first(lengths: dict[sp.Expr, float]) -> "Frame":
        return Frame({}, {v: min(length, 1.0) for v, length in lengths.items()}, lengths)

    def clipped(self, lengths: dict[sp.Expr, float]) -> dict[sp.Expr, float]:
        return {v: min(max(own, self.least[v]), self.most[v]) for v, own in lengths.items()}

    def moved(self, places: Sequence[dict[sp.Expr, tuple[float, float]]]) -> "Frame":
        """Return the frame around the most concentrated moments, or this one if it suits them."""
        shifts, most = dict(self.shifts), dict(self.most)
        for variable, least in self.least.items():
            candidates = (own[variable] for own in places if variable in own)
            mean, spread = min(candidates, key=lambda place: place[1], default=(0.0, np.inf))
            spread = max(spread, least)
            if abs(mean - shifts.get(variable, 0)) > OFF_CENTRE * spread:
                short = shortest_near(np.array([mean]), np.array([spread / 2]))
                shifts[variable] = Fraction(repr(short.item()))
            if most[variable] > STEP * OFF_CENTRE * spread:
                most[variable] = STEP ** math.floor(math.log(OFF_CENTRE * spread, STEP))
        return Frame(shifts, self.least, most)
