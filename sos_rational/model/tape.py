"""This module computes values and exact first derivatives of many functions at once, in floats.

This is the one form in which every search for points evaluates a problem, whether that is
multiplied out or as it was written.
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sos_rational import clock
from sos_rational.errors import TooLargeError
from sos_rational.model.polynomial import Polynomial, Powers
from sos_rational.sdp.jit import Kernel
from sos_rational.sdp.program import Array, offsets

# TERM is first + number * second. DIVIDE is not a number unless its divisor is positive.
VARIABLE, NUMBER, ADD, TERM, MULTIPLY, DIVIDE, POWER, ROOT, MAXIMUM, MINIMUM = range(10)
_CODES = {"+": ADD, "*": MULTIPLY, "max": MAXIMUM, "min": MINIMUM}
MAX_SLOPES = 50_000_000
# What one operation takes in Python, with its derivative.
OPERATION_SECONDS = 3e-6


class Summand(NamedTuple):
    """This is a list of operations whose last value is added to one output.

    An operation is a row with its code, the places of two earlier ones, and a slot. That is an
    index into `variables` or into `numbers`, so summands of one shape share their operations.
    """

    output: int
    operations: Array
    variables: Sequence[int] | Array
    numbers: Array


def summand_of(output: int, p: Polynomial, q: Polynomial | None = None) -> Summand:
    """Return the summand for a polynomial, or for a ratio whose denominator has to be positive."""
    if q is None:
        return Summand(output, _operations(p.form.powers), p.variables, p.form.coefficients)
    numbers = np.concatenate([p.form.coefficients, q.form.coefficients])
    operations = _operations(p.form.powers, q.form.powers, len(p.variables))
    return Summand(output, operations, p.variables + q.variables, numbers)


@lru_cache(maxsize=1024)
def _operations(above: Powers, below: Powers | None = None, first_below: int = 0) -> Array:
    """List the operations of a polynomial or a ratio. Each monomial is one product."""
    rows: list[tuple[int, int, int, int]] = []
    places: dict[tuple[int, ...], int] = {}

    def append(*row: Any) -> int:
        rows.append(row)
        return len(rows) - 1

    def monomial(slots: tuple[int, ...]) -> int:
        if slots not in places:
            if len(slots) == 1:
                places[slots] = append(VARIABLE, 0, 0, slots[0])
            else:
                places[slots] = append(MULTIPLY, monomial(slots[:-1]), monomial(slots[-1:]), 0)
        return places[slots]

    def polynomial(powers: Powers, first_variable: int, first_number: int) -> int:
        total = 0
        for slot, term in enumerate(powers, first_number):
            slots = tuple(v for v, power in enumerate(term, first_variable) for _ in range(power))
            if slots:
                total = append(TERM, total, monomial(slots), slot)
            else:
                total = append(ADD, total, append(NUMBER, 0, 0, slot), 0)
        return total

    # The slot -1 stands for the number zero.
    append(NUMBER, 0, 0, -1)
    top = polynomial(above, 0, 0)
    if below is not None:
        append(DIVIDE, top, polynomial(below, first_below, len(above)), 0)
    return np.array(rows, np.int64)


class _Expression:
    """This class lists the operations of one tree of a statement.

    Equal parts are worked out once.
    """

    def __init__(self, size: int, known: Sequence[Any]) -> None:
        self._size, self._known, self._leaves = size, known, dict[str, int]()
        self._places: dict[tuple[int, int, int, int], int] = {}
        self._numbers: dict[float, int] = {}

    def summand(self, output: int, tree: Any, variables: Sequence[int] | Array) -> Summand:
        if (last := self._place(tree)) != len(self._places) - 1:
            self._add(MAXIMUM, last, last)
        operations = np.array(list(self._places), np.int64)
        return Summand(output, operations, variables, np.array(list(self._numbers), float))

    def _add(self, code: int, first: int = 0, second: int = 0, slot: int = 0) -> int:
        return self._places.setdefault((code, first, second, slot), len(self._places))

    def _slot(self, number: float) -> int:
        return self._numbers.setdefault(number, len(self._numbers))

    def _place(self, tree: Any) -> int:
        if isinstance(tree, float):
            return self._add(NUMBER, slot=self._slot(tree))
        if isinstance(tree, str):
            if tree not in self._leaves:
                self._leaves[tree] = self._leaf(tree)
            return self._leaves[tree]
        clock.check()
        if tree[0] == "^":
            base = self._place(tree[1])
            if tree[2] == "2":
                return self._add(MULTIPLY, base, base)
            code = ROOT if "/" in tree[2] else POWER
            return self._add(code, base, base, self._slot(_to_float(tree[2])))
        if tree[0] == "abs":
            place = self._place(tree[1])
            return self._add(MAXIMUM, place, self._add(MULTIPLY, place, self._place("-1")))
        code, places = _CODES[tree[0]], list(map(self._place, tree[1:]))
        total = places[0] if places else self._place(float(code == MULTIPLY))
        for place in places[1:]:
            total = self._add(code, total, place)
        return total

    def _leaf(self, text: str) -> int:
        if not text.startswith("v"):
            return self._place(_to_float(text))
        if (v := int(text[1:])) < self._size:
            return self._add(VARIABLE, slot=v)
        return self._place(self._known[v - self._size])


@lru_cache(maxsize=1024)
def _to_float(text: str) -> float:
    try:
        above, _, below = text.partition("/")
        return int(above) / int(below or 1) if "." not in text else float(Fraction(text))
    except OverflowError:
        return -math.inf if text.startswith("-") else math.inf


class Tape:
    """This is a list of `count` functions of `size` variables, each a sum of summands."""

    def __init__(self, summands: Sequence[Summand], count: int, size: int) -> None:
        self.count, self._size = count, size
        operations, firsts = _joined([own.operations for own in summands], np.zeros((0, 4), int))
        variables, variable_starts = _joined([own.variables for own in summands], np.zeros(0, int))
        numbers, number_starts = _joined([own.numbers for own in summands], np.zeros(0))
        lengths = np.array([len(own.operations) for own in summands], np.int64)
        outputs = np.array([own.output for own in summands], np.int64)
        table = np.column_stack([outputs, firsts, lengths, variable_starts, number_starts])
        self._tables = table, operations.astype(np.int64), variables.astype(np.int64), numbers
        self._length, self._longest = int(lengths.sum()), int(lengths.max(initial=0))

    @staticmethod
    def of_trees(trees: Sequence[Any], size: int, known: Sequence[Any]) -> "Tape":
        """Return the tape of a statement's trees. The base of a root counts as zero if negative.

        The variables from the number `size` on stand for the `known` trees or floats.
        """
        variables = np.arange(size)
        summands = [
            _Expression(size, known).summand(output, tree, variables)
            for output, tree in enumerate(trees)
        ]
        return Tape(summands, len(trees), size)

    @staticmethod
    def of_polynomials(polynomials: Iterable[Polynomial], size: int) -> "Tape":
        summands = [summand_of(output, p) for output, p in enumerate(polynomials)]
        return Tape(summands, len(summands), size)

    def __len__(self) -> int:
        return self._length

    def _sweep(self, x: Array, dense: Array, entries: Array) -> tuple[Array, float]:
        values, x = np.zeros(self.count), np.ascontiguousarray(x, float)
        arguments = (*self._tables, self._longest, x, values, dense, entries)
        return values, _SWEEP(OPERATION_SECONDS * self._length, arguments)

    def values(self, x: Array) -> Array:
        return self._sweep(x, _NO_MATRIX, _NO_ENTRIES)[0]

    def with_slopes(self, x: Array) -> tuple[Array, Array]:
        """Return the values, and their derivatives with a row an output."""
        if self.count * self._size > MAX_SLOPES:
            raise TooLargeError(
                f"The search cannot take {self._size:,} variables in {self.count:,} functions. "
                "Use fewer, or solve the parts that share no variable on their own."
            )
        slopes = np.zeros((self.count, self._size))
        return self._sweep(x, slopes, _NO_ENTRIES)[0], slopes

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """Return the output and the variable of each derivative that a sweep lists."""
        table, operations, variables, _ = self._tables
        owner = np.repeat(np.arange(len(table)), table[:, 2])
        own = operations[np.arange(len(owner)) + (table[:, 1] - offsets(table[:, 2])[:-1])[owner]]
        owner, slots = owner[own[:, 0] == VARIABLE], own[own[:, 0] == VARIABLE, 3]
        return table[owner, 0], variables[table[owner, 3] + slots]

    def with_sparse_slopes(self, x: Array) -> tuple[Array, sparse.coo_array]:
        entries = np.zeros(len(self._places[0]))
        values, _ = self._sweep(x, _NO_MATRIX, entries)
        return values, sparse.coo_array((entries, self._places), (self.count, self._size))

    def magnitude(self, x: Array) -> float:
        """Return the summed effect on the first output of doubling each number, to first order.

        The output's rounding error is a share of that.
        """
        return float(self._sweep(x, _NO_MATRIX, np.zeros(len(self._places[0]) + 1))[1])


def _joined(parts: Sequence[Any], empty: Array) -> tuple[Array, Array]:
    """Lay the distinct objects end to end, and return where each of the parts starts."""
    distinct = {id(part): part for part in parts}
    starts = dict(zip(distinct, offsets(map(len, distinct.values())).tolist(), strict=False))
    joined = np.concatenate([empty, *distinct.values()])
    return joined, np.array([starts[id(part)] for part in parts], np.int64)


def _sweep(
    summands: Any,
    operations: Any,
    variables: Any,
    numbers: Any,
    longest: int,
    x: Any,
    outputs: Any,
    dense: Any,
    entries: Any,
) -> float:
    """Work out each summand forwards, and then its derivatives backwards. Return the magnitude.

    The derivatives go into `dense` or into `entries`, whichever is not empty.
    """
    value, by_first, by_second = np.empty(longest), np.empty(longest), np.empty(longest)
    adjoint, listed, magnitude = np.empty(longest), 0, 0.0
    for summand in range(len(summands)):
        output, start, length, first_variable, first_number = summands[summand]
        for k in range(length):
            code, a, b = (
                operations[start + k, 0],
                operations[start + k, 1],
                operations[start + k, 2],
            )
            slot, slope_a, slope_b = operations[start + k, 3], 1.0, 1.0
            if code == TERM:
                slope_b = numbers[first_number + slot]
                value[k] = value[a] + slope_b * value[b]
            elif code == MULTIPLY:
                value[k], slope_a, slope_b = value[a] * value[b], value[b], value[a]
            elif code == VARIABLE:
                value[k] = x[variables[first_variable + slot]]
                listed += 1
            elif code == NUMBER:
                value[k] = numbers[first_number + slot] if slot >= 0 else 0.0
            elif code == ADD:
                value[k] = value[a] + value[b]
            elif code == DIVIDE:
                value[k] = value[a] / value[b] if value[b] > 0 else math.nan
                slope_a, slope_b = 1 / value[b], -value[k] / value[b]
            elif code == POWER:
                power = numbers[first_number + slot]
                value[k], slope_a, slope_b = value[a] ** power, power * value[a] ** (power - 1), 0.0
            elif code == ROOT:
                # At zero the slope is infinite, and a steep one serves a local search better.
                power, base = numbers[first_number + slot], value[a] if value[a] > 0 else 1e-16
                value[k] = (0.0 if value[a] < 0 else value[a]) ** power
                slope_a, slope_b = power * base ** (power - 1), 0.0
            else:
                is_first = (value[a] >= value[b]) == (code == MAXIMUM)
                value[k] = value[a if is_first else b]
                slope_a, slope_b = 1.0 * is_first, 1.0 - is_first
            by_first[k], by_second[k], adjoint[k] = slope_a, slope_b, 0.0
        outputs[output] += value[length - 1]
        if not (len(dense) or len(entries)):
            continue
        adjoint[length - 1], entry = 1.0, listed
        for k in range(length - 1, -1, -1):
            code, a, b = (
                operations[start + k, 0],
                operations[start + k, 1],
                operations[start + k, 2],
            )
            if code == VARIABLE and len(dense):
                dense[output, variables[first_variable + operations[start + k, 3]]] += adjoint[k]
            elif code == VARIABLE:
                entry -= 1
                entries[entry] = adjoint[k]
            elif code == NUMBER:
                magnitude += abs(adjoint[k] * value[k]) if output == 0 else 0.0
            else:
                adjoint[a] += adjoint[k] * by_first[k]
                adjoint[b] += adjoint[k] * by_second[k]
                if code == TERM and output == 0:
                    magnitude += abs(adjoint[k] * by_second[k] * value[b])
    return magnitude


_SWEEP = Kernel(_sweep)
_NO_MATRIX, _NO_ENTRIES = np.zeros((0, 0)), np.zeros(0)
