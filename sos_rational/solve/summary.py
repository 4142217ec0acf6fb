"""This module makes the result that a ledger adds up to."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from sos_rational.moment.bound import Bound
from sos_rational.presolve.enclosure import Enclosure
from sos_rational.presolve.prepare import Prepared
from sos_rational.solve.evidence import Evidence, LateEvidence, SearchEvidence
from sos_rational.solve.messages import Findings, explain
from sos_rational.solve.optimizers import FurtherPoints, distinct
from sos_rational.solve.result import Attempt, Result, Status
from sos_rational.solve.state import Ledger, Round

if TYPE_CHECKING:
    from sos_rational.tree.transcript import Searched

# What the proof that a loss is not negative may fall short by.
JUST_BELOW_ZERO = 1e-50


def _attempt(ledger: Ledger, round_: Round) -> Attempt:
    plan, sign = round_.bounds[-1].plan, ledger.model.sign
    refuted = ["a feasible point beat a bound"] * any(map(ledger.is_refuted, round_.bounds))
    return Attempt(
        round_.order,
        ledger.reported(ledger.best([round_])),
        None if round_.value is None else sign * round_.value,
        plan.largest_block,
        plan.moments,
        round_.seconds,
        ", ".join(round_.notes + refuted),
    )


def _point_fields(ledger: Ledger) -> dict[str, Any]:
    if (point := ledger.finds.best) is None:
        return {}
    alike = (p for p in ledger.finds.found if p.is_loose == point.is_loose)
    close = [point.x, *(p.x for p in alike if ledger.within(p.value - point.value, 0.1))]
    model, prepared = ledger.model, ledger.prepared
    return {
        "value": model.sign * point.value + 0.0,
        "point": dict(zip(model.symbols, (point.x + 0.0).tolist(), strict=True)),
        "violation": point.violation,
        "vector": model.vector(point.x),
        "points": FurtherPoints(prepared, close) if prepared else distinct(model, close),
    }


def _evidence(ledger: Ledger, bound: "Bound | Searched | Enclosure") -> Evidence | SearchEvidence:
    claimed, point = ledger.model.sign * ledger.reported(bound), ledger.finds.best
    x = None if point is None else point.x.tolist()
    if isinstance(bound, Enclosure):
        return Evidence(cast(Prepared, ledger.prepared), None, claimed, x)
    if not isinstance(bound, Bound):
        return SearchEvidence(ledger.model, bound, claimed, x)
    return Evidence(ledger.origins[bound], bound, claimed, x, point and point.value)


def result_of(ledger: Ledger, advice: str) -> Result:
    """Return the result. Bounds that were never vetted are withdrawn first."""
    for round_ in ledger.rounds:
        round_.bounds = [
            replace(own, value=-math.inf) if own in ledger.unvetted else own
            for own in round_.bounds
        ]
    bound, status = ledger.best(), ledger.status()
    history = tuple(
        _attempt(ledger, own) if isinstance(own, Round) else own
        for own in ledger.entries
        if not isinstance(own, Round) or own.bounds
    )
    solved = bound if isinstance(bound, Bound) else None
    findings = Findings(
        status,
        solved,
        has_point=ledger.finds.best is not None,
        runs_away=ledger.runs_away(),
        is_costly=solved is not None and not ledger.within(solved.loss),
        is_searched=bound is not solved,
        is_checked=bound is not None and bound.checked,
    )
    order = solved.plan.order if solved else 1 if bound else None
    result = Result(
        status=status,
        guarantee="checked" if findings.is_checked else "numerical",
        bound=ledger.reported(bound),
        message=explain(ledger.model, ledger.prepared, findings, advice),
        order=order or (history[-1].order if history else None),
        history=history,
        nodes=max(ledger.search.tree.count if ledger.search else 0, int(bool(history))),
        _evidence=None if bound is None else _evidence(ledger, bound),
        **_point_fields(ledger),
    )
    return _as_loss(result, ledger, findings, advice) if ledger.model.summands else result


def _as_loss(result: Result, ledger: Ledger, findings: Findings, advice: str) -> Result:
    """Raise a fit's bound to zero. A search's cutoff is not strict, so it stops just below that."""
    if result.bound >= 0:
        return result
    is_closed = result.value is not None and ledger.within(result.value)
    status = Status.OPTIMAL if is_closed else Status.BOUNDED
    findings = findings._replace(status=status, is_checked=True)
    x = ledger.finds.best and ledger.finds.best.x.tolist()
    return replace(
        result,
        status=status,
        guarantee="checked",
        bound=0.0,
        message=explain(ledger.model, None, findings, advice),
        _evidence=LateEvidence(ledger.model, 0.0, JUST_BELOW_ZERO, x),
    )
