"""This module runs local searches, and moves their coordinates to where the good points are.

On a wide box, or far from the origin, floats cannot resolve the problem in the box's coordinates.
The problem is then shifted exactly to the point reached, and the search goes on from there.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from sos_rational.errors import ModelError
from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.scaling import Focus, Scaled, scale
from sos_rational.primal.judge import Judge, Point
from sos_rational.primal.local import LocalSearch
from sos_rational.primal.methods import BARRIER
from sos_rational.primal.pool import Finds
from sos_rational.sdp.program import Array

MAX_SHIFTS = 4
# A start that misses no working constraint by more than this can be judged by its value.
NEARLY = 1e-6
# A local solve is good to about this share of the size of the terms that it adds up.
LOCAL_ACCURACY = 1e-13
# The accuracy that a value should have, well within the usual `tol`.
WANTED_ACCURACY = 1e-7
# Working coordinates no longer suit a point that is this far from their origin.
OFF_CENTRE = 100.0
# At this many lengths, a coordinate's last digit is as large as the default `feasibility_tol`.
REMOTE = 1e-8 / LAST_DIGIT


class Descent:
    """This class keeps the best point, and the coordinates `scaled` that suit it.

    Points come and go in the user's coordinates. Values below `small()` need no relative accuracy.
    That is a function, because it is costly and seldom needed.
    """

    def __init__(
        self, scaled: Scaled, judge: Judge, small: Callable[[], float], deadline: float
    ) -> None:
        self.scaled, self.local = scaled, LocalSearch(scaled, deadline)
        self._first, self._first_local = self.scaled, self.local
        self.judge, self.small, self._deadline = judge, small, deadline
        self.finds = Finds(judge, lambda x: np.abs(scaled.to_working(x)).max(initial=0) < REMOTE)
        # Without a feasible point, the last place that seemed to have one.
        self.near_miss: Array | None = None

    @property
    def best(self) -> Point | None:
        return self.finds.best

    def offer(self, x: Array, scaled: Scaled | None = None) -> Point | None:
        return self.finds.offer(x, (scaled or self.scaled).table[1])

    def polish(self, start: Array, scaled: Scaled | None = None) -> Point | None:
        """Descend from a start, in the given coordinates or else the current ones."""
        local = self.local if scaled is None else LocalSearch(scaled, self._deadline)
        scaled, before, reached = scaled or self.scaled, self.best, None
        for shifts in range(MAX_SHIFTS + 1):
            end = local.polish(scaled.to_working(start))
            start = scaled.to_user(end)
            point = self.offer(start, scaled)
            if point is not None and (reached is None or point.rank < reached.rank):
                reached, start = point, point.x
            if shifts and (self.best is None or (point is self.best is not before)):
                self.scaled, self.local = scaled, local
            is_over = shifts == MAX_SHIFTS or time.monotonic() > self._deadline
            if is_over or not self._is_blurred(scaled, local, end, point, before):
                break
            self.near_miss = start
            if (shifted := self.around(start)) is None:
                break
            scaled, local = shifted, LocalSearch(shifted, self._deadline)
        return reached

    def ranked(self, starts: Iterable[Array]) -> list[Array]:
        """Move the starts onto the constraints, and sort them with the most promising first."""
        scaled, local = self.scaled, self.local
        restored = [local.restore(scaled.to_working(x), NEARLY) for x in starts]
        restored.sort(key=lambda x: (local.violation(x) > NEARLY, local.value(x)))
        return list(map(scaled.to_user, restored))

    def working_value(self, x: Array) -> float:
        return self.local.value(self.scaled.to_working(x))

    def random_start(self, generator: np.random.Generator) -> Array:
        """Draw from the box, and once the coordinates have moved, mostly from near their origin."""
        if self.scaled is self._first or generator.random() < 0.25:
            return self._first.to_user(self._first_local.random_point(generator))
        reach = 10 ** generator.uniform(0, 1.5)
        return self.scaled.to_user(self.local.random_neighbour(generator, reach))

    def around(self, x: Array) -> Scaled | None:
        """Return coordinates centred on a point, unless the numbers there are beyond floats."""
        with suppress(ModelError):
            focus = Focus(x, small=self.small())
            return scale(self.scaled.source, self.scaled.box, squares=False, focus=focus)
        return None

    def _is_blurred(
        self,
        scaled: Scaled,
        local: LocalSearch,
        end: Array,
        point: Point | None,
        best: Point | None,
    ) -> bool:
        """Say whether finer coordinates might show a point near this end that beats the best."""
        if not len(end) or not np.isfinite(end).all():
            return False
        is_off_centre = np.abs(end).max() > OFF_CENTRE
        noise = LOCAL_ACCURACY * scaled.unit * local.magnitude(end)
        if point is not None and not point.is_loose:
            value = point.value
            if self.is_negligible(noise, value) and not is_off_centre:
                return False
        elif local.violation(end) > WANTED_ACCURACY and not is_off_centre:
            return False
        elif (own := local.value(end)) < BARRIER:
            value = scaled.unit * (own + float(scaled.problem.constant))
        else:
            return best is None
        if best is None or best.is_loose:
            return True
        return not self.is_negligible(best.value - value + noise, best.value)

    def is_negligible(self, change: float, value: float) -> bool:
        return change <= WANTED_ACCURACY * abs(value) or change <= WANTED_ACCURACY * self.small()
