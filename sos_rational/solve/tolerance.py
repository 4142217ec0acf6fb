"""This module holds the one rule for when two values of the objective count as equal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

MAX_DEFAULT_ABS_TOL = 1e-7
# A point may undercut a bound by this share of its value before it refutes it.
SLACK = 1e-7


@dataclass(frozen=True)
class Tolerance:
    """This class holds the options `tol` and `abs_tol`, with the latter's default.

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
