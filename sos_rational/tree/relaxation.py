"""This module builds the linear relaxation of a lifted problem, whose rows all regions share.

The rows are the facts, the products of the ranges' ends, the tangents of squares, and the lines
around powers, in that order. Row 0 is the cutoff. Each row's first entry is its constant.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sos_rational import clock
from sos_rational.checker.algebra import Monomial
from sos_rational.model.floats import LAST_DIGIT
from sos_rational.sdp.program import Array, offsets
from sos_rational.sdp.residual import EPSILON
from sos_rational.tree import cuts
from sos_rational.tree.columns import Columns, Frame, Shift, end_products, padded
from sos_rational.tree.cuts import TANGENTS
from sos_rational.tree.least_squares import Rows, monomials_of
from sos_rational.tree.lifted import CUTOFF, Lifted, is_bound


class Entries(NamedTuple):
    """This is one region's matrix, a bound on each entry's error, and which rows hold there."""

    values: Array
    errors: Array
    holds: Array
    lines: Array


class LinearRelaxation:
    """This class holds the rows and columns of the linear program that bounds a region.

    `facts` has the lifted fact of each of the first rows. `kinds` says where each kind begins.

    `curves` are the variables that have tangents: those of `squares`, and then the powers' bases.
    """

    def __init__(self, lifted: Lifted, centre: Array) -> None:
        self.lifted, size = lifted, lifted.size
        self.facts = [k for k, g in enumerate(lifted.facts) if k == CUTOFF or not is_bound(g)]
        sources = list({m: None for k in self.facts for m in lifted.facts[k]})
        self.columns = columns = Columns(size, [*sources, *monomials_of(lifted.rows)])
        self.rows = Rows(lifted.rows, columns, centre) if lifted.rows else None
        self.powers, self._shift = cuts.Powers(lifted.powers), Shift(columns, sources)

        pushes = self._pushes()
        self.squares = np.array([m[0] for m, own in pushes.items() if -1 in own], np.int64)
        self.square_columns = np.array([columns.number[v, v] for v in self.squares], np.int64)
        self.curves = np.concatenate([self.squares, self.powers.bases])
        self.products = [
            (near, far, terms)
            for monomial in columns.maximal
            for near, far, terms in end_products(monomial)
            if (1 if near else -1) in pushes.get(monomial, (1, -1))
        ]
        self._near = padded([near for near, _, _ in self.products], size)
        self._far = padded([far for _, far, _ in self.products], size)

        patterns, self._terms = self._fact_patterns(sources)
        patterns += [[0, *(columns.number[m] for m in terms if m)] for _, _, terms in self.products]
        for v, column in zip(self.squares.tolist(), self.square_columns.tolist(), strict=True):
            patterns += [[0, 1 + v, column]] * TANGENTS
        for power in lifted.powers:
            patterns += [[0, 1 + power.base, 1 + power.variable]] * (TANGENTS + 1)
        counts = len(self.facts), len(self.products), TANGENTS * len(self.squares)
        self.kinds = offsets([*counts, (TANGENTS + 1) * len(lifted.powers)]).tolist()
        self.starts = offsets(map(len, patterns))
        self.entry_rows = np.repeat(np.arange(len(patterns)), np.diff(self.starts))
        self.entry_columns = np.array([column for own in patterns for column in own], np.int64)
        self.is_equation = np.zeros(len(patterns), bool)
        self.is_equation[: len(self.facts)] = [lifted.is_equation[k] for k in self.facts]
        self._product_values = np.array(
            [c for _, _, t in self.products for c in (t.get((), 0), *(t[m] for m in t if m))], float
        )
        if self.rows:
            self.row_entries = np.array([patterns[0].index(k) for k in self.rows.columns.tolist()])
        # An entry's own rounding, that of its sum over the rows, and the data's last digits.
        longest = np.bincount(self._terms[0]).max(initial=0) + len(columns.factors)
        self.rounding = LAST_DIGIT + (longest + len(patterns) + 8) * EPSILON

    def _pushes(self) -> dict[Monomial, set[int]]:
        """Return for each square whether the facts want it high (1), low (-1) or both."""
        pushes: dict[Monomial, set[int]] = defaultdict(set)
        for k in self.facts:
            for m, c in self.lifted.facts[k].items():
                if len(m) == 2 and m[0] == m[1]:
                    pushes[m] |= {1, -1} if self.lifted.is_equation[k] else {1 if c > 0 else -1}
        for column in self.rows.columns.tolist() if self.rows else ():
            if (m := self.columns.monomials[column]) in pushes:
                pushes[m] |= {1, -1}
        return dict(pushes)

    def _fact_patterns(self, sources: Sequence[Monomial]) -> tuple[list[list[int]], list[Array]]:
        """Return each fact's columns, and for each term its entry, coefficient and shifted pair."""
        starts, targets = offsets(np.bincount(self._shift.sources)), self._shift.targets.tolist()
        pairs = {m: range(starts[k], starts[k + 1]) for k, m in enumerate(sources)}
        patterns, entries, coefficients, used, first = [], [], [], [], 0
        for k in self.facts:
            places = {0: 0}
            clock.check()
            for column in self.rows.columns.tolist() if self.rows and k == CUTOFF else ():
                places.setdefault(column, len(places))
            for monomial, c in self.lifted.facts[k].items():
                for pair in pairs[monomial]:
                    entries.append(first + places.setdefault(targets[pair], len(places)))
                    coefficients.append(c)
                    used.append(pair)
            patterns.append(list(places))
            first += len(places)
        kinds = np.int64, float, np.int64
        return patterns, list(map(np.array, (entries, coefficients, used), kinds))

    def entries(self, box: Array, frame: Frame) -> Entries:
        """Return the entries for a box, with the tangents still to be filled in."""
        at, coefficients, pairs = self._terms
        terms = coefficients * self._shift.values(frame.origin, frame.scale)[pairs]
        values, sizes = (
            np.bincount(at, own, len(self.entry_rows)).astype(float)
            for own in (terms, np.abs(terms))
        )
        first, last = self.starts[self.kinds[1:3]]
        values[first:last], sizes[first:last] = self._product_values, np.abs(self._product_values)
        holds = np.ones(self.kinds[-1], bool)
        lacks_near = frame.is_free | (frame.scale == 0)
        if lacks_near.any() or frame.is_open.any():
            holds[self.kinds[1] : self.kinds[2]] = ~(
                np.append(lacks_near, False)[self._near].any(axis=0)
                | np.append(lacks_near | frame.is_open, False)[self._far].any(axis=0)
            )
        lines = np.ones((4, len(self.powers.bases), TANGENTS + 1))
        return Entries(values, self.rounding * sizes, holds, lines)

    def set_tangents(self, entries: Entries, box: Array, frame: Frame, points: Array) -> None:
        """Write the tangents at some points, which have a row for each of the `curves`."""
        _, _, first, middle, last = self.starts[self.kinds]
        count, (_, _, tangents, lines, _) = len(self.squares), self.kinds
        if count:
            scale = frame.scale[self.squares, None]
            # No whole number lies between two neighbours, which is more than a tangent says.
            is_integer, own = self.lifted.is_integer[self.squares, None], points[:count]
            first_root = np.where(is_integer, np.floor(own), own) - frame.origin[self.squares, None]
            roots = np.array([first_root, first_root + is_integer]) / np.where(scale, scale, np.inf)
            rows = cuts.square_rows(*roots)
            entries.values[first:middle] = rows.ravel()
            entries.errors[first:middle] = (
                self.rounding * np.abs(cuts.square_rows(*abs(roots))).ravel()
            )
            entries.holds[tangents:lines] = np.repeat(scale != 0, TANGENTS)
        if middle < last:
            entries.lines[:], exists = self.powers.lines(box, points[count:])
            rows, sizes = self.powers.rows(entries.lines, frame.origin, frame.scale)
            entries.values[middle:] = rows.ravel()
            entries.errors[middle:] = self.rounding * sizes.ravel()
            entries.holds[lines:] = exists.ravel()

    def product_scales(self, frame: Frame) -> Array:
        """Return what each row is multiplied by, when it is written in x instead of t."""
        widths, scales = np.append(np.abs(frame.scale), 1.0), np.ones(self.kinds[-1])
        _, products, tangents, lines, _ = self.kinds
        scales[products:tangents] = widths[self._near].prod(axis=0) * widths[self._far].prod(axis=0)
        scales[tangents:lines] = np.repeat(widths[self.squares] ** 2, TANGENTS)
        return scales
