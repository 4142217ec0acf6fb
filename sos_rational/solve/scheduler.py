"""Give turns to the hierarchy, the tree and the heuristics, by counted work.

The next step goes to the engine that will then have done the least work for its share. Work is
estimated from sizes and never read from a clock, so that a run without a time limit repeats.
"""

import math
import time
from functools import cached_property
from typing import Protocol

from sos_rational.errors import TooLargeError
from sos_rational.model import residuals
from sos_rational.model.operators.leaves import variables_in
from sos_rational.model.operators.power import is_divisor
from sos_rational.model.operators.sum import Sum
from sos_rational.presolve.enclosure import enclosure
from sos_rational.solve import estimates
from sos_rational.solve.hierarchy import Hierarchy
from sos_rational.solve.limits import OUT_OF_TIME
from sos_rational.solve.progress import Reporter
from sos_rational.solve.state import State
from sos_rational.solve.task import Task
from sos_rational.solve.tree import Heuristics, Tree

# The hierarchy's first work is free, since it closes most small problems.
FREE_SECONDS = 0.05
# A step that takes no longer is worth a try on any problem.
SLIGHT_SECONDS = 0.1
# The share of an engine that is unlikely to close the gap. The other has 1.
SMALL_SHARE = 0.05
# The hierarchy is ahead if it leaves this share of the gap. The tree then has this share.
AHEAD = 0.3
# After this much work, an engine is judged by its gap, and an unchecked bound is vetted.
FAIR_SECONDS = 1.0
# From this order on, floats seldom resolve a relaxation.
HIGH_ORDER = 20
# The heuristics' share of the tree's: after many searches in vain, and after a gain.
IDLE_SHARE, EAGER_SHARE = 0.18, 1.0
# How much a search promises while the gap is wide. Without integers, that fades as this power of
# the usual hope.
LEAST_HOPE, SLOW = 0.5, 0.25


class Engine(Protocol):
    """Something that works in steps."""

    @property
    def work(self) -> float:
        """Return the work done so far."""

    @property
    def ahead(self) -> float:
        """Return the work of the next step, which is infinite if there is none."""

    def step(self) -> None: ...


class Scheduler:
    """The work on one task. What it finds goes into the `state`."""

    def __init__(self, task: Task, state: State, reporter: Reporter) -> None:
        self._task, self._problem, self._state = task, task.problem, state
        self._deadline = task.options.deadline
        self._hierarchy = Hierarchy(task, state, reporter)
        self._heuristics = Heuristics(state, self._deadline)
        self._tree = Tree(task, state, reporter, self._heuristics)

    def solve(self) -> str:
        """Work until the problem is settled or a limit is met. Return advice on how to go on."""
        try:
            while time.monotonic() <= self._deadline and self._turn():
                pass
            self._tree.pause()
        finally:
            self._tree.pause(may_wait=False)
        return self._finish()

    def _turn(self) -> bool:
        """Take one step, and say whether there was one to take."""
        state, hierarchy, tree = self._state, self._hierarchy, self._tree
        if state.is_settled() and not state.needs_vetting():
            return False
        due = self._due()
        engine = min(due, key=due.__getitem__)
        # No result may rest on an unvetted bound, so that is done before time may run out.
        patience = min(FAIR_SECONDS, (self._deadline - time.monotonic()) / 4)
        work = hierarchy.work + tree.work + engine.ahead
        if state.needs_vetting() and tree.work + tree.ahead < min(FREE_SECONDS, patience):
            # With the best value as a cutoff, a few nodes often give a checked bound instead.
            engine = tree
        elif hierarchy.may_vet and (work > patience or state.is_settled()):
            hierarchy.vet()
            return True
        if due[engine] == math.inf:
            return False
        if engine is hierarchy:
            tree.pause()
        engine.step()
        if hierarchy.error and self._is_users_error(hierarchy.error):
            raise hierarchy.error
        return True

    def _due(self) -> dict[Engine, float]:
        """Return for each engine the work that it will have done after its next step, by share."""
        hierarchy, tree, heuristics = self._hierarchy, self._tree, self._heuristics
        if not self._task.uses_tree:
            return {hierarchy: hierarchy.ahead}
        share = self._tree_share()
        searching = share * (IDLE_SHARE + (EAGER_SHARE - IDLE_SHARE) * self._hope())
        return {
            hierarchy: self._hierarchy_due() if hierarchy.ahead < math.inf else math.inf,
            heuristics: (heuristics.work + heuristics.ahead) / searching,
            tree: (tree.work + tree.ahead) / share,
        }

    def _hierarchy_due(self) -> float:
        work, is_rational = self._hierarchy.work + self._hierarchy.ahead, self._problem.is_rational
        if self._favours_tree:
            return work / SMALL_SHARE
        if self._state.presolved is None and is_rational and self._is_presolve_first:
            return 0.0
        # Linear variables only make a relaxation larger.
        share = min(max(4 * self._nonlinear_share, SMALL_SHARE), 1.0)
        return max(work - FREE_SECONDS * is_rational, 0.0) / share

    def _tree_share(self) -> float:
        """Return less while the orders converge fast, or once they are far ahead."""
        state, hierarchy = self._state, self._hierarchy
        if hierarchy.ahead == math.inf or self._favours_tree:
            return 1.0
        if self._problem.has_phase:
            # Each optimizer is a whole circle, which no few nodes can cover.
            return SMALL_SHARE
        is_past_first = max(hierarchy.least_order, len(state.rounds)) > 1
        is_converging = hierarchy.gain > 1 - AHEAD or not (state.rounds or self._is_near)
        if is_past_first and is_converging and self._problem.is_rational:
            return AHEAD
        if state.tree and state.tree.work > FAIR_SECONDS and (best := state.pool.best):
            return SMALL_SHARE if state.gap() < AHEAD * (best.value - state.tree.bound) else 1
        return 1.0

    def _hope(self) -> float:
        """Return how much the next local search promises, from 0 to 1."""
        state, best = self._state, self._state.pool.best
        # A gap that is still wide may never close, and then the point matters most.
        is_long = state.tree is not None and state.tree.work > FAIR_SECONDS
        hope = self._heuristics.multistart.hope
        if is_long and not self._is_near:
            fading = 1.0 if self._problem.integers else hope**SLOW
            return max(hope, LEAST_HOPE * fading) if best else 1.0
        return hope

    @property
    def _is_near(self) -> bool:
        best = self._state.pool.best
        return best is not None and self._state.gap() < SMALL_SHARE * abs(best.value)

    @property
    def _favours_tree(self) -> bool:
        is_unsuited = self._is_least_squares or not self._problem.is_algebraic
        may_wait = self._hierarchy.ahead > SLIGHT_SECONDS or self._tree.work < FREE_SECONDS
        if may_wait and self._state.presolved:
            is_unsuited |= self._is_bilinear
        return self._hierarchy.least_order >= HIGH_ORDER or is_unsuited

    @cached_property
    def _is_bilinear(self) -> bool:
        """Without any square, order 1 adds little to the tree's rows, and order 2 is far dearer."""
        if (presolved := self._state.presolved) is None or self._hierarchy.least_order > 1:
            return False
        problem = presolved.expansion.polynomials
        forms = [p.form for p in problem.polynomials() if p.form.degree > 1]
        is_plain = bool(forms) and not (problem.ratios or problem.matrices)
        return is_plain and not any(2 in powers for form in forms for powers in form.powers)

    @cached_property
    def _is_least_squares(self) -> bool:
        return residuals.is_least_squares(self._problem)

    @cached_property
    def _is_presolve_first(self) -> bool:
        """Presolve tells the user of a denominator that changes sign, which is worth some time."""
        problem = self._problem
        return any(map(is_divisor, problem.nodes)) and estimates.long_sums(problem) < FAIR_SECONDS

    @cached_property
    def _nonlinear_share(self) -> float:
        curved = (n for n in self._problem.nodes if n.args and not isinstance(n.op, Sum))
        return len(variables_in(*curved)) / self._problem.size

    def _is_users_error(self, error: Exception) -> bool:
        """Say whether the hierarchy's error is about the problem, and not about its relaxations."""
        is_first = self._state.tree is None and not isinstance(error, TooLargeError)
        return is_first and (self._problem.is_rational or not self._task.uses_tree)

    def _finish(self) -> str:
        state, hierarchy, tree = self._state, self._hierarchy, self._tree
        if not (state.tree or any(r.bounds for r in state.rounds) or state.is_contradiction):
            errors = hierarchy.error, tree.error
            if error := next(filter(None, errors[:: 1 if state.problem.is_rational else -1]), None):
                raise error
        if state.tree:
            self._heuristics.finish()
            state.tree.lower_cutoff()
        if time.monotonic() > self._deadline:
            return OUT_OF_TIME
        if tree.error and state.presolved and not state.is_settled():
            state.enclosure = enclosure(state.presolved)
        return tree.advice(hierarchy.advice)
