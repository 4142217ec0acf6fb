"""Solve the nodes below one node, with as much effort on each part as has paid so far."""

import heapq
import itertools
import math
import time
from collections.abc import Sequence

from sos_rational.tree import nodes
from sos_rational.tree.nodes import Node, NodeSolver, SolvedNode

# Variables get programs of their own while each of those takes this share off a range.
USEFUL_NARROWING = 0.12
# Failing that, they still get this share of the work, so that a change is noticed.
PROBING_SHARE = 0.05


class Subtrees:
    """Solve nodes below the first one, and learn from each.

    Each process has its own.
    """

    def __init__(self, solver: NodeSolver) -> None:
        self.solver = solver
        self._seconds = self._narrowing_seconds = self._tries = self._gains = 0.0

    def solve(self, node: Node, cutoff: float) -> SolvedNode:
        is_useful = self._gains >= USEFUL_NARROWING * self._tries
        is_due = self._narrowing_seconds < PROBING_SHARE * self._seconds
        effort = nodes.NARROWING_EFFORT if is_useful or is_due else nodes.USUAL_EFFORT
        before, found = node.bound, self.solver.solve(node, cutoff, effort)
        gap = cutoff - before if cutoff < math.inf else abs(before)
        if node.moved is not None and 0 < gap < math.inf:
            gain = 1.0 if found.is_closed else min((node.bound - before) / gap, 1.0)
            self.solver.brancher.learn(node.moved, node.side, gain)
        self._seconds += found.seconds
        if found.tries:
            self._narrowing_seconds += found.seconds
            self._tries = 0.9 * self._tries + found.tries
            self._gains = 0.9 * self._gains + found.gains
        return found

    def solve_below(
        self, given: Sequence[Node], cutoff: float, seconds: float, count: int
    ) -> list[SolvedNode]:
        """Solve some nodes and then their lowest parts, for a time or up to a count."""
        end, numbers = time.monotonic() + seconds, itertools.count()
        waiting: list[tuple[float, int, Node, SolvedNode, int]] = []

        def explored(node: Node) -> SolvedNode:
            found = self.solve(node, cutoff)
            for place, part in enumerate(node.parts(found.split) if found.split else ()):
                heapq.heappush(waiting, (part.bound, -next(numbers), part, found, place))
            if found.split is None:
                node.basis = None
            return found

        tops = list(map(explored, given))
        for _ in range(count - len(given)):
            if not waiting or time.monotonic() > end:
                break
            *_, part, parent, place = heapq.heappop(waiting)
            parent.parts[place] = explored(part)
            if len(parent.parts) == 2:
                parent.node.basis = None
        return tops
