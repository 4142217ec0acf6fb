"""One problem from its model to its result, with interruptions and time-outs on the way."""

import math
import time
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from sos_rational.errors import CertificateError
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
    """Solve a task. The caller may pass what it has already worked out."""
    options, sign, climb = task.options, task.model.sign, None
    with numerical_context(), closing(Reporter(options.verbose)) as reporter:
        try:
            settings = Settings(deadline=options.deadline, progress=reporter.iteration)
            prepared = prepared or prepare(task.model, settings, task.order)
            if prepared.box.empty:
                return _confirmed(_contradiction(prepared), may_prove=True)
            if task.order is not None:
                plan = plan or prepared.plan(task.order, task.structure)
            climb = Climb(prepared, task.structure, options, reporter)
            result = climb.at(plan) if plan else climb.upwards(task.max_order)
            return _confirmed(result, may_prove=time.monotonic() < options.deadline)
        except TimeoutError:
            return _nothing(sign, OUT_OF_TIME)
        except KeyboardInterrupt as interrupt:
            reason = "The solve was interrupted."
            result = climb.interrupted(reason) if climb else _nothing(sign, reason)
            vars(interrupt)["result"] = _confirmed(result, may_prove=False)
            raise


def _confirmed(result: Result, *, may_prove: bool) -> Result:
    """Keep the word "checked" only for a bound that has an exact proof, or is sure to get one."""
    evidence = result._evidence
    if result.guarantee != "checked" or evidence is None or evidence.is_routine:
        return result
    if may_prove and result.certificate:
        with suppress(CertificateError):
            result.certificate.verify()
            return result
    message = f"{result.message} The bound passed its check in floats, but has no exact proof yet."
    return replace(result, guarantee="numerical", message=message)


def _contradiction(prepared: Prepared) -> Result:
    return Result(
        status=Status.INFEASIBLE,
        guarantee="checked",
        bound=prepared.model.sign * math.inf,
        message="The constraints contradict each other: no point satisfies them all.",
        _evidence=Evidence(prepared, None, math.inf),
    )


def _nothing(sign: int, reason: str) -> Result:
    message = f"No finite bound was found. {reason}"
    return Result(
        status=Status.NO_BOUND, guarantee="numerical", bound=-sign * math.inf, message=message
    )
