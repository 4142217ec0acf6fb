"""The proof that each denominator keeps its sign: cheap tests first, a small SOS program last."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sos_rational.errors import DenominatorError, TooLargeError
from sos_rational.model.bounds import Box
from sos_rational.model.intervals import Interval
from sos_rational.model.polynomial import ONE, Polynomial, variables_of
from sos_rational.model.problem import Model, Problem, Ratio
from sos_rational.model.scaling import Scaled, scale
from sos_rational.model.signs import Sign, cheap_sign
from sos_rational.points.local import LocalSearch
from sos_rational.relaxation.bound import Bound, Finding, bound
from sos_rational.relaxation.hierarchy import Structure, plan
from sos_rational.sdp.program import Array, Outcome, Settings

# Relative to the denominator's largest coefficient in working coordinates.
TOUCHING = 1e-7
NEGATIVE = 1e-13
EXTRA_ORDERS = 2
MAX_SECONDS = 20.0
STARTS = 6


class Scope(NamedTuple):
    """Minimize a polynomial under some of the constraints, with the variables numbered anew."""

    problem: Problem
    intervals: tuple[Interval, ...]

    def scaled(self, sign: int = 1) -> Scaled:
        objective = Ratio(self.problem.ratios[0].numerator.times(sign), ONE, 1.0)
        problem = replace(self.problem, ratios=(objective,))
        return scale(problem, Box(list(self.intervals)), squares=True)


class Prover:
    def __init__(self, problem: Problem, box: Box, settings: Settings) -> None:
        self._problem, self._box = problem, box
        self._settings = settings
        self._bounds: dict[tuple[Scope, int, int], Bound | None] = {}
        self._extremes: dict[tuple[Scope, int], tuple[float, Array]] = {}

    @cached_property
    def _touching(self) -> dict[int, list[int]]:
        touching = defaultdict(list)
        for index, g in enumerate(self._problem.constraints):
            for variable in g.variables:
                touching[variable].append(index)
        return touching

    def scopes(self, q: Polynomial) -> Iterator[tuple[Scope, tuple[int, ...]]]:
        """The constraints within q's variables, then all that touch them, then all there are."""
        constraints, own = self._problem.constraints, set(q.variables)
        near = sorted({index for variable in own for index in self._touching[variable]})
        within = [index for index in near if own.issuperset(constraints[index].variables)]
        yield self.scope(q, within)
        if len(near) > len(within):
            yield self.scope(q, near)
        if len(constraints) > len(near):
            yield self.scope(q)

    def scope(
        self, q: Polynomial, chosen: list[int] | None = None
    ) -> tuple[Scope, tuple[int, ...]]:
        everything, count = self._problem.constraints, len(self._problem.inequalities)
        indices = range(len(everything)) if chosen is None else chosen
        variables = variables_of([q, *(everything[index] for index in indices)])
        numbers = {variable: number for number, variable in enumerate(variables)}
        problem = Problem(
            len(variables),
            (Ratio(q.renumbered(numbers), ONE, 1.0),),
            inequalities=tuple(everything[i].renumbered(numbers) for i in indices if i < count),
            equalities=tuple(everything[i].renumbered(numbers) for i in indices if i >= count),
        )
        return Scope(problem, tuple(self._box.intervals[v] for v in variables)), variables

    def bounds(self, scope: Scope, sign: int) -> Iterator[Bound]:
        """Lower bounds on sign * q, at rising orders while they stay cheap."""
        least = scope.problem.least_order
        for order in range(least, least + EXTRA_ORDERS + 1):
            if (key := (scope, sign, order)) not in self._bounds:
                self._bounds[key] = self._bound(*key)
            if (found := self._bounds[key]) is None:
                return
            yield found

    def _bound(self, scope: Scope, sign: int, order: int) -> Bound | None:
        if time.monotonic() > self._settings.deadline:
            raise TimeoutError
        try:
            planned = plan(scope.scaled(sign), order, Structure())
        except TooLargeError:
            return None
        if planned.seconds > MAX_SECONDS:
            return None
        found = bound(planned, self._settings)
        if found.solution.outcome == Outcome.TIMED_OUT:
            raise TimeoutError
        return found

    def lowest(self, scope: Scope, sign: int) -> tuple[float, Array]:
        """The least sign * q that local search finds, relative to q's size, and where."""
        if (scope, sign) not in self._extremes:
            scaled, generator = scope.scaled(sign), np.random.default_rng(0)
            search, best = LocalSearch(scaled), (np.inf, np.zeros(scope.problem.size))
            for _ in range(STARTS):
                x = search.polish(search.random_point(generator))
                # A point just outside the set says nothing about a q that is zero on its edge.
                if (violation := search.violation(x)) < 1e-9:
                    value = search.value(x) + 1e3 * violation
                    best = min(best, (value, scaled.to_user(x)), key=lambda pair: pair[0])
            self._extremes[scope, sign] = best
        return self._extremes[scope, sign]


def _proves_positive(found: Bound) -> bool:
    return (found.checked and found.value > 0) or found.value > TOUCHING * found.plan.scaled.unit


def prove_signs(model: Model, problem: Problem, box: Box, settings: Settings) -> Problem:
    """The problem with each denominator nonnegative and given its floor."""
    prover, ratios, conditional = Prover(problem, box, settings), [], set()
    stated = {g.direction() for g in model.problem.inequalities}
    # Floors only serve a checked bound, which one open variable or one zero floor rules out.
    floors_matter = not any(map(box.is_open, range(problem.size)))
    for index, (p, q, given) in enumerate(problem.ratios):
        sign = Sign(1, given, True) if given else cheap_sign(q, box)
        if sign is None:
            signs = [s for s in (1, -1) if q.times(s).direction() in stated]
            sign = Sign(signs[0], 0.0, False) if signs else _decide(model, prover, q)
        elif not sign.floor and floors_matter:
            sign = sign._replace(floor=_better_floor(prover, q, sign.sign))
        floors_matter &= sign.floor > 0
        ratios.append(Ratio(p.times(sign.sign), q.times(sign.sign), sign.floor))
        if not sign.everywhere:
            conditional.add(index)
    return replace(problem, ratios=tuple(ratios), conditional=frozenset(conditional))


def _floor(found: Bound) -> float:
    """On an empty set any floor holds. The main relaxation then finds it empty as well."""
    return found.plan.scaled.unit if found.finding == Finding.INFEASIBLE else found.value


def _better_floor(prover: Prover, q: Polynomial, sign: int) -> float:
    for scope, _ in prover.scopes(q):
        for found in prover.bounds(scope, sign):
            if _proves_positive(found):
                return _floor(found) if found.checked else 0.0
            if prover.lowest(scope, sign)[0] < TOUCHING:
                break
        else:
            continue
        if prover.lowest(prover.scope(q)[0], sign)[0] < TOUCHING:
            break
    return 0.0


def _decide(model: Model, prover: Prover, q: Polynomial) -> Sign:
    first = next(prover.scopes(q))[0].scaled()
    search = LocalSearch(first)
    likely = (
        1
        if search.value(search.restore(search.random_point(np.random.default_rng(0)))) >= 0
        else -1
    )
    for sign in (likely, -likely):
        attempts = ((s, found) for s, _ in prover.scopes(q) for found in prover.bounds(s, sign))
        for scope, found in attempts:
            if _proves_positive(found):
                return Sign(sign, _floor(found) if found.checked else 0.0, False)
            touching = found.value >= -TOUCHING * found.plan.scaled.unit
            if touching and prover.lowest(scope, sign)[0] >= -NEGATIVE:
                return Sign(sign, 0.0, False)
            if prover.lowest(prover.scope(q)[0], sign)[0] < -NEGATIVE:
                break

    whole, variables = prover.scope(q)
    extremes = [prover.lowest(whole, sign) for sign in (1, -1)]
    shown = model.show(q)
    if all(value < -NEGATIVE for value, _ in extremes):
        negative, positive = (
            model.show_point({v: x[variables.index(v)] for v in q.variables}) for _, x in extremes
        )
        raise DenominatorError(
            f"The denominator {shown} changes sign on the feasible set: it is negative at "
            f"{negative} and positive at {positive}. Add a constraint that keeps it on one side "
            "of zero, and solve each side on its own."
        )
    side = "<=" if extremes[0][0] < -NEGATIVE else ">="
    raise DenominatorError(
        f"The sign of the denominator {shown} on the feasible set is undecided: it was neither "
        f"proved nor refuted. If it keeps its sign, adding the constraint {shown} {side} 0 "
        "settles it."
    )
