"""This module restates the result of a rewritten problem's relaxation in the user's own terms."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from sos_rational.model.problem import Model
from sos_rational.primal.pool import Finds
from sos_rational.proofs.statement import statement_of
from sos_rational.solve.evidence import Evidence, LateEvidence
from sos_rational.solve.limits import Options
from sos_rational.solve.messages import Findings, explain
from sos_rational.solve.result import Result, Status
from sos_rational.solve.tolerance import Tolerance


class Original(NamedTuple):
    """This class holds the user's model, and the rewritten one's symbols for its variables."""

    model: Model
    symbols: Sequence[sp.Expr]


def restated(result: Result, original: Original, tolerance: Tolerance, options: Options) -> Result:
    """Judge the point on the user's expressions. Only a search can prove the bound for those."""
    from sos_rational.primal.random_starts import Scout

    model, sign = original.model, original.model.sign
    scout = Scout(statement_of(model), options, Finds(), lacks_judge=True)
    if result.point is not None:
        given = np.array([result.point.get(symbol, 0.0) for symbol in original.symbols])
        scout.finds.offer(given, np.maximum(np.abs(given), 1e-6))
        scout.finish()
    best, status, bound = scout.finds.best, result.status, sign * result.bound
    if status in (Status.OPTIMAL, Status.BOUNDED):
        bound = min(bound, best.value if best else math.inf)
        is_closed = best is not None and tolerance.allows(best.value - bound, best.value)
        status = Status.OPTIMAL if is_closed else Status.BOUNDED
    x = best and best.x.tolist()
    evidence = result._evidence
    allowed = (
        evidence.allowance(bound) if isinstance(evidence, Evidence) and bound < math.inf else 0.0
    )
    findings = Findings(status, None, best is not None, False, False, False, False)
    return replace(
        result,
        status=status,
        guarantee="numerical",
        bound=sign * bound + 0.0,
        message=explain(model, None, findings, "Leave out order to search until the gap closes."),
        value=best and sign * best.value + 0.0,
        point=None if x is None else dict(zip(model.symbols, x, strict=True)),
        violation=best and best.violation,
        points=(),
        _evidence=evidence and LateEvidence(model, bound, allowed, x),
    )
