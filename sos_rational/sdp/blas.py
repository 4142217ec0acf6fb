"""Find the addresses of scipy's BLAS and LAPACK routines, for the kernels."""

import ctypes
import re
from typing import Any, NamedTuple

from scipy.linalg import cython_blas, cython_lapack

# The routines, each with the number of its leading arguments that are letters.
LETTERS = {"dgemm": 2, "dgemv": 1, "dsyrk": 2, "dtrsv": 3, "dpotrf": 1, "dsyevd": 2}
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
    capsules = vars(cython_blas)["__pyx_capi__"] | vars(cython_lapack)["__pyx_capi__"]
    return {name: _opened(capsules[name]) for name in LETTERS}


def _opened(capsule: Any) -> Routine:
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = label(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return Routine(signature.decode(), address)
