"""Check a solution and both kinds of ray, where the SOS side is the user's program.

`groups` gives each moment the number of its constraint. Every check is relative to the terms of one
constraint or one link, so a large constraint cannot hide the miss of a small one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from sos_rational.sdp.program import DENSE_ENTRIES, Array, Program, Solution, entry_places
from sos_rational.sdp.residual import EPSILON

# Entries of a ray that should be zero are merely small. These are guesses at how small.
CUTS = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
# A ray's misses must be below this share of what it gains. Any solution that it fails to exclude
# is then the inverse of this times as large as the scaled program's constants.
RAY_MARGIN = 1e-8
# Bad scaling can fake that, but then some condition is missed by about the size of its own terms.
RAY_MISS = 1e-4


def largest(groups: Array, values: Array) -> Array:
    """Return the largest absolute value in each group."""
    result = np.zeros(groups.max(initial=-1) + 1)
    np.maximum.at(result, groups, np.abs(values))
    return result


def misses(program: Program, groups: Array, solution: Solution) -> tuple[Array, Array]:
    """Return each constraint's largest residual, and its largest sum of the sizes of terms."""
    links, m = program.links, solution.multipliers
    residual = program.cost - m @ links - solution.grams @ program.matrix
    terms = np.abs(program.cost) + np.abs(m) @ abs(links)
    return largest(groups, residual), largest(groups, terms)


def shows_unbounded(program: Program, groups: Array, ray: Solution) -> bool:
    """Say whether m can move along the ray for ever, with a gain, and keep every constraint."""
    for cut in CUTS:
        m = ray.multipliers * (np.abs(ray.multipliers) > cut * np.abs(ray.multipliers).max())
        terms = largest(groups, np.abs(m) @ abs(program.links))
        residual = largest(groups, m @ program.links + ray.grams @ program.matrix) * (terms > 0)
        gain = program.rhs @ m - RAY_MARGIN * np.abs(program.rhs) @ np.abs(m)
        if (residual <= RAY_MISS * terms).all() and residual.max(initial=0) < RAY_MARGIN * gain:
            return True
    return False


def shows_infeasible(program: Program, y: Array, doubt: float) -> bool:
    """Say whether y is near a ray with E y = 0, B y semidefinite and c.y < 0.

    The sign of c.y must survive a relative change of `doubt` in each entry of c.
    """
    if not _drop(program, y, doubt) > np.abs(program.links @ y).max(initial=0):
        return False
    row, column = entry_places(program.block_sizes)
    entries, diagonal = program.matrix.tocoo(), np.abs(program.matrix @ y)[row == column]
    for cut in CUTS:
        roots = np.sqrt(diagonal * (diagonal > cut * diagonal.max()))
        # A moment is as large as the diagonal allows in each place where it stands.
        scales, at_entry = np.full(len(y), np.inf), roots[row] * roots[column]
        np.minimum.at(scales, entries.col, at_entry[entries.row] / np.abs(entries.data))
        ray = _on_links(program.links, y * (scales > 0), scales)
        terms, blocks = abs(program.links) @ scales, program.matrix @ ray
        if (
            (np.abs(program.links @ ray) <= RAY_MISS * terms).all()
            and _least_eigenvalue(program, blocks / np.where(at_entry > 0, at_entry, 1)) > -RAY_MISS
            and _drop(program, ray, doubt) > 0
            and (_is_sharp(program, y, doubt) or _is_sharp(program, ray, doubt))
        ):
            return True
    return False


def _drop(program: Program, y: Array, doubt: float) -> float:
    """Return -c.y, less what doubt about c and rounding in the presolve could explain."""
    unsure = doubt * np.abs(program.cost) @ np.abs(y) + EPSILON * np.abs(y).max(initial=0)
    return float(-program.cost @ y - unsure)


def _is_sharp(program: Program, y: Array, doubt: float) -> bool:
    miss = max(
        np.abs(program.links @ y).max(initial=0), -_least_eigenvalue(program, program.matrix @ y)
    )
    return bool(miss < RAY_MARGIN * _drop(program, y, doubt))


def _least_eigenvalue(program: Program, entries: Array) -> float:
    stacks = (entries[places].reshape(-1, n, n) for n, places in program.blocks_by_size())
    return min(float(np.linalg.eigvalsh(stack).min()) for stack in stacks)


def _on_links(links: sparse.csr_array, y: Array, scales: Array) -> Array:
    """Move y onto E y = 0, each moment in proportion to its scale."""
    residual, terms = links @ y, abs(links) @ scales
    if (np.abs(residual) <= 1e-14 * terms).all():
        return y
    weights = 1 / np.where(terms > 0, terms, 1)
    if links.shape[0] * links.shape[1] < DENSE_ENTRIES:
        matrix = links.toarray() * weights[:, None] * scales
        return y - scales * np.linalg.lstsq(matrix, weights * residual, rcond=1e-8)[0]
    matrix = links * weights[:, None] * scales
    return y - scales * lsqr(matrix, weights * residual, atol=1e-8, btol=1e-8, iter_lim=200)[0]
