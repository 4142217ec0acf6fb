"""Derive a box around the feasible set, with the steps that prove it."""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq_mat

from sos_rational import clock
from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.intervals import LINE, End, Interval, is_finite, narrowed, supremum
from sos_rational.model.polynomial import (
    Polynomial,
    add,
    product_of,
    to_fmpq,
    to_fraction,
    variables_of,
)
from sos_rational.model.quadratics import Weighted, complete_squares
from sos_rational.sdp.program import Array

MAX_VISITS = 12
MAX_LINEAR_PROGRAMS = 400


class Derivation(NamedTuple):
    """A nonnegative polynomial, as sum(w g) over constraints plus sum(w s^2)."""

    constraints: Weighted
    squares: Weighted = ()


@dataclass
class Box:
    """A range for each variable, which holds the feasible set.

    `steps` are the nonnegative polynomials that narrowed it, in order.

    Each is a constraint, or has a derivation. The ranges of `unstated` variables bound a residual,
    but never become constraints.
    """

    intervals: list[Interval]
    empty: bool = False
    steps: list[Polynomial] = field(default_factory=list)
    derivations: dict[Polynomial, Derivation] = field(default_factory=dict)
    unstated: frozenset[int] = frozenset()

    def around(self, polynomial: Polynomial) -> tuple[Interval, ...]:
        return tuple([self.intervals[variable] for variable in polynomial.variables])

    def infimum(self, polynomial: Polynomial) -> End:
        return -supremum(polynomial.times(-1).form, self.around(polynomial))

    def is_open(self, variable: int) -> bool:
        return not is_finite(self.intervals[variable])


def within(variable: int, interval: Interval) -> Polynomial:
    """Return (high - x)(x - low), which is nonnegative on a finite interval."""
    low, high = interval
    return Polynomial.univariate(variable, [-low * high, low + high, -1])


def derive_box(
    size: int, inequalities: Iterable[Polynomial], equalities: Sequence[Polynomial]
) -> Box:
    """Derive a box around the set. It is empty only if that is so beyond the floats' last digits.

    Where constraints merely disagree in those, the box is around the place where they nearly meet.
    """
    facts = [*inequalities, *equalities, *(h.times(-1) for h in equalities)]
    box = _narrow(size, facts)
    if box.empty:
        box.empty = _narrow(size, [_loosened(g, box) for g in facts]).empty
    return box


def _loosened(g: Polynomial, box: Box) -> Polynomial:
    """Add what the last digits of g's terms come to, at the box's point nearest the origin."""
    nearest = [max(low, -high, Fraction(0)) for low, high in box.around(g)]
    size = sum(abs(c) * product_of(nearest, powers) for powers, c in g.form.terms.items())
    return add([g, Polynomial.constant(Fraction(LAST_DIGIT) * size)])


def _narrow(size: int, facts: list[Polynomial]) -> Box:
    """Propagate intervals. Ellipsoids and linear programs then bound what that leaves open.

    A constraint that cannot hold marks the box as empty, and narrows it to where it misses least.
    """
    facts.sort(key=lambda g: len(g.variables))
    box = Box([LINE] * size)
    propagate = _Propagation(box, facts)
    propagate(facts)
    for g in facts:
        for variable in g.variables if g.form.degree == 2 and len(g.variables) > 1 else ():
            if box.is_open(variable):
                rest, squares = complete_squares(g.times(-1), keep=variable)
                propagate.derived(rest.times(-1), Derivation(((Fraction(1), g),), squares))
    linear = [g for g in facts if g.form.degree == 1]
    open_ends = [(v, side) for v in variables_of(linear) if box.is_open(v) for side in (0, 1)]
    if len(open_ends) <= MAX_LINEAR_PROGRAMS:
        wanted = [(v, side) for v, side in open_ends if isinstance(box.intervals[v][side], float)]
        polytope = _Polytope(box, linear) if wanted else None
        found = [polytope.combination(v, 1 - 2 * side) for v, side in wanted if polytope]
        if polytope and not all(found):
            found.append(polytope.contradiction())
        for weighted in filter(None, found):
            propagate.derived(add([g.times(w) for w, g in weighted]), Derivation(weighted))
    return box


class _Propagation:
    """Narrow a box by one constraint after another, until none makes progress."""

    def __init__(self, box: Box, facts: list[Polynomial]) -> None:
        self._box = box
        self._coupling: dict[int, list[Polynomial]] = defaultdict(list)
        for g in facts:
            for variable in g.variables if len(g.variables) > 1 else ():
                self._coupling[variable].append(g)

    def derived(self, g: Polynomial, derivation: Derivation) -> None:
        self._box.derivations[g] = derivation
        self([g])

    def __call__(self, facts: Iterable[Polynomial]) -> None:
        box, queue = self._box, deque(facts)
        waiting, visits = set(queue), defaultdict[Polynomial, int](int)
        while queue:
            clock.check()
            g = queue.popleft()
            waiting.discard(g)
            visits[g] += 1
            before = box.around(g)
            after = narrowed(g.form, before)
            is_violated = after is None
            if after is None:
                box.empty = True
                after = _nearest_miss(g, before)
            changes = [c for c in zip(g.variables, before, after, strict=True) if c[1] != c[2]]
            if changes or is_violated:
                box.steps.append(g)
            for variable, old, new in changes:
                box.intervals[variable] = new
                for other in self._coupling.get(variable, ()):
                    idle = other not in waiting and visits[other] < MAX_VISITS
                    if idle and other is not g and _is_progress(old, new):
                        waiting.add(other)
                        queue.append(other)


def _nearest_miss(g: Polynomial, box: tuple[Interval, ...]) -> tuple[Interval, ...]:
    """Narrow a box on which g is negative to where g is largest."""
    largest = supremum(g.form, box)
    raised = add([g, Polynomial.constant(-largest)]) if largest < 0 else g
    return narrowed(raised.form, box) or box


def _is_progress(old: Interval, new: Interval) -> bool:
    if is_finite(old):
        return new[1] - new[0] < Fraction(95, 100) * (old[1] - old[0])
    return True


class _Polytope:
    """The linear constraints on the variables that a box leaves open."""

    def __init__(self, box: Box, linear: list[Polynomial]) -> None:
        self._variables = [v for v in variables_of(linear) if box.is_open(v)]
        self._rows = [g for g in linear if any(map(box.is_open, g.variables))]
        slopes = [
            {g.variables[powers.index(1)]: c for powers, c in g.form.terms.items() if any(powers)}
            for g in self._rows
        ]
        self._matrix = [[to_fmpq(slope.get(v, 0)) for slope in slopes] for v in self._variables]
        scaled = np.array(self._matrix, float)
        scaled /= np.abs(scaled).max(axis=1)[:, None]
        sizes = np.abs(scaled).max(axis=0)
        slack = np.array([_slack(box, g) for g in self._rows]) / sizes
        # Numbers beyond floats only lose a bound, since the weights are then found exactly.
        self._scaled, self._slack = map(
            np.nan_to_num, (scaled / sizes, slack / (np.abs(slack).max() or 1.0))
        )

    def combination(self, variable: int, sign: int) -> Weighted:
        """Return weights on the constraints whose sum is sign * x, up to bounded variables."""
        from scipy.optimize import linprog, nnls

        clock.check()
        wanted = [sign * (v == variable) for v in self._variables]
        # Most open ends have no bound at all, which this shows in a tenth of the time.
        with suppress(RuntimeError):
            if nnls(self._scaled, np.array(wanted, float))[1] > 0.01:
                return ()
        # On an empty set the best bound is minus infinity. Any bound will do then.
        for cost in (self._slack, np.ones(len(self._rows))):
            found = linprog(cost, A_eq=self._scaled, b_eq=np.array(wanted, float))
            if found.status != 3:
                break
        if found.status != 0:
            return ()
        return self._exact(found.x, self._matrix, wanted)

    def contradiction(self) -> Weighted:
        """Return weights under which the open variables cancel, and the rest may be negative."""
        from scipy.optimize import nnls

        # By Farkas' lemma, such weights exist if the constraints have no common point.
        wanted = [0] * len(self._variables)
        with suppress(RuntimeError):
            weights, miss = nnls(np.vstack([self._scaled, self._slack]), np.array([*wanted, -1.0]))
            if miss < 1e-6:
                return self._exact(weights, [*self._matrix, [1] * len(self._rows)], [*wanted, 1])
        return ()

    def _exact(self, weights: Array, matrix: list[list[Any]], wanted: list[int]) -> Weighted:
        """Solve exactly for the weights that floats have found to be positive."""
        support = np.flatnonzero(weights > 1e-12).tolist()
        pairs = zip(matrix, wanted, strict=True)
        solved, rank = fmpq_mat([[*(row[j] for j in support), b] for row, b in pairs]).rref()
        if rank != len(support) or any(
            solved[i, i] != 1 or solved[i, rank] < 0 for i in range(rank)
        ):
            return ()
        return tuple((to_fraction(solved[i, rank]), self._rows[j]) for i, j in enumerate(support))


def _slack(box: Box, g: Polynomial) -> float:
    """Return the most that a linear g can be with its open variables at zero."""
    zero = Fraction(0), Fraction(0)
    return float(supremum(g.form, tuple(i if is_finite(i) else zero for i in box.around(g))))


def bounded_by(inequalities: Sequence[Polynomial], equalities: Sequence[Polynomial]) -> set[int]:
    """Return the variables that these constraints bound by themselves."""
    size = max(variables_of([*inequalities, *equalities]), default=-1) + 1
    box = derive_box(size, inequalities, equalities)
    return {variable for variable in range(size) if not box.is_open(variable)}
