"""Descend by a sequence of linear programs, where dense methods would be too slow."""

import time

import numpy as np
from scipy import optimize, sparse

from sos_rational.primal.methods import Evaluation
from sos_rational.sdp.program import Array

MAX_PROGRAMS, LEAST_RADIUS = 40, 1e-9
# The price of a missed constraint in a program. It is above any multiplier of a well-scaled one.
PENALTY = 1e6


def by_linear_programs(
    at: Evaluation, t: Array, box: Array, is_equation: Array, deadline: float
) -> Array:
    """Descend with steps inside a trust region. The arguments are those of `methods.by_slsqp`."""
    radius = 0.5
    # An equation is two inequalities.
    rows = 1 + np.r_[np.arange(len(is_equation)), np.flatnonzero(is_equation)]
    signs = np.where(np.arange(len(rows)) < len(is_equation), 1.0, -1.0)
    values, slopes = at(t)
    for _ in range(MAX_PROGRAMS):
        if radius < LEAST_RADIUS or (left := deadline - time.monotonic()) <= 0:
            break
        matrix = sparse.csr_array(slopes)
        gradient, jacobian = matrix[[0]].toarray()[0], sparse.diags_array(signs) @ matrix[rows]
        ends = np.clip(box - t, -radius, radius).T
        found = optimize.linprog(
            np.r_[gradient, np.full(len(rows), PENALTY)],
            -sparse.hstack([jacobian, sparse.eye_array(len(rows))]),
            signs * values[rows],
            bounds=np.vstack([ends, np.tile([0, np.inf], (len(rows), 1))]),
            options={"time_limit": left, "primal_feasibility_tolerance": 1e-10},
        )
        if found.status:
            break
        step, misses = np.split(found.x, [len(t)])
        prices = 1e-2 + 2 * np.abs(found.ineqlin.marginals)
        trial = at(t + step)
        before, after = (
            f[0] + prices @ np.maximum(-signs * f[rows], 0) for f in (values, trial[0])
        )
        promised = before - (values[0] + gradient @ step + prices @ misses)
        if promised < 1e-12:
            break
        if before - after > 0.1 * promised:
            t, (values, slopes) = t + step, trial
        radius = 2 * radius if before - after > 0.7 * promised else 0.4 * np.abs(step).max()
    return t
