"""Show that a program has an exact solution next to a solver's, or find one that does.

A residual that is small where the moments lie can be as large as it likes far from there. So it
counts only once the Gram blocks have the margin to absorb it, which takes an interior point.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from sos_rational.sdp import presolve
from sos_rational.sdp.elimination import CANCELLED
from sos_rational.sdp.program import Outcome, Pattern, Program, Settings, Solution
from sos_rational.sdp.residual import absorbs
from sos_rational.sdp.solve import solve_parts

# Guesses at which diagonal Gram entries of a scaled program have to be zero. A wrong guess can
# only lose a margin, since a solution with fewer rows is a solution.
ZERO_ROWS = (1e-5, 1e-8)


def has_margin(program: Program, solution: Solution, doubt: float) -> bool:
    """Say whether an exact solution has these decisions, for data that are off by `doubt` at most.

    A coefficient that no Gram row reaches must cancel on its own, to that share of its terms.
    """
    links, m = program.links, solution.multipliers
    is_reached = np.abs(solution.grams) @ abs(program.matrix) > 0
    if not is_reached.all():
        residual, terms = program.cost - m @ links, np.abs(program.cost) + np.abs(m) @ abs(links)
        if not (np.abs(residual) <= max(doubt, CANCELLED) * terms)[~is_reached].all():
            return False
        program = replace(program, cost=program.cost * is_reached, links=_masked(links, is_reached))
    return absorbs(program, solution)


def _masked(links: sparse.csr_array, kept: np.ndarray) -> sparse.csr_array:
    data = links.data * kept[links.indices]
    return sparse.csr_array((data, links.indices, links.indptr), links.shape)


def with_margin(
    program: Program, near: Solution, loss: float, settings: Settings, doubt: float
) -> Solution | None:
    """Return a solution with a margin whose value is at most `loss` below that of one without.

    It is an interior point of the solutions that are as good, less the rows that seem to be zero.
    """
    slab = as_good_as(program, program.rhs @ near.multipliers - loss)
    for is_zero in _guesses(program, near):
        face, restore_rows = presolve.without_rows(slab, np.r_[is_zero, False])
        reduced, restore = presolve.reduce_fully(face)
        if reduced is None:
            continue
        interior = restore_rows(restore(solve_parts(reduced, settings)))
        if interior.outcome != Outcome.UNBOUNDED and has_margin(slab, interior, doubt):
            return replace(
                near, multipliers=interior.multipliers, grams=interior.grams[: len(near.grams)]
            )
    return None


def _guesses(program: Program, near: Solution) -> Iterator[np.ndarray]:
    """Yield masks of Gram rows. With an objective, none at all may have to be zero."""
    diagonal = near.grams[program.blocks.diagonal]
    masks = [diagonal <= cut for cut in (*[0.0] * bool(program.rhs.any()), *ZERO_ROWS)]
    counts = set() if program.rhs.any() else {np.count_nonzero(diagonal <= 0)}
    for mask in masks:
        if (count := np.count_nonzero(mask)) not in counts:
            counts.add(count)
            yield mask


def as_good_as(program: Program, level: float) -> Program:
    """Replace the objective by one more block, of size 1, which says that it reaches a level."""
    if not program.rhs.any():
        return program
    slack = Pattern((1,), sparse.csr_array(np.ones((1, 1))))
    links = sparse.hstack([program.links, sparse.csr_array(-program.rhs[:, None])], format="csr")
    cost, limits = np.r_[program.cost, -level], np.full(len(program.cost) + 1, np.inf)
    return Program((*program.patterns, slack), cost, links, 0 * program.rhs, limits)
