"""The hierarchy as an engine: relaxations of the whole set, one order after another."""

import math
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import count

from sos_rational.errors import RESTATE, ModelError, RelaxationTooLarge, TooLargeError
from sos_rational.model.scaling import Focus, Scaled, is_sphere
from sos_rational.moment.bound import Bound, Finding, bound
from sos_rational.moment.plan import ITERATIONS, Plan
from sos_rational.moment.structure import Structure
from sos_rational.moment.weight import weighted
from sos_rational.presolve.expansion import expand
from sos_rational.presolve.presolved import Presolved, presolve
from sos_rational.primal.descent import Descent
from sos_rational.primal.from_moments import MomentHeuristics
from sos_rational.sdp.program import Outcome, Settings
from sos_rational.solve import estimates
from sos_rational.solve.advice import Adviser
from sos_rational.solve.estimates import DEAR_SECONDS
from sos_rational.solve.progress import Reporter
from sos_rational.solve.state import State
from sos_rational.solve.task import Task

# Unless max_order is given: how many orders are tried, and how many in a row may gain nothing.
MAX_ORDERS, MAX_IDLE_ORDERS = 12, 3
# A solve that is estimated below this is not worth avoiding.
CHEAP_SECONDS = 5.0
# A weaker relaxation goes first if it takes less than this share of the time.
WEAKER_SHARE = 1 / 8
# The time of a solve that is estimated above this says how fast the machine is.
TELLING_SECONDS = 0.2
# The next order is expected to take this many times the iterations of the last.
MORE_ITERATIONS = 1.25
# How much the objective may vary over the coordinates of each retry, relative to its value.
VARIATIONS = 1e6, 1e3, 10.0

# Each yields the estimated work of what it will do next. Some return advice on how to go on.
Steps = Iterator[float]
Advised = Generator[float, None, str]


class Hierarchy:
    """The orders of one task, and the search for points from their moments.

    Attributes
    ----------
    least_order : int
        It is 1 until the problem has been multiplied out.
    gain : float
        The share of the gap that the last order has closed.
    advice : str
        How to go on, once it has ended.
    error : Exception or None
        Why it could not go on.
    """

    def __init__(self, task: Task, state: State, reporter: Reporter) -> None:
        self._task, self._options, self._state, self._reporter = task, task.options, state, reporter
        self.least_order, self.gain, self.advice = 1, 0.0, ""
        self.error: Exception | None = None
        self._pending: Bound | None = None
        self._focused: list[Scaled] = []
        self._iterations, self._slowness = float(ITERATIONS), 1.0
        self._settings = Settings(
            task.options.solver,
            task.options.solver_options,
            tolerance=min(task.options.tol / 100, 1e-7),
            deadline=task.options.deadline,
            threads=task.options.threads,
            progress=reporter.iteration,
        )
        self._steps = self._run() if task.uses_hierarchy else iter(())
        self.work, self.ahead = 0.0, next(self._steps, math.inf)

    def step(self) -> None:
        self.work += self.ahead
        try:
            self.ahead = next(self._steps, math.inf)
        except (TooLargeError, ModelError, ArithmeticError) as error:
            if isinstance(error, RelaxationTooLarge):
                error = TooLargeError(f"{error} {RESTATE}")
            self.ahead, self.error = math.inf, error
            self.advice = str(error) if isinstance(error, TooLargeError) else ""

    @property
    def may_vet(self) -> bool:
        """Say whether a bound is unvetted, or some moments tell more than the tree's nodes do."""
        tree, pending = self._state.tree, self._pending
        is_ahead = pending is not None and not (tree and tree.bound > pending.value)
        return is_ahead or bool(self._state.unvetted)

    def vet(self) -> None:
        """Search thoroughly from the last moments, and try to refute any unchecked bound."""
        if self._pending is not None:
            self._heuristics.follow(self._pending, self._state.is_closed, is_thorough=True)
        self._pending = None
        if self._state.unvetted:
            self._heuristics.probes.run()
        self._state.unvetted.clear()

    def _run(self) -> Steps:
        task, state = self._task, self._state
        yield estimates.expansion(task.problem) if task.uses_tree else 0.0
        if (presolved := task.presolved) is None:
            expansion = task.expansion or expand(task.problem, task.order)
            if task.uses_tree:
                self.least_order = expansion.polynomials.least_order()
                yield estimates.presolve(expansion.polynomials)
            settings = Settings(deadline=task.options.deadline, progress=self._reporter.iteration)
            presolved = presolve(expansion, settings, task.order)
        self._presolved = state.presolved = presolved
        if presolved.box.empty:
            return
        if task.order:
            yield from self._named(task.order)
            return
        self._begin(presolved)
        self._heuristics.seed(task.problem.seeds)
        self.advice = yield from self._orders()
        if state.pool.best is None and not state.rounds and state.tree is None:
            self._heuristics.wander()

    def _named(self, order: int) -> Steps:
        """Solve the order that the user has asked for. No estimate of time holds it back."""
        task, presolved, structure = self._task, self._presolved, self._task.structure
        adviser = Adviser(presolved, structure.settled(), self._options)
        with adviser.refusals(order):
            plan = None if structure.is_open else task.plan or presolved.plan(order, structure)
            self._begin(presolved)
            if plan:
                self._options.require_memory(plan)
            self._heuristics.seed(task.problem.seeds)
            if plan is None:
                self.advice = yield from self._order(order)
            else:
                yield from self._with_retries(plan, structure, "")
        if not (self.advice or self._state.is_settled() or self._is_late()):
            solved = self._state.rounds[-1].bounds[0].plan
            self.advice = replace(adviser, patience=1.0).stronger(solved)

    def _begin(self, presolved: Presolved) -> None:
        state, deadline, complete = (
            self._state,
            self._options.deadline,
            presolved.expansion.completed,
        )
        descent = Descent(
            presolved.scaled(), state.pool, lambda: state.tolerance.small, deadline, complete
        )
        self._heuristics = MomentHeuristics(descent, deadline)
        self._least = presolved.expansion.polynomials.least_order(self._task.structure.method)
        state.probes = self._heuristics.probes
        self._around = estimates.around_solve(presolved.problem, is_bounded=presolved.is_bounded)

    def _orders(self) -> Advised:
        task, state, structure, least = self._task, self._state, self._task.structure, self._least
        last = task.max_order or least + MAX_ORDERS
        first, scaled = (
            self._presolved.problem.unconstrained.least_order(),
            self._presolved.scaled(),
        )
        # Below the least order, only the constraints of high degree get measures of high order.
        is_dear = first < least and estimates.order(scaled, least, structure) > DEAR_SECONDS
        for order in range(first if is_dear and structure.method == "ratios" else least, last + 1):
            before = state.gap()
            if reason := (yield from self._order(order)):
                return reason
            self.gain = 1 - state.gap() / before if state.gap() < before else 0.0
            if len(state.rounds) > MAX_IDLE_ORDERS:
                self.vet()
            if task.max_order is None and self._is_idle():
                return (
                    f"The last {MAX_IDLE_ORDERS} orders did not improve it. Tighten the bounds on "
                    "the variables, or pass max_order to go on."
                )
        return f"Order {last} was the last one allowed. Pass a higher max_order to go on."

    def _order(self, order: int) -> Advised:
        """Plan an order once its turn has come, and solve it. Return why not, if it is too slow."""
        options, state, task, granted = self._options, self._state, self._task, 0.0
        if task.uses_tree or task.structure.is_open:
            granted = estimates.order(self._presolved.scaled(), order, task.structure)
        if granted > DEAR_SECONDS and (found := self._presolved.permutations):
            granted = min(granted, estimates.permuted(self._presolved.scaled(), order, len(found)))
        if task.structure.is_open and granted > DEAR_SECONDS:
            with suppress(TooLargeError):
                yield from self._term_sparse(order, WEAKER_SHARE * granted)
        yield granted + self._around
        for number, (plan, structure, note) in enumerate(self._plans(order)):
            options.require_memory(plan)
            has_tree = self._task.uses_tree and not (state.tree and state.tree.is_over)
            is_only_hope = not (state.rounds or has_tree)
            way = f"order={order} or " * (task.order is None and order >= self._least)
            reason = options.too_slow(
                plan, self._pace, any_progress_helps=is_only_hope, other_way=way
            )
            if reason:
                return reason
            seconds = options.seconds(plan)
            self.work -= max(granted - seconds, 0.0)
            yield max(seconds - granted, 0.0) + self._around * (number > 0)
            granted = 0.0
            yield from self._with_retries(plan, structure, note)
        return ""

    def _term_sparse(self, order: int, most_seconds: float) -> Steps:
        """Take one step of term sparsity after another, while they grow and stay cheap."""
        options, moments = self._options, 0
        planning = estimates.term_sparse_plan(self._presolved.scaled(), order, self._task.structure)
        for steps in count(1):
            yield planning + self._around
            plan = self._presolved.plan(order, structure := self._task.structure.settled(steps))
            options.require_memory(plan)
            is_slow = options.too_slow(plan, self._pace, any_progress_helps=not self._state.rounds)
            if is_slow or plan.moments == moments or plan.seconds > most_seconds:
                return
            yield options.seconds(plan)
            yield from self._with_retries(plan, structure, f"term sparsity {steps}")
            moments = plan.moments

    def _plans(self, order: int) -> Iterator[tuple[Plan, Structure, str]]:
        """Yield an order's plan with a note, after any relative that may close the gap sooner."""
        presolved, structure = self._presolved, self._task.structure.settled()
        plan = presolved.plan(order, structure)
        if structure == Structure() and len(plan.cliques) == 1 and plan.seconds > CHEAP_SECONDS:
            per_ratio = Structure(symmetry="per-ratio", cliques=tuple(plan.cliques))
            if (smaller := presolved.plan(order, per_ratio)).seconds < WEAKER_SHARE * plan.seconds:
                yield smaller, per_ratio, "per-ratio first"
        if heavier := weighted(plan):
            yield heavier, structure, "weighted"
        yield plan, structure, ""

    def _is_late(self) -> bool:
        return time.monotonic() > self._options.deadline

    def _is_idle(self) -> bool:
        """Say whether the last orders have not raised the bound."""
        earlier = self._state.rounds[:-MAX_IDLE_ORDERS]
        if not earlier:
            return False
        before, now = self._state.best(earlier), self._state.best(self._state.rounds)
        if now is None or before is None:
            return now is None
        return self._state.within(now.value - before.value, 0.1)

    def _with_retries(self, plan: Plan, structure: Structure, note: str) -> Steps:
        """Solve, and while accuracy is what holds the bound back, rescale and solve again."""
        state, alone = self._state, self._task.order is not None
        state.round_at(plan.order).notes += [note] if note else []
        found = self._solve(plan, self._settings, is_brief=not alone)
        if state.needs_vetting():
            # The tree gets a turn first, since a few nodes may give a checked bound.
            yield 0.0
        retries: list[Callable[..., Bound | None]] = [
            partial(self._refocused, v) for v in VARIATIONS
        ]
        self._focused.clear()
        for retry in (*retries, self._elsewhere):
            if self._is_late() or not self._is_inaccurate(found, alone):
                break
            if not (alone or state.is_closed()):
                # One retry often cures a bad scaling. After a stall or another retry, it is dear.
                is_dear = retry is not retries[0] or found.solution.outcome == Outcome.STALLED
                self.gain *= not is_dear
                yield self._options.seconds(plan) + self._around * (10 if is_dear else 1)
            self.vet()
            if not self._is_inaccurate(found, alone):
                break
            found = retry(found, structure) or found
        self._prove_empty(plan)

    def _solve(self, plan: Plan, settings: Settings, *, is_brief: bool = False) -> Bound:
        """Solve one plan. With `is_brief`, the thorough search for points is left to `vet`."""
        sizes, start = (
            f"{plan.moments:,} moments, largest block {plan.largest_block}",
            time.monotonic(),
        )
        self._reporter.begin(f"order {plan.order}", sizes)
        try:
            found = bound(plan, settings)
        except MemoryError:
            raise RelaxationTooLarge(
                f"Order {plan.order} ran out of memory, with {sizes}."
            ) from None
        self._calibrate(found)
        state, pool, found = self._state, self._state.pool, self._noted(found)
        if found.checked and found.finding == Finding.BOUND:
            pool.exclude_below(found.value - self._options.tol * abs(found.value))
        if found.finding == Finding.INFEASIBLE:
            # A point that only the floats' last digits keep from the set would refute it.
            self._heuristics.wander()
            pool.exclude_doubtful()
        else:
            self._pending = found
            self._heuristics.follow(found, state.is_closed, is_thorough=False)
        # The tree's heuristics see a problem with functions as it is written, which serves better.
        if state.is_closed() or (self._task.uses_tree and not state.problem.is_rational):
            self._pending = None
        if not is_brief:
            self.vet()
        sign, best, round_ = state.problem.sign, pool.best, state.rounds[-1]
        round_.value, round_.seconds = (
            best and best.value,
            round_.seconds + time.monotonic() - start,
        )
        self._reporter.say(
            f"order {plan.order}: {found.solution.outcome} after {found.solution.iterations} "
            f"iterations, bound {sign * found.value:.10g}, value {best and sign * best.value}"
        )
        return found

    def _noted(self, found: Bound) -> Bound:
        """Add a bound to the state, as far as it can be trusted, and return it so."""
        problem, state = self._task.problem, self._state
        found = replace(found, checked=False) if problem.integers else found
        if not (found.checked or problem.is_rational) and self._task.uses_tree:
            # The probes know the poles of ratios, but not where a root or a kink may hide a point.
            # So this counts as a relaxation without a bound.
            found = replace(found, finding=Finding.UNBOUNDED, value=-math.inf)
        elif not found.checked:
            state.unvetted.add(found)
        state.rounds[-1].bounds.append(found)
        return found

    def _calibrate(self, found: Bound) -> None:
        """Learn from a solve how many iterations the problem takes, and how long each."""
        if self._options.solver != "block" or not (taken := found.solution.iterations):
            return
        if found.solution.outcome == Outcome.SOLVED:
            self._iterations = min(MORE_ITERATIONS * taken, 2 * ITERATIONS)
        estimate = self._options.seconds(found.plan) * taken / ITERATIONS
        # Without a time limit no choice may depend on a clock.
        if estimate > TELLING_SECONDS and self._options.deadline < math.inf:
            self._slowness = found.seconds / estimate

    @property
    def _pace(self) -> float:
        """Return the factor by which the solves so far suggest that the next estimate is off."""
        return self._slowness * self._iterations / ITERATIONS

    def _is_inaccurate(self, found: Bound, alone: bool) -> bool:
        state = self._state
        if state.is_infeasible() or state.runs_away():
            return False
        if state.is_closed():
            return state.is_closed_by_abs_tol() and found.plan.seconds < CHEAP_SECONDS
        if found.finding == Finding.UNBOUNDED:
            # On a box the program is rarely unbounded. More often it is badly scaled.
            return found.solution.iterations > 0 and found.plan.program.is_limited
        if found.finding == Finding.NOTHING or state.is_refuted(found):
            return True
        costly = not state.within(found.loss, 0.5)
        return costly and (alone or found.loss > state.gap() / 10)

    def _prove_empty(self, plan: Plan) -> None:
        """Look for a certificate from the constraints alone, where nothing else has settled it.

        The block solver does this for every back end, since some return no ray.
        """
        bounds = self._state.rounds[-1].bounds
        has_witness = any(map(self._state.pool.is_witness, self._state.pool.found))
        if has_witness or self._state.is_infeasible() or self._is_late():
            return
        if all(bound.solution.outcome == Outcome.SOLVED for bound in bounds):
            return
        settings = replace(self._settings, solver="block", options={})
        near_miss = self._heuristics.descent.near_miss
        for focus in [None] if near_miss is None else [None, Focus(near_miss)]:
            found = bound(self._presolved.feasibility_plan(plan.order, focus, plan.steps), settings)
            if found.finding == Finding.INFEASIBLE:
                self._noted(found)
                self._state.pool.exclude_doubtful()
                return

    def _refocused(self, variation: float, found: Bound, structure: Structure) -> Bound | None:
        """Solve again around the best point. Least squares lose their optimum in cancellation."""
        plan, point, notes = found.plan, self._heuristics.refine(), self._state.rounds[-1].notes
        if point is None:
            return None
        flipped = {m.clique[place] for m in plan.measures for flip in m.flips for place in flip}
        flipped |= {variable for variable, grade in enumerate(plan.scaled.grading) if grade == 2}
        flipped |= {
            v for h in self._presolved.problem.equalities if is_sphere(h.form) for v in h.variables
        }
        x = self._presolved.expansion.completed(point.x)
        focus = Focus(x, frozenset(flipped), self._state.tolerance.small, variation)
        focused = self._presolved.plan(plan.order, replace(structure, pivot=plan.pivot), focus)
        if any(map(focused.scaled.resembles, self._focused)):
            return None
        self._focused.append(focused.scaled)
        notes += ["rescaled"] * ("rescaled" not in notes)
        if plan.weight.variables:
            focused = weighted(focused) or focused
        return self._solve(focused, replace(self._settings, tolerance=1e-11))

    def _elsewhere(self, found: Bound, structure: Structure) -> Bound | None:
        """Try another back end, as a last resort on programs that are small enough for it."""
        plan, round_ = found.plan, self._state.rounds[-1]
        if self._options.solver != "block" or self._options.solver_options:
            return None
        if self._state.best([round_]) or plan.largest_block > 30 or plan.seconds > 0.5:
            return None
        round_.notes.append("Clarabel")
        return self._solve(plan, replace(self._settings, solver="clarabel"))
