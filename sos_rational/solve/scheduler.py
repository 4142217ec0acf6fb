"""This module chooses the next move: a relaxation of the whole set, or more regions.

Costs are estimated from sizes and never read from a clock, so that a run without a time limit
repeats. While the orders are cheap or gain much, the search gets little or nothing.
"""

import math
import time
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from sos_rational.errors import CertificateError, ModelError, TooLargeError
from sos_rational.model.problem import Model
from sos_rational.moment.bound import Bound
from sos_rational.moment.hierarchy import Structure
from sos_rational.moment.plan import ITERATIONS, Plan
from sos_rational.presolve.enclosure import enclosure
from sos_rational.presolve.prepare import Prepared, prepare
from sos_rational.primal.pool import Finds
from sos_rational.proofs.statement import statement_of
from sos_rational.sdp.block.work import FLOPS_PER_SECOND
from sos_rational.sdp.elimination import MAX_WORK
from sos_rational.sdp.program import Outcome, Settings
from sos_rational.solve.hierarchy import MAX_IDLE_ORDERS, Climb, Rung
from sos_rational.solve.history import History
from sos_rational.solve.limits import OUT_OF_TIME, PATIENCE_SECONDS, Options
from sos_rational.solve.progress import Reporter
from sos_rational.solve.restating import Original
from sos_rational.solve.state import Ledger
from sos_rational.solve.tolerance import Tolerance
from sos_rational.tree.residuals import is_least_squares

if TYPE_CHECKING:
    from sos_rational.primal.random_starts import Scout
    from sos_rational.tree.engine import Branching

MAX_ORDERS = 12
# The search does not start before the relaxations have cost this much. Each costs at least this.
FREE_SECONDS, ROUND_SECONDS = 0.09, 0.025
# What the hunt for points adds to that, for each variable and each constraint.
POLISH_SECONDS = 1e-4
# A retry after a stalled solve takes this much longer, for its many iterations and its hunt.
STALLED_SECONDS = 0.3
# Until the work comes to this much, points are hunted only briefly.
VETTING_SECONDS = 1.0
# The search's share of the cost of order 1, which sees little more than a linear program does.
FIRST_SHARE = 0.3
# The search's share of a relaxation's cost, if the one before has left this little of the gap.
SMALL_SHARE, FAST_CLIMB = 0.05, 0.3
# It goes on for as long again while each stretch leaves no more than this of its own gap.
FAST_SEARCH = 0.7
# After this much work, the search is judged by its gap.
FAIR_SECONDS = 1.0
# With no time limit, the search ends after this much estimated work.
SEARCH_SECONDS = 120.0
# A fit, and a problem whose least order is this high, first get this much of the search.
HIGH_ORDER, HEAD_START = 20, 5.0
# What the search takes to set up, for each term, each constraint and each monomial of a ratio.
SETUP_SECONDS = 3e-4
LAST_WANDERS = 10


@dataclass(frozen=True)
class Task:
    """This is a problem, with the hierarchy and the orders that it is to be solved at.

    If the model was rewritten for the hierarchy, `original` is the user's.
    """

    model: Model
    structure: Structure
    options: Options
    order: int | None = None
    max_order: int | None = None
    original: Original | None = None

    @property
    def may_search(self) -> bool:
        """Say whether the set may be split.

        An order or a pivot names one relaxation, which rules that out.
        """
        if not self.model.is_expanded:
            return True
        is_capped = self.max_order is not None and math.isinf(self.options.max_nodes)
        names_one = self.order is not None or self.structure.pivot is not None or self.original
        return not (names_one or is_capped)


class Driver:
    """This class works on one task, by the climb through the orders and by the search over regions.

    `prepared` is set once the problem is. Its box may then show the set to be empty.
    """

    def __init__(self, task: Task, reporter: Reporter, prepared: Prepared | None = None) -> None:
        self._task, self._options, self._reporter = task, task.options, reporter
        self.prepared, self._may_search = prepared, task.may_search and bool(task.model.symbols)
        self._climb: Climb | None = None
        self._scout: Scout | None = None
        tolerance = Tolerance(self._small_value, task.options.tol, task.options.abs_tol)
        self.ledger = Ledger(task.model, Finds(), tolerance)
        self._spent, self._share, self._history = 0.0, SMALL_SHARE, History(self.ledger, reporter)

    def _small_value(self) -> float:
        if self.prepared is None and self._scout is not None:
            model = self._task.model
            return self._scout.small_value(is_fit=bool(model.summands) or is_least_squares(model))
        return self._prepare().small_value

    def _prepare(self) -> Prepared:
        if self.prepared is None:
            settings = Settings(deadline=self._options.deadline, progress=self._reporter.iteration)
            self.prepared = prepare(self._task.model, settings, self._task.order)
        return self.prepared

    def _is_late(self) -> bool:
        return time.monotonic() > self._options.deadline

    def _is_settled(self) -> bool:
        if self._climb and self.ledger.needs_vetting():
            self._climb.vet()
        return self.ledger.is_settled()

    def _vet_before(self, seconds: float) -> None:
        """Catch up on the hunt for points, before work that may use up the time."""
        left = self._options.deadline - time.monotonic()
        searched = self.ledger.search.seconds if self.ledger.search else 0.0
        if self._climb and self._spent + searched + seconds > min(VETTING_SECONDS, left / 4):
            self._climb.vet()

    def solve(self, plan: Plan | None = None) -> str:
        """Work until the problem is settled or a limit is met. Return advice on how to go on."""
        task = self._task
        if not task.model.is_expanded:
            return self._finish("")
        if self._starts_with_search():
            self._search(HEAD_START)
            if self.ledger.is_settled() or self._is_late() or not self._is_worth_climbing():
                return self._finish("")
        try:
            if (prepared := self._prepare()).box.empty:
                return ""
            if task.order is not None:
                plan = plan or prepared.plan(task.order, task.structure)
            self._climb = Climb(
                prepared, task.structure, self._options, self._reporter, self.ledger
            )
            if plan is None:
                return self._finish(self._upwards(self._climb))
        except TooLargeError as error:
            self._search(0.0)
            if self.ledger.search is None:
                raise
            return self._finish(str(error))
        self._climb.at(plan)
        higher = f"Try order={plan.order + 1}, or leave order out."
        return OUT_OF_TIME if self._is_late() else higher

    def _starts_with_search(self) -> bool:
        model = self._task.model
        if not self._may_search or self._task.structure != Structure():
            return False
        order, equalities = model.problem.least_order, model.problem.equalities
        # Even to plan such an order takes seconds, and may end at the limit on elimination.
        is_dear = order > 1 and len(equalities) > 1 and self._least_moments**2 > MAX_WORK
        return order >= HIGH_ORDER or is_dear or is_least_squares(model)

    @cached_property
    def _least_moments(self) -> int:
        """Return the moments of the widest ratio or constraint, at the least order."""
        problem = self._task.model.problem
        widest = max((len(set(edge)) for edge in problem.edges()), default=0)
        return math.comb(widest + 2 * problem.least_order, widest)

    def _is_worth_climbing(self) -> bool:
        """Say whether the least order might fit the time, or the search has nothing to offer."""
        problem, search = self._task.model.problem, self.ledger.search
        if search is None or search.tree.bound == -math.inf:
            return True
        flops = max(len(problem.ratios), 1) * ITERATIONS * self._least_moments**3 / 3
        seconds = flops / FLOPS_PER_SECOND
        return seconds < min(self._options.deadline - time.monotonic(), PATIENCE_SECONDS)

    def _upwards(self, climb: Climb) -> str:
        task, ledger = self._task, self.ledger
        last = task.max_order or task.model.least_order(task.structure.method) + MAX_ORDERS
        climb.seed()
        self._share = FIRST_SHARE if task.model.problem.least_order == 1 else SMALL_SHARE
        with_relatives = self._may_search and task.structure == Structure()
        for rung in climb.rungs(last, with_relatives=with_relatives):
            try:
                reason = self._step(climb, rung)
            except TooLargeError as error:
                if not ledger.rounds:
                    raise
                reason = str(error)
            if reason is not None:
                return reason
            if len(ledger.rounds) > MAX_IDLE_ORDERS:
                climb.vet()
            if task.max_order is None and climb.is_idle():
                return (
                    f"The last {MAX_IDLE_ORDERS} orders did not improve it. Tighten the bounds on "
                    "the variables, or pass max_order to go on."
                )
        return f"Order {last} was the last one allowed. Pass a higher max_order to go on."

    def _step(self, climb: Climb, rung: Rung) -> str | None:
        """Solve one rung, after the search's turn. Return advice, perhaps empty, to stop."""
        ledger, options, granted = self.ledger, self._options, rung.seconds
        if self._search_before(rung.seconds + self._round_seconds) or self._is_late():
            return ""
        before = ledger.gap()
        for variant in rung.variants():
            options.require_memory(variant.plan)
            has_search = self._may_search and not (ledger.search and ledger.search.is_over)
            is_only_hope = not (ledger.rounds or has_search)
            if reason := options.too_slow(
                variant.plan, climb.pace, any_progress_helps=is_only_hope
            ):
                if variant.note in ("products", "epigraph"):
                    return None
                return reason
            seconds = options.seconds(variant.plan)
            if self._search_before(seconds - granted) or self._is_late():
                return ""
            self._vet_before(seconds)
            if self._is_settled():
                return ""
            granted = max(granted - seconds, 0)
            self._spent += seconds + self._round_seconds
            climb.solve(variant, partial(self._before_retry, seconds, len(ledger.origins)))
            if self._is_settled() or self._is_late():
                return ""
        # A first bound has nothing to be compared with. Above order 1 it is usually on its way.
        is_fast = ledger.gap() < FAST_CLIMB * before and (before < math.inf or rung.order > 1)
        self._share = SMALL_SHARE if is_fast else 1.0
        return None

    @cached_property
    def _round_seconds(self) -> float:
        """Return what a relaxation costs beside its solve. Most of that is the hunt for points."""
        problem = self._task.model.problem
        coupling = sum(len(g.variables) > 1 for g in problem.constraints)
        each = POLISH_SECONDS * (1 if self._prepare().is_bounded else 3)
        return ROUND_SECONDS + each * min(problem.size, 50) * min(coupling, 500)

    @cached_property
    def _setup_seconds(self) -> float:
        """Return what the search costs before its first region. A turn cannot cut that short."""
        model = self._task.model
        sides = [side for r in model.problem.ratios for side in (r.numerator, r.denominator)]
        monomials = sum(len(side.form.powers) for side in sides)
        return SETUP_SECONDS * (len(model.terms + model.relations) + monomials)

    def _before_retry(self, seconds: float, earlier_solves: int, last: Bound) -> bool:
        """Give the search its turn. One retry often cures a bad scaling, and more seldom do."""
        has_stalled = last.solution.outcome == Outcome.STALLED
        if has_stalled or len(self.ledger.origins) > earlier_solves + 1:
            self._share = 1.0
        seconds += STALLED_SECONDS * has_stalled
        is_settled = self._search_before(seconds + self._round_seconds)
        self._spent += seconds + self._round_seconds
        return is_settled

    def _search_before(self, seconds: float) -> bool:
        """Give the search its turn before a relaxation of some cost. Say whether it is all over."""
        if not self._may_search or self._spent + seconds <= FREE_SECONDS or seconds <= 0:
            return False
        ledger, seconds = self.ledger, min(seconds, SEARCH_SECONDS)
        stretch = (SMALL_SHARE if self._is_far_behind() else self._share) * seconds
        if not ledger.search and self._setup_seconds > stretch:
            return False
        before = ledger.gap()
        self._search(stretch)
        while ledger.search and stretch < seconds and ledger.gap() < FAST_SEARCH * before:
            before = ledger.gap()
            self._search(stretch)
            stretch *= 2
        return self._is_settled()

    def _is_far_behind(self) -> bool:
        """Say whether the search has had a fair turn, and its own gap is still far the larger."""
        search, best = self.ledger.search, self.ledger.finds.best
        if search is None or best is None or search.seconds < FAIR_SECONDS:
            return False
        return self.ledger.gap() < FAST_CLIMB * (best.value - search.tree.bound)

    def _finish(self, advice: str) -> str:
        """Give the search all that is left, and return the advice for how it all ended."""
        ledger, options = self.ledger, self._options
        # The search stops at a bound that closes the gap, which vetting may then refute.
        for _ in range(2):
            if self._may_search and not self._is_late():
                self._search(math.inf)
            if self._climb and not (self._is_settled() or self._is_late()):
                self._climb.vet()
        if self._scout and not self._climb:
            # Where the regions give out, only more starts can improve the point.
            for _ in range(0 if ledger.is_settled() else LAST_WANDERS):
                self._scout.wander()
            self._scout.finish()
        if self._climb and ledger.finds.best is None and not ledger.rounds:
            self._climb.wander()
        if self._is_late():
            return OUT_OF_TIME
        if ledger.prepared and self._task.may_search and not (ledger.search or ledger.is_settled()):
            ledger.enclosure = enclosure(ledger.prepared)
        if (search := ledger.search) is None or not len(search.tree):
            return advice
        if search.tree.count >= options.max_nodes:
            return "max_nodes was reached. Raise it to go on."
        if search.is_over:
            return advice or "Some regions cannot be split further. Tighten the bounds."
        return (
            f"The search stopped after {search.tree.count:,} regions. Pass a time_limit to go on."
        )

    @cached_property
    def _record(self) -> dict[str, Any]:
        return statement_of(self._task.model)

    def _begin_search(self) -> "Branching | None":
        # These load the compiler, which a problem that the orders close need not wait for.
        from sos_rational.primal.random_starts import Scout
        from sos_rational.tree.engine import Branching

        ledger = self.ledger
        try:
            self._scout = Scout(self._record, self._options, ledger.finds, self._climb is None)
            return Branching(
                self._record, self._scout, ledger.tolerance, self._options, self._task.model.seeds
            )
        except (TooLargeError, CertificateError) as error:
            if not self._task.model.is_expanded:
                if isinstance(error, TooLargeError):
                    raise
                raise ModelError(str(error)) from None
            self._reporter.say(f"no search: {error}")
            self._may_search = False
            return None

    def _search(self, seconds: float) -> None:
        ledger = self.ledger
        if not self._may_search or self._is_settled():
            return
        self._history.begin_stretch()
        ledger.search = ledger.search or self._begin_search()
        if search := ledger.search:
            left = (
                SEARCH_SECONDS - search.seconds if math.isinf(self._options.deadline) else math.inf
            )
            search.run(min(seconds, left), lambda: self._note(search))
            self._note(search, is_last=True)

    def _note(self, search: "Branching", *, is_last: bool = False) -> bool:
        """Report the search's progress, and say whether the problem is settled."""
        ledger, tree = self.ledger, search.tree
        if len(tree):
            self._vet_before(0.0)
        if (bound := tree.bound) == math.inf:
            ledger.finds.exclude_doubtful()
        elif (best := ledger.finds.best) and best.is_loose:
            ledger.finds.exclude_below(bound - self._options.tol * abs(bound))
        self._history.note(search, is_last=is_last)
        return ledger.is_closed()
