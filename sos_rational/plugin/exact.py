"""The exact solution behind `SOSProblem.verify`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sos_rational.errors import CertificateError, warn
from sos_rational.plugin import export, rows
from sos_rational.plugin.request import TOLERANCE
from sos_rational.sdp.program import Settings
from sos_rational.sdp.verdict import Accuracy, Answer, Verdict
from sos_rational.showing import shorten
from sos_rational.sos.exact import Rounding, Squares
from sos_rational.sos.rows import CONSTANT, Rows, equations, inequalities, no_objective
from sos_rational.sos.working import SOSProgram, Working, settle

# Short numbers are tried first, since people put them into papers. None keeps all digits.
DIGITS = (1, 2, 4, 7, 10, None)
# Rounding may cost the objective the first of these shares of its value, or of 1 if that is more.
# Failing that, the program is solved again with each share to spare.
LOSSES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)
# Up to this many moments, one attempt at rounding takes about as long as a solve.
QUICK_MOMENTS = 60


class Exact(NamedTuple):
    """The decisions' values, each constraint's weights and squares, and the objective's loss."""

    values: dict[sp.Expr, sp.Rational]
    squares: Squares
    loss: float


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
        rounding = self._rounding(self.working, self.verdict)
        size = max(abs(best := rounding.gain()), 1)
        if found := self._rounded(rounding, DIGITS, best, LOSSES[0] * size):
            return found
        for share in LOSSES if (self._gain.keys != CONSTANT).any() else ():
            working, verdict = self._with_room(best - share * size)
            if verdict.answer == Answer.SOLVED and (
                found := self._rounded(self._rounding(working, verdict), DIGITS, best, share * size)
            ):
                if found.loss > LOSSES[0] * size:
                    warn(
                        "No exact solution was found at the optimum, so the objective was backed "
                        f"off by {found.loss:.2g}."
                    )
                return found
        raise CertificateError(
            "No exact solution was found near the solver's. Most likely the constraints leave no "
            "room to spare, or float data are off in their last digits. Use exact numbers such as "
            "sp.Rational, or loosen a constraint."
        )

    def rounds_quickly(self) -> bool:
        """Say whether a small program has an exact solution that one attempt finds."""
        is_small = len(self.working.table.groups) <= QUICK_MOMENTS and not self.problem._rationals
        if self.working.doubt or not is_small:
            return False
        try:
            rounding = self._rounding(self.working, self.verdict)
        except CertificateError:
            return False
        best = rounding.gain()
        return bool(self._rounded(rounding, [None], best, LOSSES[0] * max(abs(best), 1)))

    @cached_property
    def _gain(self) -> Rows:
        objective = self.problem.objective
        return (
            rows.objective_row(objective) if rows.is_linear(objective.function) else no_objective()
        )

    @cached_property
    def _linear(self) -> list[tuple[Rows, bool]]:
        return list(self._linear_rows())

    def _rounding(self, working: Working, verdict: Verdict) -> Rounding:
        return Rounding(working, verdict, self._linear, self._gain)

    def _rounded(
        self, rounding: Rounding, digits: Sequence[int | None], best: float, loss: float
    ) -> Exact | None:
        problem = self.problem
        valued = {symbol: v.id for symbol, v in problem._sym_var_map.items() if v.valued}
        for values, squares in rounding.solutions(digits, best - loss):
            named = {symbol: sp.Rational(str(values.get(key, 0))) for symbol, key in valued.items()}
            if all(c._holds_at(named) for c in problem._rationals if c._cofactors):
                return Exact(named, squares, best - rounding.gain(values))
        return None

    def _with_room(self, level: float) -> tuple[Working, Verdict]:
        """Find a solution whose gain is above a level. With no objective, it is interior."""
        problem, gain = self.problem, self._gain
        keys, values = (column[gain.keys != CONSTANT] for column in (gain.keys, gain.values))
        places = np.zeros(len(keys) + 1, int)
        others = [Rows(inequalities(1), places, np.r_[keys, CONSTANT], np.r_[values, -level])]
        for linear, is_equation in self._linear:
            others.append(
                replace(linear, patterns=equations(linear.count)) if is_equation else linear
            )
        others += export.rational_rows(problem, (c for c in problem._rationals if c._cofactors))[0]
        program = SOSProgram(
            [placed.gram for placed in self.working.placed], others, no_objective()
        )
        return settle(program, Settings(tolerance=TOLERANCE), Accuracy())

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
