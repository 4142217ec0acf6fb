"""Arrays of expressions: `variables`, and what numpy's operators make of them."""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import sympy as sp
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray
from scipy import sparse

from sos_rational.arrays.dot import dot, tuple_of
from sos_rational.errors import ModelError
from sos_rational.model.floats import widened


def _at_least(left: sp.Expr, right: sp.Expr, *, is_strict: bool = False) -> Any:
    if left is sp.oo or right is -sp.oo:
        return sp.true
    return (sp.Gt if is_strict else sp.Ge)(left, right, evaluate=False)


_RELATIONS: dict[Any, Callable[..., Any]] = {
    np.greater_equal: _at_least,
    np.greater: partial(_at_least, is_strict=True),
    np.less_equal: lambda left, right: _at_least(right, left),
    np.less: lambda left, right: _at_least(right, left, is_strict=True),
    np.equal: partial(sp.Eq, evaluate=False),
    np.not_equal: partial(sp.Ne, evaluate=False),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.square: lambda entry: entry**2,
    np.sqrt: sp.sqrt,
    np.absolute: sp.Abs,
    np.maximum: sp.Max,
    np.minimum: sp.Min,
}
# These only move entries around.
_ARRANGING = {np.concatenate, np.stack, np.hstack, np.vstack, np.diag, np.diagonal, np.flip}
_ARRANGING |= {np.roll, np.reshape, np.ravel, np.transpose, np.shape, np.ndim, np.size}


class Array(NDArrayOperatorsMixin):
    """An array of sympy expressions, with numpy's operators, indexing and broadcasting.

    A single entry is a plain sympy expression, and a comparison gives constraints.
    """

    __pandas_priority__ = 5000
    __hash__ = object.__hash__

    def __init__(self, entries: NDArray[Any]) -> None:
        self.entries, self.shape = entries, entries.shape
        self.ndim, self.size = entries.ndim, entries.size

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return map(_wrapped, self.entries)

    def __getitem__(self, index: Any) -> Any:
        return _wrapped(self.entries[index])

    def __repr__(self) -> str:
        return f"Array({np.array2string(self.entries, separator=', ', threshold=100)})"

    @property
    def T(self) -> "Array":
        return Array(self.entries.T)

    def reshape(self, *shape: Any) -> "Array":
        return Array(self.entries.reshape(*shape))

    def ravel(self) -> "Array":
        return Array(self.entries.ravel())

    def tolist(self) -> list[Any]:
        return self.entries.tolist()

    def sum(self, axis: int | None = None) -> Any:
        return self._reduced(sp.Add, axis)

    def prod(self, axis: int | None = None) -> Any:
        return self._reduced(sp.Mul, axis)

    def max(self, axis: int | None = None) -> Any:
        return self._reduced(partial(sp.Max, evaluate=False), axis)

    def min(self, axis: int | None = None) -> Any:
        return self._reduced(partial(sp.Min, evaluate=False), axis)

    def _reduced(self, function: Callable[..., sp.Expr], axis: int | None) -> Any:
        lines = self.entries.ravel() if axis is None else np.moveaxis(self.entries, axis, -1)
        result = np.empty(lines.shape[:-1], object)
        for index in np.ndindex(result.shape):
            result[index] = function(*lines[index])
        return _wrapped(result)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        """Look like one opaque object. Only then does a sparse matrix leave `A @ x` to us."""
        box = np.empty((), object)
        box[()] = self
        return box

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        # An array never changes, so x += y makes a new one.
        if options.pop("out", [self])[0] is not self or options or method != "__call__":
            raise _unknown(f"{ufunc.__name__} with these arguments")
        if ufunc is np.matmul:
            return _wrapped(_product(*map(_operand, operands)))
        if (function := _FUNCTIONS.get(ufunc) or _RELATIONS.get(ufunc)) is None:
            raise _unknown(ufunc.__name__)
        entries = [expressions(operand) for operand in operands]
        try:
            np.broadcast_shapes(*(each.shape for each in entries))
        except ValueError:
            raise _mismatch(ufunc.__name__, *entries) from None
        result = np.frompyfunc(function, len(entries), 1)(*entries)
        return result if ufunc in _RELATIONS else _wrapped(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.sum, np.prod, np.max, np.min):
            return getattr(Array, function.__name__)(*args, **options)
        if function is np.dot and all(map(np.ndim, args)):
            return operator.matmul(*args)
        if function not in _ARRANGING:
            raise _unknown(function.__name__)
        first, *rest = args
        first = first.entries if isinstance(first, Array) else list(map(expressions, first))
        result = function(first, *rest, **options)
        return _wrapped(expressions(result)) if isinstance(result, np.ndarray) else result


def _unknown(name: str) -> ModelError:
    return ModelError(
        f"numpy's {name} does not work on an array of variables. Apply sympy's function to each "
        "entry, as in [sp.cbrt(entry) for entry in x]."
    )


def _mismatch(name: str, left: Any, right: Any) -> ModelError:
    return ModelError(
        f"The shapes {left.shape} and {right.shape} do not fit in {name}. Transpose or reshape one."
    )


def _wrapped(result: Any) -> Any:
    if not isinstance(result, np.ndarray):
        return result
    return Array(result) if result.ndim else result.item()


def _operand(thing: Any) -> Any:
    if isinstance(thing, Array):
        return thing.entries
    if isinstance(thing, np.ma.MaskedArray) and thing.mask.any():
        raise ModelError("An array has masked entries. Fill them in, or leave them out.")
    return thing if sparse.issparse(thing) else widened(np.asarray(thing))


def _expression(entry: Any) -> sp.Expr:
    try:
        is_truth = isinstance(entry, bool | np.bool_)
        found = sp.sympify(int(entry) if is_truth else widened(entry), strict=True)
    except sp.SympifyError:
        found = None
    if not isinstance(found, sp.Expr):
        raise ModelError(f"An array has {entry!r:.60}. Pass numbers or sympy expressions.")
    return found


def expressions(thing: Any) -> NDArray[Any]:
    """Return a number, an expression or any array of them as numpy's array of expressions."""
    if isinstance(thing, Array):
        return thing.entries
    operand = _operand(thing.toarray() if sparse.issparse(thing) else thing)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.frompyfunc(_expression, 1, 1)(operand), object)


def _is_numeric(operand: Any) -> bool:
    return bool(np.can_cast(operand.dtype, float) and operand.dtype != np.uint64)


def _product(left: Any, right: Any) -> NDArray[Any]:
    """Multiply vectors or matrices, of which at most one is of numbers."""
    if {left.ndim, right.ndim} - {1, 2} or left.shape[-1] != right.shape[0]:
        raise _mismatch("a product", left, right)
    if _is_numeric(right):
        return _product(right.T, left.T).T
    shape, right = left.shape[:-1] + right.shape[1:], expressions(right)
    columns = right.T if right.ndim == 2 else [right]
    left = left if left.ndim == 2 else left.reshape(1, -1)
    if _is_numeric(left):
        products = [_weighted(left, column) for column in columns]
    else:
        products = [[sp.Add(*row * column) for row in expressions(left)] for column in columns]
    result = np.empty((len(columns), left.shape[0]), object)
    result[:] = products or result
    return result.T.reshape(shape)


def _weighted(matrix: Any, column: NDArray[Any]) -> list[sp.Expr]:
    kind = float if matrix.dtype.kind == "f" else np.int64
    if not sparse.issparse(matrix):
        terms = tuple_of(column.tolist())
        return [dot(row, terms) for row in matrix.astype(kind)]
    rows = sparse.csr_array(matrix, copy=True)
    rows.sum_duplicates()
    weights = np.split(widened(rows.data).astype(kind), rows.indptr[1:-1])
    entries = np.split(column[rows.indices], rows.indptr[1:-1])
    return [dot(w, tuple_of(e.tolist())) for w, e in zip(weights, entries, strict=True)]


def variables(name: str, shape: int | tuple[int, ...], *, integer: bool = False) -> Array:
    """Return an array of sympy symbols, for a problem whose data are matrices.

    Parameters
    ----------
    name : str
        The symbols are called ``name[0]``, ``name[1]`` and so on.
    shape : int or tuple of int
    integer : bool
        Whether they are whole numbers.

    Returns
    -------
    Array
        It has numpy's arithmetic, comparisons, indexing, `sum` and ``@``, also with scipy's sparse
        matrices. It may be a key of `bounds` and of `start`.

    Examples
    --------
    >>> from sos_rational import maximize
    >>> x = variables("x", 2)
    >>> result = maximize(([3, 1] @ x) / (1 + x @ x), [[[1, 1], [1, -1]] @ x <= [1, 0], x >= 0])
    >>> result.at(x).round(3)
    array([0.5, 0.5])
    """
    sizes = shape if isinstance(shape, tuple) else (shape,)
    if not (isinstance(name, str) and name):
        raise ModelError(f"The name of variables is {name!r:.60}. Pass a string such as 'x'.")
    if not (sizes and all(isinstance(n, Integral) and n is not True and n > 0 for n in sizes)):
        raise ModelError(f"The shape is {shape!r:.60}. Pass positive whole numbers, as in (3, 4).")
    entries, assumed = np.empty(sizes, object), {"integer": True} if integer else {}
    for index in np.ndindex(entries.shape):
        entries[index] = sp.Symbol(f"{name}{list(index)}", **assumed)
    return Array(entries)


def equal(left: Any, right: Any) -> Any:
    """Return the equations between two arrays, entry by entry. Either may be a single value.

    Examples
    --------
    >>> equal(variables("x", 2), 1).tolist()
    [Eq(x[0], 1), Eq(x[1], 1)]
    """
    return np.equal(Array(expressions(left)), right)
