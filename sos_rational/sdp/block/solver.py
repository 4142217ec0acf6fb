"""A primal-dual interior-point method: Nesterov-Todd scaling and Mehrotra's corrector."""

from dataclasses import replace

import numpy as np

from sos_rational.sdp.block.newton import Direction, Iterate
from sos_rational.sdp.block.stopping import Monitor
from sos_rational.sdp.block.work import THREADED_FLOPS, iteration_flops
from sos_rational.sdp.program import Outcome, Program, Settings, Solution
from sos_rational.sdp.threads import workers

MAX_ITERATIONS = 120


def solve_block(program: Program, settings: Settings) -> Solution:
    settings = replace(settings, tolerance=settings.options.get("tolerance", settings.tolerance))
    threads = settings.threads if iteration_flops(program) > THREADED_FLOPS else 1
    with workers(threads) as run:
        iterate = Iterate(program, run, threads)
        monitor = Monitor(iterate, settings)
        try:
            outcome = _follow_path(
                iterate, monitor, settings.options.get("max_iterations", MAX_ITERATIONS)
            )
        except np.linalg.LinAlgError:
            outcome = Outcome.STALLED
    return monitor.solution(outcome)


def _follow_path(iterate: Iterate, monitor: Monitor, max_iterations: int) -> Outcome:
    for iteration in range(max_iterations):
        if outcome := monitor.verdict(iteration):
            return outcome
        iterate.factor()
        monitor.try_projection()
        if monitor.is_solved():
            return Outcome.SOLVED

        predictor = iterate.predictor()
        # The predictor has ds + dz = -L, so one spectrum gives both.
        low, high = iterate.cones.spectrum(predictor.s)
        reach = min(1.0, _longest_step(iterate, predictor, min(low, -1 - high)))
        sigma = (1 - reach) ** 3

        direction = iterate.corrector(predictor, sigma)
        low = min(iterate.cones.spectrum(step)[0] for step in (direction.s, direction.z))
        step = min(1.0, (0.9 + 0.09 * reach) * _longest_step(iterate, direction, low))
        iterate.advance(direction, step, sigma)
    return monitor.verdict(max_iterations) or Outcome.STALLED


def _longest_step(iterate: Iterate, direction: Direction, least_eigenvalue: float) -> float:
    steepest = min(least_eigenvalue, direction.tau / iterate.tau, direction.kappa / iterate.kappa)
    return -1 / steepest if steepest < 0 else np.inf
