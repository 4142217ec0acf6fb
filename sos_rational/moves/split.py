"""The choice of where to split a region: at the variable that the relaxation misjudges most."""

import math
from typing import NamedTuple

import numpy as np

from sos_rational.relaxation.cuts import TANGENTS
from sos_rational.relaxation.linear import LinearRelaxation
from sos_rational.relaxation.region import RegionProgram, Solved
from sos_rational.sdp.program import Array

# A range is not split below this share of its ends' size, or beyond this size.
NARROWEST, FARTHEST = 1e-11, 1e25
# A range whose ends differ by this factor is split at its geometric middle.
DECADES = 100.0
# How much a missed constraint counts beside the duals, which are zero where the bound is flat.
VIOLATION_SHARE = 0.3


class Split(NamedTuple):
    variable: int
    point: float


class Splitter:
    """`root` is the first region's box, and `lengths` are the sizes that the variables may have."""

    def __init__(self, relaxation: LinearRelaxation, root: Array, lengths: Array) -> None:
        self._relaxation, self._lengths = relaxation, lengths
        widths = root[1] - root[0]
        self._widths = np.maximum(np.where(np.isinf(widths), DECADES * lengths, widths), 1e-300)
        columns, lifted = relaxation.columns, relaxation.lifted
        self.is_nonlinear = np.zeros(lifted.size + 1, bool)
        self.is_nonlinear[columns.factors[:, 1 + lifted.size :]] = True
        self.is_nonlinear[relaxation.powers.bases] = True
        if relaxation.rows:
            self.is_nonlinear[relaxation.rows.variables] = True
        self.is_nonlinear = self.is_nonlinear[:-1]
        # In an equation x y = 0, a split next to zero settles one factor on each side.
        pairs = (
            m
            for g, own in zip(lifted.facts, lifted.is_equation, strict=True)
            if own and len(g) == 1
            for m in g
        )
        self._complementary = {v for m in pairs if len(set(m)) == 2 for v in m}

    def scores(self, program: RegionProgram, solved: Solved) -> Array:
        """Estimate how much each variable's range costs the bound."""
        relaxation, box, columns = self._relaxation, program.box, self._relaxation.columns
        shares = np.minimum((box[1] - box[0]) / self._widths, 1e3)
        can_split = (box[1] - box[0] > NARROWEST * np.abs(box).min(axis=0)) & (
            box[1] - box[0] > 1e-40
        )
        can_split &= np.abs(box).min(axis=0) < FARTHEST
        is_open = program.frame.is_open
        if solved.values is None or solved.weights is None or solved.level == -math.inf:
            nearness = 1 / np.log(2 + np.abs(program.frame.origin) / self._lengths)
            wanted = np.where(is_open, 1e4 * nearness * (1 + program.frame.is_free), shares)
            wanted[: relaxation.lifted.originals] *= 4
            return can_split * wanted * np.where(self.is_nonlinear, 1, 1e-2 * is_open)

        values, size = solved.values, columns.size
        true = columns.at(values[1 : 1 + size])
        errors, last = np.abs(values - true), relaxation.starts[relaxation.kinds[1]]
        rows, places = relaxation.entry_rows[:last], relaxation.entry_columns[:last]
        entries = program.entries.values[:last]
        effects = np.abs(entries) * errors[places]
        by_duals = np.bincount(places, effects * np.abs(solved.weights[rows]), len(columns))
        if program.least is not None:
            by_duals[1:] += solved.weights[0] * program.least.curvatures * errors[1:] ** 2 / 2
        sides, norms = (
            np.bincount(rows, entries * true[places]),
            np.bincount(rows, np.abs(entries) * (places > 0)),
        )
        misses = np.where(
            relaxation.is_equation[: len(sides)], np.abs(sides), np.maximum(-sides, 0)
        )
        misses[0] = 0
        blame = misses / np.maximum(norms, 1e-300) / np.maximum(np.bincount(rows, effects), 1e-300)
        by_misses = np.bincount(places, effects * blame[rows], len(columns))

        factors = np.append(shares * can_split, 0)[columns.factors]
        factors /= np.maximum(factors.max(axis=0), 1e-300)
        dual, missed = (
            np.bincount(columns.factors.ravel(), (factors * own).ravel(), size + 1)[:size]
            for own in (by_duals, by_misses)
        )
        if len((powers := relaxation.powers).bases):
            x, secants = (
                program.at(values),
                solved.weights[relaxation.kinds[3] + TANGENTS :: TANGENTS + 1],
            )
            gaps = np.nan_to_num(
                np.abs(x[powers.bases] ** powers.exponents - x[powers.variables]), posinf=0
            )
            dual += np.bincount(powers.bases, secants * gaps, size)
        total = dual / max(dual.max(), 1e-9) + VIOLATION_SHARE * missed / max(missed.max(), 1e-9)
        return can_split * (np.nan_to_num(total) + 1e-6 * np.minimum(shares, 1) * self.is_nonlinear)

    def split(self, box: Array, scores: Array, x: Array | None) -> Split | None:
        """Choose a variable and a point, near the relaxation's solution x if there is one."""
        v = int(scores.argmax())
        if not scores[v] > 0:
            return None
        low, high = box[:, v].tolist()
        near = None if x is None else float(x[v])
        length = float(self._lengths[v])
        is_wide = high - low > DECADES * length
        if low < 0 < high and (is_wide or v in self._relaxation.lifted.nonzero):
            return Split(v, 0.0)
        if high <= 0:
            point = -self._point(v, -high, -low, near and -near)
        else:
            point = self._point(v, low, high, near)
        return Split(v, point) if low < point < high else None

    def _point(self, v: int, low: float, high: float, near: float | None) -> float:
        length = float(self._lengths[v])
        if low == 0 and v in self._complementary and near and near > 1e-8 * length:
            return 1e-9 * min(length, near)
        if high == math.inf:
            return max(4 * length, 4 * low, low * math.sqrt(low / length))
        least = low if low > 1e-9 * high else min(length, high)
        if low >= 0 and high > DECADES * least:
            return math.sqrt(least * high)
        middle, width = (low + high) / 2, high - low
        point = middle if near is None else 0.75 * near + 0.25 * middle
        return min(max(point, low + 0.15 * width), high - 0.15 * width)
