"""An SOS constraint that looks like the host's, and is solved in sign-symmetric blocks."""

from typing import Any

import numpy as np
import picos
import SumOfSquares
import sympy as sp
from scipy import sparse
from SumOfSquares import Basis, basis_hom, basis_inhom

from sos_rational.plugin.affine import Affine
from sos_rational.plugin.membership import Membership, entries_of, gram_expression
from sos_rational.plugin.symmetry import flips_of
from sos_rational.relaxation.layout import MAX_BLOCK, check_size, too_large
from sos_rational.sdp.program import Array, Pattern
from sos_rational.structure import symmetry
from sos_rational.structure.monomials import Index


class SOSConstraint(SumOfSquares.SOSConstraint):
    """What `SOSProblem.add_sos_constraint` returns.

    `Q`, `Qval`, `basis`, `b_sym`, `get_chol_factor`, `get_sos_decomp` and `pexpect` are the host's,
    over the full basis.
    """

    _problem: Any = None
    _blocks: list[Array]

    @property
    def block_sizes(self) -> list[int]:
        """The Gram blocks' sizes. There is one block if the program uses `Q` itself."""
        if self._problem is None or self.Q in self._problem._variables_in_use():
            return [len(self.basis)]
        return sorted(map(len, self._blocks), reverse=True)

    def get_chol_factor(self) -> Array:
        """Return L with L L' = Q, after a tiny shift of the diagonal, since Q may be singular."""
        gram = np.atleast_2d(np.array(self.Qval, float))
        values = np.linalg.eigvalsh(gram)
        shift = -1.1 * min(values[0], 0) + 1e-14 * max(values[-1], 1e-100)
        return np.linalg.cholesky(gram + shift * np.eye(len(gram)))


class Gram:
    """The constraint twice: whole for PICOS to hold, and in blocks for solvers.

    Averaging a Gram matrix over the flips that keep the polynomial zeroes it outside the blocks. So
    the blocks lose nothing, unless the program says something of its own about that matrix.
    """

    def __init__(
        self, problem: Any, polynomial: Affine, name: str, newton: bool, split: bool
    ) -> None:
        basis, size = gram_basis(polynomial, newton), len(polynomial.variables)
        rows = np.array(basis.monoms, int).reshape(len(basis), size)
        support = list(dict.fromkeys([*basis.sos_sym_entries, *polynomial.coefficients]))
        index = Index(np.array(support, int).reshape(len(support), size))
        keys = index.keys(rows)
        moments = index.find(np.add.outer(keys, keys).ravel())
        self._whole = sparse.eye_array(len(index), format="csr")[moments]
        coefficients = _coefficients(problem, polynomial, index)

        matrix = picos.SymmetricVariable(name, len(basis))
        self.equation = coefficients.expression(f"coefficients({name})") == gram_expression(
            [matrix], self._whole, f"b'{name} b"
        )
        self.public = SOSConstraint(
            matrix >> 0, matrix, basis, polynomial.variables, polynomial.degree
        )

        flips = flips_of([polynomial], size) if split else []
        blocks = symmetry.classes(rows, flips)
        self.public._problem, self.public._blocks = problem, blocks
        self._entries = np.concatenate([np.add.outer(len(basis) * b, b).ravel() for b in blocks])
        self._kept = symmetry.invariant(index.exponents, flips)
        pattern = Pattern(tuple(map(len, blocks)), self._whole[self._entries][:, self._kept])
        self.membership = Membership(
            (pattern,), coefficients.variables, coefficients.matrix[self._kept]
        )

    @property
    def constraints(self) -> list[Any]:
        return [self.equation, self.public.pic_const]

    def primal(self, grams: Array) -> Array:
        """The whole Gram matrix, as its PICOS variable stores it."""
        whole = np.zeros(self._whole.shape[0])
        whole[self._entries] = grams
        return entries_of(self.public.Q).T @ whole

    def duals(self, moments: Array) -> dict[Any, Array]:
        whole = np.zeros(len(self._kept))
        whole[self._kept] = moments
        matrix = (self._whole @ whole).reshape(self.public.Q.shape)
        return {self.equation: whole, self.public.pic_const: matrix}


def _coefficients(problem: Any, polynomial: Affine, index: Index) -> Membership:
    columns: dict[sp.Expr | None, int] = {None: 0}
    rows = index.find(index.keys(polynomial.exponents))
    entries = [
        (row, columns.setdefault(symbol, len(columns)), value)
        for row, parts in zip(rows, polynomial.coefficients.values(), strict=True)
        for symbol, value in parts.items()
    ]
    at_row, at_column, values = np.array(entries).reshape(-1, 3).T
    matrix = sparse.csr_array(
        (values, (at_row.astype(int), at_column.astype(int))), (len(index), len(columns))
    )
    return Membership((), [problem.sym_to_var(symbol) for symbol in list(columns)[1:]], matrix)


def gram_basis(polynomial: Affine, newton: bool) -> Basis:
    """The host's basis, in its order. With `newton`, its part in half the Newton polytope."""
    size, degree, support = len(polynomial.variables), polynomial.degree, polynomial.exponents
    check_size((1,) * size, (degree + 1) // 2)
    homogeneous = degree > 0 and degree % 2 == 0 and (support.sum(axis=1) == degree).all()
    rows = list((basis_hom if homogeneous else basis_inhom)(size, (degree + 1) // 2))
    if len(rows) > MAX_BLOCK:
        raise too_large(size, degree // 2, len(rows), "Gram rows", MAX_BLOCK)
    # The host's own test fails on a polytope that is a segment, and skips one of two vertices.
    if newton and len(support) >= 3:
        rows = [row for row in rows if _in_hull(2 * np.array(row), support)] or rows[:1]
    return Basis(rows)


def _in_hull(point: Array, vertices: Array) -> bool:
    from scipy.optimize import nnls

    if (vertices == point).all(axis=1).any():
        return True
    return nnls(np.vstack([vertices.T, np.ones(len(vertices))]), np.r_[point, 1.0])[1] < 1e-9
