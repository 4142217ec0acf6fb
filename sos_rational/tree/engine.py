"""Branch and bound: take the lowest node, narrow it, bound it and split it, until none is left."""

import math
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sos_rational.errors import CertificateError, TooLargeError
from sos_rational.model.problem import Problem
from sos_rational.primal.multistart import Multistart
from sos_rational.primal.tolerance import Tolerance
from sos_rational.tree.cluster import Cluster
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.neighbourhoods import Neighbourhoods
from sos_rational.tree.nodes import Event, Node, NodeSolver, SolvedNode
from sos_rational.tree.queue import NodeQueue, Open
from sos_rational.tree.rounding import rounded_box
from sos_rational.tree.subtrees import Subtrees
from sos_rational.tree.transcript import TreeBound
from sos_rational.tree.workers import Team

# The cutoff is this share of the tolerance below the best value.
CUTOFF_SHARE = 0.9
# Workers are used from this many open nodes on, and started after this much work.
SHARED_NODES, WORKER_SECONDS = 4, 0.5
# The most nodes that one job solves.
JOB_NODES = 1000
# The tree gives up if so many nodes bring no finite bound.
MAX_UNBOUNDED = 500
# A bound that so many nodes leave at the root's is flat.
FLAT_NODES = 50
# Open ranges are attacked in exact arithmetic up to this often, each time with a better cutoff.
MAX_EXACT_TRIES = 3
# The most conic programs at the root.
CONIC_ROUNDS = 3


class Limits(NamedTuple):
    threads: int = 1
    max_nodes: float = math.inf
    executor: Any = None


class BranchAndBound:
    """The tree of one problem. `work` estimates the seconds spent from sizes, so that runs repeat.

    It shows each node's solution to the `heuristics`, and takes its cutoff from their pool.
    """

    def __init__(
        self, problem: Problem, heuristics: Multistart, tolerance: Tolerance, limits: Limits
    ) -> None:
        self._problem, self._heuristics, self._pool = problem, heuristics, heuristics.pool
        self._tolerance, self._limits, (threads, _, executor) = tolerance, limits, limits
        self._team = Team(threads) if executor is None else Cluster(executor, threads)
        self.work, self._exact_cutoffs, self._open = 0.0, list[float](), np.zeros(0, bool)
        self._saved_work, self._root_bound = 0.0, -math.inf
        self._earlier: TreeBound | None = None
        self._start(Lifting(problem))

    def _start(self, lifting: Lifting) -> None:
        self._centre = best = self._pool.best
        x = np.clip(0, *self._problem.bounds) if best is None else best.x
        solver = NodeSolver(lifting.lifted, lifting.completed(x))
        queue = NodeQueue(root := solver.root())
        queue.cutoff = lifting.highest_bound
        self.lifting, self.solver, self.queue = lifting, solver, queue
        self._subtrees = Subtrees(solver)
        if lifting.lifted.integers:
            box = lifting.lifted.box.copy()
            solver.propagation(box, math.inf)
            self._heuristics.rounding = partial(
                rounded_box, lifting.lifted, solver.propagation, box
            )
        self.neighbourhoods = (
            Neighbourhoods(lifting, solver, root, self._heuristics)
            if lifting.lifted.integers
            else None
        )
        self.work += 2e-5 * sum(map(len, lifting.lifted.facts))

    @property
    def ahead(self) -> float:
        """Return the likely work of the next step. Only the root's is worth looking ahead to."""
        return 0.0 if self.queue.count else self.solver.root_seconds

    @property
    def is_over(self) -> bool:
        """Say whether more work is unlikely to raise the bound, or is not allowed."""
        return not len(self._team) and self._is_exhausted and not self._may_restart

    @property
    def _is_exhausted(self) -> bool:
        queue = self.queue
        is_lost = queue.count > MAX_UNBOUNDED and queue.bound == -math.inf
        return not len(queue) or queue.is_stuck or is_lost or self._room < 1

    @property
    def _is_flat(self) -> bool:
        return self.queue.count > FLAT_NODES and self.queue.bound <= self._root_bound

    @property
    def _room(self) -> float:
        """Return how many nodes `max_nodes` allows beside those that the workers may solve."""
        return self._limits.max_nodes - self.queue.count - self._team.most_nodes

    @property
    def _may_restart(self) -> bool:
        """Say whether the bound is absent or stays, and the point better than at the last try."""
        best, cutoffs = self._pool.best, self._exact_cutoffs
        is_better = best is not None and not best.is_loose and best.value < self.queue.cutoff
        is_new = is_better or self.queue.cutoff not in cutoffs
        has_tries = (
            bool(self._open.any()) and len(cutoffs) < MAX_EXACT_TRIES and not len(self._team)
        )
        is_allowed = self.queue.count < self._limits.max_nodes
        is_lost = self.queue.bound == -math.inf or self.queue.is_stuck or self._is_flat
        return is_new and has_tries and is_allowed and is_lost

    @property
    def bound(self) -> float:
        """Return the bound so far, which after a new start may still be the old tree's."""
        return max(self.queue.bound, self._earlier.value if self._earlier else -math.inf)

    @property
    def outcome(self) -> TreeBound:
        """Return the bound with what proves it."""
        if self._earlier and self.bound > self.queue.bound:
            return self._earlier
        return TreeBound(self.bound, self.lifting, self.solver, self.queue.records)

    def step(self) -> None:
        """Solve one node, and take in what the workers have finished."""
        self.resume() if self._is_exhausted or self._is_flat else self.lower_cutoff()
        self._share()
        # With a cluster at work, this process only keeps the tree.
        is_idle = self._is_exhausted or (self._team.is_remote and len(self._team))
        taken = None if is_idle else self.queue.take()
        if taken and self.queue.count:
            self._settle(taken, self._subtrees.solve(taken.node, self.queue.cutoff))
        elif taken:
            self._solve_root(taken)
        if len(self._team):
            self._collect(must_wait=taken is None)

    def resume(self) -> None:
        """Profit from the points that were found during a pause."""
        self.lower_cutoff()
        if self._may_restart:
            self._bound_open_ranges()

    def pause(self, *, may_wait: bool = True) -> None:
        """Let the workers go. Unless it may wait for their jobs, those nodes stay open for good."""
        try:
            while may_wait and len(self._team):
                self._collect(must_wait=True)
        finally:
            self._team.release()

    def lower_cutoff(self) -> None:
        """Take the cutoff from the best point."""
        best, queue = self._pool.best, self.queue
        if best is None or best.is_loose:
            return
        cutoff = best.value - CUTOFF_SHARE * self._tolerance.gap_at(best.value)
        is_news = queue.count and cutoff < queue.cutoff and self._is_refuted(cutoff)
        queue.cutoff = min(queue.cutoff, cutoff)
        if is_news and not len(self._team):
            self._close_root()
        if self.lifting.has_rows and not (self._centre and best.value > 0.9 * self._centre.value):
            self._centre = best
            self.solver.recentre(self.lifting.completed(best.x))
            # The workers get the solver again when they see a new one of these.
            self._subtrees = copy(self._subtrees)

    def _is_refuted(self, cutoff: float) -> bool:
        """Say whether propagation alone shows that no point beats a cutoff."""
        return self.solver.propagation(self.lifting.lifted.box.copy(), cutoff)[1]

    def _close_root(self) -> None:
        """Start anew with a cutoff that closes the root, since old nodes may be stuck below it."""
        old, self.queue = self.queue, NodeQueue(self.solver.root())
        self.queue.cutoff, self.queue.count = old.cutoff, old.count
        if taken := self.queue.take():
            self._settle(taken, self.solver.sift(taken.node, old.cutoff))

    def _share(self) -> None:
        """Give the lowest nodes to the workers that have room for a job."""
        queue, team = self.queue, self._team
        kept = 0 if team.is_remote else 1
        if len(queue) < (kept + 1 if len(team) else SHARED_NODES):
            return
        while len(queue) > kept and team.has_room(may_start=self.work > WORKER_SECONDS):
            if (most := int(min(self._room / 2, JOB_NODES))) < 1 or self._is_exhausted:
                return
            # Among many open nodes, a job of the lowest ones wastes less than a dive.
            each = (self.work + self._saved_work) / queue.count
            count = max(int(min(len(queue) / (4 * team.size), team.job_seconds / each, most)), 1)
            if taken := list(filter(None, (queue.take() for _ in range(count)))):
                team.give(self._subtrees, taken, queue.cutoff, most)

    def _collect(self, *, must_wait: bool) -> None:
        for taken, found in self._team.collect(must_wait=must_wait):
            workers = self._team.size if found and self._team.is_remote else 1
            found = found or self._subtrees.solve(taken.node, self.queue.cutoff)
            self._settle(taken, found, workers)

    def _settle(self, taken: Open, found: SolvedNode, workers: int = 1) -> None:
        """Take in some work, of which so many `workers` have done as much at the same time."""
        for solved in self.queue.settle(taken, found):
            self.work += solved.seconds / workers
            self._saved_work += solved.seconds - solved.seconds / workers
            if solved.x is not None:
                self._heuristics.suggest(solved.x, solved.node.box)
            if self.neighbourhoods:
                self.neighbourhoods.note(solved)

    def _solve_curved(self, node: Node) -> SolvedNode:
        """Solve the root's conic program, and again while its solution leads to a lower cutoff."""
        found, events = SolvedNode(node), list[Event]()
        for _ in range(CONIC_ROUNDS * self.solver.relaxation.is_curved):
            found = self.solver.solve_curved(node, cutoff := self.queue.cutoff)
            events, self.work = events + found.events, self.work + found.seconds
            if found.is_closed or found.x is None:
                break
            self._heuristics.suggest(found.x, node.box)
            self.lower_cutoff()
            if node.bound <= self.queue.cutoff:
                self._heuristics.polish(found.x[: self._problem.size], self._problem.bounds)
                self.lower_cutoff()
            if node.bound > self.queue.cutoff or self.queue.cutoff == cutoff:
                break
        return SolvedNode(node, events, found.is_closed or node.bound > self.queue.cutoff)

    def _solve_root(self, taken: Open) -> None:
        found = self._solve_curved(taken.node)
        if not found.is_closed:
            found, first = self._subtrees.solve_root(taken.node, self.queue.cutoff), found
            found.events[:0] = first.events
        self._settle(taken, found)
        if not found.is_closed:
            self.solver.rescale(found.node.box)
            self._open, self._root_bound = np.isinf(found.node.box), found.node.bound
            if not self._exact_cutoffs:
                self._wide = np.flatnonzero(self._open.any(axis=0)).tolist()
                self.lower_cutoff()
                self._bound_open_ranges()

    def _bound_open_ranges(self) -> None:
        """Start anew if exact arithmetic does more for the ranges that the root has left open."""
        cutoffs, cutoff = self._exact_cutoffs, self.queue.cutoff
        if not self._open.any() or cutoff in cutoffs or len(cutoffs) == MAX_EXACT_TRIES:
            return
        cutoffs.append(cutoff)
        try:
            lifting = Lifting(self._problem, cutoff, self._wide)
        except (TooLargeError, CertificateError):
            return
        is_other = len(lifting.numbers) != len(self.lifting.numbers)
        is_other |= lifting.has_rows != self.lifting.has_rows
        if is_other or len(cutoffs) > 1 or (self._open & np.isfinite(lifting.lifted.box)).any():
            self._earlier = self.outcome
            self._start(lifting)
