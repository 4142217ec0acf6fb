"""Check a solution and both kinds of ray, where the SOS side is the user's program.

`groups` gives each moment the number of its constraint. Every check is relative to the terms of one
constraint or one link, so a large constraint cannot hide the miss of a small one.
"""

from collections.abc import Iterable, Iterator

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
    """Say whether m can move along the ray for ever, with a gain, and keep every constraint.

    Each coefficient is held to its own terms, since a small one rules far from the origin.
    """
    matrix, links, sizes = program.matrix, program.links, np.abs(ray.multipliers)
    squares = [
        ((ray.grams * (at_entry > 0)) @ matrix, at_entry @ abs(matrix))
        for at_entry in _entry_scales(program, ray.grams, CUTS)
    ]
    # One cut may show that the misses are small, and a later one where the ray's zeros are.
    is_sharp = False
    for cut in CUTS:
        m = ray.multipliers * (sizes > cut * sizes.max())
        terms = np.abs(m) @ abs(links)
        is_moved = largest(groups, terms)[groups] > 0
        gain = program.rhs @ m - RAY_MARGIN * np.abs(program.rhs) @ np.abs(m)
        for coefficients, their_terms in squares if gain > 0 else ():
            residual = np.abs(m @ links + coefficients) * is_moved
            is_sharp |= bool((residual + EPSILON * terms).max(initial=0) < RAY_MARGIN * gain)
            if is_sharp and (residual <= RAY_MISS * (terms + their_terms)).all():
                return True
    return False


def shows_infeasible(program: Program, y: Array, doubt: float) -> bool:
    """Say whether y is near a ray with E y = 0, B y semidefinite and c.y < 0.

    The sign of c.y must survive a relative change of `doubt` in each entry of c.
    """
    if not _drop(program, y, doubt) > np.abs(program.links @ y).max(initial=0):
        return False
    entries = program.matrix.tocoo()
    for allowed in _entry_scales(program, program.matrix @ y, CUTS):
        scales = _moment_scales(entries, allowed)
        ray = _on_links(program.links, y * (scales > 0), scales)
        # An entry that was mere noise in y must not excuse a miss of the ray.
        (at_entry,) = _entry_scales(program, program.matrix @ ray, [0.0])
        scales = _moment_scales(entries, at_entry)
        ray = ray * (scales > 0)
        terms, blocks = abs(program.links) @ scales, program.matrix @ ray
        if (
            (np.abs(program.links @ ray) <= RAY_MISS * terms).all()
            and _least_eigenvalue(program, blocks / np.where(at_entry > 0, at_entry, 1)) > -RAY_MISS
            and _drop(program, ray, doubt) > 0
            and (_is_sharp(program, y, doubt) or _is_sharp(program, ray, doubt))
        ):
            return True
    return False


def _entry_scales(program: Program, blocks: Array, cuts: Iterable[float]) -> Iterator[Array]:
    """Yield for each cut the size that the diagonals of semidefinite blocks allow each entry.

    Diagonal entries below the share `cut` of the largest count as zero.
    """
    row, column = entry_places(program.block_sizes)
    diagonal = np.abs(blocks[row == column])
    for cut in cuts:
        roots = np.sqrt(diagonal * (diagonal > cut * diagonal.max(initial=0)))
        yield roots[row] * roots[column]


def _moment_scales(entries: sparse.coo_array, at_entry: Array) -> Array:
    """Return the size that the entries in which it stands allow each moment."""
    scales = np.full(entries.shape[1], np.inf)
    np.minimum.at(scales, entries.col, at_entry[entries.row] / np.abs(entries.data))
    return scales


def excludes(program: Program, y: Array, point: Solution) -> bool:
    """Say whether a ray's misses are too small to explain its drop at an approximate solution.

    The check of a ray covers only decisions near its own scale. With r the point's residual,
    c.y = m.E y + z.B y + r.y, and a true ray owes its drop to r alone.
    """
    m, z, matrix = point.multipliers, point.grams, program.matrix
    by_blocks = max(-z @ (matrix @ y), 0) + EPSILON * np.abs(z) @ (abs(matrix) @ np.abs(y))
    return bool(np.abs(m) @ _link_misses(program, y) + by_blocks <= -program.cost @ y / 2)


def _drop(program: Program, y: Array, doubt: float) -> float:
    """Return -c.y, less what doubt about c and rounding in the presolve could explain."""
    unsure = doubt * np.abs(program.cost) @ np.abs(y) + EPSILON * np.abs(y).max(initial=0)
    return float(-program.cost @ y - unsure)


def _is_sharp(program: Program, y: Array, doubt: float) -> bool:
    below = -_least_eigenvalue(program, program.matrix @ y, EPSILON)
    miss = max(_link_misses(program, y).max(initial=0), below)
    return bool(miss < RAY_MARGIN * _drop(program, y, doubt))


def _link_misses(program: Program, y: Array) -> Array:
    """Bound |E y|. An entry that rounds to zero may not be zero."""
    return np.abs(program.links @ y) + EPSILON * (abs(program.links) @ np.abs(y))


def _least_eigenvalue(program: Program, entries: Array, rounding: float = 0.0) -> float:
    """Return the least of all blocks. A lower diagonal covers a share `rounding` of each entry."""
    stacks = (
        entries[places].reshape(-1, n, n) * (1 - n * rounding * np.eye(n))
        for n, places in program.blocks_by_size()
    )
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
