"""The one kind of constraint that all the plugin's constraints come down to.

A vector that is affine in PICOS variables equals B'z for semidefinite Gram blocks z. The vector
holds a polynomial's coefficients, or with 1-by-1 blocks a linear inequality, or with none an
equation. It converts to a block program and to PICOS constraints.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxopt
import numpy as np
import picos
from picos.expressions import AffineExpression
from scipy import sparse

from sos_rational.sdp.program import Array, Pattern, Program, block_diagonal, offsets

NONNEGATIVE = Pattern((1,), sparse.csr_array(np.ones((1, 1))))
ZERO = Pattern((), sparse.csr_array((0, 1)))


@dataclass(frozen=True, eq=False)
class Membership:
    """`matrix` has a column for the constant, then one for each entry of each variable."""

    patterns: tuple[Pattern, ...]
    variables: Sequence[Any]
    matrix: sparse.csr_array

    @staticmethod
    def of(expression: AffineExpression, pattern: Pattern) -> "Membership":
        """Each entry of the expression is to lie in the pattern's cone."""
        variables = sorted(expression._linear_coefs, key=lambda variable: variable.id)
        columns = [expression._constant_coef, *(expression._linear_coefs[v] for v in variables)]
        matrix = sparse.hstack(list(map(to_scipy, columns)), format="csr")
        return Membership((pattern,) * len(expression), variables, matrix)

    def expression(self, name: str) -> AffineExpression:
        columns, starts = self.matrix.tocsc(), offsets([1, *(v.dim for v in self.variables)])
        parts = [_columns(columns, *ends) for ends in itertools.pairwise(starts)]
        keys = [(), *((variable,) for variable in self.variables)]
        return AffineExpression(
            name, (self.matrix.shape[0], 1), dict(zip(keys, parts, strict=True))
        )


def to_scipy(matrix: Any) -> sparse.csr_array:
    if isinstance(matrix, cvxopt.matrix):
        return sparse.csr_array(np.array(matrix))
    values, rows, columns = (np.array(part).ravel() for part in (matrix.V, matrix.I, matrix.J))
    return sparse.csr_array((values, (rows, columns)), matrix.size)


def _columns(matrix: sparse.csc_array, first: int, last: int) -> cvxopt.spmatrix:
    ends = matrix.indptr[first : last + 1]
    columns = np.repeat(np.arange(last - first), np.diff(ends))
    own, shape = slice(ends[0], ends[-1]), (int(matrix.shape[0]), int(last - first))
    return cvxopt.spmatrix(
        matrix.data[own].tolist(), matrix.indices[own].tolist(), columns.tolist(), shape
    )


def entries_of(variable: Any) -> sparse.csr_array:
    """The orthonormal map from a variable's internal vector to its entries."""
    return to_scipy(variable._linear_coefs[variable])


def gram_expression(grams: Sequence[Any], matrix: sparse.csr_array, name: str) -> AffineExpression:
    """B'z, for PICOS variables that hold the blocks of z."""
    linear = matrix.T @ block_diagonal([entries_of(gram) for gram in grams])
    constant = sparse.csr_array((matrix.shape[1], 1))
    return Membership((), grams, sparse.hstack([constant, linear], format="csr")).expression(name)


def to_program(memberships: Sequence[Membership], gain: Membership) -> tuple[Program, list[Any]]:
    """The program that maximizes `gain`, and the variables that its multipliers hold."""
    everything = [gain, *memberships]
    variables = list(dict.fromkeys(v for member in everything for v in member.variables))
    starts = dict(zip(variables, offsets(v.dim for v in variables) + 1, strict=False))
    width, rows = 1 + sum(v.dim for v in variables), []
    for member in everything:
        places = np.concatenate([[0], *(starts[v] + np.arange(v.dim) for v in member.variables)])
        own = member.matrix
        rows.append(
            sparse.csr_array((own.data, places[own.indices], own.indptr), (own.shape[0], width))
        )
    table = sparse.vstack(rows, format="csr")
    table.eliminate_zeros()
    program = Program(
        tuple(pattern for member in memberships for pattern in member.patterns),
        table[1:, :1].toarray().ravel(),
        sparse.csr_array(-table[1:, 1:].T),
        table[:1, 1:].toarray().ravel(),
        np.full(table.shape[0] - 1, np.inf),
    )
    return program, variables


class PicosForm:
    """One Gram variable a block, and one sparse equation for the whole membership."""

    def __init__(self, member: Membership, name: str) -> None:
        sizes = [size for pattern in member.patterns for size in pattern.sizes]
        self.grams = [picos.SymmetricVariable(f"{name}[{i}]", n) for i, n in enumerate(sizes)]
        matrix = block_diagonal([pattern.matrix for pattern in member.patterns])
        self.equation = member.expression(name) == gram_expression(self.grams, matrix, "B'z")
        self.constraints = [self.equation, *(g >> 0 if len(g) > 1 else g >= 0 for g in self.grams)]

    def read(self, primals: dict[Any, Array]) -> Array:
        return np.concatenate([[], *(entries_of(gram) @ primals[gram] for gram in self.grams)])
