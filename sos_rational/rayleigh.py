"""Optimize sums of generalized Rayleigh quotients z* A z / z* B z on unit vectors."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp

from sos_rational.errors import ModelError
from sos_rational.model.box import Box
from sos_rational.model.expanding import Quotients
from sos_rational.model.floats import widened
from sos_rational.model.intervals import LINE
from sos_rational.model.problem import Problem
from sos_rational.model.signs import plain_bound
from sos_rational.optimize import solve_problem
from sos_rational.options import choice
from sos_rational.reading.problem import read
from sos_rational.sdp.context import numerical_context
from sos_rational.sdp.program import Array
from sos_rational.solve.result import Result

# Relative to a matrix's size: how far rounding may take it from Hermitian or semidefinite.
ROUNDING = 1e-10


def maximize_rayleigh(A: Any, B: Any, *, field: str | None = None, **options: Any) -> Result:
    """Maximize the sum over i of z* A[i] z / z* B[i] z over unit vectors z.

    Parameters
    ----------
    A, B : array_like
        Stacks or lists of n-by-n real symmetric or complex Hermitian matrices, or one matrix each.
        Each B is positive semidefinite and not zero. Where rounding leaves one slightly
        indefinite, the vectors with z* B z <= 0 are left out.
    field : {"real", "complex"}, optional
        The vectors' field. The optima can differ, even for real matrices. The default is "complex"
        if any matrix has a complex dtype.
    **options
        Those of `maximize`. A pivot is an index.

    Returns
    -------
    Result
        With the optimizer as `vector`. In `point`, the symbols x0, x1, ... are its real parts and
        y0, y1, ... its imaginary parts.

    Examples
    --------
    >>> result = maximize_rayleigh([np.diag([1.0, 3.0])], [np.eye(2)])
    >>> round(result.value, 6), abs(result.vector).round(4).tolist()
    (3.0, [0.0, 1.0])
    """
    return _optimize(A, B, field, "max", options)


def minimize_rayleigh(A: Any, B: Any, *, field: str | None = None, **options: Any) -> Result:
    """Minimize a sum of Rayleigh quotients. The arguments are those of `maximize_rayleigh`."""
    return _optimize(A, B, field, "min", options)


@numerical_context()
def _optimize(a: Any, b: Any, field: str | None, sense: str, options: dict[str, Any]) -> Result:
    choice("field", field, (None, "real", "complex"))
    bounds = options.pop("bounds", None)
    return solve_problem(lambda: _problem(a, b, field, sense, bounds), sense, **options)


def _problem(a: Any, b: Any, field: str | None, sense: str, bounds: object) -> Problem:
    tops, bottoms = _read_stack("A", a), _read_stack("B", b)
    _check_pairs(tops, bottoms)
    is_complex = field == "complex" or (field is None and any(map(np.iscomplexobj, tops + bottoms)))
    n = len(tops[0])
    symbols = sp.symbols(f"x:{n}") + (sp.symbols(f"y:{n}") if is_complex else ())
    pairs = [
        (_real_form(p, is_complex), _real_form(q, is_complex))
        for p, q in zip(tops, bottoms, strict=True)
    ]
    sphere = sp.Eq(sp.Add(*(symbol**2 for symbol in symbols)), 1)
    quotients = [(_quadratic(p, symbols), _quadratic(q, symbols)) for p, q in pairs]
    # On the sphere, the least eigenvalue is the denominator's floor, which saves an SOS program.
    floors = [_floor(q) for _, q in pairs]
    # Rounding can leave a singular B slightly indefinite. Those directions are no part of the set.
    sides = [q for (_, q), floor in zip(quotients, floors, strict=True) if not floor]
    sides = [q for q in sides if not _is_nonnegative(q)]
    return replace(
        read(quotients, [sphere, *sides], sense, bounds),
        floors=floors,
        seeds=[seed for p, q in pairs for seed in _eigenvectors(p, q)],
        vector_field="complex" if is_complex else "real",
        has_phase=is_complex and not bounds,
    )


def _floor(matrix: Array) -> float:
    """Bound the least eigenvalue from below, for the matrix as its floats are read."""
    values = np.linalg.eigvalsh(matrix)
    # LAPACK's backward error, and half a unit in the last place of each entry.
    error = 2 * (len(matrix) + 4) * np.finfo(float).eps * np.abs(values).max()
    return max(float(values[0] - error), 0.0)


def _is_nonnegative(quadratic: sp.Expr) -> bool:
    problem = read(quadratic)
    return (
        plain_bound(Quotients()(problem.objective).numerator, Box([LINE] * problem.size)).level >= 0
    )


def _read_stack(name: str, stack: Any) -> list[Array]:
    try:
        items = list(stack.tolist() if isinstance(stack, sp.MatrixBase) else stack)
        items = [items] if items and np.ndim(items[0]) == 1 else items
    except (TypeError, ValueError):
        items = []
    if not items:
        raise ModelError(f"{name} must be a stack or a list of square matrices, with at least one.")
    return [_read_matrix(f"{name}[{index}]", item) for index, item in enumerate(items)]


def _read_matrix(name: str, item: Any) -> Array:
    try:
        matrix = np.asarray(item.toarray() if hasattr(item, "toarray") else item)
        if matrix.dtype.kind in "SU":
            raise TypeError
        kind = matrix.dtype
        matrix = widened(matrix).astype(complex)
    except (TypeError, ValueError):
        raise ModelError(f"{name} is not a matrix of numbers. Pass a square array.") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ModelError(f"{name} has the shape {matrix.shape}. Pass a square matrix.")
    if not np.isfinite(matrix).all():
        raise ModelError(f"{name} holds NaN or infinity. Check the data.")
    allowed = max(ROUNDING, 10 * np.finfo(kind).eps if kind.kind in "fc" else 0)
    if np.abs(matrix - matrix.conj().T).max() > allowed * np.abs(matrix).max():
        raise ModelError(
            f"{name} is not Hermitian. Pass (M + M.conj().T) / 2 if that is what you mean."
        )
    matrix = (matrix + matrix.conj().T) / 2
    return matrix if kind.kind == "c" or matrix.imag.any() else matrix.real


def _check_pairs(tops: list[Array], bottoms: list[Array]) -> None:
    if len(tops) != len(bottoms):
        raise ModelError(
            f"A has {len(tops)} matrices and B has {len(bottoms)}. Pass one of each a quotient."
        )
    for name, stack in (("A", tops), ("B", bottoms)):
        for index, matrix in enumerate(stack):
            if matrix.shape != tops[0].shape:
                raise ModelError(
                    f"{name}[{index}] has the shape {matrix.shape}, but A[0] has {tops[0].shape}. "
                    "All matrices must have one size."
                )
    for index, matrix in enumerate(bottoms):
        values = np.linalg.eigvalsh(matrix)
        if values[-1] <= 0 or values[0] < -ROUNDING * values[-1]:
            raise ModelError(
                f"B[{index}] is zero or not positive semidefinite: its least eigenvalue is "
                f"{values[0]:.3g}. Add a multiple of the identity, or negate both A and B there."
            )


def _real_form(matrix: Array, is_complex: bool) -> Array:
    """Return z* M z as a real quadratic form in the real and then the imaginary parts of z."""
    re, im = matrix.real, matrix.imag
    return np.block([[re, -im], [im, re]]) if is_complex else re


def _quadratic(matrix: Array, symbols: tuple[sp.Symbol, ...]) -> sp.Expr:
    rows, columns = np.triu_indices(len(symbols))
    values = (matrix[rows, columns] * np.where(rows == columns, 1, 2)).tolist()
    # Unevaluated, since sympy's simplification would take longer than a small solve.
    terms = zip(values, rows, columns, strict=True)
    products = (sp.Mul(sp.Float(c), symbols[i], symbols[j], evaluate=False) for c, i, j in terms)
    return sp.Add(*products, evaluate=False)


def _eigenvectors(p: Array, q: Array) -> Array:
    """Return the extreme generalized eigenvectors, near which the sum has its narrow peaks."""
    vectors = scipy.linalg.eigh(p, q + 1e-9 * np.trace(q) * np.eye(len(q)))[1][:, [-1, 0]]
    return (vectors / np.linalg.norm(vectors, axis=0)).T
