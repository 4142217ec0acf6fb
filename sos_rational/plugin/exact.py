"""The exact solution behind `SOSProblem.verify`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from sos_rational.errors import CertificateError
from sos_rational.plugin import rows
from sos_rational.sdp.verdict import Verdict
from sos_rational.showing import shorten
from sos_rational.sos.exact import Rounding, Squares
from sos_rational.sos.rows import Rows, no_objective
from sos_rational.sos.working import Working

# Short numbers are tried first, since people put them into papers. None keeps all digits.
DIGITS = (1, 2, 4, 7, 10, None)
# Up to this many moments, one attempt at rounding takes about as long as a solve.
QUICK_MOMENTS = 60


class Exact(NamedTuple):
    """The decisions' values, and each constraint's weights and squares."""

    values: dict[sp.Expr, sp.Rational]
    squares: Squares


@dataclass(frozen=True, eq=False)
class Solved:
    """A solution as the solver left it. `others` are the constraints that are no polynomial's."""

    problem: Any
    working: Working
    verdict: Verdict
    others: Sequence[Any]
    state: object

    @cached_property
    def exact(self) -> Exact:
        return self._rounded(DIGITS)

    def rounds_quickly(self) -> bool:
        """Say whether a small program has an exact solution that one attempt finds."""
        is_small = len(self.working.table.groups) <= QUICK_MOMENTS and not self.problem._rationals
        if self.working.doubt or not is_small:
            return False
        try:
            self._rounded([None])
        except CertificateError:
            return False
        return True

    def _rounded(self, digits: Sequence[int | None]) -> Exact:
        problem, objective = self.problem, self.problem.objective
        gain = (
            rows.objective_row(objective) if rows.is_linear(objective.function) else no_objective()
        )
        valued = {symbol: v.id for symbol, v in problem._sym_var_map.items() if v.valued}
        rounding = Rounding(self.working, self.verdict, self._linear_rows(), gain)
        for values, squares in rounding.solutions(digits):
            named = {symbol: sp.Rational(str(values.get(key, 0))) for symbol, key in valued.items()}
            if all(c._holds_at(named) for c in problem._rationals if c._cofactors):
                return Exact(named, squares)
        raise CertificateError(
            "No exact solution was found near the solver's. Most likely the program has none with "
            "room to spare, as at an optimum, or where float data are off in their last digits. "
            "Use exact numbers such as sp.Rational, or fix the objective a little short of its "
            "optimum."
        )

    def _linear_rows(self) -> Iterator[tuple[Rows, bool]]:
        for constraint in self.others:
            if not rows.is_linear_constraint(constraint):
                raise CertificateError(
                    f"The constraint {shorten(constraint)} is neither linear nor a sum of squares, "
                    "and only those are rounded exactly."
                )
            yield rows.linear_rows([constraint], are_equations=False), constraint.is_equality()
        for rational in self.problem._rationals:
            if not rational._cofactors and math.isfinite(bound := rational._proved_bound()):
                yield rational._linear(self.problem._key, bound), False


def state_of(problem: Any) -> object:
    """Return something that changes whenever a problem's constraints do."""
    return tuple(problem.constraints), problem._rationals
