"""One problem from its model to its result, with interruptions and time-outs on the way."""

import math
from contextlib import closing
from dataclasses import dataclass

from sos_rational.model.problem import Model
from sos_rational.moves.prepare import Prepared, prepare
from sos_rational.relaxation.hierarchy import Structure
from sos_rational.relaxation.plan import Plan
from sos_rational.sdp.program import Settings
from sos_rational.sdp.threads import numerical_context
from sos_rational.search.climb import OUT_OF_TIME, Climb
from sos_rational.search.evidence import Evidence
from sos_rational.search.limits import Options
from sos_rational.search.progress import Reporter
from sos_rational.search.result import Result, Status


@dataclass(frozen=True)
class Task:
    """A problem, with the hierarchy and the orders that it is to be solved at."""

    model: Model
    structure: Structure
    options: Options
    order: int | None = None
    max_order: int | None = None


def run(task: Task, prepared: Prepared | None = None, plan: Plan | None = None) -> Result:
    """The caller may pass what it has already worked out."""
    options, sign, climb = task.options, task.model.sign, None
    with numerical_context(), closing(Reporter(options.verbose)) as reporter:
        try:
            settings = Settings(deadline=options.deadline, progress=reporter.iteration)
            prepared = prepared or prepare(task.model, settings, task.order)
            if prepared.box.empty:
                message = "The constraints contradict each other: no point satisfies them all."
                return Result(
                    status=Status.INFEASIBLE,
                    guarantee="checked",
                    bound=sign * math.inf,
                    message=message,
                    _evidence=Evidence(prepared, None, math.inf),
                )
            if task.order is not None:
                plan = plan or prepared.plan(task.order, task.structure)
            climb = Climb(prepared, task.structure, options, reporter)
            return climb.at(plan) if plan else climb.upwards(task.max_order)
        except TimeoutError:
            return _nothing(sign, OUT_OF_TIME)
        except KeyboardInterrupt as interrupt:
            reason = "The solve was interrupted."
            vars(interrupt)["result"] = (
                climb.interrupted(reason) if climb else _nothing(sign, reason)
            )
            raise


def _nothing(sign: int, reason: str) -> Result:
    message = f"No finite bound was found. {reason}"
    return Result(
        status=Status.NO_BOUND, guarantee="numerical", bound=-sign * math.inf, message=message
    )
