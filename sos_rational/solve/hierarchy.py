"""This module climbs through the relaxations of the whole set, one order after another."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sos_rational.errors import TooLargeError
from sos_rational.model.scaling import Focus, Scaled, is_sphere
from sos_rational.moment import monomials
from sos_rational.moment.bound import Bound, Finding, bound
from sos_rational.moment.hierarchy import Structure
from sos_rational.moment.layout import SHRINK
from sos_rational.moment.plan import ITERATIONS, Plan
from sos_rational.moment.weight import weighted
from sos_rational.presolve.prepare import Prepared
from sos_rational.presolve.products import with_products
from sos_rational.primal.from_moments import Hunt
from sos_rational.sdp.block.work import FLOPS_PER_SECOND
from sos_rational.sdp.program import Outcome, Settings
from sos_rational.solve.limits import Options
from sos_rational.solve.progress import Reporter
from sos_rational.solve.state import Ledger

MAX_IDLE_ORDERS = 3
# A solve estimated below this is not worth avoiding.
CHEAP_SECONDS = 5.0
# A thorough hunt for points is worth its time after a solve that is estimated above this.
HUNT_SECONDS = 0.3
# The time of a solve that is estimated above this says how fast the machine is.
TELLING_SECONDS = 0.2
# The next order is expected to take this many times the iterations of the last.
MORE_ITERATIONS = 1.25
# How much the objective may vary over the coordinates of each retry, relative to its value.
VARIATIONS = 1e6, 1e3, 10.0
# A relative of one order is tried if the next order would take this many seconds, and this many
# times as long.
DEAR_SECONDS, DEARER = 0.5, 5.0
# Products of constraints are many and dense, so their plan and their proof take at least this.
PRODUCTS_SECONDS = 3.0

Retry = Callable[[Bound, Structure], Bound | None]


class Rung(NamedTuple):
    """This is a relaxation that is yet to be planned, with a rough estimate of its seconds."""

    order: int
    seconds: float
    variants: Callable[[], Iterator["Variant"]]


class Variant(NamedTuple):
    """This is a relaxation that is ready to be solved, with its note for the history."""

    prepared: Prepared
    plan: Plan
    structure: Structure
    note: str = ""


class Climb:
    """This class solves relaxations of the whole set, and hunts for points from their moments.

    It takes over the ledger's points, so that its own test judges them from then on.
    """

    def __init__(
        self,
        prepared: Prepared,
        structure: Structure,
        options: Options,
        reporter: Reporter,
        ledger: Ledger,
    ) -> None:
        self._prepared, self._structure, self._solving = prepared, structure, prepared
        self._options, self._reporter = options, reporter
        self.ledger, self._tolerance = ledger, ledger.tolerance
        self._hunt = Hunt(
            prepared.model,
            prepared.scaled(),
            lambda: ledger.tolerance.small,
            options.feasibility_tol,
            options.deadline,
        )
        ledger.finds.take_judge(self._hunt.descent.finds)
        self._hunt.descent.finds = ledger.finds
        ledger.prepared, ledger.probes = prepared, self._hunt.probes
        self._focused: list[Scaled] = []
        self._pending: Bound | None = None
        self._iterations, self._slowness = float(ITERATIONS), 1.0
        self._last: Plan | None = None
        self._settings = Settings(
            options.solver,
            options.solver_options,
            tolerance=min(options.tol / 100, 1e-7),
            deadline=options.deadline,
            threads=options.threads,
            progress=reporter.iteration,
        )

    def at(self, plan: Plan) -> None:
        """Solve one order, which the user has asked for, so no estimate of time holds it back."""
        self._options.require_memory(plan)
        self.seed()
        self.solve(Variant(self._prepared, plan, self._structure))

    def seed(self) -> None:
        self._hunt.seed(self._prepared.model.seeds)

    def wander(self) -> None:
        self._hunt.wander()

    def vet(self) -> None:
        """Make up for a brief hunt, and probe for points that would refute an unchecked bound."""
        if self._pending is not None:
            self._hunt.follow(self._pending, self.ledger.is_closed, is_thorough=True)
        self._pending = None
        if self.ledger.unvetted:
            self._hunt.probes.run()
        self.ledger.unvetted.clear()

    def rungs(self, last: int, *, with_relatives: bool) -> Iterator[Rung]:
        """Yield each order up to the last. Relatives come between two orders that are far apart."""
        model = self._prepared.model
        seconds = 0.0
        for order in range(model.least_order(self._structure.method), last + 1):
            yield Rung(order, seconds, partial(self._variants, order))
            if (plan := self._last) is None:
                return
            seconds = _seconds_if(plan, order + 1, 0)
            if not (with_relatives and seconds > DEAR_SECONDS):
                continue
            if order == 1:
                own = max(PRODUCTS_SECONDS, DEARER * _seconds_if(plan, 1, 0))
                yield Rung(order, own, self._products)
            has_ratios = any(q.variables for _, q, _ in self._prepared.problem.ratios)
            lifted = _seconds_if(plan, order, 1)
            if has_ratios and model.least_order("epigraph") <= order and DEARER * lifted < seconds:
                yield Rung(order, lifted, partial(self._epigraph, order))

    def _variants(self, order: int) -> Iterator[Variant]:
        """Yield an order's plan, after any relative that is likely to close the gap sooner."""
        prepared, structure = self._prepared, self._structure
        self._last = plan = prepared.plan(order, structure)
        if structure == Structure() and len(plan.cliques) == 1 and plan.seconds > CHEAP_SECONDS:
            own = Structure(symmetry="per-ratio", cliques=tuple(plan.cliques))
            if (smaller := prepared.plan(order, own)).seconds < plan.seconds / 8:
                yield Variant(prepared, smaller, own, "per-ratio first")
        if heavier := weighted(plan):
            yield Variant(prepared, heavier, structure, "weighted")
        yield Variant(prepared, plan, structure)

    def _products(self) -> Iterator[Variant]:
        if wider := with_products(self._prepared):
            yield Variant(wider, wider.plan(1, self._structure), self._structure, "products")

    def _epigraph(self, order: int) -> Iterator[Variant]:
        structure = replace(self._structure, method="epigraph")
        yield Variant(self._prepared, self._prepared.plan(order, structure), structure, "epigraph")

    def _is_late(self) -> bool:
        return time.monotonic() > self._options.deadline

    def is_idle(self) -> bool:
        """Say whether the last orders have not raised the bound."""
        earlier = self.ledger.rounds[:-MAX_IDLE_ORDERS]
        if not earlier:
            return False
        before, now = self.ledger.best(earlier), self.ledger.best(self.ledger.rounds)
        if now is None or before is None:
            return now is None
        return self.ledger.within(now.value - before.value, 0.1)

    def solve(self, variant: Variant, before_retry: Callable[[Bound], bool] | None = None) -> None:
        """Solve, and while accuracy is what holds the bound back, rescale and solve again.

        `before_retry` may settle the problem some other way, and then says so. Without it, this is
        the only relaxation.
        """
        alone = before_retry is None
        self._solving, plan, structure, note = variant
        rounds, start = self.ledger.rounds, time.monotonic()
        self.ledger.round_at(plan.order).notes += [note] if note else []
        found = self._solve(plan, self._settings, is_brief=not alone)
        retries: list[Retry] = [partial(self._refocused, variation) for variation in VARIATIONS]
        self._focused.clear()
        for retry in (*retries, self._elsewhere):
            if self._is_late() or not self._is_inaccurate(found, alone):
                break
            if before_retry and not self.ledger.is_closed() and before_retry(found):
                break
            self.vet()
            if not self._is_inaccurate(found, alone):
                break
            found = retry(found, structure) or found
        self._prove_empty(plan)
        rounds[-1].value = self._hunt.best.value if self._hunt.best else None
        rounds[-1].seconds += time.monotonic() - start

    def _solve(self, plan: Plan, settings: Settings, *, is_brief: bool = False) -> Bound:
        """Solve one plan.

        With `is_brief`, the hunt for points is put off if it outweighs the solve.
        """
        sizes = f"{plan.moments:,} moments, largest block {plan.largest_block}"
        self._reporter.begin(f"order {plan.order}", sizes)
        try:
            found = bound(plan, settings)
        except MemoryError:
            raise TooLargeError(
                f"Order {plan.order} ran out of memory, with {sizes}. {SHRINK}"
            ) from None
        self._calibrate(found)
        ledger = self.ledger
        ledger.unvetted |= set() if found.checked else {found}
        ledger.origins[found] = self._solving
        ledger.rounds[-1].bounds.append(found)
        if found.checked and found.finding == Finding.BOUND:
            ledger.finds.exclude_below(found.value - self._options.tol * abs(found.value))
        if found.finding == Finding.INFEASIBLE:
            # A point that only the floats' last digits keep from the set would refute it.
            self._hunt.wander()
            ledger.finds.exclude_doubtful()
        else:
            self._pending = found
            self._hunt.follow(found, ledger.is_closed, is_thorough=False)
        if ledger.is_closed():
            self._pending = None
        if not is_brief or plan.seconds > HUNT_SECONDS or ledger.needs_vetting():
            self.vet()
        sign, best = self._prepared.model.sign, self._hunt.best
        self._reporter.say(
            f"order {plan.order}: {found.solution.outcome} after {found.solution.iterations} "
            f"iterations, bound {sign * found.value:.10g}, value {best and sign * best.value}"
        )
        return found

    def _calibrate(self, found: Bound) -> None:
        """Learn from a solve how many iterations the problem takes, and how long each."""
        if self._options.solver != "block" or not (count := found.solution.iterations):
            return
        if found.solution.outcome == Outcome.SOLVED:
            self._iterations = min(MORE_ITERATIONS * count, 2 * ITERATIONS)
        estimate = self._options.seconds(found.plan) * count / ITERATIONS
        # Without a time limit no choice may depend on a clock.
        if estimate > TELLING_SECONDS and self._options.deadline < math.inf:
            self._slowness = found.seconds / estimate

    @property
    def pace(self) -> float:
        """Return the factor by which the solves so far suggest that the next estimate is off."""
        return self._slowness * self._iterations / ITERATIONS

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
        has_witness = any(map(self.ledger.finds.is_witness, self.ledger.finds.found))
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
                self.ledger.origins[found] = self._prepared
                self.ledger.finds.exclude_doubtful()
                return

    def _refocused(self, variation: float, found: Bound, structure: Structure) -> Bound | None:
        """Solve again around the best point. Least squares lose their optimum in cancellation."""
        self._hunt.refine()
        plan, point, notes = found.plan, self._hunt.best, self.ledger.rounds[-1].notes
        if point is None:
            return None
        flipped = {m.clique[place] for m in plan.measures for flip in m.flips for place in flip}
        flipped |= {variable for variable, grade in enumerate(plan.scaled.grading) if grade == 2}
        flipped |= {
            v for h in self._prepared.problem.equalities if is_sphere(h.form) for v in h.variables
        }
        focus = Focus(point.x, frozenset(flipped), self._tolerance.small, variation)
        focused = self._solving.plan(plan.order, replace(structure, pivot=plan.pivot), focus)
        if any(map(focused.scaled.resembles, self._focused)):
            return None
        self._focused.append(focused.scaled)
        notes += ["rescaled"] * ("rescaled" not in notes)
        if plan.weight.variables:
            focused = weighted(focused) or focused
        return self._solve(focused, replace(self._settings, tolerance=1e-11))

    def _elsewhere(self, found: Bound, structure: Structure) -> Bound | None:
        """Try another back end, as a last resort on programs that are small enough for it."""
        plan, round_ = found.plan, self.ledger.rounds[-1]
        if self._options.solver != "block" or self._options.solver_options:
            return None
        if self.ledger.best([round_]) or plan.largest_block > 30 or plan.seconds > 0.5:
            return None
        round_.notes.append("Clarabel")
        return self._solve(plan, replace(self._settings, solver="clarabel"))


def _seconds_if(plan: Plan, order: int, more_variables: int) -> float:
    """Scale a plan's time to another order or to larger cliques, without planning that.

    Equalities are ignored, since eliminating them takes about as long as it saves.
    """
    grading = max(([plan.scaled.grading[v] for v in clique] for clique in plan.cliques), key=len)
    new = monomials.count((*grading, *[1] * more_variables), 2 * order)
    growth = new / monomials.count(tuple(grading), 2 * plan.order)
    sizes = [measure.layout.unreduced.size * growth for measure in plan.measures]
    flops = math.fsum(size**3 / 5 + 150 * size**2 for size in sizes)
    return ITERATIONS * flops / FLOPS_PER_SECOND
