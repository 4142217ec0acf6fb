"""Linear facts times the ends of a reciprocal's range: g(x) (y - low) and g(x) (high - y)."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from sos_rational.kernel.algebra import Monomial
from sos_rational.sdp.program import Array, offsets
from sos_rational.tree.columns import Columns, Frame
from sos_rational.tree.cuts import Justification, Rows, Separator
from sos_rational.tree.lifted import CUTOFF, Lifted, is_bound


class FactMultiples(Separator):
    """Each linear inequality times the factors t and 1 - t of each reciprocal.

    It is left out where one of its products has no column.
    """

    def __init__(self, lifted: Lifted, columns: Columns) -> None:
        self.patterns, self._members, entries = [], [], []
        facts = [k for k in range(len(lifted.facts)) if _is_row(lifted, k)]
        # Each fact's terms, with the constant first as that of a variable after all others.
        rows = [
            {lifted.size: 0.0} | {(*m, lifted.size)[0]: c for m, c in lifted.facts[k].items()}
            for k in facts
        ]
        self._starts = offsets(map(len, rows))
        self._variables = np.array([v for row in rows for v in row], int)
        self._coefficients = np.array([c for row in rows for c in row.values()])
        for k, row, first in zip(facts, rows, self._starts.tolist(), strict=False):
            variables, terms = list(row)[1:], range(first, first + len(row))
            for y in lifted.reciprocals:
                products = [1 + y, *(columns.number.get((v, y), 0) for v in variables)]
                if all(products):
                    self.patterns += [[0, *products], [0, *(1 + v for v in variables), *products]]
                    entries += [(first, 0), *((t, 1) for t in terms)]
                    entries += [*((t, 1) for t in terms), *((t, -1) for t in terms)]
                    self._members += [(k, y, False), (k, y, True)]
        self._terms, self._signs = np.array(entries, int).reshape(-1, 2).T
        _, self._reciprocals, self._is_far = np.array(self._members, int).reshape(-1, 3).T

    def fill(self, rows: Rows, frame: Frame, memory: Array) -> Array:
        values = self._coefficients * np.append(frame.scale, 0)[self._variables]
        at_origin = self._coefficients * np.append(frame.origin, 1)[self._variables]
        sizes, firsts, y = np.abs(values), self._starts[:-1], self._reciprocals
        values[firsts] = np.add.reduceat(at_origin, firsts)
        sizes[firsts] = np.add.reduceat(np.abs(at_origin), firsts)
        rows.values[:] = self._signs * values[self._terms]
        rows.sizes[:] = np.abs(self._signs) * sizes[self._terms]
        lacks_end = np.where(self._is_far, frame.is_open[y], frame.is_free[y])
        rows.holds[:] = ~lacks_end & (frame.scale[y] != 0)
        return np.signbit(frame.scale[y]) != self._is_far

    def scales(self, frame: Frame) -> Array:
        return np.abs(frame.scale[self._reciprocals])

    def justify(self, members: list[int], notes: Any, bound: Fraction) -> Iterator[Justification]:
        for member, is_upper in zip(members, notes, strict=True):
            fact, y, _ = self._members[member]
            yield fact, f"{y}{'<' if is_upper else '>'}"


def implied_products(lifted: Lifted) -> set[Monomial]:
    """Return the products x y in which only rows bound x away from zero.

    The multiples of those rows say all that the far end of x would.
    """
    if not lifted.reciprocals:
        return set()
    near, far = set[int](), set(lifted.integers)
    for fact in filter(is_bound, lifted.facts[1:]):
        (far if fact.get((), 0) > 0 else near).update(v for m in fact for v in m)
    return {(v, y) for v in near - far if v < lifted.originals for y in lifted.reciprocals}


def _is_row(lifted: Lifted, k: int) -> bool:
    is_other = k == CUTOFF or lifted.is_equation[k] or is_bound(lifted.facts[k])
    return not is_other and all(len(monomial) < 2 for monomial in lifted.facts[k])
