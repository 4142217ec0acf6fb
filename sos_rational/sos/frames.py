"""Choose working coordinates x = shift + length t for a program's polynomials.

Far from the origin floats cannot tell (x - 100)^4 - 1 from a square. The data suggest the first
coordinates, and a solve's moments any later ones.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import fmpq_mat

from sos_rational.model.balance import even_lengths
from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.polynomial import to_fraction
from sos_rational.primal.probes import shortest_near
from sos_rational.sdp.program import Array, offsets
from sos_rational.sos.affine import Affine, Monomial

# A computed coefficient below this share of its column is below what a solver resolves.
NEGLIGIBLE = 1e-10
# Lengths are powers of this, so that scaling rounds nothing and ordinary data stay as they are.
STEP = 8.0
# Moments are off centre when their mean is this many times their spread.
OFF_CENTRE = 8.0
# A polynomial marks a centre if its terms cancel there to this share of their size.
CANCELLATION = 1e-2
MAX_VOTES = 12

Lengths = dict[sp.Expr, float]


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
    """The terms of some polynomials, which `columns` tells apart."""

    variables: Sequence[sp.Expr]
    exponents: Array
    columns: Array
    values: Array


def suggested_lengths(groups: Sequence[Terms | Affine]) -> Lengths:
    """Return the lengths that even out the coefficients of each polynomial."""
    names = list(dict.fromkeys(v for group in groups for v in group.variables))
    starts = offsets(len(group.values) for group in groups)
    exponents, owners = np.zeros((starts[-1], len(names))), np.zeros(starts[-1], int)
    for group, start in zip(groups, starts, strict=False):
        span = slice(start, start + len(group.values))
        exponents[span, list(map(names.index, group.variables))] = group.exponents
        owners[span] = group.columns + owners.max(initial=0) + 1
    if not exponents.size:
        return dict.fromkeys(names, 1.0)
    logs = np.log(np.abs(np.concatenate([group.values for group in groups])))
    powers = np.round(np.log(even_lengths(exponents, logs, owners)) / np.log(STEP))
    return dict(zip(names, (STEP**powers).tolist(), strict=True))


def cleaned(polynomials: Sequence[Affine]) -> tuple[list[Affine], Lengths]:
    """Return the polynomials without round-off, and their lengths.

    A tiny coefficient stays if it is of ordinary size at the lengths that the others suggest.
    """
    suspects = list(map(is_round_off, polynomials))
    lengths = suggested_lengths(
        [p.only(~suspect) for p, suspect in zip(polynomials, suspects, strict=True)]
    )
    for p, suspect in zip(polynomials, suspects, strict=True):
        if suspect.any():
            suspect &= is_round_off(p, powers_of(p.exponents, [lengths[v] for v in p.variables]))
    return [p.only(~suspect) for p, suspect in zip(polynomials, suspects, strict=True)], lengths


def powers_of(exponents: Array, lengths: Any) -> Array:
    return np.prod(np.array(lengths, float) ** exponents, axis=1)


def suggested_shifts(polynomials: Sequence[Affine]) -> dict[sp.Expr, Fraction]:
    """Return the point where the terms of some polynomial cancel best, such as an equilibrium."""
    votes: dict[sp.Expr, tuple[float, Fraction]] = {}
    candidates = sorted(
        _candidates(polynomials),
        key=lambda candidate: (max(map(sum, candidate[1])), -len(candidate[1])),
    )
    for polynomial, terms in candidates[:MAX_VOTES]:
        centre = _centre(terms)
        point = np.array(
            [float(centre.get(place, 0)) for place in range(len(polynomial.variables))]
        )
        coefficients, exponents = np.array(list(map(float, terms.values()))), np.array(list(terms))
        # The form y' M y of a matrix constraint vanishes at y = 0, so it is taken at y = 1.
        is_zero = not powers_of(exponents, point).any()
        values = coefficients * powers_of(exponents, np.where(point == 0, is_zero, point))
        share = abs(values.sum()) / (np.abs(values).sum() or np.nan)
        for place, shift in centre.items() if share <= CANCELLATION else ():
            # Around a zero the centre is sharp. Otherwise it is only as sharp as the cancellation.
            is_sharp, size = share <= LAST_DIGIT, np.abs(point).max()
            if polynomial.parsed.has_floats or not is_sharp:
                error = LAST_DIGIT / 4 * size if is_sharp else min(share**0.5 * size, 1) / 4
                shift = _short(float(shift), error)
            variable = polynomial.variables[place]
            votes[variable] = min(votes.get(variable, (np.inf, shift)), (share, shift))
    return {variable: shift for variable, (_, shift) in votes.items() if shift}


def _candidates(polynomials: Sequence[Affine]) -> Iterator[tuple[Affine, dict[Monomial, Any]]]:
    """Yield each decision's polynomial that has terms of its two highest degrees, above a line."""
    for polynomial in polynomials:
        columns: dict[int, dict[Monomial, Any]] = defaultdict(dict)
        for k, monomial, c in zip(
            polynomial.columns.tolist(), polynomial.monomials, polynomial.exact, strict=True
        ):
            columns[k][monomial] = c
        for terms in columns.values():
            degrees = set(map(sum, terms))
            if len(terms) > 2 and max(degrees) > 1 and max(degrees) - 1 in degrees:
                yield polynomial, terms


def _centre(terms: dict[Monomial, Any]) -> dict[int, Fraction]:
    """Return the shift that leaves the least terms of the second highest degree."""
    degree = max(map(sum, terms))
    leading = [m for m in terms if sum(m) == degree]
    places = sorted({place for m in leading for place, power in enumerate(m) if power})
    rows: dict[Monomial, list[Any]] = defaultdict(lambda: [0] * (len(places) + 1))
    for m in leading:
        for column, place in enumerate(places):
            if m[place]:
                rows[*m[:place], m[place] - 1, *m[place + 1 :]][column] = m[place] * terms[m]
    for m, row in rows.items():
        row[-1] = -terms.get(m, 0)
    system = fmpq_mat(list(rows.values()))
    solved, rank = fmpq_mat((system.transpose() * system).tolist()[:-1]).rref()
    if rank < len(places):
        return {}
    return {place: to_fraction(solved[i, rank]) for i, place in enumerate(places)}


def _short(number: float, error: float) -> Fraction:
    return Fraction(repr(shortest_near(np.array([number]), np.array([error])).item()))


class Frame(NamedTuple):
    """The shifts and the lengths of working coordinates.

    Where the lengths are None, the shifted data are to suggest them.
    """

    shifts: dict[sp.Expr, Fraction]
    lengths: Lengths | None

    def moved(
        self, places: Sequence[dict[sp.Expr, tuple[float, float]]], least: Lengths, *, zoom: bool
    ) -> "Frame":
        """Return the frame around the most concentrated moments, or this one if it suits them.

        With `zoom` it follows them closely, and the lengths move towards 1,
        since a tolerance may hide a miss at other lengths.
        """
        shifts, lengths = dict(self.shifts), dict(self.lengths or {})
        for variable, length in lengths.items():
            candidates = (place[variable] for place in places if variable in place)
            mean, spread = min(candidates, key=lambda place: place[1], default=(0.0, np.inf))
            spread = max(spread, least[variable])
            if abs(mean - shifts.get(variable, 0)) > (1 if zoom else OFF_CENTRE) * spread:
                shifts[variable] = _short(mean, spread / 2)
                length = min(length, STEP ** math.floor(math.log(OFF_CENTRE * spread, STEP)))
            elif zoom:
                length = min(max(1.0, length / STEP**2), length * STEP**2)
            lengths[variable] = length
        return Frame(shifts, lengths)
