"""A primal-dual interior-point method: Nesterov-Todd scaling and Mehrotra's corrector."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sos_rational.sdp.block.newton import Direction, Iterate
from sos_rational.sdp.block.ports import ports_last
from sos_rational.sdp.block.stopping import Monitor
from sos_rational.sdp.program import Outcome, Program, Settings, Solution
from sos_rational.sdp.threads import Workers

EXTRA_CORRECTORS = 2
LONG_STEP = 0.97


def solve_block(program: Program, settings: Settings) -> Solution:
    settings = replace(settings, tolerance=settings.options.get("tolerance", settings.tolerance))
    program, restore = ports_last(program)
    with Workers(settings.threads) as workers:
        iterate = Iterate(program, workers, settings.least_start)
        monitor = Monitor(iterate, settings)
        outcome = _follow_path(iterate, monitor)
        if outcome == Outcome.STALLED and not monitor.is_nearly_solved() and iterate.go_back():
            monitor.resume()
            outcome = _follow_path(iterate, monitor)
    return restore(monitor.solution(outcome))


def _follow_path(iterate: Iterate, monitor: Monitor) -> Outcome:
    with suppress(np.linalg.LinAlgError):
        while (outcome := monitor.verdict()) is None:
            iterate.factor()
            monitor.try_projection()
            if monitor.is_solved():
                return Outcome.SOLVED

            predictor = iterate.predictor()
            reach = _longest_step(iterate, predictor, 1.0)
            sigma, share = (1 - reach) ** 3, 0.9 + 0.09 * reach
            direction, step = _corrected(iterate, predictor, sigma, share)
            iterate.advance(direction, step, sigma)
        return outcome
    return Outcome.STALLED


def _corrected(
    iterate: Iterate, predictor: Direction, sigma: float, share: float
) -> tuple[Direction, float]:
    """The corrector and its step, which is `share` of the way to the boundary.

    While the step is short, the second-order term is taken anew from the direction itself. That
    reuses the factorization, and saves a fifth of the iterations.
    """

    def with_step(direction: Direction) -> tuple[Direction, float]:
        return direction, share * _longest_step(iterate, direction, 1 / share)

    direction, step = with_step(iterate.corrector(predictor, sigma))
    for _ in range(EXTRA_CORRECTORS):
        if step > LONG_STEP or not iterate.is_precise:
            break
        best = with_step(iterate.corrector(direction, sigma, min(1.0, step / share + 0.2)))
        if best[1] <= LONG_STEP:
            halfway = with_step(direction.plus(0.5, best[0].plus(-1.0, direction)))
            best = max(best, halfway, key=lambda pair: pair[1])
        if best[1] < 1.02 * step:
            return best if best[1] > step else (direction, step)
        direction, step = best
    return direction, step


def _longest_step(iterate: Iterate, direction: Direction, limit: float) -> float:
    steepest = min(-1 / limit, direction.tau / iterate.tau, direction.kappa / iterate.kappa)
    return -1 / iterate.cones.least(direction.z, iterate.cones.least(direction.s, steepest))
