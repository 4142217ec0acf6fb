"""From a solver's number to a bound.

For moments y that a feasible point gives, and r = c - E'm - B'z,

    c.y = e.m + z.(B y) + r.y >= e.m - |r|.limits,

whatever the solver did, provided that z is semidefinite (Jansson's argument for verified SDP).
A measure whose Gram blocks have the margin to absorb its residual is not charged at all.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sos_rational.sdp.program import Array, Outcome, Pattern, Program, Solution

ROUNDING = 2 * np.finfo(float).eps
GUESS_MARGIN = 4.0
# A charge above this share of the value is worth an attempt to absorb the residual instead.
NEGLIGIBLE = 1e-7
MAX_ABSORBING = 200
MAX_ABSORBING_MOMENTS = 500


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
    doubt = np.abs(residual) + ROUNDING * size
    value, rigorous = float(program.rhs @ m), program.is_limited
    charges = np.bincount(program.owners, doubt * weights(program.limits, solution.moments))
    in_time = solution.outcome != Outcome.TIMED_OUT
    if rigorous and in_time and charges.sum() > NEGLIGIBLE * abs(value):
        for measure in np.argsort(-charges)[:MAX_ABSORBING]:
            own, grams = (
                slice(*s[measure : measure + 2])
                for s in (program.moment_starts, program.gram_starts)
            )
            if _has_margin(program.patterns[measure], z[grams], doubt[own]):
                charges[measure] = 0
    return Audit(value, float(np.nan_to_num(charges.sum(), nan=np.inf, posinf=np.inf)), rigorous)


def _has_margin(pattern: Pattern, grams: Array, doubt: Array) -> bool:
    """Whether the Gram blocks stay semidefinite when they take up any residual within `doubt`.

    Some change D with B'D = r has norm at most |r| over the least singular value of B. Both B and
    the blocks are first scaled by the blocks' diagonals, which may differ by many powers of ten.
    """
    if not 0 < pattern.moments <= MAX_ABSORBING_MOMENTS or not np.isfinite(grams).all():
        return False
    scales, margin = [], np.inf
    for size, start in zip(pattern.sizes, pattern.starts, strict=False):
        block = grams[start : start + size * size].reshape(size, size)
        if not block.diagonal().min() > 0:
            return False
        scales.append(np.sqrt(np.outer(block.diagonal(), block.diagonal())).ravel())
        least = np.linalg.eigvalsh(block / scales[-1].reshape(size, size))[0]
        margin = min(margin, least - 4 * size**2 * ROUNDING)
    scaled = sparse.diags_array(np.concatenate(scales)) @ pattern.matrix
    normal = (scaled.T @ scaled).toarray()
    norms = np.sqrt(normal.diagonal())
    if not norms.min() > 0:
        return False
    least = np.linalg.eigvalsh(normal / np.outer(norms, norms))[0] - len(norms) ** 2 * ROUNDING
    return bool(least > 0 and 2 * np.linalg.norm(doubt / norms) < margin * np.sqrt(least))


def clip_to_cone(program: Program, grams: Array) -> Array:
    """The nearest z with semidefinite blocks. Outside solvers return slightly indefinite ones."""
    clipped = np.empty_like(grams)
    for size, positions in program.blocks_by_size():
        blocks = grams[positions].reshape(-1, size, size)
        values, vectors = np.linalg.eigh((blocks + blocks.mT) / 2)
        factor = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        clipped[positions] = (factor @ factor.mT).reshape(positions.shape)
    return clipped
