"""This module looks for points while the regions are searched."""

import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from sos_rational.checker.statement import Statement
from sos_rational.presolve.prepare import SMALL_SHARE
from sos_rational.primal.descent import REMOTE
from sos_rational.primal.exact import WrittenJudge
from sos_rational.primal.pool import Finds
from sos_rational.primal.written import WrittenSearch
from sos_rational.sdp.program import Array
from sos_rational.solve.limits import Options

# The share of the work that goes to points: after a success, and after many failures.
EAGER_SHARE, IDLE_SHARE = 0.5, 0.15
# The share halves towards the idle one over this many failures.
PATIENCE = 10
# A gap that is still this wide after this much work may never close, and the point matters most.
WIDE_GAP, LONG_SECONDS = 0.03, 1.5
STARTS, SAMPLES, WANDER_SECONDS = 4, 40, 0.5


class Scout:
    """This class polishes starts, and hands what seems to beat the best point to the exact test.

    If the `finds` lack a judge, they get one that tests points on the statement.
    """

    def __init__(
        self, record: dict[str, Any], options: Options, finds: Finds, lacks_judge: bool
    ) -> None:
        statement, self._deadline = Statement(record, 2), options.deadline
        self.search = WrittenSearch(statement, options.deadline)
        self.finds = finds
        if lacks_judge:
            judge = WrittenJudge(statement, self.search.box, options.feasibility_tol)
            ends = np.abs(np.nan_to_num(self.search.box, posinf=0, neginf=0))
            far = REMOTE * ends.max(axis=0, initial=1)
            finds.take_judge(Finds(judge, lambda x: bool((np.abs(x) < far).all())))
        self._generator, self._failures = np.random.default_rng(2), 0

    def small_value(self, *, is_fit: bool) -> float:
        """Return a share of the objective's usual size, on the box or near the origin if less.

        For a fit it is the size of the data, which shows where some factor of the model is zero.
        """
        box, generator = self.search.box, np.random.default_rng(3)
        nearest, sizes = np.clip(0, *box), []
        for own in (box, np.clip([nearest - 1, nearest + 1], *box)):
            points = [random_point(own, generator) for _ in range(SAMPLES)]
            if is_fit:
                points += [np.where(generator.random(len(x)) < 0.5, nearest, x) for x in points]
            found = [size for x in points if 0 < (size := self.search.size_at(x)) < math.inf]
            sizes += [min(found) if is_fit else float(np.median(found))] if found else []
        return SMALL_SHARE * min(sizes, default=1.0)

    @property
    def _value(self) -> float:
        best = self.finds.best
        return math.inf if best is None or best.is_loose else best.value

    def wander(self, seeds: Iterable[Array] = (), count: int = STARTS) -> None:
        """Polish some seeds, and the best of some random points."""
        box = self.search.box
        starts = [random_point(box, self._generator) for _ in range(SAMPLES * count // STARTS)]
        starts.sort(key=lambda x: self.search.value_if_near(x, self._lengths(x, box)))
        end = self.search.seconds + WANDER_SECONDS
        for start in [*seeds, *starts[:count]]:
            if self.search.seconds < end:
                self.polish(start, box)

    def follow(self, x: Array, box: Array, seconds: float, bound: float) -> None:
        """Start from a region's solution, as far as the search's work so far pays for that."""
        size = self.search.box.shape[1]
        # The ends of a region that was shown empty may have crossed.
        x, box = x[:size], np.sort(box[:, :size], axis=0)
        share = IDLE_SHARE + (EAGER_SHARE - IDLE_SHARE) * 0.5 ** (self._failures / PATIENCE)
        if seconds > LONG_SECONDS and not self._value - bound < WIDE_GAP * abs(self._value):
            share = EAGER_SHARE
        whole, lengths = self.search.rounded(x), self._lengths(x, box)
        if self._improves(self.search.value_if_near(whole, lengths), 1e-6):
            self.finds.offer(whole, lengths)
            if self._failures < 3 * PATIENCE or self.search.seconds < EAGER_SHARE * seconds:
                self.polish(x, box)
        elif self.search.seconds < share * seconds:
            self.polish(self._varied(x, box), box)

    def _varied(self, x: Array, box: Array) -> Array:
        """Return a start near a region's solution, or near the best point."""
        generator, best = self._generator, self.finds.best
        if best is not None and (choice := generator.random()) < 0.6:
            # Regions that are next in turn lie close together, so the whole box gives more variety.
            whole = np.where(np.isinf(self.search.box), box, self.search.box)
            if choice < 0.35:
                is_new = generator.random(len(x)) < max(0.25, 1.5 / len(x))
                return np.where(is_new, random_point(whole, generator), best.x)
            widths = np.nan_to_num(whole[1] - whole[0], posinf=0)
            lengths = np.maximum(self._lengths(best.x, box), widths)
            return best.x + generator.uniform(0.1, 0.5) * lengths * generator.normal(size=len(x))
        # A solution of a linear program is often a saddle of the problem.
        blend = generator.choice([0.01, 0.3])
        return (1 - blend) * x + blend * random_point(box, generator)

    def finish(self) -> None:
        """Polish the best point to its last digits, which the tolerance alone does not ask for."""
        if self.finds.best is not None:
            self.polish(self.finds.best.x, self.search.box)

    def polish(self, start: Array, box: Array) -> None:
        if time.monotonic() > self._deadline:
            return
        before = self._value
        x = self.search.polish(start, self._lengths(start, box))
        lengths = self._lengths(x, box)
        if self._improves(self.search.value_if_near(x, lengths), 1e-12):
            self.search.seconds += 1e-3
            self.finds.offer(x, lengths)
        is_success = self._value < before - 1e-6 * abs(self._value)
        self._failures = 0 if is_success else self._failures + 1

    def _improves(self, value: float, share: float) -> bool:
        return value < self._value - share * abs(value) if value < math.inf else False

    @staticmethod
    def _lengths(x: Array, box: Array) -> Array:
        """Return the distances over which the problem may be expected to bend."""
        widths, sizes = box[1] - box[0], np.abs(x)
        usual = np.minimum(widths, 1)
        lengths = np.where(sizes > 1e-6 * usual, np.maximum(sizes, 0.1 * usual), usual)
        return np.where(lengths > 0, lengths, 1.0)


def random_point(box: Array, generator: np.random.Generator) -> Array:
    """Draw from a box: evenly, or over the decades of its ranges, which suits a generous one."""
    nearest = np.clip(0, *box)
    reach = np.maximum(np.abs(nearest), 1) * 10 ** generator.uniform(0, 2)
    low, high = np.where(np.isinf(box), [nearest - reach, nearest + reach], box)
    x = low + (high - low) * generator.random(len(low))
    if generator.random() < 0.5:
        return x
    return nearest + (x - nearest) * 10 ** generator.uniform(-4, 0, len(x))
