"""The host's two ready-made programs."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

import sympy as sp

from sos_rational.errors import ModelError
from sos_rational.model.expressions import as_expression
from sos_rational.model.problem import shorten
from sos_rational.model.reading import read
from sos_rational.options import choice
from sos_rational.plugin.affine import NotPolynomialError, expand_affine, read_variables
from sos_rational.plugin.problem import SOSProblem, as_list, fresh_name, odd_degree
from sos_rational.plugin.symmetry import flips_of, poly_variable


def poly_opt_prob(
    vars: Iterable[sp.Expr],
    obj: Any,
    eqs: Any = None,
    ineqs: Any = None,
    ineq_prods: bool = False,
    deg: int | None = None,
    sparse: bool = False,
    *,
    method: str = "ratios",
    symmetry: str = "auto",
    pivot: Any = None,
    cliques: Any = "auto",
) -> SOSProblem:
    """Build the program whose value bounds the minimum of a polynomial or a sum of ratios.

    A polynomial gets the host's relaxation, in sign-symmetric blocks. A sum of ratios, or any of
    the options that only it has, gets that of `minimize`.

    Parameters
    ----------
    vars : list of sympy.Symbol
    obj : sympy.Expr or list of pairs
    eqs, ineqs : list of sympy.Expr
        The set is where each of `eqs` is zero and each of `ineqs` is nonnegative.
    ineq_prods : bool
        Whether to use products of the inequalities too.
    deg : int, optional
        The relaxation order. The default is the least one.
    sparse : bool
        Whether to reduce a polynomial's bases by the Newton polytope.
    method, symmetry, pivot, cliques
        As in `minimize`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> problem = poly_opt_prob([x], x / (1 + x**2), ineqs=[4 - x**2])
    >>> _ = problem.solve()
    >>> round(problem.value, 5)
    -0.5
    """
    problem, variables = SOSProblem(), read_variables(vars)
    eqs, ineqs = as_list(eqs), as_list(ineqs)
    choice("symmetry", symmetry, ("auto", "per-ratio", "none"))
    plain = method == "ratios" and symmetry != "per-ratio" and pivot is None
    plain &= isinstance(cliques, str) and cliques in ("auto", "none")
    if plain and _are_polynomials([obj, *eqs, *ineqs], variables):
        program = _Putinar(problem, variables, obj, eqs, ineqs, deg, sparse, symmetry)
        gamma = sp.Symbol(fresh_name("gamma", program.taken))
        program.add_multipliers("d", [[g] for g in program.ineqs])
        program.add_multipliers("e", _subsets(program.ineqs) if ineq_prods else [])
        program.close(-gamma)
        problem.set_objective("max", problem[gamma])
        return problem
    if ineq_prods:
        ineqs = ineqs + _products(obj, eqs, ineqs, variables, deg)
    options = {"method": method, "symmetry": symmetry, "pivot": pivot, "cliques": cliques}
    problem.set_rational_objective("min", obj, variables, ineqs=ineqs, eqs=eqs, deg=deg, **options)
    return problem


def poly_cert_prob(
    vars: Iterable[sp.Expr],
    poly: Any,
    eqs: Any = None,
    ineqs: Any = None,
    ineq_prods: bool = False,
    deg: int | None = None,
    sparse: bool = False,
) -> SOSProblem:
    """Build the program that is feasible if a polynomial is provably nonnegative on a set.

    The arguments are as in `poly_opt_prob`, and `poly` may be a sum of ratios too.
    """
    problem, variables = SOSProblem(), read_variables(vars)
    eqs, ineqs = as_list(eqs), as_list(ineqs)
    if not _are_polynomials([poly, *eqs, *ineqs], variables):
        ineqs += _products(poly, eqs, ineqs, variables, deg) if ineq_prods else []
        problem.add_rational_constraint(poly, variables, ineqs=ineqs, eqs=eqs, deg=deg)
        return problem
    program = _Putinar(problem, variables, poly, eqs, ineqs, deg, sparse, "auto")
    if ineq_prods:
        program.add_multipliers("e", _subsets(program.ineqs))
    else:
        program.add_multipliers("d", [[g] for g in program.ineqs])
    program.close(sp.S.Zero)
    return problem


def _are_polynomials(items: Sequence[Any], variables: Sequence[sp.Expr]) -> bool:
    if any(
        isinstance(item, list | tuple | Iterator | sp.logic.boolalg.Boolean)
        and not isinstance(item, sp.Expr)
        for item in items
    ):
        return False
    try:
        for item in items:
            expand_affine(item, variables)
    except NotPolynomialError:
        return False
    return True


def _subsets(ineqs: Sequence[sp.Expr]) -> Iterator[Sequence[sp.Expr]]:
    """As in the host, the empty product is among them and the product of all is not."""
    return (subset for count in range(len(ineqs)) for subset in combinations(ineqs, count))


def _products(
    obj: Any, eqs: list[Any], ineqs: list[Any], variables: Sequence[sp.Expr], deg: Any
) -> list[sp.Expr]:
    order = deg or read(obj, [*ineqs, *eqs], only=set(variables)).problem.least_order
    products = (
        sp.Mul(*(as_expression(g, "With ineq_prods, an inequality") for g in s))
        for s in _subsets(ineqs)
        if len(s) > 1
    )
    return [g for g in products if expand_affine(g, variables).degree <= 2 * order]


class _Putinar:
    """target - sum(multiplier * constraint) is SOS, with the host's names and degrees.

    Averaging over the data's sign flips keeps a certificate, so the multipliers can be invariant.
    """

    def __init__(
        self,
        problem: SOSProblem,
        variables: Sequence[sp.Expr],
        target: Any,
        eqs: list[Any],
        ineqs: list[Any],
        deg: object,
        newton: bool,
        symmetry: str,
    ) -> None:
        self._problem, self._variables = problem, sorted(variables, key=str)
        self._newton, self._symmetry = newton, symmetry
        data = [as_expression(item, "A polynomial") for item in (target, *eqs, *ineqs)]
        self.ineqs, self._terms = data[1 + len(eqs) :], data[:1]
        names = {str(symbol) for item in (*data, *variables) for symbol in item.free_symbols}
        # A multiplier's name is also the stem of its coefficients' names.
        self.taken = names | {
            name.rpartition("_")[0] for name in names if not name.startswith("gamma")
        }
        expanded = [expand_affine(item, self._variables) for item in data]
        self._degrees = {item: p.degree for item, p in zip(data, expanded, strict=True)}
        least = (max(self._degrees.values()) + 1) // 2
        if deg is not None and not (isinstance(deg, Integral) and int(deg) >= least):
            raise ModelError(
                f"deg is {shorten(deg)}, but the least order for this problem is {least}."
            )
        self._degree = 2 * (int(deg) if isinstance(deg, Integral) else least)
        flips = flips_of(expanded, len(variables)) if symmetry == "auto" else []
        self._flips = [tuple(self._variables[i] for i in flip) for flip in flips]
        for index, h in enumerate(data[1 : 1 + len(eqs)]):
            self._terms.append(
                -h * self._multiplier(f"c{index}", self._degree - self._degrees[h])[1]
            )

    def _multiplier(self, name: str, degree: int) -> tuple[str, sp.Expr]:
        name = fresh_name(name, self.taken)
        return name, poly_variable(name, self._variables, degree, invariant_under=self._flips)

    def add_multipliers(self, letter: str, products: Iterable[Sequence[sp.Expr]]) -> None:
        room = (
            (factors, self._degree - sum(self._degrees[g] for g in factors)) for factors in products
        )
        for index, (factors, degree) in enumerate(pair for pair in room if pair[1] >= 0):
            name, sigma = self._multiplier(f"{letter}{index}", degree // 2 * 2)
            self._problem.add_sos_constraint(
                sigma, self._variables, name, self._newton, symmetry=self._symmetry
            )
            self._terms.append(sp.Mul(-1, sigma, *factors, evaluate=False))

    def close(self, extra: sp.Expr) -> None:
        """An odd degree is fine where multipliers can cancel it, as with linear constraints."""
        polynomial = expand_affine(sp.Add(*self._terms, extra, evaluate=False), self._variables)
        for monomial, parts in polynomial.coefficients.items():
            if (
                sum(monomial) == polynomial.degree
                and polynomial.degree % 2
                and list(parts) == [None]
            ):
                raise odd_degree(polynomial, monomial)
        self._problem._add_gram(polynomial, "", self._newton, self._symmetry)
