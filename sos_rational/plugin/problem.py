"""The host's problem class, with sign symmetries, rational constraints and the block solver."""

from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import picos
import SumOfSquares
import sympy as sp
from scipy import sparse
from SumOfSquares import Basis

from sos_rational.errors import ModelError
from sos_rational.model.expressions import as_expression
from sos_rational.model.problem import shorten
from sos_rational.options import choice
from sos_rational.plugin import rational, routes
from sos_rational.plugin.affine import Affine, expand_affine, read_variables
from sos_rational.plugin.constraint import Gram, SOSConstraint
from sos_rational.plugin.membership import gram_expression
from sos_rational.plugin.rational import RationalConstraint
from sos_rational.plugin.solving import Solve


def fresh_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "x"
    return name


def as_list(items: Any) -> list[Any]:
    if items is None:
        return []
    return (
        list(items)
        if isinstance(items, Iterable) and not isinstance(items, sp.Expr | str)
        else [items]
    )


class SOSProblem(SumOfSquares.SOSProblem):
    """A sum-of-squares program. It subclasses the host's, so it is a PICOS problem too.

    Examples
    --------
    >>> x, t = sp.symbols("x t")
    >>> problem = SOSProblem()
    >>> problem.add_sos_constraint(x**4 - 2 * x**2 - t, [x]).block_sizes
    [2, 1]
    >>> problem.set_objective("max", problem[t])
    >>> _ = problem.solve()
    >>> round(problem.value, 6)
    -1.0
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Tuples, so that a clone, which is a shallow copy, can grow on its own.
        self._grams: tuple[Gram, ...] = ()
        self._rationals: tuple[RationalConstraint, ...] = ()

    def add_sos_constraint(
        self,
        expr: Any,
        variables: Iterable[sp.Expr],
        name: str = "",
        sparse: bool = False,
        *,
        symmetry: str = "auto",
    ) -> SOSConstraint:
        """Require a polynomial to be a sum of squares.

        Parameters
        ----------
        expr : sympy.Expr
            A polynomial in `variables`, affine in all other symbols, which become decisions.
        variables : list of sympy.Symbol
        name : str
            The name of the Gram matrix in PICOS.
        sparse : bool
            Whether to keep only the basis monomials in half the Newton polytope.
        symmetry : {"auto", "none"}
            Whether to split the Gram matrix by sign symmetry, which never changes the answer.
        """
        polynomial = expand_affine(expr, sorted(read_variables(variables), key=str))
        if polynomial.degree % 2:
            raise odd_degree(polynomial, max(polynomial.coefficients, key=sum))
        return self._add_gram(polynomial, name, sparse, symmetry)

    def _add_gram(
        self, polynomial: Affine, name: str, newton: bool, symmetry: str
    ) -> SOSConstraint:
        choice("symmetry", symmetry, ("auto", "none"))
        gram = Gram(
            self, polynomial, name or f"_Q{self._sos_const_count + 1}", newton, symmetry == "auto"
        )
        for constraint in gram.constraints:
            self.add_constraint(constraint)
        self._sos_const_count += 1
        self._grams += (gram,)
        return gram.public

    def add_matrix_sos_constraint(
        self,
        mat: sp.Matrix,
        variables: Iterable[sp.Expr],
        name: str = "",
        sparse: bool = False,
        aux_var_name: str = "",
    ) -> SOSConstraint:
        """Require a square polynomial matrix M to be a sum of squares, through y' M y."""
        if not isinstance(mat, sp.MatrixBase) or not mat.is_square:
            raise ModelError(f"The matrix must be a square sympy Matrix, not {shorten(mat)}.")
        return super().add_matrix_sos_constraint(
            mat, read_variables(variables), name, sparse, aux_var_name
        )

    def get_pexpect(
        self, variables: Iterable[sp.Expr], deg: int, hom: bool = False, name: str = ""
    ) -> Callable[[sp.Expr], Any]:
        """Return a pseudo-expectation of degree `deg`, from polynomials to PICOS expressions."""
        self._pexpect_count += 1
        names = sorted(read_variables(variables), key=str)
        basis = Basis.from_degree(len(names), deg // 2)
        matrix, n = (
            picos.SymmetricVariable(name or f"_X{self._pexpect_count}", len(basis)),
            len(basis),
        )
        upper = [
            [n * i + j for i, j in pairs if i <= j] for pairs in basis.sos_sym_entries.values()
        ]
        if equal := [(own[0], other) for own in upper for other in own[1:]]:
            entries = sparse.eye_array(n * n, format="csr")
            first, other = np.array(equal).T
            differences = sparse.csr_array((entries[first] - entries[other]).T)
            self.add_constraint(
                gram_expression([matrix], differences, f"hankel({matrix.name})") == 0
            )
        self.add_constraint(matrix >> 0)

        def pexpect(p: sp.Expr) -> Any:
            poly = sp.poly(p, names)
            basis.check_can_represent(poly)
            return self.sp_mat_to_picos(basis.sos_sym_poly_repr(poly)) | matrix

        return pexpect

    def add_rational_constraint(
        self,
        expr: Any,
        variables: Iterable[sp.Expr],
        *,
        ineqs: Any = None,
        eqs: Any = None,
        deg: int | None = None,
    ) -> RationalConstraint:
        """Require a sum of ratios to be nonnegative on a set.

        Parameters
        ----------
        expr : sympy.Expr or list of pairs
            Its numerators may be affine in decision symbols: all symbols not in `variables`.
        variables : list of sympy.Symbol
        ineqs, eqs : list of sympy.Expr
            The set is where each of `ineqs` is nonnegative and each of `eqs` is zero.
        deg : int, optional
            The relaxation order. The default is the least one.

        Returns
        -------
        object
            The constraint, with the attribute `block_sizes`.
        """
        constraint = rational.build(
            expr, read_variables(variables), _set(ineqs, eqs), "min", deg, {}
        )
        self._rationals += (constraint,)
        return constraint

    def set_rational_objective(
        self,
        direction: str,
        expr: Any,
        variables: Iterable[sp.Expr],
        *,
        ineqs: Any = None,
        eqs: Any = None,
        deg: int | None = None,
        method: str = "ratios",
        symmetry: str = "auto",
        pivot: Any = None,
        cliques: Any = "auto",
    ) -> None:
        """Make the bound on the minimum or maximum of a sum of ratios the objective.

        `direction` is "min" or "max". `method`, `symmetry`, `pivot` and `cliques` are as in
        `minimize`, and the other arguments as in `add_rational_constraint`. After a solve, the
        bound is `value`, and also ``problem[Symbol("gamma")]`` unless that name was taken.
        """
        choice("direction", direction, ("min", "max"))
        options = {"method": method, "symmetry": symmetry, "pivot": pivot, "cliques": cliques}
        names = read_variables(variables)
        self._set_bound(
            rational.build(expr, names, _set(ineqs, eqs), direction, deg, options), names
        )

    def _set_bound(self, constraint: RationalConstraint, variables: Iterable[sp.Expr]) -> None:
        in_use = [symbol for other in self._rationals for symbol in other._symbols]
        taken = [*map(str, (*variables, *constraint._symbols, *in_use)), *self.mutables]
        gamma, sign = sp.Symbol(fresh_name("gamma", taken)), constraint._prepared.model.sign
        constraint._offsets[gamma] = -sign
        self._rationals += (constraint,)
        self.set_objective("max" if sign > 0 else "min", self[gamma])

    def solve(self, **extra_options: Any) -> picos.Solution:
        """Solve, and write values and duals back as PICOS does.

        With no solver named, a program of SOS, rational and linear constraints with a linear
        objective goes to the block solver, and anything else to PICOS. MOSEK is used only by name.

        Raises
        ------
        picos.SolutionFailure
            If the program is infeasible or unbounded, or was not solved accurately.
        SolverError
            If the named solver is missing or has no licence.
        """
        return Solve(self, self._grams, self._rationals, extra_options).run()

    def _variables_in_use(self) -> set[Any]:
        """Those that the user's own constraints and objective mention."""
        own = {constraint.id for gram in self._grams for constraint in gram.constraints}
        others = (c for key, c in self.constraints.items() if key not in own)
        return set(self.objective.normalized.function.variables).union(
            *(c.variables for c in others)
        )

    def _written_out(self) -> picos.Problem:
        """With the rational constraints, which PICOS does not otherwise hold."""
        members = [c._membership(self, f"_rational{i}") for i, c in enumerate(self._rationals)]
        return routes.picos_problem(self, members, list(self.constraints.values()))[0]

    def remove_constraint(self, idOrIndOrCon: Any) -> None:
        """Remove a constraint as PICOS does, or one that `add_rational_constraint` returned."""
        if isinstance(idOrIndOrCon, RationalConstraint):
            self._rationals = tuple(c for c in self._rationals if c is not idOrIndOrCon)
        else:
            super().remove_constraint(idOrIndOrCon)

    def remove_all_constraints(self) -> None:
        """Remove all constraints, the rational ones too."""
        super().remove_all_constraints()
        self._grams = self._rationals = ()

    def reset(self, resetOptions: bool = False) -> None:
        """Empty the problem, of the rational constraints too."""
        super().reset(resetOptions)
        self._grams = self._rationals = ()

    def copy(self) -> picos.Problem:
        """Return a deep copy as a plain PICOS problem, with all constraints written out."""
        return self._written_out().copy() if self._rationals else super().copy()

    def write_to_file(self, *args: Any, **kwargs: Any) -> None:
        """Write the program with all constraints, as PICOS does."""
        self._written_out().write_to_file(*args, **kwargs)

    def prepared(self, steps: int | None = None, **extra_options: Any) -> picos.Problem:
        """Return the program as PICOS would hand it to a solver, with all constraints."""
        return self._written_out().prepared(steps, **extra_options)

    def reformulated(self, specification: Any, **extra_options: Any) -> picos.Problem:
        """Return the program in a form that PICOS specifies, with all constraints."""
        return self._written_out().reformulated(specification, **extra_options)


def odd_degree(polynomial: Affine, monomial: tuple[int, ...]) -> ModelError:
    return ModelError(
        f"The leading term {shorten(polynomial.term(monomial))} has the odd degree "
        f"{sum(monomial)}, so the polynomial is no sum of squares. Remove the term, or add one of "
        "higher even degree."
    )


def _set(ineqs: Any, eqs: Any) -> list[object]:
    zeros = (
        h if isinstance(h, sp.Eq) else sp.Eq(as_expression(h, "An equality"), 0, evaluate=False)
        for h in as_list(eqs)
    )
    return [*as_list(ineqs), *zeros]
