"""Run local searches from the heuristics' starts, and offer their ends to the pool."""

import math
import time
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from sos_rational.primal.local import LocalSearch
from sos_rational.primal.methods import BARRIER
from sos_rational.primal.pool import SolutionPool
from sos_rational.primal.starts import HEURISTICS, Hints, lengths_at, near_relaxation, random_point
from sos_rational.sdp.program import Array

# A point that misses no constraint by more than this share of its slope is worth an exact test.
NEARLY = 1e-6
# Of so many random points, the best is a start.
SAMPLES = 10
# So many searches in a row that gain nothing halve the hope in the next.
PATIENCE = 10
# A variable is held at zero if this share of its length is all that its range allows.
OFF = 1e-12
# If the judge does not accept a point, variables within these shares of a bound are held on it.
NEAR_BOUND = 1e-9, 1e-6, 1e-3


class Multistart:
    """The search for points on the problem as it is written. Its generator is seeded.

    A `rounding` gives the ranges that are left with a start's integers made whole, and its work.
    """

    def __init__(self, pool: SolutionPool, deadline: float) -> None:
        self.pool, self._problem, self._deadline = pool, pool.judge.problem, deadline
        self._generator, self._failures = np.random.default_rng(2), 0
        # The latest node's solution and box, and whether it is an incumbent or has new integers.
        self._latest: tuple[Array, Array, bool] | None = None
        self._tried: set[int] = set()
        self.rounding: Callable[[Array], tuple[Array | None, float]] | None = None

    @cached_property
    def local(self) -> LocalSearch:
        return LocalSearch.of(self._problem, self._deadline)

    @property
    def hope(self) -> float:
        """Return 1 after a search that gained, and less with each that did not."""
        return 0.5 ** (self._failures / PATIENCE)

    @property
    def ahead(self) -> float:
        """Return the likely work of the next step. Each node allows one."""
        return math.inf if self._latest is None else self.local.usual_work

    def wander(self, count: int, budget: float) -> None:
        """Search from the problem's seeds and from some random points, within some work."""
        box, local = self._problem.bounds, self.local
        if count * local.usual_work > budget:
            return
        end = local.work + budget
        starts = [random_point(box, self._generator) for _ in range(SAMPLES * count)]
        starts.sort(key=lambda x: self._value_if_near(x, box))
        for start in [*self._problem.seeds, *starts[:count]]:
            if local.work < end:
                self.polish(start, box)

    def take(self, start: Array) -> None:
        """Offer the user's point as it stands, and then search from it."""
        self._offer(self.local.rounded(start), self._problem.bounds, 0.0)
        self.polish(start, self._problem.bounds)

    def suggest(self, x: Array, box: Array) -> None:
        """Take note of a node's solution. If that is a better point as it stands, it is offered."""
        size = self._problem.size
        # The ends of a node that was shown empty may have crossed.
        x, box = x[:size], np.sort(box[:, :size], axis=0)
        is_better = self._offer(self.local.rounded(x), box, 1e-6)
        whole = np.rint(integers := x[self.local.is_integer])
        is_whole = len(whole) > 0 and np.abs(integers - whole).max() < 1e-6
        is_news = is_better or (is_whole and hash((whole + 0).tobytes()) not in self._tried)
        if is_news or not (self._latest and self._latest[2]):
            self._latest = x, box, is_news

    def step(self) -> None:
        """Search from one heuristic's start."""
        if self._latest is None:
            return
        (x, box, is_news), self._latest = self._latest, None
        if is_news:
            self._tried.add(hash((np.rint(x[self.local.is_integer]) + 0).tobytes()))
        else:
            bounds, best = self._problem.bounds, self.pool.best
            whole = np.where(np.isinf(bounds), box, bounds)
            hints = Hints(
                x, box, bounds, whole, best and best.x, self.local.is_integer, self._generator
            )
            shares = np.array(list(HEURISTICS.values()))
            heuristic = list(HEURISTICS)[
                self._generator.choice(len(shares), p=shares / sum(shares))
            ]
            x = near_relaxation(hints) if (start := heuristic(hints)) is None else start
        self.polish(x, box, is_whole=is_news)

    def finish(self) -> None:
        """Polish the best point to its last digits, which the tolerance alone does not ask for."""
        if self.pool.best is not None:
            self.polish(self.pool.best.x, self._problem.bounds)

    def polish(self, start: Array, box: Array, *, is_whole: bool = False) -> None:
        """Search from a start. If it `is_whole`, no steps of its integers are tried."""
        if time.monotonic() > self._deadline:
            return
        before, lengths = self.level, lengths_at(start, box)
        if self.rounding and np.isfinite(start).all():
            ranges, work = self.rounding(start)
            self.local.work += work
            if ranges is not None:
                # What the integers switch off would make a local method's constraints degenerate.
                is_off = (np.abs(ranges) <= OFF * lengths).all(axis=0) & ~self.local.is_integer
                start = np.clip(np.where(is_off, 0, start), *ranges)
                lengths = lengths_at(start, box) * ~is_off
                # Steps hold the real variables still, but for the level of an epigraph.
                is_whole |= int((~self.local.is_integer).sum()) > 1
        self._offer(self.local.polish(start, lengths, may_step=not is_whole), box, 1e-12)
        is_gain = self.level < before - 1e-6 * abs(self.level)
        self._failures = 0 if is_gain else self._failures + 1

    @property
    def level(self) -> float:
        """Return the value that a point has to beat."""
        best = self.pool.best
        return math.inf if best is None or best.is_loose else best.value

    def _offer(self, x: Array, box: Array, share: float) -> bool:
        """Offer a point if it seems to beat the incumbent by a share. Say whether it does."""
        value = self._value_if_near(x, box, self.level)
        if is_better := value < self.level - share * abs(value):
            for point, lengths in self._versions(x, lengths_at(x, box)):
                self.local.work += 1e-3
                if (judged := self.pool.offer(point, lengths)) and not judged.is_loose:
                    break
        return is_better

    def _versions(self, x: Array, lengths: Array) -> Iterator[tuple[Array, Array]]:
        """Yield a point, and then the same with ever more variables held on their bounds.

        Where flows nearly vanish, the constraints are degenerate, and Newton steps do not converge.
        """
        yield x, lengths
        local, count = self.local, 0
        gaps = np.abs(local.box - x)
        nearest = np.where(gaps[0] <= gaps[1], *local.box)
        for share in NEAR_BOUND:
            is_held = (gaps.min(axis=0) < share * lengths) & ~local.is_integer
            if count < (count := is_held.sum()):
                free = lengths * ~(is_held | local.is_integer)
                yield local.restore(np.where(is_held, nearest, x), lengths=free), free

    def _value_if_near(self, x: Array, box: Array, level: float = math.inf) -> float:
        """Return the value if it is below a level and nearly feasible, and else infinity."""
        is_low = (value := self.local.value(x)) < min(level, BARRIER)
        return (
            value if is_low and self.local.violation(x, lengths_at(x, box)) <= NEARLY else math.inf
        )
