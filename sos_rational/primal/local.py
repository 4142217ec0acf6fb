"""This module runs local searches in working coordinates, on a problem that is multiplied out."""

import math
import time
from fractions import Fraction
from typing import Any

import numpy as np

from sos_rational.model.intervals import supremum
from sos_rational.model.polynomial import Form, Polynomial, remember
from sos_rational.model.scaling import Scaled
from sos_rational.model.tape import Tape, summand_of
from sos_rational.primal import methods
from sos_rational.primal.methods import BARRIER, DENSE_VARIABLES
from sos_rational.primal.steps import bounded_step
from sos_rational.sdp.program import Array

# Far enough for any optimizer that floats can tell, near enough that powers do not overflow.
HORIZON = 1e12
# A miss below this that a step no longer halves is owed to rounding.
ROUNDING = 1e-14
MAX_RESTORING_STEPS = 30


class LocalSearch:
    """This class finds local minimizers of a scaled problem.

    `lower` and `upper` are the ends of its box.
    """

    def __init__(self, scaled: Scaled, deadline: float = np.inf) -> None:
        problem, self._deadline = scaled.problem, deadline
        self.lower, self.upper = np.clip(scaled.bounds, -HORIZON, HORIZON)
        objective = [summand_of(0, p, q) for p, q, _ in problem.ratios]
        objective += [summand_of(0, piece) for piece in problem.pieces]
        inequalities = [g for g in problem.inequalities if not _is_bound(g, scaled)]
        numbered = enumerate([*inequalities, *problem.equalities], 1)
        constraints = [summand_of(number, g) for number, g in numbered]
        self._is_equation = np.arange(len(constraints)) >= len(inequalities)
        self._has_objective, count = bool(objective), 1 + len(constraints)
        self._tape = Tape(objective + constraints, count, problem.size)
        self._constraints = Tape(constraints, count, problem.size) if constraints else None

    def random_point(self, generator: np.random.Generator, reach: float = 2.0) -> Array:
        """Draw evenly from the box, or from within `reach` of the centre where the box is open."""
        low = np.where(self.lower > -HORIZON, self.lower, np.minimum(self.upper, 0) - reach)
        high = np.where(self.upper < HORIZON, self.upper, np.maximum(self.lower, 0) + reach)
        return generator.uniform(low, high)

    def random_neighbour(self, generator: np.random.Generator, reach: float) -> Array:
        """Draw evenly from the part of the box that is within `reach` of the centre."""
        return generator.uniform(*np.clip([[-reach], [reach]], self.lower, self.upper))

    def value(self, x: Array) -> float:
        return value if math.isfinite(value := float(self._tape.values(x)[0])) else BARRIER

    def magnitude(self, x: Array) -> float:
        """Return the size of all that `value` adds up, which its rounding error is a share of."""
        return size if math.isfinite(size := self._tape.magnitude(x)) else math.inf

    def violation(self, x: Array) -> float:
        if self._constraints is None:
            return 0.0
        miss = float(methods.misses(self._constraints.values(x)[1:], self._is_equation).max())
        return math.inf if math.isnan(miss) else max(miss, 0.0)

    def polish(self, start: Array) -> Array:
        """Return a local minimizer near the start, if all goes well. The caller judges it."""
        x = self.restore(start)
        if not len(x) or not self._has_objective:
            return x
        # The second pass measures progress against the value that the first one reached.
        previous = np.inf
        for _ in range(2):
            value = self.value(x)
            size = max(abs(value), 1e-8) if value < BARRIER else 1.0
            if 0.01 < size / previous < 100:
                break
            previous, moved = size, self.restore(self._descend(x, size))
            if self.violation(x) < 1e-12 and not (
                self.violation(moved) < 1e-9 and self.value(moved) <= value
            ):
                break
            x = moved
        return x

    def restore(self, x: Array, enough: float = 1e-16) -> Array:
        """Take Gauss-Newton steps onto the violated constraints, until they miss by `enough`."""
        x = self._clipped(x if np.isfinite(x).all() else np.nan_to_num(x))
        if self._constraints is None or not len(x):
            return x
        active, miss, best = self._is_equation, np.inf, np.inf
        idle, is_dense = 0, len(x) <= DENSE_VARIABLES
        evaluate: Any = (
            self._constraints.with_slopes if is_dense else self._constraints.with_sparse_slopes
        )
        for _ in range(MAX_RESTORING_STEPS):
            values, slopes = evaluate(x)
            sides = values[1:]
            previous, miss = miss, methods.misses(sides, self._is_equation).max()
            idle, best = (0, miss) if miss < 0.8 * best else (idle + 1, best)
            is_over = idle > methods.STAGNATION or time.monotonic() > self._deadline
            if not enough < miss < np.inf or previous / 2 < miss < ROUNDING or is_over:
                break
            active = self._is_equation | (sides < 1e-9 * active)
            matrix = (slopes if is_dense else slopes.tocsr())[1:][active]
            step = bounded_step(matrix, -sides[active], x <= self.lower, x >= self.upper)
            x, before = self._clipped(x + step), x
            if not np.abs(x - before).max() > 1e-16 * np.abs(before).max():
                return before
        return x

    def _clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def _descend(self, x: Array, size: float) -> Array:
        def dense(x: Array) -> tuple[Array, Array]:
            values, slopes = self._tape.with_slopes(x)
            values[0] /= size
            slopes[0] /= size
            return methods.defined(values, slopes)

        def sparse(x: Array) -> tuple[Array, Any]:
            values, slopes = self._tape.with_sparse_slopes(x)
            values[0] /= size
            slopes.data[slopes.row == 0] /= size
            return values, slopes

        box = np.array([self.lower, self.upper])
        box[np.abs(box) == HORIZON] *= np.inf
        if len(x) <= DENSE_VARIABLES:
            return methods.by_slsqp(dense, x, box, self._is_equation, self._deadline)
        return methods.by_penalties(sparse, x, box, self._is_equation, self._deadline)


def _is_bound(g: Polynomial, scaled: Scaled) -> bool:
    """Say whether the box already enforces this constraint."""
    if len(g.variables) > 1:
        return False
    return _holds_on(g.form, *scaled.bounds[:, g.variables[0]].tolist())


@remember
def _holds_on(form: Form, low: float, high: float) -> bool:
    interval = tuple(Fraction(end) if math.isfinite(end) else end for end in (low, high))
    return supremum(Form(-form.exact), (interval,)) <= 1e-11
