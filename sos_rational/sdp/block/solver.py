"""A primal-dual interior-point method: Nesterov-Todd scaling and Mehrotra's corrector."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sos_rational.sdp.block.newton import Direction, Iterate
from sos_rational.sdp.block.ports import ports_last
from sos_rational.sdp.block.stopping import Monitor
from sos_rational.sdp.program import Outcome, Program, Settings, Solution
from sos_rational.sdp.threads import Workers


def solve_block(program: Program, settings: Settings) -> Solution:
    settings = replace(settings, tolerance=settings.options.get("tolerance", settings.tolerance))
    program, restore = ports_last(program)
    with Workers(settings.threads) as workers:
        iterate = Iterate(program, workers)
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
            sigma, share = (1 - reach) ** 2, 0.9 + 0.09 * reach

            direction = iterate.corrector(predictor, sigma)
            iterate.advance(direction, share * _longest_step(iterate, direction, 1 / share), sigma)
        return outcome
    return Outcome.STALLED


def _longest_step(iterate: Iterate, direction: Direction, limit: float) -> float:
    steepest = min(-1 / limit, direction.tau / iterate.tau, direction.kappa / iterate.kappa)
    return -1 / iterate.cones.least(direction.z, iterate.cones.least(direction.s, steepest))
