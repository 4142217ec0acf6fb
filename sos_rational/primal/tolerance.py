"""The one rule for when two values of the objective count as equal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sos_rational.model import residuals
from sos_rational.model.problem import Problem
from sos_rational.model.tape import Tape
from sos_rational.primal.starts import random_point

MAX_DEFAULT_ABS_TOL = 1e-7
# A value is small at this share of the usual size of the objective, as so many samples show it.
SMALL_SHARE, SAMPLES = 1e-4, 40
# A point may undercut a bound by this share of its value before it refutes it.
SLACK = 1e-7


@dataclass(frozen=True)
class Tolerance:
    """The options `tol` and `abs_tol`, with the latter's default.

    `small_value` returns what counts as a small value of the objective, which is costly to find.
    """

    small_value: Callable[[], float]
    tol: float
    given_abs_tol: float | None = None

    @cached_property
    def _default_abs_tol(self) -> float:
        return min(MAX_DEFAULT_ABS_TOL, self.tol * self.small_value())

    @property
    def abs_tol(self) -> float:
        return self._default_abs_tol if self.given_abs_tol is None else self.given_abs_tol

    @property
    def small(self) -> float:
        """Return the value below which a search need not be relatively accurate.

        It is never zero.
        """
        return min(self.abs_tol or self._default_abs_tol, self._default_abs_tol) / self.tol

    def gap_at(self, value: float) -> float:
        """Return the largest gap that counts as closed at a value."""
        relative = self.tol * abs(value)
        is_enough = self.given_abs_tol is None and relative >= MAX_DEFAULT_ABS_TOL
        return relative if is_enough else max(relative, self.abs_tol)

    def allows(self, gap: float, value: float, share: float = 1.0) -> bool:
        """Say whether a gap is within a share of the tolerance.

        The default `abs_tol` is costly, so it is found only when it matters.
        """
        if gap <= share * self.tol * abs(value):
            return True
        may_be_small = self.given_abs_tol is not None or gap <= share * MAX_DEFAULT_ABS_TOL
        return may_be_small and gap <= share * self.abs_tol

    def refutes(self, value: float, bound: float, slack: float = SLACK) -> bool:
        """Say whether a point's value is under a bound by more than its rounding explains."""
        return bound - value > slack * abs(value) and bound - value > slack * self.small


def sampled_small_value(problem: Problem) -> float:
    """Return a share of the objective's usual size, on the box or near the origin if that is less.

    For a fit it is the size of the data, which shows where some factor of the model is zero.
    """
    is_fit = problem.is_loss or residuals.is_least_squares(problem)
    tape, generator = Tape.of(problem.summands, problem.size), np.random.default_rng(3)
    nearest, sizes = np.clip(0, *problem.bounds), []
    for box in (problem.bounds, np.clip([nearest - 1, nearest + 1], *problem.bounds)):
        points = [random_point(box, generator) for _ in range(SAMPLES)]
        if is_fit:
            points += [np.where(generator.random(len(x)) < 0.5, nearest, x) for x in points]
        found = [size for x in points if 0 < (size := np.abs(tape.values(x)).sum()) < np.inf]
        sizes += [float(min(found) if is_fit else np.median(found))] if found else []
    return SMALL_SHARE * min(sizes, default=1.0)
