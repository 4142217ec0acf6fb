"""Take one problem to its result, also when that is cut short."""

import math
import time
from contextlib import closing, suppress
from dataclasses import replace

from sos_rational import clock
from sos_rational.errors import BEYOND_FLOATS, CertificateError, ModelError
from sos_rational.presolve.presolved import Presolved
from sos_rational.primal.multistart import Multistart
from sos_rational.sdp.context import numerical_context
from sos_rational.solve.evidence import Evidence, LateEvidence
from sos_rational.solve.limits import INTERRUPTED, OUT_OF_TIME
from sos_rational.solve.progress import Reporter
from sos_rational.solve.result import Result, Status
from sos_rational.solve.scheduler import Scheduler
from sos_rational.solve.state import State
from sos_rational.solve.summary import result_of
from sos_rational.solve.task import Task

# With no time to write its proof, a bound gives up this share at most, to be sure of one.
SLIGHT = 1e-3
# The estimated seconds that a tree may spend on a proof which nobody has asked for yet.
UNASKED_SECONDS = 1.0


def run(task: Task) -> Result:
    with numerical_context(), closing(Reporter(task.options.verbose)) as reporter:
        state = State(task.problem, task.options)
        try:
            try:
                with clock.until(task.options.last_moment):
                    if task.start is not None:
                        Multistart(state.pool, task.options.deadline).take(task.start)
                    advice = Scheduler(task, state, reporter).solve()
            except TimeoutError:
                advice = OUT_OF_TIME
            if state.presolved and state.is_contradiction:
                return _confirmed(_contradiction(state.presolved), math.inf)
            return _confirmed(result_of(state, advice), task.options.deadline)
        except ArithmeticError as error:
            raise ModelError(BEYOND_FLOATS) from error
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["result"] = _confirmed(result_of(state, INTERRUPTED), -math.inf)
            raise


def before_any_work(sense: str, advice: str) -> Result:
    """Return the result for a problem that was not even read to its end."""
    bound = -math.inf if sense == "min" else math.inf
    message = f"No finite bound was found. {advice}"
    return Result(status=Status.NO_BOUND, guarantee="numerical", bound=bound, message=message)


def _confirmed(result: Result, deadline: float) -> Result:
    """Keep the word "checked" only for a bound that has an exact proof, or is sure to get one."""
    evidence = result._evidence
    if result.guarantee != "checked" or not isinstance(evidence, Evidence) or evidence.is_routine:
        return result
    if time.monotonic() < deadline:
        brief = replace(evidence, deadline=deadline, tree_seconds=UNASKED_SECONDS)
        timed = replace(result, _evidence=brief)
        with suppress(CertificateError, TimeoutError), clock.until(deadline + clock.GRACE_SECONDS):
            if timed.certificate:
                timed.certificate.verify()
                return timed
    room = evidence.room_needed
    if result.status == Status.BOUNDED and room <= SLIGHT * abs(result.bound):
        lower = replace(evidence, claimed=evidence.claimed - room)
        sign = evidence.presolved.expansion.original.sign
        return replace(result, bound=sign * lower.claimed, _evidence=lower)
    message = f"{result.message} The bound passed its check in floats, but has no exact proof yet."
    return replace(result, guarantee="numerical", message=message)


def _contradiction(presolved: Presolved) -> Result:
    problem = presolved.expansion.original
    late = LateEvidence(problem, math.inf, 0.0, None) if problem.integers else None
    return Result(
        status=Status.INFEASIBLE,
        guarantee="numerical" if late else "checked",
        bound=problem.sign * math.inf,
        message="The constraints contradict each other: no point satisfies them all.",
        _evidence=late or Evidence(presolved, None, math.inf),
    )
