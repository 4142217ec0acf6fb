"""This module solves one region's linear program, and works out what its duals prove.

The duals weigh the rows into one polynomial that is nonnegative at every point below the cutoff.
Its terms are bounded on the box, with all rounding errors. If it is negative there, the region is
closed. Otherwise it gives a bound, and narrower ranges. So nothing rests on the solver.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sos_rational.sdp.program import Array
from sos_rational.sdp.residual import EPSILON
from sos_rational.tree import newton
from sos_rational.tree.columns import Frame
from sos_rational.tree.cuts import TANGENTS
from sos_rational.tree.propagation import is_progress
from sos_rational.tree.relaxation import LinearRelaxation
from sos_rational.tree.simplex import Simplex, Vertex

# The shares by which the entries of open columns are loosened, to give their sums a sure sign.
LOOSENINGS = 1e-10, 1e-8, 1e-6
# A tangent moves to a solution that is this far from its curve, in units of the ranges.
OFF_CURVE = 1e-7
# What a call of the solver, one of its iterations for each entry, and a Newton step take.
CALL_SECONDS, ENTRY_SECONDS, NEWTON_SECONDS = 4e-4, 1e-8, 1.5e-4


class Combination(NamedTuple):
    """This is a sum of weighted rows, which proves the bound `level` and gives new ends.

    `data` has a row of four numbers for each of `rows`: a tangent's point or a line's two points.
    `is_flipped` tells the variables whose origin is their upper end.
    """

    rows: Array
    weights: Array
    data: Array
    is_flipped: Array
    multipliers: Array | None
    level: float
    variables: Array
    sides: Array
    values: Array


class Solved(NamedTuple):
    """This class holds the columns' values and the rows' weights, if the solver found any."""

    values: Array | None
    weights: Array | None
    combination: Combination | None

    @property
    def level(self) -> float:
        return self.combination.level if self.combination else -math.inf


class Shared:
    """This class holds what the programs of all regions share.

    `lengths` scale the variables with open ranges.
    """

    def __init__(self, relaxation: LinearRelaxation, lengths: Array, deadline: float) -> None:
        self.relaxation, self.lengths = relaxation, lengths
        self.is_varying = relaxation.entry_columns > 0
        starts = relaxation.starts - np.arange(len(relaxation.starts))
        indices = relaxation.entry_columns[self.is_varying] - 1
        self.simplex = Simplex(starts, indices, len(relaxation.columns) - 1, deadline)


class RegionProgram:
    """This is the linear program of one region.

    `points` are those of the tangents, and move in place. `seconds` estimates the work done.
    """

    def __init__(
        self, shared: Shared, box: Array, points: Array, cutoff: float, basis: Any
    ) -> None:
        self._shared, self._relaxation = shared, shared.relaxation
        self.box, self.points, self._cutoff, self.basis = box.copy(), points, cutoff, basis
        self.frame = frame = Frame.of(box, shared.lengths)
        self.entries = self._relaxation.entries(box, frame)
        self._ranges = self._relaxation.columns.ranges(frame)
        self._is_open = np.isinf(self._ranges[1])
        self._relaxation.set_tangents(self.entries, box, frame, points)
        self._loaded: bool | None = None
        self._multipliers: Array | None = None
        self.least: newton.Least | None = None
        self.seconds = CALL_SECONDS
        rows = self._relaxation.rows
        # With no end to count from, or a denominator with no bound, the rows show nothing.
        self.unready = np.zeros(len(frame.scale), bool)
        if rows:
            self.unready[rows.variables] = frame.is_free[rows.variables]
            self.unready[rows.splittable] = frame.is_open[rows.splittable]
        self.framed = rows.framed(frame) if rows and not self.unready.any() else None
        self._plain_cutoff = [own[: self._relaxation.starts[1]].copy() for own in self.entries[:2]]

    def at(self, values: Array) -> Array:
        """Return the point that the columns' values suggest."""
        t = values[1 : 1 + len(self.frame.origin)]
        return np.clip(self.frame.origin + self.frame.scale * t, *self.box)

    def lowest(self) -> Solved:
        """Bound the objective."""
        if self.framed is None:
            solved = self._solve(None)
        else:
            self.least = self._follow_rows(None)
            solved = self._solve(None)
            solved = solved._replace(values=None if solved.values is None else self.least.y)
        return solved

    def extreme(self, variable: int, side: int) -> Solved:
        """Bound one side of a variable, among the points below the cutoff."""
        goal = np.zeros(len(self._is_open))
        goal[1 + variable] = (1 - 2 * side) * math.copysign(1, self.frame.scale[variable])
        if self.framed is not None and self._cutoff < math.inf:
            self._follow_rows(goal)
        return self._solve(goal)

    def move_tangents(self, solved: Solved) -> bool:
        """Move a spare tangent of each curve that a solution is off. Say whether any moved."""
        relaxation, values = self._relaxation, solved.values
        if values is None or solved.weights is None or not len(relaxation.curves):
            return False
        x, powers, (_, _, tangents, lines, _) = self.at(values), relaxation.powers, relaxation.kinds
        off = values[1 + relaxation.squares] ** 2 - values[relaxation.square_columns]
        if relaxation.lifted.integers:
            part = x[relaxation.squares] % 1 * relaxation.lifted.is_integer[relaxation.squares]
            off += part * (1 - part) / np.maximum(self.frame.scale[relaxation.squares] ** 2, 1)
        weights, at = solved.weights[tangents:lines].reshape(-1, TANGENTS), x[relaxation.curves]
        if len(powers.bases):
            own = solved.weights[lines:].reshape(-1, TANGENTS + 1)[:, :TANGENTS]
            # A power has no tangent at zero.
            base = np.maximum(x[powers.bases], 1e-6 * np.abs(self.frame.scale[powers.bases]))
            gap = powers.bends * (base**powers.exponents - x[powers.variables])
            gap *= (self.box[0, powers.bases] >= 0) / np.abs(self.frame.scale[powers.variables])
            off, weights, at[-len(base) :] = np.r_[off, gap], np.vstack([weights, own]), base
        if not len(moving := np.flatnonzero(off > OFF_CURVE)):
            return False
        distances = np.abs(self.points[moving] - at[moving, None])
        self.points[moving, np.where(weights[moving], -1, distances).argmax(axis=1)] = at[moving]
        relaxation.set_tangents(self.entries, self.box, self.frame, self.points)
        self._loaded = None
        return True

    def _follow_rows(self, goal: Array | None) -> newton.Least:
        """Put the best tangent of the squared ratios into the cutoff's row."""
        relaxation, entries, framed = self._relaxation, self.entries, self.framed
        rows, count, length = relaxation.rows, len(self._is_open), relaxation.starts[1]
        if rows is None or framed is None:
            raise TypeError("the problem has no rows")
        entries.values[:length], entries.errors[:length] = self._plain_cutoff
        matrix, negated = both = np.zeros((2, len(entries.holds), count))
        loosened = entries.errors + np.outer([1, -1], entries.values)
        both[:, relaxation.entry_rows, relaxation.entry_columns] = loosened
        cost, facts = -matrix[0], matrix[1:][entries.holds[1:]]
        limits = np.vstack([facts, negated[relaxation.is_equation]])
        limits /= np.maximum(np.abs(limits[:, 1:]).max(axis=1), 1e-300)[:, None]
        # The method needs some room between the two sides of an equation.
        limits[:, 0] = np.minimum(limits[:, 0] + 1e-9, 1e3)
        unit = np.eye(count)
        tops = (unit[0] - unit[1 : 1 + len(self.box[0])])[~self.frame.is_open]
        p, d = np.zeros((2, len(rows), count))
        p[:, rows.columns], d[:, rows.columns] = (
            framed.p,
            framed.d + 4 * rows.rounding * framed.d_sizes,
        )
        problem = newton.Convex(cost, p, d, np.vstack([limits, unit[1:], tops]))
        found = newton.least(problem, relaxation.columns.uniform, self._cutoff, goal)
        self.seconds += found.iterations * (
            NEWTON_SECONDS + 4e-10 * (len(rows) + len(limits)) * count * (count + 20)
        )
        self._multipliers = np.nan_to_num(found.multipliers, posinf=0, neginf=0)
        values, errors = rows.tangent(framed, self._multipliers)
        entries.values[relaxation.row_entries] -= values
        entries.errors[relaxation.row_entries] += errors + relaxation.rounding * np.abs(values)
        self._loaded = None
        return found

    def _load(self, values: Array, with_cutoff: bool) -> None:
        relaxation, shared, starts = self._relaxation, self._shared, self._relaxation.starts[:-1]
        norms = np.maximum.reduceat(np.abs(values) * shared.is_varying, starts)
        constants, errors = values[starts], self.entries.errors[starts]
        self._norms = norms = np.maximum(norms, np.maximum(1e3 * errors, 1e-200))
        ends = np.array(
            [-constants - errors, np.where(relaxation.is_equation, errors - constants, np.inf)]
        )
        ends[0, 0] -= self._cutoff if with_cutoff else np.inf
        ends[0, ~self.entries.holds] = -np.inf
        ends /= norms
        ends[0], ends[1] = np.minimum(ends[0], 1e15), np.maximum(ends[1], -1e15)
        self._scaled = np.nan_to_num(values / norms[relaxation.entry_rows], posinf=0, neginf=0)
        ends[np.isnan(ends)] = 0
        shared.simplex.load(self._scaled[shared.is_varying], ends, self._ranges[:, 1:], self.basis)

    def _vertex(self, goal: Array | None) -> tuple[Vertex, Array | None]:
        """Solve the loaded program. Return its answer, and the weights of the rows."""
        relaxation, simplex = self._relaxation, self._shared.simplex
        if (cost := goal) is None:
            cost, length = np.zeros(len(self._is_open)), relaxation.starts[1]
            cost[relaxation.entry_columns[:length]] = -self._scaled[:length]
        vertex = simplex.solve(cost[1:])
        self.seconds += CALL_SECONDS + ENTRY_SECONDS * (vertex.iterations + 20) * len(self._scaled)
        if vertex.values is not None:
            self.basis = simplex.basis()
        if vertex.duals is None:
            return vertex, None
        duals = np.where(relaxation.is_equation | (vertex.duals > 0), vertex.duals, 0.0)
        duals[~self.entries.holds | (np.abs(duals) < 1e-13 * np.abs(duals).max())] = 0
        if goal is None or self._cutoff == math.inf:
            duals[0] = goal is None and vertex.values is not None
        return vertex, duals / self._norms

    def _solve(self, goal: Array | None) -> Solved:
        if self._loaded != (goal is not None):
            self._load(self.entries.values, goal is not None)
            self._loaded = goal is not None
        vertex, weights = self._vertex(goal)
        values = None if vertex.values is None else np.append(1.0, vertex.values)
        solved = Solved(values, weights, None if weights is None else self._combination(weights))
        if solved.combination or weights is None or not self._is_open.any():
            return solved
        relaxation, self._loaded = self._relaxation, None
        one_sided = (self._is_open & (self._ranges[0] == 0))[relaxation.entry_columns]
        sizes, signs = (
            one_sided * self.entries.errors / relaxation.rounding,
            1.0 - relaxation.is_equation,
        )
        for share in LOOSENINGS:
            signs = np.where(weights, np.sign(weights), signs)
            loosened = self.entries.values + share * sizes * signs[relaxation.entry_rows]
            self._load(loosened, goal is not None)
            if (weights := self._vertex(goal)[1]) is None:
                break
            if combination := self._combination(weights):
                return Solved(values, weights, combination)
        return solved

    def _combination(self, weights: Array) -> Combination | None:
        """Return what some weights prove, if anything."""
        relaxation, entries, count = self._relaxation, self.entries, len(self._is_open)
        spread, columns = weights[relaxation.entry_rows], relaxation.entry_columns
        sums = np.bincount(columns, entries.values * spread, count)
        errors = np.bincount(columns, entries.errors * np.abs(spread), count)
        highs = np.maximum(sums + errors, 0)
        highs[0] = sums[0] + errors[0]
        if self._is_open.any():
            is_free = self._ranges[0] < 0
            highs[self._is_open & ((highs > 0) | (is_free & (errors > 0)))] = np.inf
        is_infinite = np.isinf(highs)
        finite = np.where(is_infinite, 0, highs)
        most = float(finite.sum() + (count + 8) * EPSILON * np.abs(finite).sum())
        # Products too small for floats were taken for zero.
        most += 1e-280 * float(np.abs(weights).sum())
        if not math.isfinite(most) or (infinite := np.count_nonzero(is_infinite)) > 1:
            return None
        level, share = -math.inf, float(weights[0])
        if not infinite and (share or most < 0):
            level = -most / share - 4 * EPSILON * abs(most / share) if share else math.inf
        if share:
            most += share * self._cutoff + 4 * EPSILON * (abs(share * self._cutoff) + abs(most))

        own = slice(1, 1 + len(self.box[0]))
        slopes, doubts = sums[own], errors[own]
        # The term of each variable must make up for the most that all others can come to.
        others = np.where(is_infinite[own] | (not infinite), most - finite[own], np.inf)
        t = -others / slopes
        t -= np.sign(slopes) * np.abs(t) * (3 * doubts / np.abs(slopes) + 8 * EPSILON)
        origin, scale = self.frame[:2]
        sides = slopes * scale < 0
        margin = 4 * EPSILON * (np.abs(origin) + np.abs(scale * t))
        ends = origin + scale * t + np.where(sides, margin, -margin)
        whole = (
            relaxation.lifted.rounded(slice(None), sides, ends)
            if relaxation.lifted.integers
            else ends
        )
        is_new = (np.abs(slopes) > 4 * doubts) & (scale != 0) & is_progress(self.box, sides, whole)
        variables = np.flatnonzero(is_new & (level <= self._cutoff))
        if level == -math.inf and not len(variables):
            return None

        rows = np.flatnonzero(weights)
        raw = weights[rows] / relaxation.product_scales(self.frame)[rows]
        if not (np.isfinite(raw).all() and np.abs(raw).min(initial=1) > 1e-290):
            return None
        _, _, tangents, lines, last = relaxation.kinds
        data = np.zeros((last - tangents, 4))
        data[: lines - tangents, 0] = self.points[: len(relaxation.squares)].ravel()
        data[lines - tangents :] = entries.lines.reshape(4, -1).T
        multipliers = self._multipliers if share else None
        return Combination(
            rows.astype(np.int32),
            raw,
            data[rows[rows >= tangents] - tangents],
            np.signbit(scale),
            multipliers,
            level,
            variables,
            sides[variables].astype(np.int64),
            ends[variables],
        )
