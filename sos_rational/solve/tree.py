"""Branch and bound as an engine, and the heuristics that go with it."""

import math
import time
from typing import TYPE_CHECKING

from sos_rational.errors import CertificateError, ModelError, TooLargeError
from sos_rational.primal.multistart import Multistart
from sos_rational.solve import estimates
from sos_rational.solve.progress import Reporter
from sos_rational.solve.result import Attempt
from sos_rational.solve.state import State
from sos_rational.solve.task import Task

if TYPE_CHECKING:
    from sos_rational.tree.engine import BranchAndBound

# With no time limit, the tree ends after this much work.
MAX_SECONDS = 120.0
# Random starts before the first node, and the work that they may take.
STARTS, START_SECONDS = 2, 0.5
# A local search that takes longer is not repeated unless the gap is open.
DEAR_SECONDS = 0.02
# The way to search that gained last gets this many times the work of the other.
FAVOUR = 3
# The history gains a row when the gap has shrunk to this share.
NEW_ROW = 0.8


class Heuristics:
    """Local searches from the nodes' solutions and around the incumbent."""

    def __init__(self, state: State, deadline: float) -> None:
        self.multistart, self._state = Multistart(state.pool, deadline), state
        self._due, self._favoured = [0.0, 0.0], 1

    @property
    def work(self) -> float:
        return self.multistart.local.work + self._wider_work if self._state.tree else 0.0

    @property
    def _wider_work(self) -> float:
        return found.work if (tree := self._state.tree) and (found := tree.neighbourhoods) else 0.0

    @property
    def ahead(self) -> float:
        return self.multistart.ahead

    def step(self) -> None:
        """Search from a start or in a neighbourhood. The way that gained last gets more work."""
        tree, work, level = self._state.tree, self.work, self.multistart.level
        if (
            tree
            and (wider := tree.neighbourhoods)
            and wider.is_ready
            and self._due[1] <= self._due[0]
        ):
            wider.step(tree.queue.cutoff)
            way = 1
        else:
            self.multistart.step()
            way = 0
        self._due[way] += max(self.work - work, 0) / (FAVOUR if way == self._favoured else 1)
        if self.multistart.level < level - 1e-6 * abs(self.multistart.level):
            self._favoured = way

    def finish(self) -> None:
        """Where the nodes give out, only more starts can improve the point."""
        if not (self._state.is_settled() or self._state.rounds):
            self.multistart.wander(20 * STARTS, 20 * START_SECONDS)
        if self.multistart.local.usual_work <= DEAR_SECONDS or not self._state.is_settled():
            self.multistart.finish()


class Tree:
    """The tree of one task, which is set up on its first turn. `error` says why it could not be."""

    def __init__(
        self, task: Task, state: State, reporter: Reporter, heuristics: Heuristics
    ) -> None:
        self._task, self._state, self._reporter = task, state, reporter
        self._multistart = heuristics.multistart
        self.error: Exception | None = None
        self._setup = estimates.tree_setup(task.problem) if task.uses_tree else math.inf
        self._gap, self._start, self._is_running = math.inf, 0.0, False

    @property
    def work(self) -> float:
        return self._state.tree.work if self._state.tree else 0.0

    @property
    def ahead(self) -> float:
        if (tree := self._state.tree) is None:
            return math.inf if self.error else self._setup
        work = tree.work + self._multistart.local.work
        is_enough = work > MAX_SECONDS and math.isinf(self._task.options.deadline)
        return math.inf if tree.is_over or is_enough else tree.ahead

    def step(self) -> None:
        state, options = self._state, self._task.options
        if not self._is_running:
            self._start, self._is_running = time.monotonic(), True
            if state.tree:
                state.tree.resume()
        if (tree := state.tree) is None:
            state.tree = self._set_up()
            return
        tree.step()
        if (bound := tree.bound) == math.inf:
            state.pool.exclude_doubtful()
        elif (best := state.pool.best) and best.is_loose:
            state.pool.exclude_below(bound - options.tol * abs(bound))
        self._report(tree)

    def pause(self, *, may_wait: bool = True) -> None:
        if self._is_running and (tree := self._state.tree):
            self._is_running = False
            tree.pause(may_wait=may_wait)
            self._report(tree, is_last=True)

    def _set_up(self) -> "BranchAndBound | None":
        # This loads HiGHS, which a problem that the hierarchy closes need not wait for.
        from sos_rational.tree.engine import BranchAndBound, Limits

        state, options = self._state, self._task.options
        limits = Limits(options.threads, options.max_nodes, options.executor)
        try:
            self._multistart.wander(self._starts, START_SECONDS)
            return BranchAndBound(state.problem, self._multistart, state.tolerance, limits)
        except (TooLargeError, CertificateError) as error:
            self.error = error if isinstance(error, TooLargeError) else ModelError(str(error))
            self._reporter.say(f"no tree: {error}")
            return None

    @property
    def _starts(self) -> int:
        """Return the number of random starts that go before the first node."""
        if self._multistart.level < math.inf:
            return 0
        if self._multistart.local.usual_work <= DEAR_SECONDS:
            # A fit's rows are shifted to its first point, so a good one is worth more.
            return STARTS * (1 + self._state.problem.is_loss)
        # Among integers a random start seldom meets the constraints, and the root's does.
        return 0 if self._state.problem.integers else 1

    def _report(self, engine: "BranchAndBound", *, is_last: bool = False) -> None:
        """Add a row to the history for a new value, a clear gain of the bound, or a pause."""
        state, queue = self._state, engine.queue
        best, gap, shown = state.pool.best, state.gap(), state.reported(state.best())
        value = None if best is None else state.problem.sign * best.value + 0.0
        self._reporter.nodes(queue.count, len(queue), shown, value, gap)
        row = next((entry for entry in reversed(state.entries) if isinstance(entry, Attempt)), None)
        if not queue.count or (row and (row.bound, row.value) == (shown, value)):
            return
        if is_last or row is None or row.value != value or gap < NEW_ROW * self._gap:
            columns, now = len(engine.solver.relaxation.columns), time.monotonic()
            note = f"{queue.count:,} node{'s' * (queue.count > 1)}"
            state.entries.append(Attempt(1, shown, value, 1, columns, now - self._start, note))
            self._reporter.say(f"{note}: bound {shown:.10g}, value {value}, gap {gap:.1e}")
            self._gap, self._start = gap, now

    def advice(self, otherwise: str) -> str:
        """Return how to go on, where the tree has open nodes."""
        if (engine := self._state.tree) is None or not len(engine.queue):
            return otherwise
        if engine.queue.count >= self._task.options.max_nodes:
            return "max_nodes was reached. Raise it to go on."
        if engine.is_over:
            return otherwise or "Some nodes cannot be split further. Tighten the bounds."
        return f"The tree stopped after {engine.queue.count:,} nodes. Pass a time_limit to go on."
