"""From a solver's number to a bound.

For moments y that a feasible point gives, and r = c - E'm - B'z,

    c.y = e.m + z.(B y) + r.y >= e.m - |r|.limits,

whatever the solver did, provided that z is semidefinite (Jansson's argument for verified SDP).
"""

from dataclasses import dataclass

import numpy as np

from sos_rational.sdp.program import Array, Outcome, Program, Solution

ROUNDING = 2 * np.finfo(float).eps
GUESS_MARGIN = 4.0


@dataclass(frozen=True)
class Audit:
    """The solver's `value` e.m and the `charge` for its residual. Their difference is the bound.

    The charge is `rigorous` when every moment has a limit. Otherwise it is an estimate.
    """

    value: float
    charge: float
    rigorous: bool


def weights(limits: Array, moments: Array) -> Array:
    """The limits, with a guess from the solver's own moments where there is none."""
    return np.where(np.isfinite(limits), limits, GUESS_MARGIN * np.maximum(np.abs(moments), 1.0))


def audit(program: Program, solution: Solution) -> Audit:
    """Charge the residual of a solution, or of an infeasibility ray, with its rounding error."""
    m, z = solution.multipliers, solution.grams
    cost = program.cost * (solution.outcome != Outcome.INFEASIBLE)
    residual = cost - program.links.T @ m - program.matrix.T @ z
    size = np.abs(cost) + abs(program.links).T @ np.abs(m) + abs(program.matrix).T @ np.abs(z)
    charge = (np.abs(residual) + ROUNDING * size) @ weights(program.limits, solution.moments)
    return Audit(
        float(program.rhs @ m),
        float(charge) if np.isfinite(charge) else np.inf,
        bool(np.isfinite(program.limits).all()),
    )


def clip_to_cone(program: Program, grams: Array) -> Array:
    """The nearest z with semidefinite blocks. Outside solvers return slightly indefinite ones."""
    clipped = np.empty_like(grams)
    for size, positions in program.blocks_by_size():
        blocks = grams[positions].reshape(-1, size, size)
        values, vectors = np.linalg.eigh((blocks + blocks.mT) / 2)
        factor = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        clipped[positions] = (factor @ factor.mT).reshape(positions.shape)
    return clipped
