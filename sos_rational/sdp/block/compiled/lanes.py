"""Give numba SIMD vectors, since it vectorizes loops but not a few adjacent values."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8


class _Lanes(types.Type):
    """The numba type of a SIMD vector of floats."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"lanes{count}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.count)


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _slot(builder: Any, kind: _Lanes, pointer: Any, index: Any) -> Any:
    first = builder.gep(pointer, [builder.mul(index, index.type(kind.count))])
    return builder.bitcast(first, kind.vector.as_pointer())


def _makers(kind: _Lanes) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def load(_: Any, pointer: Any, index: Any) -> Any:
        """Return the vector with this index, counted from a pointer to floats."""
        return kind(pointer, types.intp), lambda c, builder, s, args: builder.load(
            _slot(builder, kind, *args), align=8
        )

    def splat(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = kind.vector(ir.Undefined)
            for lane in range(kind.count):
                vector = builder.insert_element(vector, args[0], ir.IntType(32)(lane))
            return vector

        return kind(types.float64), emit

    return intrinsic(load), intrinsic(splat)


load, splat = _makers(_Lanes(LANES))
load4, splat4 = _makers(_Lanes(4))


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _slot(builder, vector, *args[:2]), align=8)

    return types.void(pointer, types.intp, vector), emit


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[1], args[2], flags=["contract"])
        return builder.fadd(args[0], product, flags=["contract"])

    return total(total, total, total), emit
