"""A primal-dual interior-point method: Nesterov-Todd scaling and Mehrotra's corrector."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from sos_rational.sdp.block.newton import Direction, Iterate
from sos_rational.sdp.block.stopping import Monitor
from sos_rational.sdp.block.work import THREADED_FLOPS, iteration_flops
from sos_rational.sdp.program import Outcome, Program, Settings, Solution
from sos_rational.sdp.threads import workers


def solve_block(program: Program, settings: Settings) -> Solution:
    settings = replace(settings, tolerance=settings.options.get("tolerance", settings.tolerance))
    threads = settings.threads if iteration_flops(program) > THREADED_FLOPS else 1
    with workers(threads) as run:
        iterate = Iterate(program, run, threads)
        monitor = Monitor(iterate, settings)
        outcome = _follow_path(iterate, monitor)
        if outcome == Outcome.STALLED and not monitor.is_nearly_solved() and iterate.go_back():
            monitor.resume()
            outcome = _follow_path(iterate, monitor)
    return monitor.solution(outcome)


def _follow_path(iterate: Iterate, monitor: Monitor) -> Outcome:
    with suppress(np.linalg.LinAlgError):
        while (outcome := monitor.verdict()) is None:
            iterate.factor()
            monitor.try_projection()
            if monitor.is_solved():
                return Outcome.SOLVED

            predictor = iterate.predictor()
            # The predictor has ds + dz = -L, so one spectrum gives both.
            low, high = iterate.cones.spectrum(predictor.s)
            reach = min(1.0, _longest_step(iterate, predictor, min(low, -1 - high)))
            sigma = (1 - reach) ** 2

            direction = iterate.corrector(predictor, sigma)
            low = min(iterate.cones.spectrum(step)[0] for step in (direction.s, direction.z))
            step = min(1.0, (0.9 + 0.09 * reach) * _longest_step(iterate, direction, low))
            iterate.advance(direction, step, sigma)
        return outcome
    return Outcome.STALLED


def _longest_step(iterate: Iterate, direction: Direction, least_eigenvalue: float) -> float:
    steepest = min(least_eigenvalue, direction.tau / iterate.tau, direction.kappa / iterate.kappa)
    return -1 / steepest if steepest < 0 else np.inf
