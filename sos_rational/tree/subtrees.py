"""This module explores below one region, with as much effort on each part as has paid so far."""

import heapq
import itertools
import math
import time
from collections.abc import Sequence

from sos_rational.tree import nodes
from sos_rational.tree.nodes import Explored, Explorer, Region

# Variables get programs of their own while each of those takes this share off a range.
USEFUL_NARROWING = 0.12
# Failing that, they still get this share of the work, so that a change is noticed.
PROBING_SHARE = 0.05


class Subtrees:
    """This class explores regions below the first one, and learns from each.

    Each process has its own.
    """

    def __init__(self, explorer: Explorer) -> None:
        self.explorer = explorer
        self._seconds = self._narrowing_seconds = self._tries = self._gains = 0.0

    def explore(self, region: Region, cutoff: float) -> Explored:
        is_useful = self._gains >= USEFUL_NARROWING * self._tries
        is_due = self._narrowing_seconds < PROBING_SHARE * self._seconds
        effort = nodes.NARROWING_EFFORT if is_useful or is_due else nodes.USUAL_EFFORT
        before, found = region.bound, self.explorer.explore(region, cutoff, effort)
        gap = cutoff - before if cutoff < math.inf else abs(before)
        if region.moved is not None and 0 < gap < math.inf:
            gain = 1.0 if found.is_closed else min((region.bound - before) / gap, 1.0)
            self.explorer.splitter.learn(region.moved, region.side, gain)
        self._seconds += found.seconds
        if found.tries:
            self._narrowing_seconds += found.seconds
            self._tries = 0.9 * self._tries + found.tries
            self._gains = 0.9 * self._gains + found.gains
        return found

    def explore_below(
        self, given: Sequence[Region], cutoff: float, seconds: float, count: int
    ) -> list[Explored]:
        """Explore some regions and then their lowest parts, for a time or up to a count."""
        end, numbers = time.monotonic() + seconds, itertools.count()
        waiting: list[tuple[float, int, Region, Explored, int]] = []

        def explored(region: Region) -> Explored:
            found = self.explore(region, cutoff)
            for place, part in enumerate(region.parts(found.split) if found.split else ()):
                heapq.heappush(waiting, (part.bound, -next(numbers), part, found, place))
            if found.split is None:
                region.basis = None
            return found

        tops = list(map(explored, given))
        for _ in range(count - len(given)):
            if not waiting or time.monotonic() > end:
                break
            *_, part, parent, place = heapq.heappop(waiting)
            parent.parts[place] = explored(part)
            if len(parent.parts) == 2:
                parent.region.basis = None
        return tops
