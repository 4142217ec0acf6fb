"""Lay out one measure's moments and blocks, for one Putinar constraint.

The block for a constraint g and a basis b is L(g b b'), where L maps a polynomial to its moment.
Squared variables stand for u = t^2. A block whose monomials are odd in the squared variables O is
then t_O b(u), and its entries are L(g u_O b b').
"""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import combinations, compress
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from sos_rational.errors import TooLargeError
from sos_rational.model.polynomial import ONE, Polynomial, multiply, product_of
from sos_rational.moment import monomials, symmetry
from sos_rational.moment.monomials import Grading, Index
from sos_rational.moment.quotient import Quotient, products, reduced
from sos_rational.sdp.program import Array, Pattern, stacked
from sos_rational.sdp.reduction import Reduction

MAX_EXPONENTS = 5_000_000
MAX_MOMENTS = 50_000
MAX_BLOCK = 3_000
SHRINK = (
    "Lower the order, use fewer variables in each ratio and constraint so that cliques are "
    "smaller, or try symmetry='per-ratio'."
)


class Layout(Hashable, Protocol):
    """The moments and the blocks of one measure.

    Polynomials are in the clique's own variables 0..n - 1, in working coordinates.
    """

    @property
    def size(self) -> int:
        """Return the number of moments."""

    @property
    def block_sizes(self) -> tuple[int, ...]: ...

    @property
    def moment_blocks(self) -> tuple[int, ...]:
        """Return the sizes of the blocks that belong to no constraint."""

    @property
    def pattern(self) -> Pattern: ...

    @property
    def reduction(self) -> Reduction | None:
        """Return how the equalities lessen the moments, if they do."""

    @property
    def unreduced(self) -> "Layout":
        """Return the same blocks on all moments, so that no entry rests on the reduction."""

    @property
    def cancellation(self) -> float:
        """Return a functional's error beyond its entries' own rounding, per unit coefficient."""

    @property
    def readable_degree(self) -> int:
        """Return the highest degree that `moments` reaches."""

    def functionals(self, polynomial: Polynomial, linked: Array) -> sparse.csr_array:
        """Return the rows of L(polynomial), then of L(polynomial * link) for each link."""

    def moments(self, exponents: Array) -> sparse.csr_array:
        """Return the rows of L(monomial). They are empty where symmetry makes the moment zero."""

    def limits(self, radii: Array) -> Array:
        """Return how large each moment's polynomial gets where |variable| <= radius."""

    def linked_polynomials(self, linked: Array, working: Sequence[Any], one: Any) -> list[Any]:
        """Return the linked monomials at values of the working variables, in a ring with `one`."""

    def bases(
        self, t: Sequence[Any], working: Sequence[Any], one: Any
    ) -> list[tuple[Polynomial, list[Any]]]:
        """Return each block's constraint and basis, likewise."""

    def gram(self, block: int, entries: Array) -> Array:
        """Return the Gram matrix on that basis, from the solver's block."""


class Shape(NamedTuple):
    """All that a measure's blocks depend on.

    `squares` holds each variable's (centre, width).
    """

    squares: tuple[tuple[float, float], ...]
    inequalities: tuple[Polynomial, ...]
    equalities: tuple[Polynomial, ...]
    order: int
    flips: tuple[tuple[int, ...], ...] = ()

    @property
    def grading(self) -> Grading:
        return tuple(2 if width else 1 for _, width in self.squares)


class _Block(NamedTuple):
    """One semidefinite block: its constraint, its odd squared variables, and its basis."""

    constraint: Polynomial
    odd: tuple[int, ...]
    basis: Array
    scales: Array


def check_size(grading: Grading, order: int) -> None:
    """Refuse before a single monomial is listed."""
    count = monomials.count(grading, 2 * order)
    if count * len(grading) > MAX_EXPONENTS:
        raise too_large(len(grading), order, count, "monomials", MAX_EXPONENTS // len(grading))


def too_large(variables: int, order: int, count: int, what: str, limit: int) -> TooLargeError:
    return TooLargeError(
        f"A clique of {variables} variables has at least {count:,} {what} at order {order}, and "
        f"the limit is {limit:,}. {SHRINK}"
    )


class MonomialLayout:
    """The layout with the moments of the invariant monomials, modulo the equalities."""

    cancellation = 0.0

    def __init__(self, shape: Shape) -> None:
        self._shape, self._grading = shape, shape.grading
        self.readable_degree = 2 * shape.order
        self._quotient = Quotient(self._grading, shape.equalities)
        everything = monomials.monomials(self._grading, 2 * shape.order)
        self._index = Index(everything[symmetry.invariant(everything, shape.flips)])
        if len(self._index) > MAX_MOMENTS:
            raise too_large(
                len(self._grading), shape.order, len(self._index), "moments", MAX_MOMENTS
            )
        self.reduction: Reduction | None = None
        self._standard = np.arange(len(self._index))
        if shape.equalities:
            self.reduction = self._quotient.reduction(self._index, 2 * shape.order)
            self._standard = self.reduction.standard
        self.size = len(self._standard)
        self._products: dict[Hashable, sparse.csr_array] = {}
        self._blocks = list(self._list_blocks())
        self.block_sizes = tuple(len(block.basis) for block in self._blocks)
        self.moment_blocks = tuple(len(b.basis) for b in self._blocks if b.constraint is ONE)
        if max(self.block_sizes, default=0) > MAX_BLOCK:
            raise too_large(
                len(self._grading), shape.order, max(self.block_sizes), "Gram rows", MAX_BLOCK
            )

    def _list_blocks(self) -> Iterator[_Block]:
        shape, grading = self._shape, np.array(self._grading, int)
        squared, plain = (np.flatnonzero(grading == grade).tolist() for grade in (2, 1))
        # With even data on a sphere, blocks of degree k - 1 follow from those of degree k.
        flips = [frozenset(flip) for flip in shape.flips]
        is_even = len(symmetry.echelon([*flips, frozenset(plain)])) == len(flips)
        top_only = self._quotient.on_sphere and is_even
        bases: dict[int, list[Array]] = {}
        for g in (ONE, *self._active_inequalities()):
            reach = shape.order - (monomials.degree_of(g, self._grading) + 1) // 2
            for count in range(min(reach, len(squared)) + 1):
                if (degree := reach - count) not in bases:
                    basis = self._quotient.basis(degree)
                    basis = basis[basis @ grading == degree] if top_only else basis
                    bases[degree] = [basis[rows] for rows in symmetry.classes(basis, shape.flips)]
                for odd in combinations(squared, count) if bases[degree] else ():
                    for basis in bases[degree]:
                        powers = basis * grading
                        powers[:, list(odd)] += 1
                        yield _Block(g, odd, basis, self._quotient.scales(powers))

    def _active_inequalities(self) -> Iterable[Polynomial]:
        """List those that the equalities do not make zero, since their blocks would be too."""
        inequalities, one = self._shape.inequalities, np.zeros(1, np.int64)
        if not self._shape.equalities:
            return inequalities
        rows = stacked([products(self._index, g, one) for g in inequalities], len(self._index))
        return compress(inequalities, np.diff(self._reduce(rows).indptr))

    def _reduce(self, rows: sparse.csr_array) -> sparse.csr_array:
        return reduced(rows, self.reduction.normal_form) if self.reduction else rows

    @cached_property
    def unreduced(self) -> "MonomialLayout":
        if self.reduction is None:
            return self
        whole = copy(self)
        whole.reduction, whole._standard = None, np.arange(len(self._index))
        whole.size = len(self._index)
        return whole

    @cached_property
    def pattern(self) -> Pattern:
        if self.reduction is not None:
            return Pattern(self.block_sizes, self._reduce(self.unreduced.pattern.matrix))
        parts = []
        for g, odd, basis, scales in self._blocks:
            for variable in odd:
                g = multiply(g, Polynomial.univariate(variable, self._shape.squares[variable]))
            keys = self._index.keys(basis)
            rows = products(self._index, g, np.add.outer(keys, keys).ravel())
            rows.data *= np.repeat(np.outer(scales, scales), len(g.form.powers))
            parts.append(rows)
        return Pattern(self.block_sizes, stacked(parts, len(self._index)))

    def functionals(self, polynomial: Polynomial, linked: Array) -> sparse.csr_array:
        """Return the rows that `Layout` describes.

        Polynomials with equal monomials share a pattern.
        """
        kind = polynomial.variables, polynomial.form.powers, linked.tobytes()
        if kind not in self._products:
            keys = np.concatenate([[0], self._index.keys(linked)])
            self._products[kind] = products(self._index, polynomial, keys)
        rows, values = copy(self._products[kind]), polynomial.form.coefficients
        rows.data = np.resize(values, len(rows.data))
        rows.indices, rows.indptr = rows.indices.copy(), rows.indptr.copy()
        return self._reduce(rows)

    def moments(self, exponents: Array) -> sparse.csr_array:
        rows = products(self._index, ONE, self._index.keys(exponents))
        return rows @ self.reduction.normal_form if self.reduction else rows

    def limits(self, radii: Array) -> Array:
        return np.prod(radii ** self._index.exponents[self._standard], axis=1)

    def linked_polynomials(self, linked: Array, working: Sequence[Any], one: Any) -> list[Any]:
        return [product_of(working, powers, one) for powers in linked]

    def bases(
        self, t: Sequence[Any], working: Sequence[Any], one: Any
    ) -> list[tuple[Polynomial, list[Any]]]:
        return [
            (
                g,
                [
                    product_of(working, row, math.prod([t[v] for v in odd], start=one))
                    for row in basis
                ],
            )
            for g, odd, basis, _ in self._blocks
        ]

    def gram(self, block: int, entries: Array) -> Array:
        scales = self._blocks[block].scales
        return entries * np.outer(scales, scales)
