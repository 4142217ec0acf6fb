"""Solve one order, or climb the orders until the gap closes or a limit is met."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from sos_rational.errors import TooLargeError
from sos_rational.model.scaling import Focus, Scaled, is_sphere
from sos_rational.moves.prepare import Prepared
from sos_rational.moves.weight import weighted
from sos_rational.points.hunt import Hunt
from sos_rational.relaxation.bound import Bound, Finding, bound
from sos_rational.relaxation.hierarchy import Structure
from sos_rational.relaxation.layout import SHRINK
from sos_rational.relaxation.plan import Plan
from sos_rational.sdp.program import Outcome, Settings
from sos_rational.search.ledger import Ledger, Round
from sos_rational.search.limits import Options
from sos_rational.search.progress import Reporter
from sos_rational.search.result import Result
from sos_rational.search.tolerance import Tolerance

MAX_IDLE_ORDERS = 3
MAX_ORDERS = 12
# A solve estimated below this is not worth avoiding.
CHEAP_SECONDS = 5.0
# How much the objective may vary over the coordinates of each retry, relative to its value.
VARIATIONS = 1e6, 1e3, 10.0
OUT_OF_TIME = "time_limit was reached. Raise it to go on."

Retry = Callable[[Bound, Structure], Bound | None]


class Climb:
    def __init__(
        self,
        prepared: Prepared,
        structure: Structure,
        options: Options,
        reporter: Reporter,
    ) -> None:
        self._prepared, self._structure = prepared, structure
        self._options, self._reporter = options, reporter
        self._tolerance = tolerance = Tolerance(prepared, options.tol, options.abs_tol)
        self._hunt = Hunt(
            prepared.model,
            prepared.scaled(),
            lambda: tolerance.small,
            options.feasibility_tol,
            options.deadline,
        )
        self._focused: list[Scaled] = []
        self._unsearched: Bound | None = None
        self.ledger = Ledger(prepared, self._hunt, tolerance)
        self._settings = Settings(
            options.solver,
            options.solver_options,
            tolerance=min(options.tol / 100, 1e-7),
            deadline=options.deadline,
            threads=options.threads,
            progress=reporter.iteration,
        )

    def at(self, plan: Plan) -> Result:
        """At one order, which the user has asked for, so no estimate of time holds it back."""
        self._options.require_memory(plan)
        self._hunt.seed(self._prepared.model.seeds)
        self._round(plan, self._structure, alone=True)
        higher = f"Try order={plan.order + 1}, or leave order out to climb."
        return self.ledger.result(OUT_OF_TIME if self._is_late() else higher)

    def upwards(self, max_order: int | None) -> Result:
        least = self._prepared.model.least_order(self._structure.method)
        last = least + MAX_ORDERS if max_order is None else max_order
        self._hunt.seed(self._prepared.model.seeds)
        advice = f"Order {last} was the last one allowed. Pass a higher max_order to go on."
        for order in range(least, last + 1):
            try:
                reason = self._step(order)
            except TooLargeError as error:
                if not self.ledger.rounds:
                    raise
                reason = str(error)
            if reason is not None:
                advice = reason
                break
            if max_order is None and self._is_idle():
                advice = (
                    f"The last {MAX_IDLE_ORDERS} orders did not improve it. Tighten the bounds on "
                    "the variables, or pass max_order to go on."
                )
                break
        if self._hunt.best is None and not self.ledger.rounds:
            self._hunt.wander()
        return self.ledger.result(advice)

    def interrupted(self, reason: str) -> Result:
        """Without the last bound if it is unchecked and the search has not had its turn at it."""
        if self._unsearched is not None and not self._unsearched.checked:
            self.ledger.rounds[-1].bounds.remove(self._unsearched)
        return self.ledger.result(reason)

    def _step(self, order: int) -> str | None:
        """Solve the next order. Returns advice, perhaps empty, when it is time to stop."""
        if self._is_late():
            return OUT_OF_TIME
        plan = self._prepared.plan(order, self._structure)
        for own, structure, note in self._variants(plan):
            self._options.require_memory(own)
            if reason := self._options.too_slow(own, any_progress_helps=not self.ledger.rounds):
                return reason
            self._round(own, structure, note)
            if self.ledger.is_closed() or self.ledger.is_infeasible() or self.ledger.runs_away():
                return ""
            if self._is_late():
                return OUT_OF_TIME
        return None

    def _variants(self, plan: Plan) -> Iterator[tuple[Plan, Structure, str]]:
        """The plan, after any relative of it that is likely to close the gap sooner."""
        if (
            self._structure == Structure()
            and len(plan.cliques) == 1
            and plan.seconds > CHEAP_SECONDS
        ):
            structure = Structure(symmetry="per-ratio", cliques=tuple(plan.cliques))
            smaller = self._prepared.plan(plan.order, structure)
            if smaller.seconds < plan.seconds / 8:
                yield smaller, structure, "per-ratio first"
        if heavier := weighted(plan):
            yield heavier, self._structure, "weighted"
        yield plan, self._structure, ""

    def _is_late(self) -> bool:
        return time.monotonic() > self._options.deadline

    def _is_idle(self) -> bool:
        earlier = self.ledger.rounds[:-MAX_IDLE_ORDERS]
        if not earlier:
            return False
        before, now = self.ledger.best(earlier), self.ledger.best()
        if now is None or before is None:
            return now is None
        return self.ledger.within(now.value - before.value, 0.1)

    def _round(
        self, plan: Plan, structure: Structure, note: str = "", *, alone: bool = False
    ) -> None:
        """Solve, and while accuracy is what holds the bound back, rescale and solve again."""
        rounds, start = self.ledger.rounds, time.monotonic()
        if not rounds or rounds[-1].order != plan.order:
            rounds.append(Round(plan.order))
        rounds[-1].notes += [note] if note else []
        found = self._solve(plan, self._settings)
        retries: list[Retry] = [partial(self._refocused, variation) for variation in VARIATIONS]
        self._focused.clear()
        for retry in (*retries, self._elsewhere):
            if self._is_late() or not self._is_inaccurate(found, alone):
                break
            found = retry(found, structure) or found
        self._prove_empty(plan)
        rounds[-1].value = self._hunt.best.value if self._hunt.best else None
        rounds[-1].seconds += time.monotonic() - start

    def _solve(self, plan: Plan, settings: Settings) -> Bound:
        sizes = f"{plan.moments:,} moments, largest block {plan.largest_block}"
        self._reporter.begin(f"order {plan.order}", sizes)
        try:
            found = bound(plan, settings)
        except MemoryError:
            raise TooLargeError(
                f"Order {plan.order} ran out of memory, with {sizes}. {SHRINK}"
            ) from None
        self.ledger.rounds[-1].bounds.append(found)
        self._unsearched = found
        if found.checked and found.finding == Finding.BOUND:
            self._hunt.descent.exclude_below(found.value - self._options.tol * abs(found.value))
        if found.finding == Finding.INFEASIBLE:
            # A point that only the floats' last digits keep from the set would refute it.
            self._hunt.wander()
            self._hunt.descent.exclude_doubtful()
        else:
            self._hunt.follow(found, self.ledger.is_closed)
        if not found.checked:
            self._hunt.probes.run()
        self._unsearched = None
        sign, best = self._prepared.model.sign, self._hunt.best
        self._reporter.say(
            f"order {plan.order}: {found.solution.outcome} after {found.solution.iterations} "
            f"iterations, bound {sign * found.value:.10g}, value {best and sign * best.value}"
        )
        return found

    def _is_inaccurate(self, found: Bound, alone: bool) -> bool:
        ledger = self.ledger
        if ledger.is_infeasible() or ledger.runs_away():
            return False
        if ledger.is_closed():
            return ledger.is_closed_by_abs_tol() and found.plan.seconds < CHEAP_SECONDS
        if found.finding == Finding.UNBOUNDED:
            # On a box the program is rarely unbounded. More often it is badly scaled.
            return found.solution.iterations > 0 and found.plan.program.is_limited
        if found.finding == Finding.NOTHING or ledger.is_refuted(found):
            return True
        costly = not ledger.within(found.loss, 0.5)
        return costly and (alone or found.loss > ledger.gap() / 10)

    def _prove_empty(self, plan: Plan) -> None:
        """Look for a certificate from the constraints alone, where nothing else has settled it.

        The block solver does this for every back end, since some return no ray.
        """
        bounds = self.ledger.rounds[-1].bounds
        has_witness = any(map(self._hunt.descent.is_witness, self._hunt.descent.found))
        if has_witness or self.ledger.is_infeasible() or self._is_late():
            return
        if all(bound.solution.outcome == Outcome.SOLVED for bound in bounds):
            return
        settings = replace(self._settings, solver="block", options={})
        near_miss = self._hunt.descent.near_miss
        for focus in [None] if near_miss is None else [None, Focus(near_miss)]:
            found = bound(self._prepared.feasibility_plan(plan.order, focus), settings)
            if found.finding == Finding.INFEASIBLE:
                bounds.append(found)
                self._hunt.descent.exclude_doubtful()
                return

    def _refocused(self, variation: float, found: Bound, structure: Structure) -> Bound | None:
        """Solve again around the best point. Least squares lose their optimum in cancellation."""
        self._hunt.refine()
        plan, point, notes = found.plan, self._hunt.best, self.ledger.rounds[-1].notes
        if point is None:
            return None
        flipped = {m.clique[place] for m in plan.measures for flip in m.flips for place in flip}
        flipped |= {variable for variable, weight in enumerate(plan.scaled.weights) if weight == 2}
        flipped |= {
            v for h in self._prepared.problem.equalities if is_sphere(h.form) for v in h.variables
        }
        focus = Focus(point.x, frozenset(flipped), self._tolerance.small, variation)
        focused = self._prepared.plan(plan.order, replace(structure, pivot=plan.pivot), focus)
        if any(map(focused.scaled.resembles, self._focused)):
            return None
        self._focused.append(focused.scaled)
        notes += ["rescaled"] * ("rescaled" not in notes)
        if plan.weight.variables:
            focused = weighted(focused) or focused
        return self._solve(focused, replace(self._settings, tolerance=1e-11))

    def _elsewhere(self, found: Bound, structure: Structure) -> Bound | None:
        """Another back end, as a last resort on programs that are small enough for it."""
        plan, round_ = found.plan, self.ledger.rounds[-1]
        if self._options.solver != "block" or self._options.solver_options:
            return None
        if self.ledger.best([round_]) or plan.largest_block > 30 or plan.seconds > 0.5:
            return None
        round_.notes.append("Clarabel")
        return self._solve(plan, replace(self._settings, solver="clarabel"))
