"""Choose where to split a node: at the variable that is misjudged most."""

import math
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from sos_rational.sdp.program import Array
from sos_rational.tree.program import NodeProgram, Solved
from sos_rational.tree.pseudocosts import PseudoCosts
from sos_rational.tree.relaxation import LinearRelaxation
from sos_rational.tree.residuals import ModelledLoss, ResidualTable
from sos_rational.tree.scores import BranchingScores

# A range is not split below this share of its ends' size, or beyond this size.
NARROWEST, FARTHEST = 1e-11, 1e25
# A range whose ends differ by this factor is split at its geometric middle.
DECADES = 100.0
# What an integer that is not whole adds to a score, which is about 1 at most.
FRACTIONAL = 0.3
# A split of a reciprocal tightens all of its products, which their scores understate.
RECIPROCAL = 100.0
# So many whole points can be sifted by propagation alone.
MAX_POINTS = 1e8


class Split(NamedTuple):
    """Where a node is split, which for an integer is between two whole numbers.

    The solution's value there may have a `fraction`.
    """

    variable: int
    point: float
    is_integer: bool = False
    fraction: float = 0.0


def gap_above(bound: float, cutoff: float) -> float:
    """Return what a bound's gains are measured against."""
    return cutoff - bound if cutoff < math.inf else abs(bound)


class Brancher:
    """Choose the variable and the point at which a node is split.

    `root` is the first node's box, and `lengths` are the sizes that the variables may have.
    """

    def __init__(self, relaxation: LinearRelaxation, root: Array, lengths: Array) -> None:
        self._relaxation, self._lengths = relaxation, lengths
        widths = root[1] - root[0]
        self._widths = np.maximum(np.where(np.isinf(widths), DECADES * lengths, widths), 1e-300)
        lifted = relaxation.lifted
        # A ratio's first range is far wider than its values, so it is measured against those.
        ratios = self._widths[lifted.ratios]
        self._widths[lifted.ratios] = np.clip(lengths[lifted.ratios], ratios / 1e3, ratios)
        self.is_nonlinear = relaxation.is_nonlinear
        self._scores = BranchingScores(relaxation)
        # For each side of each variable, the gains of its splits and their number.
        self._gains, self._counts = np.zeros((2, 2, lifted.size))
        self.pseudo_costs = PseudoCosts(lifted.size)
        # In an equation x y = 0, a split next to zero settles one factor on each side.
        equations = compress(lifted.facts, lifted.is_equation)
        pairs = (monomial for h in equations if len(h) == 1 for monomial in h)
        self._complementary = {v for pair in pairs if len(set(pair)) == 2 for v in pair}

    def scores(self, program: NodeProgram, solved: Solved, gap: float) -> Array:
        """Return how much a split of each variable promises. It is zero where none can be made."""
        widths, nearest = program.box[1] - program.box[0], np.abs(program.frame.origin)
        can_split = (widths > np.maximum(NARROWEST * nearest, 1e-40)) & (nearest < FARTHEST)
        shares = np.minimum(widths / self._widths, 1e3) * can_split
        if program.unready.any():
            # Only a free variable gains an end by a split.
            return (
                program.unready
                * program.frame.is_free
                * float((program.frame.is_free >= program.unready).all())
            )
        if solved.values is not None and solved.weights is not None and solved.level > -math.inf:
            score = self._scores(program, solved.values, solved.weights, shares, gap)
            if not self._relaxation.lifted.integers:
                score[self._relaxation.lifted.reciprocals] *= RECIPROCAL
            else:
                x = program.at(solved.values)
                away = np.abs(x - np.rint(x)) * self._relaxation.lifted.is_integer
                score += (away > 1e-6) * (score + FRACTIONAL + away)
            return can_split * (score + 1e-6 * np.minimum(shares, 1) * self.is_nonlinear)
        loss = self._relaxation.facts.squared
        if isinstance(loss, ModelledLoss) and program.framed and program.least:
            score = loss.scores(program.framed, program.least, program.at(program.least.y))
            if (can_split * score).any():
                return can_split * score
        # With no bound to go by, the open ranges go first, and the user's variables among them.
        is_open, nearness = program.frame.is_open, 1 / np.log(2 + nearest / self._lengths)
        wanted = np.where(is_open, 1e4 * nearness * (1 + program.frame.is_free), shares)
        # A ratio is often open only because its denominator's range is too wide.
        is_behind = self._scores.behind(is_open) & ~is_open
        wanted[is_behind] = 1e4 * np.minimum(shares[is_behind], 1) ** 0.25
        wanted[: self._relaxation.lifted.originals] *= 4
        return can_split * wanted * np.where(self.is_nonlinear | is_behind, 1, 1e-2 * is_open)

    def learn(self, variable: int, side: int, gain: float) -> None:
        """Note the share of its gap that one part of a split has closed."""
        self._gains[side, variable] += gain
        self._counts[side, variable] += 1

    def choose(
        self,
        box: Array,
        scores: Array,
        x: Array | None,
        last: tuple[NodeProgram, Solved],
        cutoff: float,
    ) -> Split | None:
        """Split an integer by its pseudo-costs, or if none raises the bound go by the scores."""
        lifted, (program, solved) = self._relaxation.lifted, last
        gap = gap_above(solved.level, cutoff)
        if not lifted.integers or lifted.rows or solved.values is None or not 0 < gap < math.inf:
            return self.split(box, scores, x)
        x = program.at(solved.values)
        is_inside = lifted.is_integer & (box[0] < x) & (x < box[1]) & (np.abs(x) < 2**40)
        candidates = np.flatnonzero(is_inside & (np.abs(x - np.rint(x)) > 1e-6))
        if (
            v := self.pseudo_costs.best(candidates, x, gap, partial(program.trial, solved))
        ) is None:
            return self.split(box, scores, x)
        return Split(v, math.floor(x[v]) + 0.5, True, float(x[v] % 1))

    def split(self, box: Array, scores: Array, x: Array | None) -> Split | None:
        """Choose a variable and a point, near the relaxation's solution x if there is one."""
        usual = (self._gains.sum() + 0.1) / (self._counts.sum() + 1)
        means = (self._gains + usual) / (self._counts + 1)
        v = int((scores * np.sqrt(means.prod(axis=0))).argmax())
        if not scores[v] > 0:
            return None
        low, high = box[:, v].tolist()
        # A Taylor model's error grows with the width, wherever the solution lies.
        rows, is_integer = self._relaxation.lifted.rows, v in self._relaxation.lifted.integers
        is_modelled = isinstance(rows, ResidualTable) and not is_integer
        near = None if x is None or is_modelled else float(x[v])
        length = float(self._lengths[v])
        is_linear = isinstance(rows, ResidualTable) and v in rows.groups
        is_wide = high - low > DECADES * length or is_linear
        if is_integer and near is not None and abs(near - round(near)) > 1e-6:
            point = near
        elif low < 0 < high and (is_wide or v in self._relaxation.lifted.nonzero):
            point = 0.0
        elif high <= 0:
            point = -self._point(v, -high, -low, near and -near)
        else:
            point = self._point(v, low, high, near)
        if is_integer:
            point = min(max(math.floor(point), low), high - 1) + 0.5
            return Split(v, point, True) if low < point < high and abs(point) < 2**51 else None
        return Split(v, point) if low < point < high else None

    def count_points(self, box: Array) -> float:
        """Count the points that the user's variables have in a box, or return 0 if too many."""
        lifted = self._relaxation.lifted
        low, high = box[:, : lifted.originals]
        is_whole = lifted.is_integer[: len(low)].all() and np.abs(high).max() < 2**51
        return count if is_whole and (count := (high - low + 1).prod()) <= MAX_POINTS else 0.0

    def by_counting(self, box: Array) -> Split | None:
        """Halve the shortest range, if the user's variables leave few whole points in a box."""
        if not self.count_points(box) > 1:
            return None
        low, high = box[:, : self._relaxation.lifted.originals]
        counts = high - low + 1
        v = int(np.where(counts > 1, counts, np.inf).argmin())
        return Split(v, (low[v] + high[v]).item() // 2 + 0.5, True)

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
