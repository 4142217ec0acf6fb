"""This module searches regions: it narrows, bounds and splits the lowest until none is left."""

import math
import time
from collections.abc import Callable, Iterable
from copy import copy
from typing import Any

import numpy as np

from sos_rational.errors import CertificateError, TooLargeError
from sos_rational.primal.random_starts import STARTS, Scout
from sos_rational.sdp import jit
from sos_rational.sdp.program import Array
from sos_rational.solve.limits import Options
from sos_rational.solve.tolerance import Tolerance
from sos_rational.tree import nodes
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.nodes import Explored, Explorer
from sos_rational.tree.queue import Open, Tree
from sos_rational.tree.subtrees import Subtrees
from sos_rational.tree.transcript import Searched
from sos_rational.tree.workers import JOB_REGIONS, JOB_SECONDS, Team

# The cutoff is this share of the tolerance below the best value.
CUTOFF_SHARE = 0.9
# Helpers are used from this many open regions on, and started after this much work.
SHARED_REGIONS, HELPER_SECONDS = 4, 0.5
# The search gives up if so many regions bring no finite bound.
MAX_UNBOUNDED = 500
# Open ranges are attacked in exact arithmetic up to this often, each time with a better cutoff.
MAX_EXACT_TRIES = 3


class Branching:
    """This class runs the search over the regions of one problem.

    `seconds` estimates the work done from its sizes alone, so that runs repeat.
    """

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
        self.seconds, self._exact_cutoffs, self._open = 0.0, list[float](), np.zeros(0, bool)
        scout.wander(seeds, 1 if scout.finds.best else STARTS)
        self._start(Lifting(record))

    def _start(self, lifting: Lifting) -> None:
        self._centre = best = self._scout.finds.best
        x = np.clip(0, *self._scout.search.box) if best is None else best.x
        explorer = Explorer(lifting.lifted, lifting.completed(x), self._options.deadline)
        tree = Tree(explorer.root(), lifting.lifted)
        tree.cutoff = lifting.highest_bound
        self.lifting, self.explorer, self.tree = lifting, explorer, tree
        self._subtrees = Subtrees(explorer)
        self.seconds += 2e-5 * sum(map(len, lifting.lifted.facts))

    @property
    def is_over(self) -> bool:
        """Say whether more work is unlikely to raise the bound, or is not allowed."""
        tree = self.tree
        is_lost = tree.count > MAX_UNBOUNDED and tree.bound == -math.inf
        return not len(tree) or tree.is_stuck or is_lost or tree.count >= self._options.max_nodes

    @property
    def outcome(self) -> Searched:
        return Searched(self.tree.bound, self.lifting, self.explorer.relaxation, self.tree.nodes)

    def run(self, seconds: float, after_each: Callable[[], bool]) -> None:
        """Work for about so long, or until `after_each` says that it is enough."""
        end = self.seconds + seconds
        self._lower_cutoff()
        if self.tree.bound == -math.inf:
            self._bound_open_ranges()
        with Team(self._options.threads - 1) as team:
            while self.seconds < end and (len(team) or not self.is_over):
                if time.monotonic() > self._options.deadline:
                    break
                self._step(team)
                if after_each():
                    break
            while len(team):
                self._collect(team, must_wait=True)

    def _lower_cutoff(self) -> None:
        best, tree = self._scout.finds.best, self.tree
        if best is None or best.is_loose:
            return
        cutoff = best.value - CUTOFF_SHARE * self._tolerance.gap_at(best.value)
        tree.cutoff = min(tree.cutoff, cutoff)
        if self.lifting.has_rows and not (self._centre and best.value > 0.9 * self._centre.value):
            self._centre = best
            self.explorer.recentre(self.lifting.completed(best.x))
            # The helpers get the explorer again when they see a new one of these.
            self._subtrees = copy(self._subtrees)

    def _step(self, team: Team) -> None:
        self._lower_cutoff()
        self._share(team)
        taken = None if self.is_over else self.tree.take()
        if taken and self.tree.count:
            self._settle(taken, self._subtrees.explore(taken.region, self.tree.cutoff))
        elif taken:
            self._explore_root(taken)
        if len(team):
            self._collect(team, must_wait=taken is None)

    def _share(self, team: Team) -> None:
        """Give the lowest regions to the helpers that have room for a job."""
        tree = self.tree
        if self._options.threads == 1 or len(tree) < (2 if len(team) else SHARED_REGIONS):
            return
        # A helper would have no kernels to load while they are being compiled.
        team.recruit(may_start=self.seconds > HELPER_SECONDS and jit.compiler.stage > 0)
        while len(tree) > 1 and (helper := team.vacancy()):
            has_room = tree.count + JOB_REGIONS * (len(team) + 2) < self._options.max_nodes
            if not has_room or self.is_over:
                return
            # Among many open regions, a job of the lowest ones wastes less than a dive.
            most = min(JOB_SECONDS * tree.count / self.seconds, JOB_REGIONS)
            count = max(int(min(len(tree) / (4 * self._options.threads), most)), 1)
            if taken := list(filter(None, (tree.take() for _ in range(count)))):
                team.give(helper, self._subtrees, taken, tree.cutoff)

    def _collect(self, team: Team, *, must_wait: bool) -> None:
        for taken, found in team.collect(must_wait=must_wait):
            self._settle(taken, found or self._subtrees.explore(taken.region, self.tree.cutoff))

    def _settle(self, taken: Open, found: Explored) -> None:
        scout = self._scout
        for own in self.tree.settle(taken, found):
            self.seconds += own.seconds
            if own.x is not None:
                before = scout.search.seconds
                scout.follow(own.x, own.region.box, self.seconds, own.region.bound)
                self.seconds += scout.search.seconds - before

    def _explore_root(self, taken: Open) -> None:
        found = self.explorer.explore(taken.region, self.tree.cutoff, nodes.ROOT_EFFORT)
        self._settle(taken, found)
        if not found.is_closed:
            self.explorer.rescale(found.region.box)
            self._open = np.isinf(found.region.box)
            if not self._exact_cutoffs:
                self._wide = np.flatnonzero(self._open.any(axis=0)).tolist()
                self._lower_cutoff()
                self._bound_open_ranges()

    def _bound_open_ranges(self) -> None:
        """Start anew if exact arithmetic does more for the ranges that the root has left open."""
        cutoffs, cutoff = self._exact_cutoffs, self.tree.cutoff
        if not self._open.any() or cutoff in cutoffs or len(cutoffs) == MAX_EXACT_TRIES:
            return
        cutoffs.append(cutoff)
        try:
            lifting = Lifting(self._record, cutoff, self._wide)
        except (TooLargeError, CertificateError):
            return
        is_other = len(lifting.numbers) != len(self.lifting.numbers)
        is_other |= lifting.has_rows != self.lifting.has_rows
        if is_other or len(cutoffs) > 1 or (self._open & np.isfinite(lifting.lifted.box)).any():
            self._start(lifting)
