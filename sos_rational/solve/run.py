"""This module takes one problem from its model to its result, also when that is cut short."""

import math
import time
from contextlib import closing, suppress
from dataclasses import replace

from sos_rational import clock
from sos_rational.errors import BEYOND_FLOATS, CertificateError, ModelError
from sos_rational.moment.plan import Plan
from sos_rational.presolve.prepare import Prepared
from sos_rational.sdp.context import numerical_context
from sos_rational.solve.evidence import Evidence
from sos_rational.solve.limits import INTERRUPTED, OUT_OF_TIME
from sos_rational.solve.progress import Reporter
from sos_rational.solve.restating import restated
from sos_rational.solve.result import Result, Status
from sos_rational.solve.scheduler import Driver, Task
from sos_rational.solve.summary import result_of


def run(task: Task, prepared: Prepared | None = None, plan: Plan | None = None) -> Result:
    """Solve a task. The caller may pass what it has already worked out."""
    with numerical_context(), closing(Reporter(task.options.verbose)) as reporter:
        driver = Driver(task, reporter, prepared)
        try:
            try:
                with clock.until(task.options.last_moment):
                    advice = driver.solve(plan)
            except TimeoutError:
                advice = OUT_OF_TIME
            if driver.prepared and driver.prepared.box.empty:
                return _final(_contradiction(driver.prepared), task, driver, math.inf)
            return _final(result_of(driver.ledger, advice), task, driver, task.options.deadline)
        except ArithmeticError as error:
            raise ModelError(BEYOND_FLOATS) from error
        except KeyboardInterrupt as interrupt:
            result = result_of(driver.ledger, INTERRUPTED)
            vars(interrupt)["result"] = _final(result, task, driver, -math.inf)
            raise


def before_any_work(sense: str, advice: str) -> Result:
    """Return the result for a problem that was not even read to its end."""
    bound = -math.inf if sense == "min" else math.inf
    message = f"No finite bound was found. {advice}"
    return Result(status=Status.NO_BOUND, guarantee="numerical", bound=bound, message=message)


def _final(result: Result, task: Task, driver: Driver, deadline: float) -> Result:
    if task.original is None:
        return _confirmed(result, deadline)
    return restated(result, task.original, driver.ledger.tolerance, task.options)


def _confirmed(result: Result, deadline: float) -> Result:
    """Keep the word "checked" only for a bound that has an exact proof, or is sure to get one."""
    evidence = result._evidence
    if result.guarantee != "checked" or not isinstance(evidence, Evidence) or evidence.is_routine:
        return result
    if time.monotonic() < deadline:
        timed = replace(result, _evidence=replace(evidence, deadline=deadline))
        with suppress(CertificateError, TimeoutError), clock.until(deadline + clock.GRACE_SECONDS):
            if timed.certificate:
                timed.certificate.verify()
                return timed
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
