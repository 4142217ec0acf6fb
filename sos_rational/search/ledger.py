"""The bounds and the best point so far, and the result that they add up to."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sos_rational.moves.prepare import Prepared
from sos_rational.points.hunt import Hunt
from sos_rational.relaxation.bound import Bound, Finding
from sos_rational.sdp.program import Outcome
from sos_rational.search.evidence import Evidence
from sos_rational.search.further import FurtherPoints
from sos_rational.search.messages import Findings, explain
from sos_rational.search.result import Attempt, Result, Status
from sos_rational.search.tolerance import SLACK, Tolerance

# A value this many times the objective's usual size suggests that it has no bound.
RUNAWAY = 1e6
# A coordinate beyond this, in the user's units and in working ones, suggests an unbounded set.
REMOTE = 1e9


@dataclass
class Round:
    """All solves at one order, and the best value after them."""

    order: int
    bounds: list[Bound] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    value: float | None = None
    seconds: float = 0.0


@dataclass
class Ledger:
    """Values are those of the minimized problem. A later point can refute an earlier bound."""

    prepared: Prepared
    hunt: Hunt
    tolerance: Tolerance
    rounds: list[Round] = field(default_factory=list)

    def within(self, difference: float, share: float = 1.0) -> bool:
        """Whether a difference is within a share of the tolerance at the best value."""
        value = self.hunt.best.value if self.hunt.best else 0.0
        return self.tolerance.allows(difference, value, share)

    def is_refuted(self, bound: Bound) -> bool:
        if (point := self.hunt.best) is None or bound.value <= point.value:
            return False
        # Against a checked bound, it is a point just outside the set that is in doubt.
        slack = max(self.tolerance.tol, SLACK) if bound.checked and point.violation else SLACK
        return self.tolerance.refutes(point.value, bound.value, slack)

    def best(self, rounds: list[Round] | None = None) -> Bound | None:
        bounds = [b for r in rounds or self.rounds for b in r.bounds if b.value > -math.inf]
        if self.hunt.probes.keeps_falling or self._has_collapsed():
            bounds = [bound for bound in bounds if bound.checked]
        standing = [bound for bound in bounds if not self.is_refuted(bound)]
        best = max(standing, key=lambda bound: (bound.value, bound.checked), default=None)
        if best is None or best.checked or (point := self.hunt.best) is None:
            return best
        # A proof that closes the gap is worth more than a closer number without one.
        proved = [b for b in standing if b.checked and self.within(point.value - b.value)]
        return max(proved, key=lambda bound: bound.value, default=best)

    def gap(self) -> float:
        bound, point = self.best(), self.hunt.best
        return math.inf if bound is None or point is None else point.value - bound.value

    def is_closed(self) -> bool:
        return self.gap() < math.inf and self.within(self.gap())

    def is_closed_by_abs_tol(self) -> bool:
        """Whether only the default `abs_tol` closes the gap, at a value clearly not zero."""
        value = abs(self.hunt.best.value) if self.hunt.best else 0.0
        is_default = self.tolerance.given_abs_tol is None
        return is_default and self.tolerance.tol * value < self.gap() < value / 10

    def is_infeasible(self) -> bool:
        return (bound := self.best()) is not None and bound.finding == Finding.INFEASIBLE

    def _has_collapsed(self) -> bool:
        """Whether the best value is far below the usual ones, remotely or next to a pole."""
        point, scaled = self.hunt.best, self.prepared.scaled()
        usual = scaled.total * (1 + abs(float(scaled.problem.constant)))
        if point is None or not point.value < -RUNAWAY * usual:
            return False
        shifts, scales = scaled.table[:2]
        is_remote = np.abs(point.x - shifts) > REMOTE * np.maximum(scales, 1)
        return self.hunt.probes.reaches_pole or bool(is_remote.any())

    def runs_away(self) -> bool:
        """Whether the objective seems unbounded. That takes a remote point, or a feasible pole."""
        return self._has_collapsed() and self.best() is None

    def status(self) -> Status:
        if self.best() is not None:
            if self.is_infeasible():
                return Status.INFEASIBLE
            return Status.OPTIMAL if self.is_closed() else Status.BOUNDED
        bounds = [
            b for r in self.rounds for b in r.bounds if b.solution.outcome != Outcome.TIMED_OUT
        ]
        unbounded = any(bound.finding == Finding.UNBOUNDED for bound in bounds)
        unbounded |= self.runs_away() or self.hunt.probes.keeps_falling
        return Status.INACCURATE if bounds and not unbounded else Status.NO_BOUND

    def _reported(self, bound: Bound | None) -> float:
        value = -math.inf if bound is None else bound.value
        return (
            self.prepared.model.sign
            * min(value, self.hunt.best.value if self.hunt.best else math.inf)
            + 0.0
        )

    def _attempt(self, round_: Round) -> Attempt:
        plan, sign = round_.bounds[-1].plan, self.prepared.model.sign
        refuted = ["a feasible point beat a bound"] * any(map(self.is_refuted, round_.bounds))
        return Attempt(
            round_.order,
            self._reported(self.best([round_])),
            None if round_.value is None else sign * round_.value,
            plan.largest_block,
            plan.moments,
            round_.seconds,
            ", ".join(round_.notes + refuted),
        )

    def _findings(self, status: Status, bound: Bound | None) -> Findings:
        is_costly = bound is not None and not self.within(bound.loss)
        return Findings(status, bound, self.hunt.best is not None, self.runs_away(), is_costly)

    def result(self, advice: str) -> Result:
        model, bound, point, status = (
            self.prepared.model,
            self.best(),
            self.hunt.best,
            self.status(),
        )
        history = tuple(self._attempt(round_) for round_ in self.rounds if round_.bounds)
        fields: dict[str, Any] = {}
        if point is not None:
            alike = (p for p in self.hunt.descent.found if p.is_loose == point.is_loose)
            close = [p.x for p in alike if self.within(p.value - point.value, 0.1)]
            fields = {
                "value": model.sign * point.value + 0.0,
                "point": dict(zip(model.symbols, (point.x + 0.0).tolist(), strict=True)),
                "violation": point.violation,
                "vector": model.vector(point.x),
                "points": FurtherPoints(self.prepared, [point.x, *close]),
            }
        if bound is not None:
            claimed, best = (
                model.sign * self._reported(bound),
                point and (point.x.tolist(), point.value),
            )
            fields["_evidence"] = Evidence(self.prepared, bound, claimed, *(best or ()))
        return Result(
            status=status,
            guarantee="checked" if bound is not None and bound.checked else "numerical",
            bound=self._reported(bound),
            message=explain(self.prepared, self._findings(status, bound), advice),
            order=bound.plan.order if bound else history[-1].order if history else None,
            history=history,
            **fields,
        )
