"""This module tests a point exactly against the constraints as the user typed them.

A tolerance alone lets a point profit from its miss. So Newton steps with exact residuals first move
the point onto the constraints, as far as floats can tell.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.polynomial import Polynomial, to_fmpq
from sos_rational.model.problem import Constraint
from sos_rational.model.scaling import Scaled
from sos_rational.primal.methods import DENSE_VARIABLES
from sos_rational.primal.steps import bounded_step
from sos_rational.sdp.program import Array

# A coordinate cannot be placed better than to a few units in its last place.
RESOLUTION = 8 * float(np.finfo(float).eps)
# Where gradients vanish on the set, each step only halves the distance to it.
MAX_STEPS = 50
MAX_INWARD_STEPS = 12
# In units of the variables' lengths: what is too far for Newton steps, and what is noise about 0.
FAR, NOISE = 1e-2, 1e-13
# The share of the variables' ranges at which a constraint without a constant gets its size.
CUSHION = 1e-4


class Feasible(NamedTuple):
    """This is a point that passes the test.

    It `is_tight` when only rounding keeps it from the set, and not the tolerance. `distance`
    estimates how far it is from the set, in units of the variables' lengths. It `is_blurred`
    if it misses a constraint by so much that one of the terms might as well be absent.
    """

    x: Array
    exact: list[Any]
    violation: float
    is_tight: bool
    distance: float
    is_blurred: bool


class _Row(NamedTuple):
    """This is one constraint at a point. `residual` and `gradient` are those of its numerator."""

    constraint: Constraint
    miss: float
    residual: float
    gradient: Array
    # How much the residual changes if each coordinate changes by its own size.
    sensitivity: float
    distance: float

    @property
    def is_met(self) -> bool:
        return not self.miss or abs(self.residual) <= RESOLUTION * self.sensitivity

    def wanted(self, margin: float) -> float:
        """Return the change of the residual that a step should make."""
        if margin and self.miss and not self.constraint.is_equality:
            return -self.residual - math.copysign(margin * self.sensitivity, self.residual)
        return 0.0 if self.is_met else -self.residual


class Feasibility:
    """This class tests points exactly against a list of constraints.

    `ends` is a box around the set. `own_size` gives a constraint's size at a point.
    """

    def __init__(
        self,
        constraints: Sequence[Any],
        ends: Array,
        own_size: Callable[[Any, Array], float],
        tolerance: float,
    ) -> None:
        self._constraints, self._ends, self._tolerance = constraints, ends, tolerance
        self._own_size = own_size

    @staticmethod
    def of(constraints: Sequence[Constraint], scaled: Scaled, tolerance: float) -> "Feasibility":
        """Return the test for constraints that are multiplied out."""
        size_on_box = cache(lambda p: scaled.moved(p).form.norm)

        def own_size(p: Polynomial, x: Array) -> float:
            """Return the lesser of p's size on the box and the size of its terms at the point."""
            own, form = list(p.variables), p.form
            sizes = np.abs(x[own]) + CUSHION * scaled.table[1, own] * any(form.powers[-1])
            here = np.abs(form.coefficients) @ (sizes**form.exponents).prod(axis=1)
            return min(size_on_box(p), float(here))

        return Feasibility(constraints, scaled.ends, own_size, tolerance)

    def __call__(self, x: Array, lengths: Array) -> Feasible | None:
        """Return a feasible point at or next to x. `lengths` weigh the variables' moves."""
        try:
            return self._settle(x, lengths)
        except (OverflowError, ZeroDivisionError):
            return None

    def inside(self, found: Feasible, lengths: Array) -> Feasible:
        """Change a point's last digits so that it meets its inequalities exactly, if that works."""
        x, exact, active = found.x, found.exact, set[int]()
        with suppress(OverflowError, ZeroDivisionError):
            # A step inside one constraint may cross another, so each may need a step of its own.
            for _ in range(min(3 + len(x), MAX_INWARD_STEPS)):
                rows = self._rows(x, exact, lengths, active)
                if all(r.is_met if r.constraint.is_equality else not r.miss for r in rows):
                    return self._test(x, exact, rows, converged=True) or found
                if not np.isfinite(x := self._step(x, rows, lengths, RESOLUTION)).all():
                    break
                exact = [to_fmpq(value) for value in x.tolist()]
        return found

    def _settle(self, x: Array, lengths: Array) -> Feasible | None:
        active: set[int] = set()
        distances, best = [math.inf, math.inf], None
        for step in range(MAX_STEPS + 1):
            if not np.isfinite(x).all():
                break
            exact = [to_fmpq(value) for value in x.tolist()]
            rows = self._rows(x, exact, lengths, active)
            unmet = [row.distance for row in rows if not row.is_met]
            if not unmet or step == MAX_STEPS:
                return self._test(x, exact, rows, converged=True)
            if best is None or max(unmet) < min(distances):
                best = x, exact, rows
            if not max(unmet) < min(0.8 * distances[-2], FAR):
                break
            distances.append(max(unmet))
            x = self._step(x, rows, lengths)
        return None if best is None else self._test(*best, converged=False)

    def _rows(self, x: Array, exact: list[Any], lengths: Array, active: set[int]) -> list[_Row]:
        """List the equalities, and the inequalities that this point or an earlier one misses."""
        rows = []
        for index, constraint in enumerate(self._constraints):
            p, q, is_equality, _ = constraint
            residual = p.value(exact)
            side = residual / q.value(exact)
            if is_equality or side < 0 or index in active:
                active.add(index)
                own, gradient = list(p.variables), p.gradient(exact)
                # A miss too small for floats is still a miss.
                miss = max(abs(float(side)), 5e-324) if side < 0 or (is_equality and side) else 0.0
                slope = math.hypot(*(gradient * lengths[own]))
                distance = (abs(float(residual)) / slope if slope else math.inf) if miss else 0.0
                sensitivity = float(np.abs(gradient) @ np.abs(x[own]))
                rows.append(
                    _Row(constraint, miss, float(residual), gradient, sensitivity, distance)
                )
        return rows

    def _step(self, x: Array, rows: list[_Row], lengths: Array, margin: float = 0.0) -> Array:
        """Take a Newton step.

        With a margin, aim that share of its sensitivity inside each inequality.
        """
        columns = [row.constraint.numerator.variables for row in rows]
        at = (
            np.repeat(np.arange(len(rows)), list(map(len, columns))),
            np.concatenate(columns).astype(int),
        )
        slopes = np.concatenate([row.gradient for row in rows]) * lengths[at[1]]
        norms = np.maximum(np.bincount(at[0], np.abs(slopes), len(rows)), 1e-300)
        matrix: Any = np.zeros((len(rows), min(len(x), DENSE_VARIABLES)))
        if len(x) <= DENSE_VARIABLES:
            matrix[at] = slopes / norms[at[0]]
        else:
            matrix = sparse.csr_array((slopes / norms[at[0]], at), (len(rows), len(x)))
        wanted = np.array([row.wanted(margin) for row in rows]) / norms
        low, high = self._ends
        step = bounded_step(matrix, wanted, x <= low, x >= high)
        moved = x + lengths * step
        # Only an exact zero meets a constraint whose terms all vanish.
        vanishes = np.abs(moved) < np.minimum(NOISE * lengths, 0.8 * np.abs(x))
        return np.clip(np.where(vanishes, 0.0, moved), low, high)

    def _test(
        self, x: Array, exact: list[Any], rows: list[_Row], *, converged: bool
    ) -> Feasible | None:
        violation, is_tight, missed = 0.0, True, [row for row in rows if row.miss]
        is_blurred = False
        for row in missed:
            p, _, _, written = row.constraint
            sizes = written.sizes(exact) if row.miss > LAST_DIGIT or not converged else []
            terms = math.fsum(sizes)
            is_blurred |= row.miss > CUSHION * min(filter(None, sizes), default=math.inf)
            last_digits = LAST_DIGIT * max(row.sensitivity, terms * abs(row.residual) / row.miss)
            is_tight &= abs(row.residual) <= last_digits
            # A constraint in tiny units must hold at its own size, and not only beside 1.
            size = max(self._own_size(p, x), last_digits / self._tolerance, 1e-300)
            violation = max(violation, row.miss / max(1.0, terms), abs(row.residual) / size)
            if not violation <= self._tolerance:
                return None
        distance = max((row.distance for row in missed if row.distance < math.inf), default=0.0)
        return Feasible(x, exact, violation, converged or is_tight, distance, is_blurred)
