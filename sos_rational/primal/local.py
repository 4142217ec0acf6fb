"""Local search: restore the constraints, and descend to a local minimizer."""

import math
import time
from collections.abc import Sequence
from copy import copy
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sos_rational.model import residuals
from sos_rational.model.intervals import supremum
from sos_rational.model.operators.leaves import Number
from sos_rational.model.operators.power import power
from sos_rational.model.operators.product import product
from sos_rational.model.operators.rows import RowSum
from sos_rational.model.polynomial import Form, Polynomial, remember
from sos_rational.model.problem import Problem
from sos_rational.model.scaling import Scaled
from sos_rational.model.tape import (
    DENSE_VARIABLES,
    Summand,
    Tape,
    each_row,
    recorded,
    summand_of,
    summands_in,
)
from sos_rational.primal import methods, tabu
from sos_rational.primal.matrices import SquareRoots
from sos_rational.primal.methods import BARRIER
from sos_rational.primal.sparse import SparseDescent
from sos_rational.primal.steps import bounded_step
from sos_rational.sdp.program import Array

if TYPE_CHECKING:
    from sos_rational.primal.linear import LinearDescent

# Far enough for any optimizer that floats can tell, near enough that powers do not overflow.
HORIZON = 1e12
# A miss below this that a step no longer halves is owed to rounding.
ROUNDING = 1e-14
# With a larger miss, Gauss-Newton steps have failed, mostly at bounds. Linear programs know those.
STUCK = 1e-4
# A root's zero eigenvalue has no slope, so a descent starts with this share of the largest.
INSIDE = 1e-4
MAX_RESTORING_STEPS, MAX_PASSES = 30, 4
# What one step of a method takes, beside the tape. Where SLSQP's takes over `DENSE_SECONDS`,
# the sparse method takes its place.
STEP_SECONDS, DENSE_SECONDS = 8e-5, 1e-3


class LocalSearch:
    """A local solver for one problem, in the user's coordinates or in working ones.

    Its methods take the `lengths` over which the problem may be expected to bend, and scale it by
    them. Working coordinates need none. `work` estimates the seconds spent.
    """

    def __init__(
        self,
        objective: Sequence[Summand],
        constraints: Sequence[tuple[Sequence[Summand], bool]],
        box: Array,
        deadline: float,
        problem: Problem | None = None,
    ) -> None:
        self.box, self._deadline, self._problem, self.work = box, deadline, problem, 0.0
        rows, self._size = [summands for summands, _ in constraints], box.shape[1]
        self._is_equation = np.array([is_equation for _, is_equation in constraints], bool)
        self._tape, self._constraints = Tape([objective, *rows], self._size), Tape(rows, self._size)
        self._has_objective, self.is_integer = bool(objective), np.zeros(self._size, bool)
        self.is_integer[list(problem.integers) if problem else []] = True

    @staticmethod
    def of(problem: Problem, deadline: float) -> "LocalSearch":
        indices, (box, general) = np.arange(problem.size), problem.split_bounds
        constraints = [([recorded(c.body, indices)], c.is_equality) for c in general]
        given = summands_in(problem.objective, indices), constraints, box, deadline, problem
        matrices = [[recorded(entry, indices) for entry in matrix] for matrix in problem.matrices]
        return MatrixSearch(matrices, *given) if matrices else LocalSearch(*given)

    @staticmethod
    def of_scaled(scaled: Scaled, deadline: float = math.inf) -> "LocalSearch":
        problem = scaled.problem
        objective = [
            *(summand_of(p, q) for p, q, _ in problem.ratios),
            *map(summand_of, problem.pieces),
        ]
        rows = [([summand_of(g)], False) for g in problem.inequalities if not _is_bound(g, scaled)]
        rows += [([summand_of(h)], True) for h in problem.equalities]
        given = objective, rows, np.clip(scaled.bounds, -HORIZON, HORIZON), deadline, None
        matrices = [list(map(summand_of, matrix.entries)) for matrix in problem.matrices]
        return MatrixSearch(matrices, *given) if matrices else LocalSearch(*given)

    def holding(self, variable: int, x: Array) -> "LocalSearch":
        """Return the same search with one variable fixed where it is in x."""
        held = copy(self)
        held.box = np.where(np.arange(len(x)) == variable, x, self.box)
        return held

    def value(self, x: Array) -> float:
        return value if math.isfinite(value := float(self._tape.values(x)[0])) else BARRIER

    def magnitude(self, x: Array) -> float:
        """Return the size of all that `value` adds up, which its rounding error is a share of."""
        return size if math.isfinite(size := self._tape.magnitude(x)) else math.inf

    def violation(self, x: Array, lengths: Array | None = None) -> float:
        """Return the largest miss of a constraint. With lengths, that is a share of its slope."""
        if not len(self._is_equation):
            return 0.0
        if lengths is None:
            misses = methods.misses(self._constraints.values(x), self._is_equation)
        else:
            sides, slopes = self._evaluate(self._constraints, x)
            misses = methods.misses(sides, self._is_equation) / (abs(slopes) @ lengths + 1e-300)
        return math.inf if math.isnan(miss := float(misses.max())) else max(miss, 0.0)

    def _evaluate(self, tape: Tape, x: Array) -> tuple[Array, Any]:
        self.work += 2e-5 + 1e-8 * len(tape) + 2e-9 * min(len(x), DENSE_VARIABLES) * tape.count
        return tape.with_slopes(x)

    def rounded(self, x: Array) -> Array:
        """Return the nearest point of the box whose integers are whole."""
        return self._clipped(np.where(self.is_integer, np.rint(x), x))

    def _clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.box[0]), self.box[1])

    def polish(self, start: Array, lengths: Array | None = None, *, may_step: bool = True) -> Array:
        """Return a local minimizer near the start, if all goes well. The caller judges it."""
        if lengths is None:
            return self._polish(start, None)
        free = lengths * ~self.is_integer * (self.box[0] < self.box[1])
        x = self._polish(self.rounded(start), free)
        stepped = self._by_steps(x, lengths) if may_step and self.is_integer.any() else x
        return x if (stepped == x).all() else self._polish(stepped, free)

    def _polish(self, start: Array, lengths: Array | None) -> Array:
        if lengths is not None and not lengths.any():
            return start
        x = self.restore(start, lengths=lengths)
        if lengths is not None and self.violation(x, lengths) > STUCK:
            x, work = self._linear(self._clipped(start), lengths, self.box, self._deadline)
            self.work += work
            x = self.restore(x, lengths=lengths)
            if self.violation(x, lengths) > STUCK and self.is_integer.any():
                return x
        if not len(x) or not self._has_objective:
            return x
        if lengths is not None and not self.is_large and self._residuals:
            return self._by_residuals(*self._residuals, x, lengths)
        # Each further pass has the scales of the point that the last one reached.
        least, after = 1e-8 if lengths is None else 1e-300, self.value(x)
        for _ in range(MAX_PASSES):
            before, size = after, max(abs(after), least) if after < BARRIER else 1.0
            moved = self.restore(self._descend(x, size, lengths), lengths=lengths)
            after = self.value(moved)
            is_gain = after <= before and self.violation(moved, lengths) < 1e-9
            if not is_gain and self.violation(x, lengths) < 1e-12:
                break
            if 0.02 < max(abs(after), least) / size < 50 or after >= BARRIER or (moved == x).all():
                return moved
            x = moved
            lengths = lengths if lengths is None else np.clip(abs(x), 1e-3 * lengths, 1e3 * lengths)
        return x

    def restore(self, x: Array, enough: float = 1e-16, lengths: Array | None = None) -> Array:
        """Take Gauss-Newton steps onto the violated constraints, until they miss by `enough`.

        Steps that do not get there may have strayed far, so then the start is returned.
        """
        x = start = self._clipped(x if np.isfinite(x).all() else np.nan_to_num(x))
        active, miss, best, idle, first = self._is_equation, np.inf, np.inf, 0, 0.0
        for _ in range(MAX_RESTORING_STEPS if len(active) and len(x) else 0):
            sides, slopes = self._evaluate(self._constraints, x)
            if lengths is not None:
                norms = abs(slopes) @ lengths
                sides, slopes = methods.scaled(
                    sides, slopes, np.where(norms > 0, norms, 1), lengths
                )
            previous, miss = miss, methods.misses(sides, self._is_equation).max()
            first = first or miss
            idle, best = (0, miss) if miss < 0.8 * best else (idle + 1, best)
            is_over = idle > methods.STAGNATION or time.monotonic() > self._deadline
            if not enough < miss < np.inf or previous / 2 < miss < ROUNDING or is_over:
                break
            self.work += STEP_SECONDS
            active = self._is_equation | (sides < 1e-9 * active)
            step = bounded_step(slopes[active], -sides[active], x <= self.box[0], x >= self.box[1])
            x, before = self._clipped(x + (step if lengths is None else lengths * step)), x
            if not np.abs(x - before).max() > 1e-16 * np.abs(before).max():
                x = before
                break
        return x if miss <= STUCK * max(first, 1) else start

    def _dense_seconds(self, count: int) -> float | None:
        """Return what a step of SLSQP takes with so many free variables, if it is the method."""
        each = STEP_SECONDS + 2e-9 * count**2 * (count + self._tape.count)
        return each if not self.is_large and each <= DENSE_SECONDS else None

    @property
    def is_large(self) -> bool:
        return self._size > DENSE_VARIABLES

    @cached_property
    def usual_work(self) -> float:
        """Return what one call of `polish` is likely to take."""
        each = self._dense_seconds(int((~self.is_integer).sum()))
        return tabu.usual_work(self._tape, int(self.is_integer.sum())) + 20 * (
            (each or DENSE_SECONDS + 1e-7 * len(self._tape)) + 1e-8 * len(self._tape)
        )

    @cached_property
    def _linear(self) -> "LinearDescent":
        # This loads HiGHS, which most problems need not wait for.
        from sos_rational.primal.linear import LinearDescent

        return LinearDescent(self._tape, self._is_equation)

    @cached_property
    def _tabu(self) -> tabu.TabuSearch:
        return tabu.TabuSearch(self._tape, self._is_equation, self.is_integer)

    @cached_property
    def _sparse(self) -> SparseDescent:
        if self._problem:
            return SparseDescent.of(self._problem)
        return SparseDescent(self._tape, self._is_equation)

    def _descend(self, x: Array, size: float, lengths: Array | None) -> Array:
        """Run a method on the variables t of x + lengths t, with each function of size one."""
        box, norms = np.where(np.abs(self.box) == HORIZON, self.box * np.inf, self.box), None
        if lengths is None:
            lengths, norms = 1.0 * (box[0] < box[1]), np.ones(self._tape.count)
            norms[0] = size
        else:
            norms = abs(self._evaluate(self._tape, x)[1]) @ lengths
            norms[0] = min(max(size, 1e-2 * norms[0]), norms[0])
            norms[~(np.isfinite(norms) & (norms > 0))] = 1
        if not len(free := np.flatnonzero(lengths)):
            return x
        if (each := self._dense_seconds(len(free))) is None:
            found, work = self._sparse(x, lengths, box, norms[0], self._deadline)
            self.work += work
            return self._clipped(found) if np.isfinite(found).all() else x
        steps = lengths[free]
        is_whole = len(free) == len(x)

        def moved(t: Array) -> Array:
            return self._clipped(
                x + (steps * t if is_whole else np.bincount(free, steps * t, len(x)))
            )

        def at(t: Array) -> tuple[Array, Any]:
            self.work += each
            values, slopes = self._evaluate(self._tape, moved(t))
            slopes = slopes if is_whole else slopes[:, free]
            return methods.defined(*methods.scaled(values, slopes, norms, steps))

        ends = (box - x)[:, free] / steps
        found = methods.by_slsqp(at, np.zeros(len(free)), ends, self._is_equation, self._deadline)
        return moved(found) if np.isfinite(found).all() else x

    def _by_steps(self, x: Array, lengths: Array) -> Array:
        x, work = self._tabu(x, lengths, self.box, self._deadline)
        self.work += work
        return x

    @cached_property
    def _residuals(self) -> tuple[Tape, str] | None:
        """Return the residuals and the name of their loss, if the problem is a fit on a box."""
        problem = self._problem
        if not problem or len(self._is_equation):
            return None
        rows, indices = list[Summand](), np.arange(problem.size)
        if (sizes := residuals.sizes_of(problem)) and len(sizes[0]) >= problem.size:
            return Tape([[recorded(e, indices)] for e in sizes[0]], problem.size), sizes[1]
        sign, root = [Number(-1)()] * (problem.sign < 0), power(Fraction(1, 2))
        for summand in problem.summands:
            long_sum = summand.op if isinstance(summand.op, RowSum) else None
            for term in long_sum.template.roots if long_sum else [summand]:
                if (split := residuals.square_and_weight(term, problem.sign)) is None:
                    return None
                e, weight = split
                e = product([e, root(product(sign + weight))]) if weight else e
                rows += each_row(long_sum, e, indices) if long_sum else [recorded(e, indices)]
        is_enough = len(rows) >= problem.size
        return (Tape([[row] for row in rows], problem.size), "squares") if is_enough else None

    def _by_residuals(self, tape: Tape, loss: str, x: Array, lengths: Array) -> Array:
        is_free = lengths > 0

        def whole(free: Array) -> Array:
            point = x.copy()
            point[is_free] = free
            return point

        def at(free: Array) -> tuple[Array, Any]:
            self.work += 4 * STEP_SECONDS if loss == "squares" else 2e-3 + 1e-5 * tape.count
            values, slopes = self._evaluate(tape, whole(free))
            return values, slopes[:, is_free]

        given = at, x[is_free], self.box[:, is_free]
        if loss == "squares":
            return whole(methods.by_least_squares(*given, self._deadline))
        reach, is_max = lengths[is_free], loss == "max"
        return whole(methods.by_least_sizes(*given, reach, self._deadline, is_max=is_max))


class MatrixSearch(LocalSearch):
    """A local solver under matrix constraints too. It moves in the variables of their roots."""

    def __init__(self, matrices: Sequence[Sequence[Summand]], *given: Any) -> None:
        super().__init__(*given)
        objective, constraints, box, deadline, _ = given
        self._roots = roots = SquareRoots(matrices, self._size)
        rows = [*constraints, *((equation, True) for equation in roots.equations)]
        self._open = np.repeat([[-HORIZON], [HORIZON]], roots.count, axis=1)
        self._wider = LocalSearch(objective, rows, np.c_[box, self._open], deadline)
        self.usual_work = self._wider.usual_work

    def violation(self, x: Array, lengths: Array | None = None) -> float:
        return max(super().violation(x, lengths), self._roots.violation(x))

    def _with_roots(self, x: Array, lengths: Array | None, inside: float) -> tuple[Array, Any]:
        x = self._clipped(np.nan_to_num(x))
        entries, sizes = self._roots.near(x, inside)
        self._wider.box = np.c_[self.box, self._open]
        return np.r_[x, entries], None if lengths is None else np.r_[lengths, sizes]

    def _without_roots(self, x: Array) -> Array:
        self.work, self._wider.work = self.work + self._wider.work, 0.0
        return x[: self._size]

    def _polish(self, start: Array, lengths: Array | None) -> Array:
        return self._without_roots(self._wider._polish(*self._with_roots(start, lengths, INSIDE)))

    def restore(self, x: Array, enough: float = 1e-16, lengths: Array | None = None) -> Array:
        start, wider = self._with_roots(x, lengths, 0.0)
        return self._without_roots(self._wider.restore(start, enough, wider))

    def _by_steps(self, x: Array, lengths: Array) -> Array:
        return x


def _is_bound(g: Polynomial, scaled: Scaled) -> bool:
    """Say whether the box already enforces this constraint."""
    if len(g.variables) > 1:
        return False
    return _holds_on(g.form, *scaled.bounds[:, g.variables[0]].tolist())


@remember
def _holds_on(form: Form, low: float, high: float) -> bool:
    interval = tuple(Fraction(end) if math.isfinite(end) else end for end in (low, high))
    return supremum(Form(-form.exact), (interval,)) <= 1e-11
