"""Give the kernels pointers, and direct calls to scipy's BLAS and LAPACK.

Kernels index through pointers, since array views would cost a reference count that threads fight
over, and several times the compile time. The routines are linked by name, so the cache holds no
address.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sos_rational.sdp import blas
from sos_rational.sdp.jit import compile_lazily

# Fortran's options are letters. numba would compile a helper anew for each Python integer.
N, T, L, V = np.frombuffer(b"NTLV", np.uint8)
_REPORTING = ("dpotrf", "dsyevd")
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}

for _name, _routine in blas.routines().items():
    binding.add_symbol(f"sos_rational_{_name}", _routine.address)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return compile_lazily(function, **OPTIONS)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)(function)


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


def _at(_: Any, base: Any, offset: Any) -> Any:
    """Return a pointer `offset` items into a contiguous array, or beyond another pointer."""
    if getattr(base, "layout", "C") != "C":
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(_data(context, builder, base, args[0]), [args[1]], inbounds=True)

    return types.CPointer(base.dtype)(base, types.intp), emit


def _fortran(_: Any, name: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of arguments, all by reference. Returns LAPACK's `info`."""
    if not isinstance(name, types.StringLiteral):
        return None
    routine = name.literal_value

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for place, value in enumerate(cgutils.unpack_tuple(builder, args[1])):
            kind = arguments[place]
            if isinstance(kind, types.Integer):
                narrow = types.int8 if place < blas.LETTERS[routine] else types.intc
                value = context.cast(builder, value, kind, narrow)
            if isinstance(kind, types.Number):
                value = cgutils.alloca_once_value(builder, value)
            pointers.append(_data(context, builder, kind, value))
        info = cgutils.alloca_once_value(builder, context.get_constant(types.intc, 0))
        pointers += [info] * (routine in _REPORTING)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        target = cgutils.get_or_insert_function(builder.module, shape, f"sos_rational_{routine}")
        builder.call(target, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])
        return builder.load(info)

    return types.intc(name, arguments), emit


at: Callable[..., Any] = intrinsic(_at)
fortran: Callable[..., Any] = intrinsic(prefer_literal=True)(_fortran)
