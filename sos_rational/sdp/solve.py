"""Presolve a program, hand its independent parts to a back end, and join the answers."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sos_rational.sdp import presolve
from sos_rational.sdp.block.solver import solve_block
from sos_rational.sdp.block.work import flops_by_measure
from sos_rational.sdp.context import numerical_context
from sos_rational.sdp.parts import Parts, is_small_and_full
from sos_rational.sdp.program import Outcome, Program, Settings, Solution
from sos_rational.sdp.threads import Workers

# The outcome of the whole is the first of these that any part has.
_PRECEDENCE = (Outcome.UNBOUNDED, Outcome.TIMED_OUT, Outcome.STALLED, Outcome.SOLVED)


def solve(program: Program, settings: Settings, *, reduce_faces: bool = True) -> Solution:
    """Solve both sides. Moments that only a dropped Gram row held come back as zero."""
    with numerical_context():
        face, restore_grams = (
            presolve.drop_zero_rows(program) if reduce_faces else (program, lambda same: same)
        )
        smaller, restore_moments = presolve.drop_free_moments(face)
        if smaller is None:
            return Solution.blank(program, Outcome.UNBOUNDED)
        return restore_grams(restore_moments(solve_parts(smaller, settings)))


def _back_end(name: str) -> Callable[[Program, Settings], Solution]:
    if name == "block":
        return solve_block
    if name == "picos":
        from sos_rational.sdp.picos_backend import solve_picos

        return solve_picos
    from sos_rational.sdp.cvxpy_backend import solve_cvxpy

    return solve_cvxpy


def solve_parts(program: Program, settings: Settings) -> Solution:
    """Solve a program in which every moment is in some block."""
    whole = Solution.blank(program, Outcome.INFEASIBLE)
    contradictions = (np.diff(program.links.indptr) == 0) & (np.abs(program.rhs) > 1e-12)
    if contradictions.any():
        return replace(whole, multipliers=program.rhs * contradictions)

    if is_small_and_full(program):
        return _back_end(settings.solver)(program, settings)
    parts = Parts(program)
    solved = dict(enumerate(_solve_each(parts.programs, settings)))
    rays = {index: part for index, part in solved.items() if part.outcome == Outcome.INFEASIBLE}
    parts.join(rays or solved, whole)
    if rays:
        return whole
    if any(part.outcome == Outcome.UNBOUNDED for part in solved.values()):
        rays = {
            index: part
            if part.outcome == Outcome.UNBOUNDED
            else replace(part, moments=0 * part.moments)
            for index, part in solved.items()
        }
        parts.join(rays, whole)
    outcomes = [solution.outcome for solution in solved.values()]
    return replace(
        whole,
        outcome=min(outcomes, key=_PRECEDENCE.index, default=Outcome.SOLVED),
        error=max((solution.error for solution in solved.values()), default=0.0),
        iterations=max((solution.iterations for solution in solved.values()), default=0),
        info={key: value for part in solved.values() for key, value in part.info.items()},
    )


def _solve_each(programs: list[Program], settings: Settings) -> list[Solution]:
    """Give the threads to the parts where they balance, and to each part in turn where not."""
    back_end = _back_end(settings.solver)
    work = [flops_by_measure(program).sum() for program in programs]
    balanced = len(work) > 1 and max(work) <= sum(work) / settings.threads
    if settings.solver != "block" or not balanced:
        return [back_end(program, settings) for program in programs]

    abandoned = threading.Event()

    def progress(iteration: int, error: float) -> None:
        if abandoned.is_set():
            raise InterruptedError
        settings.progress(iteration, error)

    alone = replace(settings, threads=1, progress=progress)
    with Workers(settings.threads) as workers:
        try:
            return workers.map(lambda program: back_end(program, alone), programs)
        finally:
            abandoned.set()
