"""The lengths that a problem's coefficients suggest, for variables that no box gives one."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from sos_rational.model.polynomial import Form, remember
from sos_rational.model.problem import Problem
from sos_rational.sdp.program import Array


def balance(problem: Problem, variables: Iterable[int], least_degree: int = 0) -> Array:
    """The scales that even out each polynomial's coefficients, by least squares on their logs.

    A scale that the coefficients leave open is 1. Terms of a positive degree below `least_degree`
    are ignored: around an optimizer the linear ones are noise.
    """
    numbers = {variable: number for number, variable in enumerate(variables)}
    groups = [(p,) for p in replace(problem, pieces=()).polynomials()] + [problem.pieces]
    entries: list[tuple[int, int, int]] = []
    owners: list[int] = []
    logs: list[float] = []
    for owner, group in enumerate(groups):
        for polynomial in group:
            columns = [numbers.get(variable) for variable in polynomial.variables]
            for term, log in _logs(polynomial.form, least_degree):
                own = zip(columns, term, strict=True)
                entries += [(len(logs), j, power) for j, power in own if power and j is not None]
                owners.append(owner)
                logs.append(-log)
    if not entries:
        return np.ones(len(numbers))
    rows, places, powers = np.array(entries).T
    matrix = sparse.csr_array((powers.astype(float), (rows, places)), (len(logs), len(numbers)))
    group_of = np.array(owners)
    counts = np.maximum(np.bincount(group_of), 1)

    def centred(vector: Array) -> Array:
        """Each polynomial's own factor is free, so its mean is taken out."""
        return vector - (np.bincount(group_of, vector) / counts)[group_of]

    operator = LinearOperator(
        matrix.shape, lambda s: centred(matrix @ s), lambda r: matrix.T @ centred(r), dtype=float
    )
    found = lsqr(operator, centred(np.array(logs)), damp=1e-6, atol=1e-10, iter_lim=200)[0]
    # Single precision keeps the exact arithmetic that follows short.
    return np.exp(np.clip(found, -60, 60)).astype(np.float32).astype(float)


@remember
def _logs(form: Form, least_degree: int) -> list[tuple[tuple[int, ...], float]]:
    return [
        (term, math.log(abs(int(c.p))) - math.log(int(c.q)))
        for term, c in zip(form.powers, form.exact.coeffs(), strict=True)
        if not 0 < sum(term) < least_degree
    ]
