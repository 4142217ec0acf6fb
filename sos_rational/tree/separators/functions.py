"""Lines and parabolas on either side of an elementary function z = f(a x + b)."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from sos_rational.checker.polynomials import text
from sos_rational.kernel.algebra import Monomial, Poly
from sos_rational.model import envelopes
from sos_rational.model.envelopes import BEND, HALF_LINE
from sos_rational.proofs.writer import Step, binary
from sos_rational.sdp.program import Array
from sos_rational.tree import cuts
from sos_rational.tree.columns import Columns, Frame
from sos_rational.tree.cuts import TANGENTS, Justification, Rows, Separator, Solution
from sos_rational.tree.lifted import HUGE, Functions, Lifted

# What one line takes in Python.
SECONDS = 3e-5
# The checker gets two points, at this share of its size around the one where a line touches.
AROUND = 1e-7
# How much a function's error counts for a split where more tangents would also cure it.
CURABLE = 0.05


def _claim(z: int, x: int, side: float, terms: Poly, near: list[float]) -> Step:
    """Return the step that says that side z is at least a polynomial in x."""
    claim = {(z,): Fraction(side)} | {m: -c for m, c in terms.items() if c}
    points = " ".join(binary(point) for point in near if abs(point) < HUGE)
    return {"step": "curve", "variable": x, "claim": text(claim), "near": points}


class _Sides(Separator):
    """Rows side z >= ..., each for one of the functions, its owner."""

    def __init__(self, functions: Functions, owners: list[int], sides: list[int]) -> None:
        self._functions, self._owners = functions, np.array(owners, np.int64)
        self._sides = np.array(sides, float)
        self._z, self._x = functions.places[self._owners].T

    def _from(self, loop: Any, box: Array, at: Array, rows: Any = slice(None)) -> Array:
        owners, sides = self._owners[rows], self._sides[rows]
        out = np.empty((3, len(owners)))
        loop(SECONDS * len(owners), (*self._functions, box, owners, sides, at.ravel(), out))
        return out


class FunctionLines(_Sides):
    """Lines of each function's envelopes. The memory has the points at which they are best.

    Where a product y z and y x are columns, the lines are also multiplied by y, less the end of its
    range. So a perspective y f(x / y) is as convex as f.

    Where x is an integer, the chord between two neighbouring values takes a tangent's place.
    """

    def __init__(self, lifted: Lifted, columns: Columns) -> None:
        functions = lifted.functions
        partners = {v: set[int]() for v in functions.places.ravel().tolist()}
        for monomial in (m for m in columns.number if len(m) == 2):
            for v, w in (monomial, monomial[::-1]):
                partners.get(v, set()).add(w)
        listed = [
            (k, side, y)
            for k, (z, x) in enumerate(functions.places.tolist())
            for y in [-1, *sorted((partners[z] & partners[x]) - {z, x})]
            for side in sorted(lifted.sides[k])
        ]
        is_chord = [side * functions.table[k, BEND] < 0 for k, side, _ in listed]
        curved = [row for row, is_one in zip(listed, is_chord, strict=True) if not is_one]
        listed = [row for row in curved for _ in range(TANGENTS)] + [
            row for row, is_one in zip(listed, is_chord, strict=True) if is_one
        ]
        super().__init__(functions, [k for k, _, _ in listed], [side for _, side, _ in listed])
        self._y, self._count = np.array([y for *_, y in listed], np.int64), TANGENTS * len(curved)
        self._heads, self.patterns = np.arange(0, self._count, TANGENTS), []
        for z, x, y in zip(self._z.tolist(), self._x.tolist(), self._y.tolist(), strict=True):
            products = (columns.number[tuple(sorted((v, y)))] for v in (x, z))
            self.patterns.append([0, 1 + x, 1 + z] if y < 0 else [0, 1 + y, *products])
        self._places = np.array([self.patterns[k][-3:] for k in self._heads], int).reshape(-1, 3).T
        self._is_entry = np.c_[self._y >= 0, np.ones((len(listed), 3), bool)]
        self._is_convex = self._sides * functions.table[self._owners, BEND] > 0
        self._is_whole = self._is_convex & lifted.is_integer[self._x]

    def _lines(self, box: Array, at: Array, rows: Array) -> Array:
        """Return the levels, slopes and points of contact, and which lines are chords."""
        lines = np.vstack([self._from(envelopes.LINES, box, at, rows), np.zeros(len(rows))])
        if len(whole := np.flatnonzero(self._is_whole[rows])):
            chords = self._from(envelopes.CHORDS, box, at[whole], rows[whole])
            holds = np.isfinite(chords[0])
            lines[:3, whole[holds]], lines[3, whole[holds]] = chords[:, holds], 1
        return lines

    def start(self, guess: Array, lengths: Array) -> Array:
        return cuts.spread(guess, lengths, self._x[self._heads])

    def fill(self, rows: Rows, frame: Frame, memory: Array) -> Array:
        at = np.r_[memory.ravel(), np.zeros(len(self._x) - self._count)]
        level, slope, touch, is_chord = self._lines(frame.box, at, np.arange(len(at)))
        holds = (np.abs(level) < HUGE) & (np.abs(slope) < HUGE)
        holds &= (self._y < 0) | ~(frame.is_free | (frame.scale == 0))[self._y]
        level, slope = np.where(holds, [level, slope], 0.0)
        (z, x), (along_z, along_x) = (row[[self._z, self._x]] for row in frame[:2])
        values = np.column_stack(
            [0 * z, self._sides * z - level - slope * x, -slope * along_x, self._sides * along_z]
        )
        sizes = np.abs(values)
        sizes[:, 1] = np.abs(z) + np.abs(level) + np.abs(slope * x)
        rows.values[:], rows.sizes[:] = values[self._is_entry], sizes[self._is_entry]
        rows.holds[:] = holds
        return np.column_stack([level, slope, touch, is_chord, frame.scale[self._y]])

    def scales(self, frame: Frame) -> Array:
        return np.where(self._y < 0, 1.0, np.abs(frame.scale[self._y]))

    def _seen(self, solution: Solution, frame: Frame) -> tuple[Array, Array, Array]:
        """Return the x and the z that each group of tangents sees, and its factor."""
        heads, (factor, *products) = self._heads, solution.columns[self._places]
        variables = [self._x[heads], self._z[heads]]
        x, z = frame.origin[variables] + frame.scale[variables] * products / np.maximum(
            factor, 1e-9
        )
        return np.clip(x, *frame.box[:, variables[0]]), z, factor

    def separate(self, solution: Solution, frame: Frame, memory: Array) -> bool:
        heads, (at, z, factor) = self._heads, self._seen(solution, frame)
        # There is no tangent at the end of the domain, so the last one moves towards it.
        is_edge = self._functions.table[self._owners[heads], HALF_LINE] > 0
        at = np.where(is_edge, np.maximum(at, 1e-3 * memory.clip(1e-40).min(axis=1)), at)
        level, slope, *_ = self._lines(frame.box, at, heads)
        gap = level + slope * at - self._sides[heads] * z
        # A range may be far wider than the values that matter.
        unit = np.minimum(np.abs(frame.scale[self._z[heads]]), np.maximum(np.abs(z), 1))
        # An exponential may be too steep there for a row. A step towards it still cuts.
        at = np.where(np.abs(slope) < HUGE, at, (at + np.median(memory, axis=1)) / 2)
        weights = solution.weights[: self._count].reshape(-1, TANGENTS)
        return cuts.move_tangents(memory, weights, at, factor * gap / unit)

    def justify(self, members: list[int], notes: Any, bound: Fraction) -> Iterator[Justification]:
        for member, numbers in zip(members, notes.tolist(), strict=True):
            level, slope, touch, is_chord, scale = numbers
            z, x, y = (int(row[member]) for row in (self._z, self._x, self._y))
            room = AROUND * abs(touch) or 1e-12
            line: Poly = {(): Fraction(level), (x,): Fraction(slope)}
            near = [] if is_chord else [touch - room, touch + room]
            step = _claim(z, x, self._sides[member], line, near)
            step |= {"after": int(touch)} if is_chord else {}
            yield step if y < 0 else (step, f"{y}{'<' if scale < 0 else '>'}")

    def scores(self, solution: Solution) -> Array:
        x, active = solution.x, np.flatnonzero((solution.weights > 0) & (self._y < 0))
        at, z, sides = x[self._x[active]], x[self._z[active]], self._sides[active]
        level, slope, _ = self._from(envelopes.LINES, np.array([x, x]), at, active)
        costs = solution.weights[active] * np.abs(level + slope * at - sides * z)
        costs *= np.where(self._is_convex[active], CURABLE, 1)
        return np.bincount(self._x[active], np.nan_to_num(costs, posinf=0), len(x))


def shared_squares(lifted: Lifted) -> list[Monomial]:
    """Return the squares of the variables that enter several terms which may bend both ways."""
    table, places = lifted.functions
    counts = Counter(places[:, 1].tolist())
    counts.update({m[0] for fact in lifted.facts for m in fact if len(m) == 2 and m[0] == m[1]})
    kinds = Counter(
        x for x, _ in set(zip(places[:, 1].tolist(), table[:, 0].tolist(), strict=True))
    )
    wavy = set(places[table[:, BEND] == 0, 1].tolist())
    return [(x, x) for x in kinds if counts[x] > 1 and (x in wavy or kinds[x] > 1)]


class FunctionParabolas(_Sides):
    """Taylor's bounds of second order, at the middle of a range.

    They share the column of x^2. So in a sum of terms in x the bends cancel, and its error falls
    with the third power of the width.
    """

    def __init__(self, lifted: Lifted, columns: Columns) -> None:
        functions, squares = lifted.functions, set(shared_squares(lifted))
        shared = [k for k, x in enumerate(functions.places[:, 1].tolist()) if (x, x) in squares]
        listed = [(k, side) for k in shared for side in sorted(lifted.sides[k])]
        super().__init__(functions, [k for k, _ in listed], [side for _, side in listed])
        pairs = zip(self._z.tolist(), self._x.tolist(), strict=True)
        self.patterns = [[0, 1 + x, columns.number[x, x], 1 + z] for z, x in pairs]

    def fill(self, rows: Rows, frame: Frame, memory: Array) -> Array:
        (z, x), (along_z, along) = (row[[self._z, self._x]] for row in frame[:2])
        middle = np.where(frame.is_open[self._x], x, x + along / 2)
        found = self._from(envelopes.PARABOLAS, frame.box, middle)
        rows.holds[:] = (np.abs(found) < HUGE).all(axis=0)
        (a, b, c), away = np.where(rows.holds, found, 0.0), x - middle
        constant = [self._sides * z, -a, -b * away, -c * away**2]
        linear, others = [-b * along, -2 * c * away * along], [-c * along**2, self._sides * along_z]
        rows.values[:] = np.column_stack([sum(constant), sum(linear), *others]).ravel()
        sums = (np.abs(terms).sum(axis=0) for terms in (constant, linear))
        rows.sizes[:] = np.column_stack([*sums, *np.abs(others)]).ravel()
        return np.column_stack([a, b, c, middle])

    def justify(self, members: list[int], notes: Any, bound: Fraction) -> Iterator[Justification]:
        for member, numbers in zip(members, notes.tolist(), strict=True):
            (a, b, c, at), x = map(Fraction, numbers), int(self._x[member])
            terms: Poly = {(): a - b * at + c * at * at, (x,): b - 2 * c * at, (x, x): c}
            yield _claim(int(self._z[member]), x, self._sides[member], terms, numbers[-1:])

    def scores(self, solution: Solution) -> Array:
        x = solution.x
        value = self._from(envelopes.PARABOLAS, np.array([x, x]), x[self._x])[0]
        costs = solution.weights * np.abs(value - self._sides * x[self._z])
        return np.bincount(self._x, np.nan_to_num(costs, posinf=0), len(x))
