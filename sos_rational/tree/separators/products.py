"""Products of the ranges' ends, such as (x - low)(high - y) >= 0. These are McCormick's rows."""

from collections.abc import Container, Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from sos_rational.kernel.algebra import Monomial
from sos_rational.sdp.program import Array
from sos_rational.tree.columns import Columns, Frame, divisors, padded
from sos_rational.tree.cuts import Justification, Rows, Separator


class BoundProducts(Separator):
    """For each column that divides no other, the products of factors t and 1 - t that lead to it.

    A square gets only the side that `pushes` says is needed. A column that is `implied` gets no
    factor 1 - t of its first variable.
    """

    def __init__(
        self, columns: Columns, pushes: Mapping[Monomial, set[int]], implied: Container[Monomial]
    ) -> None:
        products = [
            (near, far, terms)
            for monomial in columns.maximal
            for near, far, terms in _products(monomial)
            if (1 if near else -1) in pushes.get(monomial, (1, -1))
            and not (monomial in implied and monomial[0] in far)
        ]
        self._factors = [(near, far) for near, far, _ in products]
        self._near = padded([near for near, _, _ in products], columns.size)
        self._far = padded([far for _, far, _ in products], columns.size)
        self.patterns = [[0, *(columns.number[m] for m in terms if m)] for *_, terms in products]
        rows = ([terms.get((), 0), *(c for m, c in terms.items() if m)] for *_, terms in products)
        self._values = np.array([c for row in rows for c in row], float)

    def fill(self, rows: Rows, frame: Frame, memory: Array) -> Frame:
        rows.values[:], rows.sizes[:] = self._values, np.abs(self._values)
        lacks_near = frame.is_free | (frame.scale == 0)
        if lacks_near.any() or frame.is_open.any():
            rows.holds[:] = ~(
                np.append(lacks_near, False)[self._near].any(axis=0)
                | np.append(lacks_near | frame.is_open, False)[self._far].any(axis=0)
            )
        return frame

    def scales(self, frame: Frame) -> Array:
        widths = np.append(np.abs(frame.scale), 1.0)
        return widths[self._near].prod(axis=0) * widths[self._far].prod(axis=0)

    def notes(self, data: Frame, members: Array) -> Array:
        """Keep which variables have their origin at the upper end."""
        return np.signbit(data.scale)

    def justify(self, members: list[int], notes: Any, bound: Fraction) -> Iterator[Justification]:
        for near, far in map(self._factors.__getitem__, members):
            sides = [(v, notes[v]) for v in near] + [(v, not notes[v]) for v in far]
            yield " ".join(f"{v}{'<' if is_upper else '>'}" for v, is_upper in sides)


def _products(monomial: Monomial) -> Iterator[tuple[Monomial, Monomial, dict[Monomial, int]]]:
    """Yield each product as the variables of its factors t, those of 1 - t, and its terms."""
    for near, far, _ in divisors(monomial):
        if far:
            terms = {tuple(sorted(near + m)): (-1) ** len(m) * c for m, _, c in divisors(far)}
            yield near, far, terms
