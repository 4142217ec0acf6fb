"""Solve the nodes below one node, with as much effort on each part as has paid so far."""

import heapq
import itertools
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from sos_rational.tree import nodes
from sos_rational.tree.branching import gap_above
from sos_rational.tree.nodes import Effort, Node, NodeSolver, SolvedNode

# Variables get programs of their own while each of those takes this share off a range.
# Where few are nonlinear, all of those get one. Their gains feed each other, so less is enough.
USEFUL_NARROWING, USEFUL_THOROUGH = 0.12, 0.03
# Semidefinite programs are solved while they close this share of the gap that a linear one leaves.
USEFUL_SEMIDEFINITE = 0.25
# Among few whole points or many balls, programs are solved while this share raises a bound.
USEFUL_LINEAR, FLAT = 0.05, 1e-9
# Small boxes say little of large ones, so those whose counts differ by this factor learn apart.
SIZE_CLASS = 1000
# Work that does not pay still gets this share of the work, so that a change is noticed.
PROBING_SHARE = 0.05
# With so many balls to keep out of, each split is tried before one is chosen.
MANY_EXCLUSIONS, MOST_EXCLUSIONS = 6, 200


class Payoff:
    """What some dear work has gained lately. It may start with some gains on `trust`."""

    def __init__(self, enough: float, trust: float = 0.0) -> None:
        self._enough, self._tries, self._gains, self._seconds = enough, 0.0, trust, 0.0

    def is_due(self, all_seconds: float) -> bool:
        is_useful = self._gains >= self._enough * self._tries
        return is_useful or self._seconds < PROBING_SHARE * all_seconds

    def note(self, tries: float, gains: float, seconds: float) -> None:
        self._tries, self._gains = 0.9 * self._tries + tries, 0.9 * self._gains + gains
        self._seconds += seconds


class Subtrees:
    """Solve nodes, and learn from each.

    Each process has its own.
    """

    def __init__(self, solver: NodeSolver) -> None:
        self.solver, self._seconds = solver, 0.0
        self._is_nonlinear = is_nonlinear = solver.relaxation.is_nonlinear
        lifted = solver.relaxation.lifted
        is_plain = not (lifted.integers or lifted.rows or solver.relaxation.facts.blocks)
        self._may_probe = is_plain and MANY_EXCLUSIONS <= lifted.exclusions <= MOST_EXCLUSIONS
        is_thorough = solver.relaxation.needs_range.sum() <= min(
            nodes.THOROUGH_EFFORT.variables, len(is_nonlinear) / 2
        )
        self._effort = nodes.THOROUGH_EFFORT if is_thorough else nodes.NARROWING_EFFORT
        if solver.relaxation.lifted.reciprocals:
            # Their rows are so many that a split is cheaper than a program for an end.
            self._effort = nodes.USUAL_EFFORT
        self._narrowing = Payoff(USEFUL_THOROUGH if is_thorough else USEFUL_NARROWING)
        self._linear = defaultdict[int, Payoff](partial(Payoff, USEFUL_LINEAR, trust=10))
        self._semidefinite = Payoff(USEFUL_SEMIDEFINITE, trust=2 * USEFUL_SEMIDEFINITE)

    def solve_root(self, node: Node, cutoff: float) -> SolvedNode:
        has_blocks = bool(self.solver.relaxation.facts.blocks)
        return self._solve(
            node, cutoff, nodes.ROOT_EFFORT, *[nodes.SEMIDEFINITE_EFFORT] * has_blocks
        )

    def solve(self, node: Node, cutoff: float) -> SolvedNode:
        before = node.bound
        probes = self._may_probe and bool(np.isfinite(node.box[:, self._is_nonlinear]).all())
        points = self.solver.brancher.count_points(node.box)
        size = int(math.log(points, SIZE_CLASS)) if points >= 1 else -1
        linear = self._linear[size]
        if (probes or points > 1) and not linear.is_due(self._seconds):
            found = self.solver.sift(node, cutoff)
            self._seconds += found.seconds
            return found
        if self.solver.relaxation.facts.blocks and self._semidefinite.is_due(self._seconds):
            found = self._solve(node, cutoff, nodes.QUICK_EFFORT, nodes.SEMIDEFINITE_EFFORT)
        # While integers are fractional, another split is cheaper than programs for the ends.
        elif not node.distance and self._narrowing.is_due(self._seconds):
            found = self._solve(node, cutoff, self._effort)
            if found.tries:
                self._narrowing.note(found.tries, found.gains, found.seconds)
        else:
            found = self._solve(node, cutoff, nodes.USUAL_EFFORT)
        if probes and found.split:
            self.solver.probe(found, cutoff)
        if (
            node.moved is not None
            and (gain := _gain(found, before, node.bound, cutoff)) is not None
        ):
            self.solver.brancher.learn(node.moved, node.side, gain)
            if node.distance:
                gained = gain * gap_above(before, cutoff)
                self.solver.brancher.pseudo_costs.learn(
                    node.moved, node.side, gained, node.distance
                )
            if not found.is_closed:
                linear.note(1, gain > FLAT, found.seconds)
        self._seconds += found.seconds
        return found

    def _solve(self, node: Node, cutoff: float, *efforts: Effort) -> SolvedNode:
        found = self.solver.solve(node, cutoff, *efforts)
        if len(found.levels) > 1:
            gain = _gain(found, found.levels[0], found.levels[1], cutoff)
            self._semidefinite.note(1, gain or 0, found.seconds)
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


def _gain(found: SolvedNode, before: float, after: float, cutoff: float) -> float | None:
    """Return the share of the gap above an earlier bound that a node has closed, if it had one."""
    if not 0 < (gap := gap_above(before, cutoff)) < math.inf:
        return None
    return 1.0 if found.is_closed else min(max(after - before, 0) / gap, 1.0)
