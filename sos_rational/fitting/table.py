"""This module reads columns of numbers from the tables that people have."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Complex
from typing import Any

import numpy as np

from sos_rational.errors import ModelError
from sos_rational.model.problem import shorten
from sos_rational.sdp.program import Array


class Table:
    """This class reads a mapping, a pandas or polars frame, or a structured array.

    Rows go by position.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            keys = list(data)
        elif isinstance(data, np.ndarray | np.void) and data.dtype.names:
            keys = list(data.dtype.names)
        elif hasattr(data, "columns") and not hasattr(data, "collect"):
            keys = list(data.columns)
        else:
            raise ModelError(
                f"data is {shorten(data)}. Pass a dict of columns, a pandas or polars DataFrame, "
                "or a structured array."
            )
        self._data, self._keys = data, dict[str, list[Any]]()
        for key in keys:
            self._keys.setdefault(str(key), []).append(key)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def resembling(self, name: str) -> str | None:
        """Return a column whose name differs from this one only in case or spaces."""
        alike = (own for own in self._keys if _plain(own) == _plain(name) and own != name)
        return next(alike, None)

    def column(self, name: str) -> Array:
        if len(keys := self._keys[name]) > 1:
            raise ModelError(f"The data have {len(keys)} columns named {name!r}. Rename them.")
        return numbers(self._data[keys[0]], f"The column {name!r}")


def _plain(name: str) -> str:
    return "".join(name.split()).casefold()


def numbers(values: Any, role: str) -> Array:
    """Return finite floats or complex numbers, or say which row has something else."""
    is_listed = isinstance(values, list | tuple) or np.ma.isMaskedArray(values)
    if np.ma.isMaskedArray(values):
        values = values.tolist()
    try:
        array = np.array(values, object if is_listed else None)
    except ValueError:
        array = np.empty((0, 0))
    if array.ndim > 1 or (not array.ndim and not isinstance(array.item(), Complex | Decimal)):
        raise ModelError(f"{role} is {shorten(values, 60)}. Pass one number a row.")
    if array.dtype.kind in "mM":
        raise ModelError(f"{role} has dates or durations. Convert them to numbers in some unit.")
    if array.dtype.kind not in "biufc":
        items = [_number(item, row, role) for row, item in enumerate(array.ravel().tolist())]
        array = np.array(items).reshape(array.shape)
    # A float of single precision stands for the decimal that it prints as.
    array = array.astype(str).astype(float) if array.dtype in (np.float16, np.float32) else array
    array = array.astype(complex if array.dtype.kind == "c" else float)
    if len(bad := np.flatnonzero(~np.isfinite(array))):
        kind = "a missing" if np.isnan(array.flat[bad[0]]) else "an infinite"
        raise _bad_row(role, f"{kind} value", int(bad[0]), "Drop that row or fill it in.")
    return array


def _number(item: Any, row: int, role: str) -> float | complex:
    if isinstance(item, str | bytes):
        cure = "Convert the column to numbers, as with pandas.to_numeric."
        raise _bad_row(role, f"the text {shorten(item, 40)}", row, cure)
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    try:
        value = complex(item)
    except (TypeError, ValueError, OverflowError):
        raise _bad_row(role, shorten(item, 40), row, "Pass one number a row.") from None
    return value if value.imag else value.real


def _bad_row(role: str, what: str, row: int, cure: str) -> ModelError:
    return ModelError(f"{role} has {what} in row {row}, counting from 0. {cure}")


def of_one_length(columns: Mapping[str, Array]) -> dict[str, Array]:
    """Check that the columns are equally long. A single number counts for every row."""
    lengths = {name: len(own) for name, own in columns.items() if own.ndim}
    count = max(lengths.values(), default=1)
    if short := [name for name, length in lengths.items() if length < count]:
        longest = max(lengths, key=lengths.__getitem__)
        raise ModelError(
            f"{short[0]!r} ends before row {lengths[short[0]]}, and {longest!r} has {count} rows. "
            "All columns must be equally long."
        )
    return {name: np.broadcast_to(own, count).copy() for name, own in columns.items()}


def read_sigma(sigma: Any, table: Table) -> Array:
    """Return the values of `sigma`, which is a number, one a row, or a column's name."""
    is_named = isinstance(sigma, str) or getattr(sigma, "is_Symbol", False)
    if is_named and str(sigma) not in table:
        raise ModelError(f"sigma is {shorten(sigma)}, which is no column of the data.")
    role = f"sigma, the column {str(sigma)!r}," if is_named else "sigma"
    values = table.column(str(sigma)) if is_named else numbers(sigma, role)
    if len(bad := np.flatnonzero((values.real <= 0) | (values.imag != 0))):
        shown, cure = f"the value {values.flat[bad[0]]:g}", "Each must be positive."
        raise _bad_row(role, shown, int(bad[0]), cure)
    return values.real
