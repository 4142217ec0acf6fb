"""Find the addresses of scipy's BLAS and LAPACK routines, which then run without Python's lock."""

import ctypes
import re
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cython_blas, cython_lapack, lapack

from sos_rational.sdp.program import Array

# The routines, each with the number of its leading arguments that are letters.
LETTERS = {"dgemm": 2, "dgemv": 1, "dsyrk": 2, "dtrsv": 3, "dpotrf": 1, "dsyevd": 2}
# QR treats so many columns at a time.
PANEL = 8
# Cython names scipy's own type for a double by its module, and then "_d".
_ARGUMENT = re.compile(r"(char|int|double|\w+_d) \*")


class Routine(NamedTuple):
    """A routine's signature in C, and its address."""

    signature: str
    address: int

    @property
    def is_as_expected(self) -> bool:
        """Say whether it takes only letters, doubles and 32-bit integers, as the kernels need."""
        arguments = self.signature.removeprefix("void (").removesuffix(")").split(", ")
        return all(map(_ARGUMENT.fullmatch, arguments))


def routines() -> dict[str, Routine]:
    return {name: _routine(name) for name in LETTERS}


def triangle_of(diagonal: Array, rows: Array) -> Array:
    """Return R of the QR of a diagonal matrix with some rows below it.

    scipy's own wrapper keeps the lock, so threads would take turns.
    """
    (count, size), routine = rows.shape, _routine("dtpqrt")
    panel = min(PANEL, size)
    upper, lower = np.diag(diagonal.astype(float)).T, np.array(rows, float, order="F")
    if not routine.is_as_expected:
        return lapack.dtpqrt(0, panel, upper, lower)[0]
    reflectors, work = np.empty((2, panel * size))
    given = count, size, 0, panel, upper, size, lower, max(count, 1), reflectors, panel, work, 0
    arrays = [np.array([x], np.intc) if isinstance(x, int) else x for x in given]
    call = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(routine.address)
    call(*(array.ctypes.data for array in arrays))
    return upper


@cache
def _routine(name: str) -> Routine:
    capsule = (vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"])[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = label(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return Routine(signature.decode(), address)
