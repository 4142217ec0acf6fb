"""Prove each denominator's sign: by the exact search of `model/signs.py`, or by an SOS program.

A sign is never guessed. One that is neither proved nor refuted is an error that says so.
"""

import sys
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from sos_rational import clock
from sos_rational.errors import DenominatorError
from sos_rational.model.box import Box
from sos_rational.model.intervals import LINE, outward
from sos_rational.model.polynomial import Polynomial
from sos_rational.model.polynomial_problem import PolynomialProblem, Ratio
from sos_rational.model.problem import expr_of
from sos_rational.model.scaling import scale
from sos_rational.model.signs import LowerBound, Signs
from sos_rational.moment import rounding
from sos_rational.moment.bound import Bound, Finding
from sos_rational.presolve.expansion import Expansion
from sos_rational.presolve.scopes import FEASIBILITY_TOL, Scopes
from sos_rational.primal.feasibility import Feasibility
from sos_rational.sdp.program import Array, Settings

# A value refutes a sign only if it is this many times what the way to the set could change.
DRIFT_MARGIN = 100.0
# Under this few constraints, one local search for a zero is cheaper than one SOS program.
FEW = 30
MAX_POLYA_POWER, MAX_POLYA_TERMS = 30, 5000


def prove_signs(
    expansion: Expansion, problem: PolynomialProblem, box: Box, settings: Settings
) -> PolynomialProblem:
    """Return the problem with each denominator nonnegative and given its floor."""
    prover, ratios, conditional = _Prover(expansion, problem, box, settings), [], set()
    anywhere = Signs(Box([LINE] * problem.size), expansion.poles)
    # Floors only serve a checked bound, which one open variable or one zero floor rules out.
    floors_matter = not any(map(box.is_open, range(problem.size)))
    for index, (p, q, floor) in enumerate(problem.ratios):
        clock.check()
        if not floor:
            found = prover.signed(q)
            p, q = p.times(1 if found.g == q else -1), found.g
            floor = outward(min(found.level, sys.float_info.max), 0)
            floor = prover.floor(q) if floors_matter and not floor else floor
            conditional |= set() if anywhere.bound(q, 0).level >= 0 else {index}
        floors_matter &= floor > 0
        ratios.append(Ratio(p, q, floor))
    return replace(problem, ratios=tuple(ratios), conditional=frozenset(conditional))


class _Prover:
    """The sign and the floor of each denominator of one problem."""

    def __init__(
        self, expansion: Expansion, problem: PolynomialProblem, box: Box, settings: Settings
    ) -> None:
        self._expansion, self._problem, self._box = expansion, problem, box
        self._signs = Signs(box, expansion.poles, stated=self._as_stated)
        self._scopes = Scopes(problem, box, settings)

    @cached_property
    def _stated(self) -> set[Polynomial]:
        return {g.direction() for g in self._expansion.polynomials.inequalities}

    def _as_stated(self, g: Polynomial) -> LowerBound | None:
        return LowerBound(g, Fraction(0)) if g.direction() in self._stated else None

    def signed(self, q: Polynomial) -> LowerBound:
        """Return a bound from 0 up on q or on -q."""
        signs = self._signs
        found = signs.signed(q) or signs.by_factors(q, self._by_programs, any_sign=True)
        if (found := found or self._by_programs(q)) is None:
            raise self._error(q)
        return found

    def _by_programs(self, q: Polynomial) -> LowerBound | None:
        """Try Polya's test, and then SOS programs for each sign that no point refutes."""
        if sign := _polya_sign(q, self._box):
            return LowerBound(q.times(sign), Fraction(0))
        first = next(self._scopes.around(q))[0]
        likely = -1 if self._scopes.typical_value(first) < 0 else 1
        for g in (q.times(likely), q.times(-likely)):
            if (floor := self._by_squares(g)) is not None:
                return LowerBound(g, Fraction(floor))
        return None

    def floor(self, q: Polynomial) -> float:
        """Return a lower bound on a q that is known to be nonnegative."""
        scopes = self._scopes
        if len(self._problem.constraints) <= FEW and scopes.touches_zero(scopes.whole(q)[0], 1):
            return 0.0
        for scope, _ in scopes.around(q):
            for found in scopes.bounds(scope):
                if floor := _proved_floor(found):
                    return floor
                if scopes.touches_zero(scope):
                    break
            if scopes.touches_zero(scopes.whole(q)[0]):
                break
        return 0.0

    def _by_squares(self, q: Polynomial) -> float | None:
        """Return a lower bound from 0 up, if an SOS program proves one."""
        for scope, _ in self._scopes.around(q):
            for found in self._scopes.bounds(scope):
                if (floor := _proved_floor(found)) or _rounds_to_nonnegative(found):
                    return floor
                low = self._scopes.lowest(scope)
                if low and low.value < 0 and not low.violation:
                    break
            if self._negative_point(q) is not None:
                return None
        return None

    def _negative_point(self, q: Polynomial) -> Array | None:
        """Return a point that meets the user's constraints and has q < 0 in exact arithmetic."""
        scope, variables = self._scopes.whole(q)
        if (low := self._scopes.lowest(scope)) is None or low.value >= 0:
            return None
        scaled = scale(self._problem, self._box, squares=False)
        x, lengths = scaled.to_user(np.full(self._problem.size, 0.5)), scaled.table[1]
        x[list(variables)] = low.x
        found = Feasibility(self._expansion.as_graph(), FEASIBILITY_TOL)(x, lengths)
        if found is None or not found.is_tight:
            return None
        # A point just outside the set says nothing about a q that is zero on its edge.
        value = q.value(found.at.point)
        is_clear = value < 0 and -float(value) >= DRIFT_MARGIN * found.drift(expr_of(q), lengths)
        return found.at.x if is_clear else None

    def _error(self, q: Polynomial) -> DenominatorError:
        shown, symbols = self._expansion.show(q), self._expansion.symbols
        points = [self._negative_point(q.times(sign)) for sign in (1, -1)]
        # Every digit is shown, since a sign may depend on the last one.
        places = [
            ", ".join(f"{symbols[v]} = {x.item(v) + 0.0!r}".removesuffix(".0") for v in q.variables)
            for x in points
            if x is not None
        ]
        if len(places) == 2:
            return DenominatorError(
                f"The denominator {shown} changes sign on the feasible set: it is negative at "
                f"{places[0]} and positive at {places[1]}. Add a constraint that keeps it on one "
                "side of zero, and solve each side on its own."
            )
        side = ">=" if points[0] is None else "<="
        return DenominatorError(
            f"The sign of the denominator {shown} on the feasible set is undecided: it was neither "
            f"proved nor refuted. If it keeps its sign, adding the constraint {shown} {side} 0 "
            "settles it."
        )


def _polya_sign(q: Polynomial, box: Box) -> int:
    """Return the sign of a polynomial in nonnegative variables and squares, or else 0.

    It keeps its sign if, times a power of the variables' sum, its coefficients have one sign.
    """
    exact, powers = q.form.exact.deflation()
    if any(power % 2 and low < 0 for power, (low, _) in zip(powers, box.around(q), strict=True)):
        return 0
    is_homogeneous = len(set(map(sum, exact.monoms()))) == 1
    total = sum(exact.context().gens()) + (not is_homogeneous)
    for _ in range(MAX_POLYA_POWER):
        exact *= total
        if len(signs := {c > 0 for c in exact.coeffs()}) == 1:
            return 1 if signs.pop() else -1
        if len(exact) > MAX_POLYA_TERMS:
            break
    return 0


def _proved_floor(found: Bound) -> float:
    if found.finding == Finding.INFEASIBLE:
        # On an empty set any floor holds. The main relaxation finds it empty as well.
        return found.plan.scaled.unit
    return max(found.value, 0.0) if found.checked else 0.0


def _rounds_to_nonnegative(found: Bound) -> bool:
    """Say whether a bound's identity rounds to an exact proof that the polynomial is >= 0."""
    plan, solution = found.plan, found.solution
    if len(plan.measures) > 1 or not rounding.is_small(plan) or not solution.grams.any():
        return False
    # The bound is a square too. One that is clearly negative cannot be rounded away.
    if not (level := float(solution.multipliers[0])) > -max(rounding.RANK_CUTS):
        return False
    terms = rounding.ExactMeasure(plan, 0)
    blocks = [*terms.blocks(solution.grams), terms.constant(max(level, 0.0))]
    return rounding.exact_identity(terms.numerator(), blocks, terms.zeros()) is not None
