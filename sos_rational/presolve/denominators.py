"""This module proves each denominator's sign: by exact tests first, by an SOS program last.

A sign is never guessed. One that is neither proved nor refuted is an error that says so.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from sos_rational import clock
from sos_rational.errors import DenominatorError
from sos_rational.model.box import Box
from sos_rational.model.polynomial import Polynomial, factors, quotient
from sos_rational.model.problem import Model, Problem, Ratio
from sos_rational.model.scaling import scale
from sos_rational.moment import rounding
from sos_rational.moment.bound import Bound, Finding
from sos_rational.presolve.scopes import FEASIBILITY_TOL, Scopes
from sos_rational.presolve.signs import Sign, cheap_sign, polya_sign, product_sign, written_sign
from sos_rational.primal.feasibility import Feasibility
from sos_rational.primal.judge import drift
from sos_rational.sdp.program import Array, Settings

# A value refutes a sign only if it is this many times what the way to the set could change.
DRIFT_MARGIN = 100.0
# Under this few constraints, one local search for a zero is cheaper than one SOS program.
FEW = 30


def prove_signs(model: Model, problem: Problem, box: Box, settings: Settings) -> Problem:
    """Return the problem with each denominator nonnegative and given its floor."""
    prover, ratios, conditional = _Prover(model, problem, box, settings), [], set()
    # Floors only serve a checked bound, which one open variable or one zero floor rules out.
    floors_matter = not any(map(box.is_open, range(problem.size)))
    for index, (p, q, given) in enumerate(problem.ratios):
        clock.check()
        sign = Sign(1, given, True) if given else prover.sign(q)
        if not sign.floor and floors_matter:
            sign = sign._replace(floor=prover.floor(q.times(sign.sign)))
        floors_matter &= sign.floor > 0
        ratios.append(Ratio(p.times(sign.sign), q.times(sign.sign), sign.floor))
        if not sign.everywhere:
            conditional.add(index)
    return replace(problem, ratios=tuple(ratios), conditional=frozenset(conditional))


class _Prover:
    """This class finds the sign and the floor of each denominator of one problem."""

    def __init__(self, model: Model, problem: Problem, box: Box, settings: Settings) -> None:
        self._model, self._problem, self._box = model, problem, box
        self._scopes = Scopes(problem, box, settings)

    @cached_property
    def _stated(self) -> set[Polynomial]:
        return {g.direction() for g in self._model.problem.inequalities}

    @cached_property
    def _poles(self) -> dict[int, list[Polynomial]]:
        """Return the denominators as they were written, by their first variable."""
        poles = defaultdict(list)
        for pole in self._model.poles:
            poles[pole.variables[0]].append(pole)
        return poles

    def sign(self, q: Polynomial) -> Sign:
        found = self._at_sight(q) or self._by_factors(q) or self._by_search(q)
        if found is None:
            raise self._error(q)
        return found

    def _at_sight(self, q: Polynomial) -> Sign | None:
        if sign := cheap_sign(q, self._box):
            return sign
        if (written := self._model.poles.get(q)) and (sign := written_sign(written, self._box)):
            return sign
        stated = (Sign(s, 0.0, False) for s in (1, -1) if q.times(s).direction() in self._stated)
        return next(stated, None)

    def _by_factors(self, q: Polynomial) -> Sign | None:
        """Divide out the denominators as they were written, and factor the rest."""
        parts, rest = [], q
        for pole in (pole for variable in q.variables for pole in self._poles[variable]):
            power = 0
            while pole != q and (smaller := quotient(rest, pole)) is not None:
                rest, power = smaller, power + 1
            parts += [(pole, power)] * (power > 0)
        content, others = factors(rest)
        if not parts and sum(power for _, power in others) < 2:
            return None
        signs = []
        for factor, power in parts + others:
            sign = self._at_sight(factor)
            if sign is None and power % 2:
                # A multiple of q would only factor into q again.
                is_smaller = factor.form.degree < q.form.degree
                sign = (is_smaller and self._by_factors(factor)) or self._by_search(factor)
                if sign is None:
                    return None
            signs.append((sign, power))
        return product_sign(content, signs)

    def _by_search(self, q: Polynomial) -> Sign | None:
        """Try Polya's test, and then SOS programs for each sign that no point refutes."""
        if sign := polya_sign(q, self._box):
            return sign
        first = next(self._scopes.around(q))[0]
        likely = -1 if self._scopes.typical_value(first) < 0 else 1
        for side in (likely, -likely):
            if (floor := self._by_squares(q.times(side))) is not None:
                return Sign(side, floor, False)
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
        found = Feasibility.of(self._model.constraints, scaled, FEASIBILITY_TOL)(x, lengths)
        if found is None or not found.is_tight:
            return None
        # A point just outside the set says nothing about a q that is zero on its edge.
        value = q.value(found.exact)
        is_clear = value < 0 and -float(value) >= DRIFT_MARGIN * drift(q, found, lengths)
        return found.x if is_clear else None

    def _error(self, q: Polynomial) -> DenominatorError:
        shown, points = self._model.show(q), [self._negative_point(q.times(s)) for s in (1, -1)]
        places = [
            self._model.show_point({v: x[v] for v in q.variables}) for x in points if x is not None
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
