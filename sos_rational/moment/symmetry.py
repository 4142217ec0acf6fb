"""Sign symmetries, as linear algebra over GF(2).

The parity of a monomial is the set of its variables with odd powers. The flips that keep some
polynomials are those orthogonal to their parities, and a monomial is invariant under them exactly
when its parity is in that span (Löfberg 2009; section 4 of Guo, Wang and Zheng).

Each variable gets a label, its class modulo the span. A monomial's class is the XOR of the labels
in its parity: zero for an invariant one, and equal for two that share a Gram block.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sos_rational.model.polynomial import Polynomial
from sos_rational.sdp.program import Array

Parity = frozenset[int]


def parities(polynomials: Iterable[Polynomial]) -> Iterator[Parity]:
    for polynomial in polynomials:
        for part in polynomial.form.odd_parts:
            yield frozenset([polynomial.variables[place] for place in part])


def parities_of(exponents: Array) -> Iterator[Parity]:
    for row in np.unique(exponents % 2, axis=0):
        yield frozenset(np.flatnonzero(row).tolist())


def echelon(rows: Iterable[Parity]) -> dict[int, Parity]:
    """Return a basis of the span, keyed by each vector's largest variable.

    Sparse rows stay sparse.
    """
    basis: dict[int, Parity] = {}
    for row in dict.fromkeys(rows):
        while row and (pivot := max(row)) in basis:
            row ^= basis[pivot]
        if row:
            basis[max(row)] = row
    return basis


def labels(rows: Iterable[Parity], size: int) -> list[Parity]:
    """Return each variable's class, as the set of the group's generators that flip it."""
    basis = echelon(rows)
    result: list[Parity] = []
    for variable in range(size):
        label = frozenset() if variable in basis else frozenset([variable])
        for other in basis.get(variable, ()):
            if other != variable:
                label ^= result[other]
        result.append(label)
    return result


def generators(variable_labels: Sequence[Parity]) -> list[tuple[int, ...]]:
    """Return the variables that each generator flips."""
    flips: dict[int, list[int]] = {}
    for variable, label in enumerate(variable_labels):
        for generator in sorted(label):
            flips.setdefault(generator, []).append(variable)
    return [tuple(variables) for variables in flips.values()]


def characters(exponents: Array, flips: Sequence[tuple[int, ...]]) -> Array:
    """Return a row for each monomial, with 1 for each flip that changes its sign."""
    columns = [exponents[:, list(flip)].sum(axis=1) % 2 for flip in flips]
    return np.array(columns, np.uint8).reshape(len(flips), len(exponents)).T


def invariant(exponents: Array, flips: Sequence[tuple[int, ...]]) -> Array:
    return characters(exponents, flips).sum(axis=1) == 0


def classes(exponents: Array, flips: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return the monomials' indices, split into the Gram blocks that the flips allow."""
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(np.ascontiguousarray(characters(exponents, flips))):
        groups.setdefault(row.tobytes(), []).append(index)
    return [np.array(group) for group in groups.values()]
