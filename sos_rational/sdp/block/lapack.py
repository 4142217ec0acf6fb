"""In-place LAPACK and BLAS calls that release the GIL, which scipy's wrappers do not all do.

Matrices are row-major views whose upper triangle is in use. Fortran sees the lower one.
"""

import ctypes
from collections.abc import Callable
from types import ModuleType
from typing import Any

from scipy.linalg import cython_blas, cython_lapack

from sos_rational.sdp.program import Array

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _routine(module: ModuleType, name: str, arguments: int) -> Callable[..., None]:
    capsule = module.__pyx_capi__[name]
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
    return signature(_capsule_pointer(capsule, _capsule_name(capsule)))


_potrf = _routine(cython_lapack, "dpotrf", 5)
_trsm = _routine(cython_blas, "dtrsm", 11)
_syrk = _routine(cython_blas, "dsyrk", 10)
_ONE, _MINUS_ONE = ctypes.byref(ctypes.c_double(1)), ctypes.byref(ctypes.c_double(-1))


def _int(value: int) -> Any:
    return ctypes.byref(ctypes.c_int(value))


def _matrix(view: Array) -> tuple[int, Any]:
    return view.ctypes.data, _int(max(view.strides[0] // 8, view.shape[1], 1))


def cholesky(matrix: Array) -> bool:
    """Overwrite A with U, where A = U'U. False if A is not positive definite."""
    info = ctypes.c_int()
    _potrf(b"L", _int(len(matrix)), *_matrix(matrix), ctypes.byref(info))
    return info.value == 0


def solve_rows(factor: Array, rows: Array) -> None:
    """Overwrite X with X inv(U)."""
    sizes = _int(len(factor)), _int(len(rows))
    _trsm(b"L", b"L", b"N", b"N", *sizes, _ONE, *_matrix(factor), *_matrix(rows))


def eliminate(front: Array, pivots: int) -> bool:
    """Cholesky on the first `pivots` rows, which leaves the Schur complement in the others."""
    head, side, rest = front[:pivots, :pivots], front[:pivots, pivots:], front[pivots:, pivots:]
    if not cholesky(head):
        return False
    if len(rest):
        sizes = _int(len(rest)), _int(pivots)
        _trsm(b"R", b"L", b"T", b"N", *sizes, _ONE, *_matrix(head), *_matrix(side))
        _syrk(b"L", b"N", *sizes, _MINUS_ONE, *_matrix(side), _ONE, *_matrix(rest))
    return True
