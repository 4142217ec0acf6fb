"""Local searches on polynomials, in coordinates that move to where the good points are.

On a wide box, or far from the origin, floats cannot resolve the problem in the box's coordinates.
The problem is then shifted exactly to the point reached, and the search goes on from there.
"""

import time
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from sos_rational.errors import ModelError
from sos_rational.model.scaling import Focus, Scaled, scale
from sos_rational.primal.judge import Point
from sos_rational.primal.local import HORIZON, LocalSearch
from sos_rational.primal.methods import BARRIER
from sos_rational.primal.pool import REMOTE, SolutionPool
from sos_rational.sdp.program import Array

MAX_SHIFTS = 4
# A start that misses no working constraint by more than this can be judged by its value.
NEARLY = 1e-6
# A local solve is good to about this share of the size of the terms that it adds up.
LOCAL_ACCURACY = 1e-13
# The accuracy that a value should have, well within the usual `tol`.
WANTED_ACCURACY = 1e-7
# A point whose value is above the best by this share is not worth an exact test.
WORSE = 1e-2
# Working coordinates no longer suit a point that is this far from their origin.
OFF_CENTRE = 100.0


class Descent:
    """The coordinates `scaled` that suit a pool's best point.

    Points come and go in the coordinates of the polynomials. `complete` adds to a point of the pool
    those that a reformulation has defined. Values below `small()` need no relative accuracy. That
    is a function, because it is costly and seldom needed.
    """

    def __init__(
        self,
        scaled: Scaled,
        pool: SolutionPool,
        small: Callable[[], float],
        deadline: float,
        complete: Callable[[Array], Array] = np.copy,
    ) -> None:
        self.scaled, self.local = scaled, LocalSearch.of_scaled(scaled, deadline)
        self._first, self._first_local = self.scaled, self.local
        self.pool, self.small, self._deadline, self.complete = pool, small, deadline, complete
        pool.is_near = lambda x: np.abs(scaled.to_working(complete(x))).max(initial=0) < REMOTE
        # Without a feasible point, the last place that seemed to have one.
        self.near_miss: Array | None = None

    @property
    def best(self) -> Point | None:
        return self.pool.best

    def offer(self, x: Array, scaled: Scaled | None = None) -> Point | None:
        return self.pool.offer(x, (scaled or self.scaled).table[1])

    def polish(self, start: Array, scaled: Scaled | None = None) -> Point | None:
        """Descend from a start, in the given coordinates or else the current ones."""
        local = self.local if scaled is None else LocalSearch.of_scaled(scaled, self._deadline)
        scaled, before, reached = scaled or self.scaled, self.best, None
        for shifts in range(MAX_SHIFTS + 1):
            end = local.polish(scaled.to_working(start))
            start = scaled.to_user(end)
            if self._is_beaten(scaled, local, end):
                break
            point = self.offer(start, scaled)
            if point is not None and (reached is None or point.rank < reached.rank):
                reached, start = point, self.complete(point.x)
            if shifts and (self.best is None or (point is self.best is not before)):
                self.scaled, self.local = scaled, local
            is_over = shifts == MAX_SHIFTS or time.monotonic() > self._deadline
            if is_over or not self._is_blurred(scaled, local, end, point, before):
                break
            self.near_miss = start
            if (shifted := self.around(start)) is None:
                break
            scaled, local = shifted, LocalSearch.of_scaled(shifted, self._deadline)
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
            return self._first.to_user(uniform_point(self._first_local, generator))
        reach = 10 ** generator.uniform(0, 1.5)
        return self.scaled.to_user(neighbour(self.local, generator, reach))

    def around(self, x: Array) -> Scaled | None:
        """Return coordinates centred on a point, unless the numbers there are beyond floats."""
        with suppress(ModelError):
            focus = Focus(x, small=self.small())
            return scale(self.scaled.source, self.scaled.box, squares=False, focus=focus)
        return None

    def _is_beaten(self, scaled: Scaled, local: LocalSearch, end: Array) -> bool:
        """Say whether floats already show that an end is far worse than the best point."""
        if (best := self.best) is None or best.is_loose or (working := local.value(end)) >= BARRIER:
            return False
        value = scaled.unit * (working + float(scaled.problem.constant))
        noise = WANTED_ACCURACY * scaled.unit * local.magnitude(end)
        return value - noise > best.value + WORSE * abs(best.value)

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
        elif (working := local.value(end)) < BARRIER:
            value = scaled.unit * (working + float(scaled.problem.constant))
        else:
            return best is None
        if best is None or best.is_loose:
            return True
        return not self.is_negligible(best.value - value + noise, best.value)

    def is_negligible(self, change: float, value: float) -> bool:
        return change <= WANTED_ACCURACY * abs(value) or change <= WANTED_ACCURACY * self.small()


def uniform_point(local: LocalSearch, generator: np.random.Generator, reach: float = 2.0) -> Array:
    """Draw evenly from the working box, or where it is open, from within `reach` of the centre."""
    lower, upper = local.box
    low = np.where(lower > -HORIZON, lower, np.minimum(upper, 0) - reach)
    high = np.where(upper < HORIZON, upper, np.maximum(lower, 0) + reach)
    return generator.uniform(low, high)


def neighbour(local: LocalSearch, generator: np.random.Generator, reach: float) -> Array:
    """Draw evenly from the part of the working box that is within `reach` of the centre."""
    return generator.uniform(*np.clip([[-reach], [reach]], *local.box))
