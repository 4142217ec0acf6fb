"""Values and exact first derivatives of a statement's expressions, as they are written."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from sos_rational.errors import TooLargeError
from sos_rational.sdp.jit import compiled
from sos_rational.sdp.program import Array

VARIABLE, NUMBER, ADD, MULTIPLY, POWER, ROOT, MAXIMUM, MINIMUM = range(8)
_CODES = {"+": ADD, "*": MULTIPLY, "max": MAXIMUM, "min": MINIMUM}
MAX_SLOPES = 50_000_000


class Tape:
    """Expressions as one list of operations, in which equal parts are worked out once.

    The variables from the number `size` on stand for the `known` expressions or floats. The base
    of a root counts as zero where it is negative.
    """

    def __init__(self, trees: Sequence[Any], size: int, known: Sequence[Any]) -> None:
        self._size, self._known, self._leaves = size, known, dict[str, int]()
        self._places: dict[tuple[int, int, int, float], int] = {}
        self._outputs = np.array([self._place(tree) for tree in trees], np.int64)
        self._codes = np.array([key[:3] for key in self._places], np.int64).reshape(-1, 3)
        self._numbers = np.array([key[3] for key in self._places], float)

    def __len__(self) -> int:
        return len(self._numbers)

    def _add(self, code: int, first: int = 0, second: int = 0, number: float = 0.0) -> int:
        return self._places.setdefault((code, first, second, number), len(self._places))

    def _place(self, tree: Any) -> int:
        if isinstance(tree, float):
            return self._add(NUMBER, number=tree)
        if isinstance(tree, str):
            if tree not in self._leaves:
                self._leaves[tree] = self._leaf(tree)
            return self._leaves[tree]
        if tree[0] == "^":
            code = ROOT if "/" in tree[2] else POWER
            return self._add(code, self._place(tree[1]), number=_to_float(tree[2]))
        if tree[0] == "abs":
            place = self._place(tree[1])
            return self._add(MAXIMUM, place, self._add(MULTIPLY, place, self._place("-1")))
        code, places = _CODES[tree[0]], list(map(self._place, tree[1:]))
        total = places[0] if places else self._add(NUMBER, number=float(code == MULTIPLY))
        for place in places[1:]:
            total = self._add(code, total, place)
        return total

    def _leaf(self, text: str) -> int:
        if not text.startswith("v"):
            return self._add(NUMBER, number=_to_float(text))
        v = int(text[1:])
        return (
            self._add(VARIABLE, v) if v < self._size else self._place(self._known[v - self._size])
        )

    def values(self, x: Array) -> Array:
        return _run(self._codes, self._numbers, x, np.empty((len(self), 0)))[self._outputs]

    def with_slopes(self, x: Array) -> tuple[Array, Array]:
        if len(self) * self._size > MAX_SLOPES:
            raise TooLargeError(
                f"The search cannot take {self._size:,} variables in {len(self):,} operations. "
                "Use fewer, or solve the parts that share no variable on their own."
            )
        slopes = np.zeros((len(self), self._size))
        return _run(self._codes, self._numbers, x, slopes)[self._outputs], slopes[self._outputs]


def _to_float(text: str) -> float:
    try:
        return float(Fraction(text))
    except OverflowError:
        return -math.inf if text.startswith("-") else math.inf


@compiled
def _run(codes: Any, numbers: Any, x: Any, slopes: Any) -> Any:
    """Return all operations' values, and fill in their derivatives if `slopes` has room."""
    values = np.empty(len(numbers))
    for k in range(len(numbers)):
        code, a, b = codes[k, 0], codes[k, 1], codes[k, 2]
        by_a = by_b = 1.0
        if code == VARIABLE:
            values[k] = x[a]
            if slopes.shape[1]:
                slopes[k, a] = 1.0
            continue
        if code == NUMBER:
            values[k] = numbers[k]
            continue
        if code == ADD:
            values[k] = values[a] + values[b]
        elif code == MULTIPLY:
            values[k], by_a, by_b = values[a] * values[b], values[b], values[a]
        elif code == POWER:
            values[k], b = values[a] ** numbers[k], a
            by_a, by_b = numbers[k] * values[a] ** (numbers[k] - 1), 0.0
        elif code == ROOT:
            values[k], b = max(values[a], 0.0) ** numbers[k], a
            # At zero the slope is infinite, and a steep one serves a local search better.
            by_a, by_b = (
                numbers[k] * (values[a] if values[a] > 0 else 1e-16) ** (numbers[k] - 1),
                0.0,
            )
        else:
            is_first = (values[a] >= values[b]) == (code == MAXIMUM)
            values[k], by_a, by_b = values[a if is_first else b], 1.0 * is_first, 1.0 - is_first
        for j in range(slopes.shape[1]):
            slopes[k, j] = by_a * slopes[a, j] + by_b * slopes[b, j]
    return values
