"""This module runs local searches on a problem as it is written, with nothing multiplied out."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from sos_rational import clock
from sos_rational.checker import constants, reforms
from sos_rational.checker.statement import Statement, leaves
from sos_rational.model.tape import Tape
from sos_rational.primal.linearized import by_linear_programs
from sos_rational.primal.methods import DENSE_VARIABLES, by_slsqp, defined, misses
from sos_rational.sdp.program import Array

# A point that misses no constraint by more than this share of its slope is worth an exact test.
NEARLY = 1e-6
# What one evaluation takes, beside the tape's own operations.
STEP_SECONDS = 8e-5
MAX_STEPS = 12
# Where one iteration of SLSQP takes longer than this, linear programs take its place.
DENSE_SECONDS = 2e-3
# What one of those takes, beside its entries.
PROGRAM_SECONDS = 4e-3


class WrittenSearch:
    """This class finds local minimizers of a statement.

    `box` has the bounds that the user gave. `seconds` estimates the work done so far.
    """

    def __init__(self, statement: Statement, deadline: float) -> None:
        self._statement, self._deadline, self.seconds = statement, deadline, 0.0
        size = len(statement.names)
        self._constants = [float(constants.enclosure(tree)[0]) for tree in statement.constants]
        self.box, general = np.array([[-np.inf] * size, [np.inf] * size]).reshape(2, size), []
        for summands, relation in constraints_of(statement):
            if not self._as_bound(summands, relation):
                general.append((["+", *summands], relation == "="))
        self.is_integer = np.isin(np.arange(size), list(statement.integers))
        whole = np.array([np.ceil(self.box[0]), np.floor(self.box[1])])
        self.box = np.where(self.is_integer, np.sort(whole, axis=0), self.box)
        self._is_equation = np.array([own for _, own in general], bool)
        self._tape = self._tape_of([["+", *statement.objective], *(tree for tree, _ in general)])

    def _tape_of(self, trees: Sequence[Any]) -> Tape:
        return Tape.of_trees(trees, len(self._statement.names), self._constants)

    def _as_bound(self, summands: list[Any], relation: str) -> bool:
        """Put a constraint into the box, if it compares one variable with a constant."""
        size, bare = len(self.box[0]), [tree for tree in summands if _is_variable(tree)]
        mentioned = [v for tree in summands for name in leaves(tree) if (v := int(name[1:])) < size]
        if len(mentioned) != 1 or not any(f"v{mentioned[0]}" in leaves(tree) for tree in bare):
            return False
        [v], tape = mentioned, self._tape_of([["+", *summands]])
        sign = 1 if f"v{v}" in bare else -1
        end = -sign * tape.values(np.zeros(size))[0] + 0.0
        if relation == "=" or sign > 0:
            self.box[0, v] = max(self.box[0, v], end)
        if relation == "=" or sign < 0:
            self.box[1, v] = min(self.box[1, v], end)
        self.box[1, v] = self.box[:, v].max()
        return True

    @cached_property
    def _residuals(self) -> Tape | None:
        """Return the square roots of the summands, if the problem is least squares on a box."""
        splits = list(map(reforms.square_and_weight, self._statement.objective))
        if len(self._is_equation) or not all(splits) or len(splits) < len(self.box[0]):
            return None
        return self._tape_of([["*", e, ["^", w, "1/2"]] for e, w in filter(None, splits)])

    @cached_property
    def _summands(self) -> Tape:
        return self._tape_of(self._statement.objective)

    def size_at(self, x: Array) -> float:
        """Return the sum of the sizes of the objective's terms."""
        return float(np.abs(self._summands.values(x)).sum())

    def value_if_near(self, x: Array, lengths: Array) -> float:
        """Return the objective at a point that nearly meets the constraints, and else infinity."""
        values, slopes = self._evaluate(self._tape, x)
        allowed = NEARLY * (np.abs(slopes[1:]) @ lengths)
        is_near = (misses(values[1:], self._is_equation) <= allowed).all()
        return float(values[0]) if is_near and math.isfinite(values[0]) else math.inf

    def _evaluate(self, tape: Tape, x: Array) -> tuple[Array, Array]:
        self.seconds += 2e-5 + 1e-8 * len(tape) + 2e-9 * len(x) * tape.count
        return tape.with_slopes(x)

    def rounded(self, x: Array) -> Array:
        return np.clip(np.where(self.is_integer, np.rint(x), x), *self.box)

    def polish(self, start: Array, lengths: Array) -> Array:
        """Return a local minimizer near the start, if all goes well. The caller judges it."""
        if not self.is_integer.any():
            return self._polish(start, lengths)
        continuous = lengths * ~self.is_integer
        x = self._polish(self.rounded(start), continuous)
        repaired = self._by_steps(x, lengths)
        return x if (repaired == x).all() else self._polish(repaired, continuous)

    def _by_steps(self, x: Array, lengths: Array) -> Array:
        """Move one integer by 1 at a time, towards the constraints first and then downhill."""
        norms = np.maximum(np.abs(self._tape.with_slopes(x)[1][1:]) @ lengths, 1e-300)

        def merit(point: Array) -> tuple[float, float]:
            self.seconds += 3e-5
            values = self._tape.values(point)
            own, value = misses(values[1:], self._is_equation) / norms, values[0]
            return own[own > 1e-9].sum(), math.inf if math.isnan(value) else value

        steps = np.eye(len(x))[self.is_integer]
        for _ in range(MAX_STEPS):
            best = min([x, *np.clip(x + np.vstack([steps, -steps]), *self.box)], key=merit)
            if best is x or time.monotonic() > self._deadline:
                break
            x = best
        return x

    def _polish(self, start: Array, lengths: Array) -> Array:
        x = np.clip(start, *self.box)
        if not (lengths := lengths * (self.box[0] < self.box[1])).any():
            return x
        if self._residuals is not None:
            return self._least_squares(self._residuals, x, lengths)
        if np.count_nonzero(lengths) > 2 * DENSE_VARIABLES:
            return x
        # Each further pass has the scales of the point that the last one reached.
        for _ in range(4):
            before, sizes = x, np.abs(self._tape.values(x)[0])
            x = self._descend(x, lengths)
            if 0.03 < np.abs(self._tape.values(x)[0]) / sizes < 30 or (x == before).all():
                break
            lengths = np.clip(np.abs(x), 1e-3 * lengths, 1e3 * lengths)
        return x

    def _least_squares(self, tape: Tape, x: Array, lengths: Array) -> Array:
        free, last = np.flatnonzero(lengths), {}

        def whole(own: Array) -> Array:
            return np.where(lengths > 0, np.bincount(free, own, len(x)), x)

        def residuals(own: Array) -> Array:
            if time.monotonic() > self._deadline:
                raise TimeoutError
            self.seconds += 2 * STEP_SECONDS
            values, last["slopes"] = self._evaluate(tape, whole(own))
            return values

        with suppress(ValueError, TimeoutError, np.linalg.LinAlgError):
            found = optimize.least_squares(
                residuals,
                x[free],
                lambda _: np.nan_to_num(last["slopes"][:, free]),
                self.box[:, free],
                x_scale="jac",
                ftol=1e-15,
                xtol=1e-15,
                gtol=None,
                max_nfev=50 + 20 * len(x),
            )
            return whole(found.x)
        return x

    def _descend(self, x: Array, lengths: Array) -> Array:
        free, rows = np.flatnonzero(lengths), 1 + len(self._is_equation)
        values, slopes = self._evaluate(self._tape, x)
        norms = np.abs(slopes) @ lengths
        norms[~np.isfinite(norms)] = 0
        size = abs(values[0]) if math.isfinite(values[0]) else 0.0
        norms[0] = min(max(size, 1e-2 * norms[0]), norms[0])
        norms[norms == 0] = 1
        factors = lengths[free] / norms[:, None]
        each = STEP_SECONDS + 3e-10 * len(free) ** 2 * (len(free) + rows)
        is_large = each > DENSE_SECONDS
        each = PROGRAM_SECONDS + 1e-7 * len(free) * rows if is_large else each

        def moved(t: Array) -> Array:
            there = x + lengths * np.bincount(free, t, len(x))
            return np.minimum(np.maximum(there, self.box[0]), self.box[1])

        def at(t: Array) -> tuple[Array, Array]:
            self.seconds += each
            values, slopes = self._evaluate(self._tape, moved(t))
            return defined(values / norms, slopes[:, free] * factors)

        box = (self.box - x)[:, free] / lengths[free]
        method = by_linear_programs if is_large else by_slsqp
        found = method(at, np.zeros(len(free)), box, self._is_equation, self._deadline)
        return moved(found) if np.isfinite(found).all() else x


def constraints_of(statement: Statement) -> list[tuple[list[Any], str]]:
    """List the constraints, and that each root's base is not negative."""
    stack, bases = [*statement.objective, *(t for own, _ in statement.given for t in own)], {}
    while stack:
        if isinstance(tree := stack.pop(), list):
            clock.check()
            stack += tree[1:]
            if tree[0] == "^" and "/" in tree[2]:
                bases[repr(tree[1])] = [tree[1]], ">="
    return [*statement.given, *bases.values()]


def _is_variable(tree: Any) -> bool:
    """Say whether a summand is a variable or its negative."""
    is_negated = isinstance(tree, list) and tree[:2] == ["*", "-1"] and len(tree) == 3
    return isinstance(own := tree[2] if is_negated else tree, str) and own.startswith("v")
