"""Call any semidefinite solver that cvxpy knows."""

import time
from contextlib import nullcontext
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import ArpackError

from sos_rational.errors import SolverError
from sos_rational.sdp.outside import clarabel_threads, isolated_cvxopt_options
from sos_rational.sdp.program import Outcome, Program, Settings, Solution, offsets
from sos_rational.sdp.residual import measured

_OUTCOMES = {
    cp.OPTIMAL: Outcome.SOLVED,
    cp.INFEASIBLE: Outcome.INFEASIBLE,
    cp.INFEASIBLE_INACCURATE: Outcome.INFEASIBLE,
    cp.UNBOUNDED: Outcome.UNBOUNDED,
    cp.UNBOUNDED_INACCURATE: Outcome.UNBOUNDED,
}
# The solvers' own tolerances leave a residual whose charge would eat the bound's last digits.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "scs": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "clarabel": {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10},
}
# SCS catches Ctrl-C itself, and returns this status.
_SCS_INTERRUPTED = -5
_TIME_OPTIONS = {
    "clarabel": "time_limit",
    "scs": "time_limit_secs",
    "mosek": "MSK_DPAR_OPTIMIZER_MAX_TIME",
}


def moment_side(program: Program) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return c.y and the constraints: any links, all blocks of size 1, then each larger one."""
    y = cp.Variable(len(program.cost), name="moments")
    starts = offsets(program.block_sizes**2)[:-1]
    constraints = [program.links @ y == program.rhs] if len(program.rhs) else []
    if len(scalars := starts[program.block_sizes == 1]):
        constraints.append(program.matrix[scalars] @ y >= 0)
    for size, start in zip(program.block_sizes.tolist(), starts, strict=True):
        if size > 1:
            entries = program.matrix[start : start + size * size] @ y
            constraints.append(cp.reshape(entries, (size, size), order="C") >> 0)
    return program.cost @ y, constraints


def solve_cvxpy(program: Program, settings: Settings) -> Solution:
    cost, constraints = moment_side(program)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    options = _DEFAULTS.get(settings.solver, {}) | settings.options
    if settings.solver == "clarabel":
        options.setdefault("max_threads", clarabel_threads(settings.threads))
    limits = options
    if settings.solver == "mosek":
        parameters = {"MSK_IPAR_NUM_THREADS": settings.threads} | options.get("mosek_params", {})
        options["mosek_params"] = limits = parameters
    if settings.solver in _TIME_OPTIONS and np.isfinite(settings.deadline):
        limits[_TIME_OPTIONS[settings.solver]] = max(settings.deadline - time.monotonic(), 1e-3)
    try:
        # The steps of Problem.solve, less its warnings: accuracy is judged by our own check.
        data, chain, inverse = problem.get_problem_data(
            settings.solver.upper(), solver_opts=options
        )
        with isolated_cvxopt_options() if settings.solver == "cvxopt" else nullcontext():
            raw = chain.solve_via_data(problem, data, solver_opts=options)
        if settings.solver == "scs" and raw["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        answer = chain.invert(raw, inverse)
    except (ArithmeticError, ArpackError, cp.SolverError):
        # cvxpy runs ARPACK on the equations before it calls CVXOPT.
        return Solution.blank(program, Outcome.STALLED)
    except Exception as error:
        raise SolverError(
            f"The solver {settings.solver!r} failed: {error}. "
            "Check solver_options, or leave out solver= to use the built-in one."
        ) from error

    blank = Solution.blank(program, _OUTCOMES.get(answer.status, Outcome.STALLED))
    duals = [answer.dual_vars.get(constraint.id) for constraint in constraints]
    if any(dual is None or not np.isfinite(dual).all() for dual in duals):
        return blank
    is_scalar = np.repeat(program.block_sizes == 1, program.block_sizes**2)
    cuts = offsets([len(program.rhs), is_scalar.sum()])[1:]
    links, scalars, blocks = np.split(np.concatenate([np.ravel(dual) for dual in duals]), cuts)
    blank.grams[is_scalar], blank.grams[~is_scalar] = scalars, blocks
    y = np.ravel(next(iter(answer.primal_vars.values()), blank.moments))
    return measured(program, Solution(blank.outcome, y, -links, blank.grams), settings.least_size)
