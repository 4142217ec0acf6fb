"""Round a solver's identity to one that holds exactly, with no residual to account for.

This is the method of Peyrl and Parrilo (2008). Where the Gram matrices have to be singular, their
ranges are first rounded to rational subspaces. Floats only make the choices: the identity and the
semidefiniteness are then checked in rationals.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat
from scipy.linalg import qr

from sos_rational.model.polynomial import Polynomial, product_of, ring, to_fmpq
from sos_rational.relaxation.plan import Plan
from sos_rational.sdp.program import Array
from sos_rational.structure.monomials import degree_of, monomials
from sos_rational.structure.symmetry import invariant

# Exact elimination on more moments than this takes longer than the solve did.
MAX_MOMENTS = 250
# Guesses at which eigenvalues are zero, relative to the largest, and at the ranges' accuracy.
RANK_CUTS = (1e-3, 1e-5, 1e-7, 1e-11)
RANGE_ERRORS = (1e-6, 1e-3, 3e-2)


class Block(NamedTuple):
    """The term constraint * basis' gram basis, in flint polynomials."""

    constraint: Any
    basis: Sequence[Any]
    gram: Array


class ExactMeasure:
    """One measure's polynomials, written in flint in its variables t."""

    def __init__(self, plan: Plan, index: int) -> None:
        self._plan, self._index, self._measure = plan, index, plan.measures[index]
        space = ring(len(self._measure.clique))
        self._one, self._t = space.constant(1), space.gens()
        axes = [plan.scaled.axes[variable] for variable in self._measure.clique]
        self._working = [axis.working(t, self._one) for axis, t in zip(axes, self._t, strict=True)]

    def _written(self, polynomial: Polynomial) -> Any:
        return polynomial.at(self._working, self._one)

    def numerator(self) -> Any:
        return self._written(self._plan.weight) * self._written(
            self._plan.own_numerators[self._index]
        )

    def times_denominator(self, h: Sequence[Any]) -> Any:
        """Return h q, for the coefficients of h on the weight and the links."""
        measure = self._measure
        links = measure.layout.link_terms(measure.links, self._working, self._one)
        lower = combination(h, [self._written(self._plan.weight), *links])
        return lower * self._written(measure.denominator)

    def blocks(self, entries: Array) -> list[Block]:
        bases = self._measure.layout.bases(self._t, self._working, self._one)
        pairs = zip(bases, self._plan.grams(self._index, entries), strict=True)
        return [Block(self._written(g), basis, gram) for (g, basis), gram in pairs]

    def constant(self, value: float) -> Block:
        return Block(self._one, [self._one], np.array([[value]]))

    def supports(self) -> list[Array]:
        """List the monomials of each equality's multiplier."""
        weights = tuple(self._plan.scaled.weights[variable] for variable in self._measure.clique)
        degrees = (2 * self._plan.order - degree_of(e, weights) for e in self._measure.equalities)
        supports = (monomials(weights, degree) for degree in degrees)
        return [rows[invariant(rows, self._measure.flips)] for rows in supports]

    def zeros(self) -> list[Any]:
        """List each equality times each monomial of its multiplier."""
        pairs = zip(map(self._written, self._measure.equalities), self.supports(), strict=True)
        return [product_of(self._working, row, e) for e, rows in pairs for row in rows]


def combination(values: Sequence[Any] | Array, terms: Sequence[Any]) -> Any:
    return sum(to_fmpq(c) * term for c, term in zip(values, terms, strict=True))


def coefficient_matrix(polynomials: Sequence[Any]) -> Array:
    """Return the coefficients as flint rationals, with a row a monomial and a column each."""
    places: dict[tuple[int, ...], int] = {}
    entries = [
        (places.setdefault(powers, len(places)), column, c)
        for column, polynomial in enumerate(polynomials)
        for powers, c in polynomial.terms()
    ]
    matrix = np.zeros((len(places), len(polynomials)), object)
    for row, column, value in entries:
        matrix[row, column] = value
    return matrix


def is_small(plan: Plan) -> bool:
    return sum(measure.layout.unreduced.size for measure in plan.measures) <= MAX_MOMENTS


def is_nonnegative(target: Any, blocks: Sequence[Block], zeros: Sequence[Any]) -> bool:
    """Whether the target is exactly a sum of blocks near these, plus a combination of the zeros."""
    if not all(np.isfinite(block.gram).all() for block in blocks):
        return False
    return any(_fits(target, face, zeros) for face in _faces(blocks))


def _faces(blocks: Sequence[Block]) -> Iterator[list[Block]]:
    """Yield the blocks on each distinct guess at their ranges."""
    spectra = [np.linalg.eigh((block.gram + block.gram.T) / 2) for block in blocks]
    largest, tried = max((values[-1] for values, _ in spectra), default=0.0), []
    for error in RANGE_ERRORS:
        for cut in RANK_CUTS:
            spans = [_rational(own[:, values > cut * largest], error) for values, own in spectra]
            if (key := [span.tolist() for span in spans]) not in tried:
                tried.append(key)
                pairs = zip(blocks, spans, strict=True)
                yield [_restricted(block, span) for block, span in pairs if span.size]


def _rational(vectors: Array, error: float) -> Array:
    """Return short fractions whose columns span nearly what the vectors do."""
    if not (rank := vectors.shape[1]):
        return vectors
    leading = np.sort(qr(vectors.T, mode="r", pivoting=True)[1][:rank])
    echelon = vectors @ np.linalg.inv(vectors[leading])
    return np.array([[_short(entry, error) for entry in row] for row in echelon.tolist()], object)


def _short(number: float, error: float) -> Fraction | int:
    if abs(number - round(number)) <= error:
        return round(number)
    nearest = (Fraction(number).limit_denominator(4**power) for power in range(1, 27))
    return next(fraction for fraction in nearest if abs(fraction - number) <= error)


def _restricted(block: Block, span: Array) -> Block:
    inverse = np.linalg.pinv(span.astype(float))
    basis = [combination(column, block.basis) for column in span.T]
    return Block(block.constraint, basis, inverse @ block.gram @ inverse.T)


def _fits(target: Any, blocks: Sequence[Block], zeros: Sequence[Any]) -> bool:
    """Move the whole residual into some Gram entries, and see if the blocks stay semidefinite."""
    grams = [[list(map(to_fmpq, row)) for row in np.tril(block.gram).tolist()] for block in blocks]
    places = [
        (k, i, j) for k, gram in enumerate(grams) for i in range(len(gram)) for j in range(i + 1)
    ]
    columns = [
        blocks[k].constraint * blocks[k].basis[i] * blocks[k].basis[j] * (1 + (j < i))
        for k, i, j in places
    ]
    pairs = zip(places, columns, strict=True)
    residual = target - sum(grams[k][i][j] * column for (k, i, j), column in pairs)
    sizes = [math.sqrt(abs(blocks[k].gram[i, i] * blocks[k].gram[j, j])) for k, i, j in places]
    changes = _solve(coefficient_matrix([*zeros, *columns, residual]), len(zeros), np.array(sizes))
    if changes is None:
        return False
    for column, change in changes.items():
        if column >= len(zeros):
            k, i, j = places[column - len(zeros)]
            grams[k][i][j] += change
    return all(map(_is_semidefinite, grams))


def _solve(matrix: Array, free: int, sizes: Array) -> dict[int, Any] | None:
    """Write the last column exactly in some others: the `free` first, then those of large size."""
    if not matrix[:, -1].any():
        return {}
    floats = matrix[:, :-1].astype(float)
    first, span = _independent(floats[:, :free], np.abs(floats).max(initial=0))
    rest = floats[:, free:] * sizes
    others, _ = _independent(rest - span @ (span.T @ rest), np.abs(rest).max(initial=0))
    chosen = [*first, *(free + column for column in others)]
    reduced, rank = fmpq_mat(matrix[:, [*chosen, -1]].tolist()).rref()
    rows = reduced.tolist()[:rank]
    pivots = [next(place for place, entry in enumerate(row) if entry) for row in rows]
    if len(chosen) in pivots:
        return None
    return {chosen[pivot]: row[-1] for pivot, row in zip(pivots, rows, strict=True)}


def _independent(columns: Array, size: float) -> tuple[list[int], Array]:
    """Return well-conditioned columns that span them all, and an orthonormal basis of the span."""
    if not columns.size:
        return [], columns[:, :0]
    span, triangle, order = qr(columns, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > 1e-13 * size)
    return order[:rank].tolist(), span[:, :rank]


def _is_semidefinite(lower: list[list[Any]]) -> bool:
    """A symmetric matrix is semidefinite when det(t I + M) has no negative coefficient."""
    size = len(lower)
    negated = [[-fmpq(lower[max(i, j)][min(i, j)]) for j in range(size)] for i in range(size)]
    return all(c >= 0 for c in fmpq_mat(negated).charpoly().coeffs())
