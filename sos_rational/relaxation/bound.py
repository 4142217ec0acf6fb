"""Solve a plan, and decide what its solution proves."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

from sos_rational.relaxation.plan import Plan
from sos_rational.sdp.program import Outcome, Settings, Solution
from sos_rational.sdp.residual import audit
from sos_rational.sdp.solve import solve

# A charge that is only an estimate is trusted up to this share of the objective.
ESTIMATED_CHARGE = 1e-6


class Finding(Enum):
    BOUND = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    NOTHING = auto()


@dataclass(frozen=True, eq=False)
class Bound:
    """`value` bounds the plan's source problem from below, net of the residual's charge.

    `loss` estimates how far it is under the relaxation's own value, in the same units.
    """

    plan: Plan
    solution: Solution
    finding: Finding
    value: float = -math.inf
    checked: bool = False
    loss: float = math.inf


def bound(plan: Plan, settings: Settings) -> Bound:
    unit, constant = plan.scaled.unit, float(plan.scaled.problem.constant)
    solution = solve(plan.program, replace(settings, constant=constant))
    if solution.outcome == Outcome.UNBOUNDED:
        return Bound(plan, solution, Finding.UNBOUNDED)
    found = audit(plan.program, solution)
    if solution.outcome == Outcome.INFEASIBLE:
        if found.charge < found.value * (1 if found.rigorous else 1e-4):
            return Bound(plan, solution, Finding.INFEASIBLE, math.inf, found.rigorous, 0.0)
        return Bound(plan, solution, Finding.NOTHING)

    size = max(abs(found.value), settings.floor)
    trusted = found.rigorous or found.charge <= ESTIMATED_CHARGE * max(size, 1.0)
    if not (trusted and math.isfinite(found.charge + solution.error)):
        return Bound(plan, solution, Finding.NOTHING)
    value = unit * (constant + found.value - found.charge)
    value -= 4 * math.ulp(unit * (abs(constant) + abs(found.value)))
    loss = unit * max(found.charge, solution.error * size)
    return Bound(plan, solution, Finding.BOUND, value, found.rigorous, loss)
