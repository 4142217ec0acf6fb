"""This module defines an SOS constraint like the host's, which is solved in symmetry blocks."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import cvxopt
import numpy as np
import picos
import SumOfSquares
import sympy as sp
from picos.constraints import AffineConstraint, LMIConstraint
from picos.expressions import AffineExpression
from scipy import sparse
from SumOfSquares import Basis, basis_hom, basis_inhom

from sos_rational.errors import CertificateError
from sos_rational.moment import symmetry
from sos_rational.moment.layout import MAX_BLOCK, check_size, too_large
from sos_rational.plugin.affine import Affine, Monomial
from sos_rational.plugin.rows import CONSTANT, Rows, equations
from sos_rational.plugin.symmetry import flips_of
from sos_rational.sdp.program import Array, Pattern

Monomials = tuple[Monomial, ...]


class SOSConstraint(SumOfSquares.SOSConstraint):
    """This is the constraint that `SOSProblem.add_sos_constraint` returns.

    `Q`, `Qval`, `basis`, `b_sym`, `get_chol_factor`, `get_sos_decomp` and `pexpect` are the host's,
    over the full basis.

    Attributes
    ----------
    ineq_multipliers, eq_multipliers : tuple
        For a constraint on a set, the multiplier of each of `ineqs` and of `eqs`, as a polynomial
        or a matrix in decision symbols. `subs_with_sol` gives their values. `Q` is then the Gram
        matrix of what is left when their products are subtracted.
    """

    ineq_multipliers: tuple[Any, ...] = ()
    eq_multipliers: tuple[Any, ...] = ()
    _gram: "Gram | None" = None

    def __init__(self, pic_const: Any, Q: Any, basis: Any, symbols: Any, deg: int) -> None:
        self.pic_const, self.Q, self.basis, self.symbols, self.deg = (
            pic_const,
            Q,
            basis,
            symbols,
            deg,
        )

    @cached_property
    def b_sym(self) -> sp.Matrix:
        """Return the basis as a column of monomials."""
        return self.basis.to_sym(self.symbols)

    @property
    def block_sizes(self) -> list[int]:
        """Return the Gram blocks' sizes. There is one block if the program uses `Q` itself."""
        gram = self._gram
        if gram is None or self.Q in gram.problem._variables_in_use():
            return [len(self.basis)]
        return sorted(gram.blocks(gram.polynomial).pattern.sizes, reverse=True)

    def exact_decomposition(self) -> list[tuple[sp.Rational, sp.Expr]]:
        """Return pairs (w, s) of rationals and polynomials, with ``sum(w * s**2)`` the polynomial.

        That holds exactly, with the decision symbols at the values of `SOSProblem.verify`. On a
        set, it is what is left of the polynomial when the multipliers' products are subtracted.

        Raises
        ------
        CertificateError
            If no such decomposition is found. The message gives the reason.
        """
        squares = self._gram.problem._exact().squares if self._gram else {}
        if self._gram not in squares:
            raise CertificateError("The constraint is no part of the program that was solved.")
        return list(squares[self._gram])

    def get_chol_factor(self) -> Array:
        """Return L with L L' = Q, after a tiny shift of the diagonal, since Q may be singular."""
        gram = np.atleast_2d(np.array(self.Qval, float))
        values = np.linalg.eigvalsh(gram)
        shift = -1.1 * min(values[0], 0) + 1e-14 * max(values[-1], 1e-100)
        return np.linalg.cholesky(gram + shift * np.eye(len(gram)))


class Products:
    """This is a Gram basis, and the monomials that its products make.

    Equal bases share one instance.
    """

    def __init__(self, basis: Monomials, size: int) -> None:
        self.basis = Basis(list(basis)) if basis else None
        self.exponents = np.array(basis, int).reshape(len(basis), size)
        places = self.basis.sos_sym_entries if self.basis else {}
        self.numbers = {monomial: number for number, monomial in enumerate(places)}
        # The number of each entry's monomial.
        self.entries = np.zeros((len(basis), len(basis)), int)
        for number, pairs in enumerate(places.values()):
            self.entries[tuple(zip(*pairs, strict=True))] = number

    @cached_property
    def is_closed(self) -> Array:
        """Say for each variable whether a shift of it maps the basis into its own span."""
        rows, known = self.exponents, set(map(tuple, self.exponents.tolist()))
        lowered = ((rows - unit)[rows @ unit > 0] for unit in np.eye(rows.shape[1], dtype=int))
        return np.array([known.issuperset(map(tuple, own.tolist())) for own in lowered], bool)

    @cached_property
    def summing(self) -> tuple[list[float], list[int], list[int]]:
        """Return the sparse map from a symmetric PICOS variable's vector to its polynomial."""
        i, j = np.tril_indices(len(self.entries))
        return np.where(i == j, 1, 2**0.5).tolist(), self.entries[i, j].tolist(), [*range(len(i))]

    @cached_property
    def zero(self) -> AffineExpression:
        """Return a zero matrix of the Gram matrix's size, which PICOS is slow to make."""
        return AffineExpression.zero(self.entries.shape)


class GramBlocks(NamedTuple):
    """This class holds a pattern, its places in the Gram matrix, and its moments' numbers."""

    pattern: Pattern
    places: Array
    kept: Array


_products = lru_cache(256)(Products)


@lru_cache(256)
def _blocks(products: Products, flips: tuple[tuple[int, ...], ...]) -> GramBlocks:
    blocks = symmetry.classes(products.exponents, flips)
    places = np.concatenate(
        [[], *(np.add.outer(len(products.entries) * b, b).ravel() for b in blocks)]
    )
    kept, moments = np.unique(products.entries.ravel()[places.astype(int)], return_inverse=True)
    entries = np.ones(len(moments)), moments, np.arange(len(moments) + 1)
    matrix = sparse.csr_array(entries, (len(moments), len(kept)))
    return GramBlocks(Pattern(tuple(map(len, blocks)), matrix), places.astype(int), kept)


class Gram:
    """This class states that a polynomial is b'Q b: whole for PICOS, and in blocks for solvers.

    Averaging a Gram matrix over the flips that keep the polynomial zeroes it outside the blocks. So
    the blocks lose nothing, unless the program says something of its own about that matrix.
    With an empty basis, the polynomial is stated to be zero.
    """

    def __init__(
        self, problem: Any, polynomial: Affine, basis: Monomials, name: str, split: bool
    ) -> None:
        self.problem, self.polynomial, self._split = problem, polynomial, split
        self.products = products = _products(basis, len(polynomial.variables))
        self.variables = [problem.sym_to_var(symbol) for symbol in polynomial.decisions]
        numbers = dict(products.numbers)
        rows = [numbers.setdefault(monomial, len(numbers)) for monomial in polynomial.monomials]
        self.monomials = list(numbers) or [(0,) * len(polynomial.variables)]
        shape = len(self.monomials), 1
        table = np.zeros((len(self.variables) + 1, len(self.monomials)))
        table[polynomial.columns, rows] = polynomial.values
        keys = [(), *((variable,) for variable in self.variables)]
        parts = dict(zip(keys, map(cvxopt.sparse, map(cvxopt.matrix, table)), strict=True))
        left = AffineExpression(f"coefficients({name})", shape, parts)
        self.public: Any = None
        if not basis:
            self.equation = left == 0
            self.constraints = [self.equation]
            return
        matrix = picos.SymmetricVariable(name, len(basis))
        summing = cvxopt.spmatrix(*products.summing, (shape[0], matrix.dim))
        right = AffineExpression(f"b'{name} b", shape, {(matrix,): summing})
        self.equation = AffineConstraint(left, AffineConstraint.EQ, right)
        self.constraints = [self.equation, LMIConstraint(matrix, LMIConstraint.GE, products.zero)]
        self.public = SOSConstraint(
            self.constraints[1], matrix, products.basis, polynomial.variables, polynomial.degree
        )
        self.public._gram = self

    def blocks(self, polynomial: Affine) -> GramBlocks:
        flips = flips_of([polynomial], len(polynomial.variables)) if self._split else []
        return _blocks(self.products, tuple(flips))

    def rows(self, polynomial: Affine) -> tuple[Rows, GramBlocks, list[Monomial]]:
        """Return the rows for the polynomial in any frame, with their blocks and monomials."""
        blocks, products = self.blocks(polynomial), list(self.products.numbers)
        reached = [products[number] for number in blocks.kept.tolist()]
        monomials = list(dict.fromkeys([*reached, *polynomial.monomials]))
        patterns = (blocks.pattern,) * bool(reached) + equations(len(monomials) - len(reached))
        return self.on_rows(polynomial, monomials, patterns), blocks, monomials

    def on_rows(
        self, polynomial: Affine, monomials: Sequence[Monomial], patterns: tuple[Pattern, ...]
    ) -> Rows:
        numbers = {monomial: number for number, monomial in enumerate(monomials)}
        rows = np.array([numbers[monomial] for monomial in polynomial.monomials], int)
        keys = np.array([CONSTANT, *(variable.id for variable in self.variables)])
        return Rows(
            patterns, rows, keys[polynomial.columns], polynomial.values, False, polynomial.exact
        )


@lru_cache(256)
def _full_basis(is_linear: tuple[bool, ...], degree: int, is_form: bool) -> Monomials:
    """List the monomials up to half a degree, or for a form of it, times each linear variable."""
    count, size = sum(is_linear), is_linear.count(False)
    check_size((1,) * size, (degree + 1) // 2)
    rows = list((basis_hom if is_form else basis_inhom)(size, (degree + 1) // 2))
    if len(rows) * max(count, 1) > MAX_BLOCK:
        raise too_large(size, degree // 2, len(rows) * max(count, 1), "Gram rows", MAX_BLOCK)
    if not count:
        return tuple(rows)
    whole, mask = np.zeros((count, len(rows), len(is_linear)), int), np.array(is_linear)
    whole[:, :, ~mask], whole[:, :, mask] = rows, np.eye(count, dtype=int)[:, None]
    return tuple(sorted(map(tuple, whole.reshape(-1, len(mask)).tolist()), key=_host_order))


def gram_basis(polynomial: Affine, newton: bool, linear: Sequence[sp.Expr] = ()) -> Monomials:
    """Return the host's basis, in its order. With `newton`, its part in half the Newton polytope.

    The polynomial is a quadratic form in the `linear` variables, so each monomial has one of them.
    """
    support, is_linear = polynomial.exponents, tuple(v in linear for v in polynomial.variables)
    degrees = support @ (1 - np.array(is_linear, int))
    degree = int(degrees.max(initial=0))
    is_form = degree > 0 and degree % 2 == 0 and bool((degrees == degree).all())
    rows = _full_basis(is_linear, degree, is_form)
    # The host's own test fails on a polytope that is a segment, and skips one of two vertices.
    if newton and len(support := np.unique(support, axis=0)) >= 3:
        return tuple(row for row in rows if _in_hull(2 * np.array(row), support)) or rows[:1]
    return rows


def _host_order(monomial: Monomial) -> tuple[int, ...]:
    return sum(monomial), *(-power for power in reversed(monomial))


def _in_hull(point: Array, vertices: Array) -> bool:
    from scipy.optimize import nnls

    if (vertices == point).all(axis=1).any():
        return True
    return nnls(np.vstack([vertices.T, np.ones(len(vertices))]), np.r_[point, 1.0])[1] < 1e-9
