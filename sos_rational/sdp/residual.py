"""Turn a solver's number into a bound, by charging for its residual.

For moments y that a feasible point gives, with H y = 0 for the equalities, and the residual
r = c - E'm - B'z - H'l,

    c.y = e.m + z.(B y) + r.y >= e.m - |r|.limits,

whatever the solver did, provided that z is semidefinite (Jansson's argument for verified SDP).
A measure whose Gram blocks have the margin to absorb its residual is not charged at all, and then
needs no limits.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from sos_rational.sdp.program import (
    DENSE_ENTRIES,
    Array,
    Outcome,
    Pattern,
    Program,
    Solution,
    entry_rows,
)
from sos_rational.sdp.reduction import Reduction

EPSILON = float(np.finfo(float).eps)
# An entry of the program is an exact number that was rounded at most four times, by EPSILON / 2.
ROUNDING = 2 * EPSILON
# Sums are taken in the widest floats that the machine has.
WIDE = np.longdouble
GUESS_MARGIN = 4.0
# A charge above this share of the value is worth an attempt to absorb the residual instead.
NEGLIGIBLE = 1e-7
MAX_ABSORBING = 200
MAX_ABSORBING_MOMENTS = 500


@dataclass(frozen=True)
class Audit:
    """The solver's `value` e.m and the `charge` for its residual.

    Their difference is the bound.

    The charge is `rigorous` when all of the residual is absorbed or has limits. Otherwise it is an
    estimate. `full_charge` is what it would be with nothing absorbed.
    """

    value: float
    charge: float
    rigorous: bool
    full_charge: float = math.inf


def prices(limits: Array, moments: Array) -> Array:
    """Return the limits, with a guess from the solver's own moments where there is none."""
    return np.where(np.isfinite(limits), limits, GUESS_MARGIN * np.maximum(np.abs(moments), 1.0))


def audit(
    program: Program,
    solution: Solution,
    reductions: Sequence[Reduction | None] = (),
    uncertainty: float = 0.0,
) -> Audit:
    """Charge the residual of a solution, or of an infeasibility ray, with its rounding error.

    With `reductions`, one a measure, the program is the one on all moments and the solution is that
    of the reduced one. The charge also covers a relative `uncertainty` in the program's entries.
    """
    m = solution.multipliers
    if not (np.isfinite(m).all() and np.isfinite(solution.grams).all()):
        return Audit(0.0, math.inf, False)
    z, reductions = (
        _semidefinite(program, solution.grams),
        reductions or [None] * len(program.patterns),
    )
    residual = _Residual(program.cost * (solution.outcome != Outcome.INFEASIBLE))
    residual.subtract(program.links, m)
    residual.subtract(program.matrix, z)
    moments = _subtract_equalities(program, residual, solution.moments, reductions)
    doubt, value = residual.largest(uncertainty), math.fsum(program.rhs * m)

    def by_measure(factors: Array) -> Array:
        charges = np.where(doubt == 0, 0.0, doubt * factors)
        return np.nan_to_num(
            np.bincount(program.owners, charges, len(reductions)), nan=np.inf, posinf=np.inf
        )

    charges, estimates = by_measure(program.limits), by_measure(prices(program.limits, moments))
    full_charge = float(charges.sum())
    if solution.outcome != Outcome.TIMED_OUT and charges.sum() > NEGLIGIBLE * abs(value):
        for measure in np.argsort(-charges)[:MAX_ABSORBING]:
            blocks, grams = (
                slice(*s[measure : measure + 2])
                for s in (program.moment_starts, program.gram_starts)
            )
            if _has_margin(program.patterns[measure], reductions[measure], z[grams], doubt[blocks]):
                charges[measure] = estimates[measure] = 0
            elif estimates[measure] <= NEGLIGIBLE * abs(value) and np.isinf(charges[measure]):
                break
    # The limits are products of rounded radii, and this sum rounds too.
    charge = float(estimates.sum()) * (1 + (len(doubt) + 1000) * EPSILON)
    return Audit(value, charge, bool(np.isfinite(charges).all()), full_charge)


def absorbs(program: Program, solution: Solution) -> bool:
    """Say whether the Gram blocks of every measure have the margin to take up its residual."""
    if not (np.isfinite(solution.multipliers).all() and np.isfinite(solution.grams).all()):
        return False
    z, residual = _semidefinite(program, solution.grams), _Residual(program.cost)
    residual.subtract(program.links, solution.multipliers)
    residual.subtract(program.matrix, z)
    doubts = np.split(residual.largest(0.0), program.moment_starts[1:-1])
    parts = zip(program.patterns, np.split(z, program.gram_starts[1:-1]), doubts, strict=False)
    return all(not doubt.any() or _has_margin(block, None, z, doubt) for block, z, doubt in parts)


class _Residual:
    """A vector from which products are subtracted, with a bound on the rounding."""

    def __init__(self, start: Array) -> None:
        self.values, self._sizes = start.astype(WIDE), np.abs(start)
        self._counts = np.ones(len(start))

    def subtract(self, matrix: sparse.csr_array, factors: Array, at: Any = slice(None)) -> None:
        """Subtract `matrix.T @ factors` at some places. Each column of factors has its own."""
        counts = np.bincount(matrix.indices, minlength=matrix.shape[1]) + 1
        if factors.ndim == 1 and len(matrix.data) < DENSE_ENTRIES:
            by_entry, sums = factors[entry_rows(matrix)], np.zeros(len(counts), WIDE)
            np.add.at(sums, matrix.indices, matrix.data.astype(WIDE) * by_entry)
            sizes = np.bincount(matrix.indices, np.abs(matrix.data * by_entry), len(counts))
        else:
            # Unlike astype and abs, this leaves the matrix unsorted, which other threads share.
            wide, absolute = (
                sparse.csc_array((data, matrix.indices, matrix.indptr), matrix.shape[::-1])
                for data in (matrix.data.astype(WIDE), np.abs(matrix.data))
            )
            sums, sizes = wide @ factors.astype(WIDE), absolute @ np.abs(factors)
        self.values[at] -= sums
        self._sizes[at] += sizes
        self._counts[at] += counts if factors.ndim == 1 else counts[:, None]

    def largest(self, uncertainty: float) -> Array:
        """Bound the size of each entry of the exact residual."""
        rounding = ROUNDING + uncertainty + self._counts * float(np.finfo(WIDE).eps)
        return np.abs(self.values).astype(float) + rounding * self._sizes


def _subtract_equalities(
    program: Program, residual: _Residual, moments: Array, reductions: Sequence[Reduction | None]
) -> Array:
    """Subtract H'l from the residual, and return all moments from the standard ones."""
    if not any(reductions):
        return moments
    groups: dict[Reduction | None, list[int]] = defaultdict(list)
    for measure, reduction in enumerate(reductions):
        groups[reduction].append(measure)
    kept = np.ones(len(program.cost), bool)
    places = {
        reduction: np.arange(reduction.equations.shape[1])[:, None] + program.moment_starts[members]
        for reduction, members in groups.items()
        if reduction is not None
    }
    for reduction, at in places.items():
        kept[at] = False
        kept[at[reduction.standard]] = True
        if reduction.equations.shape[0]:
            multipliers = reduction.multipliers(residual.values[at].astype(float))
            residual.subtract(reduction.equations, multipliers, at)
    whole = np.zeros(len(kept))
    whole[kept] = moments
    for reduction, at in places.items():
        whole[at] = reduction.normal_form @ whole[at[reduction.standard]]
    return whole


def _least_eigenvalues(blocks: Array) -> Array:
    """Bound from below the least eigenvalue of each block, once its diagonal is scaled to 1.

    Rows with a zero diagonal must be zero, and are left out.
    """
    size, roots = blocks.shape[-1], np.sqrt(np.diagonal(blocks, axis1=-2, axis2=-1))
    absent = roots == 0
    roots = np.where(absent, 1.0, roots)
    unit = blocks / roots[..., None] / roots[..., None, :] + np.eye(size) * absent[..., None]
    values = np.linalg.eigvalsh((unit + unit.mT) / 2)
    # LAPACK's backward error, and the scaling's own.
    return values[..., 0] - (size + 4) * EPSILON * np.abs(values).max(axis=-1)


def _semidefinite(program: Program, grams: Array) -> Array:
    """Return z with its diagonals raised as far as is needed for its blocks to be semidefinite."""
    raised = np.empty_like(grams)
    for size, positions in program.blocks_by_size():
        blocks = grams[positions].reshape(-1, size, size)
        present = np.diagonal(blocks, axis1=1, axis2=2) > 0
        blocks = blocks * (present[:, :, None] & present[:, None, :])
        if size > 1:
            shortfall = np.maximum(ROUNDING - _least_eigenvalues(blocks), 0)
            blocks *= 1 + shortfall[:, None, None] * np.eye(size)
        raised[positions] = blocks.reshape(positions.shape)
    return raised


def _has_margin(pattern: Pattern, reduction: Reduction | None, grams: Array, doubt: Array) -> bool:
    """Say whether the Gram blocks stay semidefinite when they take up any residual within `doubt`.

    Some change D with B'D + H'l = r has norm at most |r| over the least singular value of B above
    H. Both B and the blocks are first scaled by the blocks' diagonals, which may differ by many
    powers of ten. So rows that are zero stay zero.
    """
    # Where each entry holds one moment, as in a plain sum of squares, B'B is diagonal.
    is_plain = reduction is None and np.diff(pattern.matrix.indptr).max(initial=0) == 1
    if not (pattern.sizes and (is_plain or 0 < pattern.moments <= MAX_ABSORBING_MOMENTS)):
        return False
    scales, margin = [], np.inf
    for size, start in zip(pattern.sizes, pattern.starts, strict=False):
        block = grams[start : start + size * size].reshape(size, size)
        roots = np.sqrt(block.diagonal())
        scales.append(np.outer(roots, roots).ravel())
        margin = min(margin, float(_least_eigenvalues(block)) if size > 1 else 1.0)
    if is_plain:
        entries = pattern.matrix.data * np.concatenate(scales)[entry_rows(pattern.matrix)]
        lengths = np.sqrt(np.bincount(pattern.matrix.indices, entries**2, pattern.moments))
        return bool(2 * np.linalg.norm(doubt[doubt != 0] / lengths[doubt != 0]) < margin)
    normal = pattern.normal_matrix(np.concatenate(scales))
    if reduction is not None and normal.any():
        normal += _equations_normal(reduction.equations.toarray(), np.sqrt(normal.diagonal()))
    reached = normal.diagonal() > 0
    if doubt[~reached].any() or not reached.any() or not np.isfinite(normal).all():
        return False
    normal = normal[np.ix_(reached, reached)]
    needed = 2 * np.linalg.norm(doubt[reached] / np.sqrt(normal.diagonal()))
    if not needed < margin:
        return False
    # Each entry of the normal matrix is a rounded sum of at most this many products.
    terms = np.bincount(pattern.matrix.indices).max() + pattern.moments
    least = _least_eigenvalues(normal) - len(normal) * terms * ROUNDING
    return bool(least > 0 and needed < margin * np.sqrt(least))


def _equations_normal(equations: Array, norms: Array) -> Array:
    """Return H'H, with H's rows scaled to match the norms of B's columns. Any scale is valid."""
    usual = np.where(norms > 0, norms, np.exp(np.log(norms[norms > 0]).mean()))
    rows = equations / np.linalg.norm(equations / usual, axis=1, keepdims=True)
    return rows.T @ rows


def measured(program: Program, solution: Solution, least_size: float) -> Solution:
    """Return an outside solver's answer with semidefinite Gram blocks, and with its error."""
    m, z = solution.multipliers, _clip_to_cone(program, solution.grams)
    value = program.cost @ solution.moments
    residual = np.abs(program.cost - program.links.T @ m - program.matrix.T @ z).max()
    gap = abs(value - program.rhs @ m) / max(abs(value), least_size)
    return replace(solution, grams=z, error=float(max(gap, residual)))


def _clip_to_cone(program: Program, grams: Array) -> Array:
    """Return the nearest z with semidefinite blocks.

    Outside solvers return slightly indefinite ones.
    """
    clipped = np.empty_like(grams)
    for size, positions in program.blocks_by_size():
        blocks = grams[positions].reshape(-1, size, size)
        values, vectors = np.linalg.eigh((blocks + blocks.mT) / 2)
        factor = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        clipped[positions] = (factor @ factor.mT).reshape(positions.shape)
    return clipped
