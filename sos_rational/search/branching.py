"""The search over regions: the lowest one is narrowed, bounded and split, until none is left."""

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from sos_rational.moves.lifting import Lifting
from sos_rational.sdp.program import Array
from sos_rational.sdp.threads import Workers
from sos_rational.search import regions
from sos_rational.search.limits import Options
from sos_rational.search.regions import Effort, Explored, Explorer
from sos_rational.search.scout import Scout
from sos_rational.search.tolerance import Tolerance
from sos_rational.search.transcript import Searched
from sos_rational.search.tree import Open, Tree

# The cutoff is this share of the tolerance below the best value.
CUTOFF_SHARE = 0.9
# Variables get programs of their own while each of those takes this share off a range.
USEFUL_NARROWING = 0.12
# Failing that, they still get this share of the work, so that a change is noticed.
PROBING_SHARE = 0.05
# Only the solver runs outside Python's lock, so threads gain only on regions that take this long.
SHARED_SECONDS = 2e-3
# Each thread takes this many regions at a time, once there are many.
BATCH = 4
# The search gives up if so many regions bring no finite bound.
MAX_UNBOUNDED = 500


class Branching:
    """`seconds` estimates the work done from its sizes alone, so that runs repeat."""

    def __init__(
        self,
        record: dict[str, Any],
        scout: Scout,
        tolerance: Tolerance,
        options: Options,
        seeds: Iterable[Array] = (),
    ) -> None:
        self._record, self._scout = record, scout
        self._tolerance, self._options = tolerance, options
        self.seconds, self._has_tried_exactly = 0.0, False
        scout.wander(seeds)
        self._start(Lifting(record))

    def _start(self, lifting: Lifting) -> None:
        self._centre = best = self._scout.finds.best
        x = np.clip(0, *self._scout.search.box) if best is None else best.x
        explorer = Explorer(lifting.lifted, lifting.completed(x), self._options.deadline)
        tree = Tree(explorer.root(), lifting.lifted)
        tree.cutoff = lifting.highest_bound
        self.lifting, self.explorer, self.tree = lifting, explorer, tree
        self.seconds += 2e-5 * sum(map(len, lifting.lifted.facts))
        self._tries = self._gains = self._narrowing_seconds = 0.0

    @property
    def is_over(self) -> bool:
        """Whether more work is unlikely to raise the bound, or is not allowed."""
        tree = self.tree
        is_lost = tree.count > MAX_UNBOUNDED and tree.bound == -math.inf
        return not len(tree) or tree.is_stuck or is_lost or tree.count >= self._options.max_nodes

    @property
    def outcome(self) -> Searched:
        return Searched(self.tree.bound, self.lifting, self.explorer.relaxation, self.tree.nodes)

    def run(self, seconds: float, after_each: Callable[[], bool]) -> None:
        """Work for about so long, or until `after_each` says that it is enough."""
        end = self.seconds + seconds
        with Workers(self._options.threads) as workers:
            while not self.is_over and self.seconds < end:
                if time.monotonic() > self._options.deadline:
                    return
                self._step(workers)
                if after_each():
                    return

    def _lower_cutoff(self) -> None:
        best, tree = self._scout.finds.best, self.tree
        if best is None or best.is_loose:
            return
        cutoff = best.value - CUTOFF_SHARE * self._tolerance.gap_at(best.value)
        tree.cutoff = min(tree.cutoff, cutoff)
        if self.lifting.has_rows and not (self._centre and best.value > 0.9 * self._centre.value):
            self._centre = best
            self.explorer.recentre(self.lifting.completed(best.x))

    def _step(self, workers: Workers) -> None:
        self._lower_cutoff()
        tree, effort = self.tree, self._effort()
        is_heavy = self.seconds > SHARED_SECONDS * tree.count
        threads = self._options.threads if is_heavy else 1
        count = 1 if threads == 1 else threads * max(min(BATCH, len(tree) // (4 * threads)), 1)
        taken = list(tree.take(int(min(count, self._options.max_nodes - tree.count))))

        def explore(own: Open) -> Explored:
            return self.explorer.explore(own.region, tree.cutoff, effort)

        explored = workers.map(explore, taken) if taken else []
        for own, found in zip(taken, explored, strict=True):
            tree.settle(own, found)
        for own, found in zip(taken, explored, strict=True):
            self._learn(own.bound, found)
        if tree.count == 1 and explored and not explored[0].is_closed:
            self._after_root(explored[0])

    def _learn(self, before: float, found: Explored) -> None:
        region, gap = found.region, self.tree.cutoff - before
        gap = gap if self.tree.cutoff < math.inf else abs(before)
        if region.moved is not None and 0 < gap < math.inf:
            gain = 1.0 if found.is_closed else min((region.bound - before) / gap, 1.0)
            self.explorer.splitter.learn(region.moved, region.side, gain)
        self.seconds += found.seconds
        if found.tries:
            self._narrowing_seconds += found.seconds
            self._tries, self._gains = (
                0.9 * self._tries + found.tries,
                0.9 * self._gains + found.gains,
            )
        if found.x is not None:
            before = self._scout.search.seconds
            self._scout.follow(found.x, found.region.box, self.seconds, region.bound)
            self.seconds += self._scout.search.seconds - before

    def _effort(self) -> Effort:
        if not self.tree.count:
            return regions.ROOT_EFFORT
        is_useful = self._gains >= USEFUL_NARROWING * self._tries
        is_due = self._narrowing_seconds < PROBING_SHARE * self.seconds
        return regions.NARROWING_EFFORT if is_useful or is_due else regions.USUAL_EFFORT

    def _after_root(self, found: Explored) -> None:
        box = found.region.box
        self.explorer.rescale(box)
        self._tries = self._gains = self._narrowing_seconds = 0.0
        if np.isinf(box).any() and not self._has_tried_exactly:
            self._has_tried_exactly = True
            self._lower_cutoff()
            lifting = Lifting(
                self._record, self.tree.cutoff, np.flatnonzero(np.isinf(box).any(axis=0)).tolist()
            )
            has_more = len(lifting.numbers) != len(self.lifting.numbers)
            if (
                has_more
                or lifting.has_rows != self.lifting.has_rows
                or (np.isinf(box) & np.isfinite(lifting.lifted.box)).any()
            ):
                self._start(lifting)
