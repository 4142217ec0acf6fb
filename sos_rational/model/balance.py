"""Take lengths from a problem's coefficients, for variables that no box gives one."""

import math
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from sos_rational.model.polynomial import Form, Polynomial, add, remember, to_fraction
from sos_rational.model.polynomial_problem import PolynomialProblem, Ratio
from sos_rational.sdp.program import Array

# A constraint's low terms shrink along with the others, so it takes several passes to settle.
PASSES = 4


def balance(problem: PolynomialProblem, variables: Iterable[int], least_degree: int = 0) -> Array:
    """Return the scales that even out each polynomial's coefficients, by least squares on logs.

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
                factors = zip(columns, term, strict=True)
                entries += [
                    (len(logs), j, power) for j, power in factors if power and j is not None
                ]
                owners.append(owner)
                logs.append(log)
    if not entries:
        return np.ones(len(numbers))
    rows, places, powers = np.array(entries).T
    matrix = sparse.csr_array((powers.astype(float), (rows, places)), (len(logs), len(numbers)))
    return even_lengths(matrix, np.array(logs), np.array(owners))


def even_lengths(exponents: Any, logs: Array, owners: Array) -> Array:
    """Return the lengths that even out the terms of each owner, by least squares on their logs.

    Each term has a row of exponents, in a dense or a sparse matrix, and the log of its size.
    """
    counts = np.maximum(np.bincount(owners), 1)

    def centred(vector: Array) -> Array:
        """Take out each polynomial's mean, since its own factor is free."""
        return vector - (np.bincount(owners, vector) / counts)[owners]

    if sparse.issparse(exponents):
        maps = (lambda s: centred(exponents @ s)), (lambda r: exponents.T @ centred(r))
        operator = LinearOperator(exponents.shape, *maps, dtype=float)
        found = lsqr(operator, -centred(logs), damp=1e-6, atol=1e-10, iter_lim=200)[0]
    else:
        matrix = np.array([centred(column) for column in exponents.T]).reshape(-1, len(logs)).T
        found = np.linalg.lstsq(matrix, -centred(logs), rcond=1e-10)[0]
    # Single precision keeps the exact arithmetic that follows short.
    return np.exp(np.clip(found, -60, 60)).astype(np.float32).astype(float)


def off_zero(centred: PolynomialProblem, small: float) -> PolynomialProblem:
    """Raise each ratio that is below `small` at the origin, since its value there is noise."""
    ratios = list(centred.ratios)
    for index, (p, q, floor) in enumerate(ratios if small < math.inf else ()):
        if 0 < abs(_at_origin(p)) < (least := abs(_at_origin(q)) * Fraction(small)):
            ratios[index] = Ratio(add([p, Polynomial.constant(2 * least)]), q, floor)
    return replace(centred, ratios=tuple(ratios))


def shortened(centred: PolynomialProblem, lengths: Array, small: float, variation: float) -> Array:
    """Shorten the lengths until floats resolve the problem around its origin.

    No term of the objective may exceed `variation` times the larger of `small` and the value there.
    No term of a constraint may exceed `variation` times its terms of the lowest degrees.
    """
    logs, room = np.log(lengths), math.log(variation)
    changes, value = list(centred.pieces), centred.constant
    for p, q, _ in centred.ratios:
        if below := _at_origin(q):
            quotient = _at_origin(p) / below
            changes.append(add([p, q.times(-quotient)]).times(1 / below))
            value += quotient
            _shorten(logs, q, math.log(abs(below.numerator)) - math.log(below.denominator) + room)
    for change in sorted(changes, key=lambda p: len(p.variables)):
        _shorten(logs, change, math.log(max(abs(float(value)), small)) + room)
    for g in centred.constraints * PASSES:
        degrees = g.form.exponents.sum(axis=1)
        if g.variables and (low := degrees <= max(degrees.min(), 1)).sum() < len(degrees):
            _shorten(logs, g, _log_sizes(g, logs)[low].max() + room, int(degrees[low].max()))
    return np.exp(logs)


def _at_origin(polynomial: Polynomial) -> Fraction:
    return to_fraction(polynomial.form.exact[(0,) * polynomial.form.size])


def _log_sizes(polynomial: Polynomial, logs: Array) -> Array:
    of_coefficients = np.array([log for _, log in _logs(polynomial.form, 0)])
    return of_coefficients + polynomial.form.exponents @ logs[list(polynomial.variables)]


def _shorten(logs: Array, polynomial: Polynomial, limit: float, degree: int = 0) -> None:
    """Shorten the variables of each term above a degree, until its log size is within the limit.

    Terms in fewer variables go first.
    """
    exponents, variables = polynomial.form.exponents, np.array(polynomial.variables, int)
    too_large = (_log_sizes(polynomial, logs) > limit) & (exponents.sum(axis=1) > degree)
    terms = _logs(polynomial.form, 0)
    lowest_first = np.flatnonzero(too_large)[::-1]
    for term in sorted(lowest_first, key=lambda k: np.count_nonzero(exponents[k])):
        powers = exponents[term]
        excess = terms[term][1] + powers @ logs[variables] - limit
        logs[variables[powers > 0]] -= max(excess, 0) / powers.sum()


@remember
def _logs(form: Form, least_degree: int) -> list[tuple[tuple[int, ...], float]]:
    return [
        (term, math.log(abs(int(c.p))) - math.log(int(c.q)))
        for term, c in zip(form.powers, form.exact.coeffs(), strict=True)
        if not 0 < sum(term) < least_degree
    ]
