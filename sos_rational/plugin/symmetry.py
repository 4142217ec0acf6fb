"""Offer sign symmetries to people who write their own programs."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from SumOfSquares import basis_hom, basis_inhom

from sos_rational.errors import ModelError
from sos_rational.moment import symmetry
from sos_rational.options import whole_degree
from sos_rational.showing import shorten
from sos_rational.sos.affine import expand_affine, read_variables
from sos_rational.sos.gram import flips_of


def sign_symmetries(polynomials: Any, variables: Iterable[sp.Expr]) -> list[tuple[sp.Expr, ...]]:
    """Find the sign flips that leave all the polynomials unchanged.

    Parameters
    ----------
    polynomials : sympy.Expr or iterable of them
        Symbols other than `variables` count as coefficients.
    variables : list of sympy.Symbol
        The symbols that may flip.

    Returns
    -------
    list of tuples of sympy.Symbol
        Generators of the group, each as the symbols that flip together.

    Examples
    --------
    >>> x, y, z = sp.symbols("x y z")
    >>> sign_symmetries([x * y + z**2], [x, y, z])
    [(x, y), (z,)]
    """
    names = read_variables(variables)
    single = isinstance(polynomials, sp.Expr | sp.Poly | str) or not isinstance(
        polynomials, Iterable
    )
    expanded = [expand_affine(p, names) for p in ([polynomials] if single else polynomials)]
    return [tuple(names[i] for i in flip) for flip in flips_of(expanded, len(names))]


def poly_variable(
    name: str,
    variables: Iterable[sp.Expr],
    deg: int,
    hom: bool = False,
    *,
    invariant_under: Iterable[Sequence[sp.Expr]] = (),
) -> sp.Expr:
    """Make a polynomial whose coefficients are new symbols, as SumOfSquares does.

    Parameters
    ----------
    name : str
        The coefficients are named `name_0`, `name_1` and so on.
    variables : list of sympy.Expr
        Symbols, or expressions such as ``x - 1``.
    deg : int
    hom : bool
        Whether to keep only the monomials of degree `deg`.
    invariant_under : list of tuples of sympy.Symbol
        Keep only the monomials that these flips leave unchanged. Their coefficients keep the names
        that they have in the full polynomial.

    Examples
    --------
    >>> x, y = sp.symbols("x y")
    >>> poly_variable("V", [x, y], 2, invariant_under=[(x, y)])
    V_0 + V_3*y**2 + V_4*x*y + V_5*x**2
    """
    names = sorted(read_variables(variables, any_expression=True), key=str)
    flips = []
    for flip in invariant_under:
        if not isinstance(flip, tuple | list | set) or not set(flip) <= set(names):
            raise ModelError(
                f"invariant_under holds {shorten(flip)}. Each flip must be a tuple of the "
                f"variables {shorten(names)}, as in [(x, y)] or [(x,), (y,)]."
            )
        flips.append(tuple(map(names.index, flip)))
    deg = whole_degree(deg)
    if hom and deg == 0:
        return sp.S.Zero
    rows = list((basis_hom if hom else basis_inhom)(len(names), deg))
    kept = symmetry.invariant(np.array(rows, int).reshape(len(rows), len(names)), flips)
    terms = zip(sp.symbols(f"{name}_:{len(rows)}"), rows, kept, strict=True)
    return sp.Add(*(sp.Mul(c, *map(sp.Pow, names, row)) for c, row, keep in terms if keep))
