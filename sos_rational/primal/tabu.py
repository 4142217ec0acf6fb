"""Tabu search (Glover): move integers by 1, uphill too, and do not move them back at once.

The slopes tell what each move is likely to gain, so only the likely best ones are evaluated.
"""

import time
from itertools import permutations

import numpy as np

from sos_rational.model.tape import Tape
from sos_rational.primal.methods import misses
from sos_rational.sdp.program import Array

# Equations give up to so many pairs, of which one goes up as the other goes down.
MAX_PAIRS = 20_000
# A search ends after this much work, or so many moves for each integer. Wide ranges have no end.
MAX_SECONDS, MOVES = 0.05, 3
# So many searches only descend, which does for easy problems. Each later one has `GROWTH` more
# moves in which to find a better point, up to the number of integers.
DESCENTS, GROWTH = 8, 10
# What a move and an evaluation take, beside the tape.
MOVE_SECONDS, VALUE_SECONDS = 1.5e-4, 4e-5


def usual_work(tape: Tape, integers: int) -> float:
    """Return what one search is likely to take."""
    return min(2 * integers * (MOVE_SECONDS + 3e-8 * len(tape)), MAX_SECONDS)


class TabuSearch:
    """The search on a tape of the objective and the constraints.

    A move raises one of `_ups` and lowers one of `_downs`. The index past the last stands for none.
    """

    def __init__(self, tape: Tape, is_equation: Array, is_integer: Array) -> None:
        self._tape, self._is_equation, self._is_integer = tape, is_equation, is_integer
        self._generator, none = np.random.default_rng(4), len(is_integer)
        moves = [m for v in np.flatnonzero(is_integer).tolist() for m in ((v, none), (none, v))]
        rows, columns = tape.pattern
        groups: dict[int, set[int]] = {}
        is_paired = np.r_[False, is_equation][rows] & is_integer[columns]
        for row, v in zip(rows[is_paired].tolist(), columns[is_paired].tolist(), strict=True):
            groups.setdefault(row, set()).add(v)
        for group in sorted(groups.values(), key=len):
            if len(moves) + len(group) ** 2 <= MAX_PAIRS:
                moves += permutations(sorted(group), 2)
        self._ups, self._downs = np.array(moves).T
        # What the slopes last missed of each move's change. For a quadratic that is a constant.
        self._bends, self._work, self._searches = np.zeros(len(moves)), 0.0, 0

    def __call__(
        self, x: Array, lengths: Array, box: Array, deadline: float
    ) -> tuple[Array, float]:
        """Return the best point seen, nearest the constraints first, and the work."""
        self._work, count = 0.0, int(self._is_integer.sum())
        self._searches += 1
        patience = min(GROWTH * max(self._searches - DESCENTS, 0), count)
        values, slopes = self._evaluate(x)
        self._norms = np.maximum(np.abs(slopes[:-1, 1:]).T @ lengths, 1e-300)
        self._weights = self._priced(slopes, (box[0] < box[1]) & ~self._is_integer)
        best, least, last, turn = x, self._merit(values), 0, 0
        until = np.zeros(len(x) + 1)
        while turn <= min(last + patience, MOVES * count) and self._work < MAX_SECONDS:
            turn, ends = turn + 1, np.c_[[x + 1 <= box[1], x - 1 >= box[0]], [True, True]]
            allowed = np.flatnonzero(ends[0, self._ups] & ends[1, self._downs])
            is_tabu = np.maximum(until[self._ups[allowed]], until[self._downs[allowed]]) >= turn
            move = self._chosen(x, values, slopes, allowed, is_tabu, least)
            if move is None or time.monotonic() > deadline:
                break
            x, moved = self._moved(x, move), [self._ups[move], self._downs[move]]
            until[moved], until[-1] = turn + self._generator.integers(1, 3 + count // 8), 0
            values, slopes = self._evaluate(x)
            if (merit := self._merit(values)) < least:
                best, least, last = x, merit, turn
        return best, self._work

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return the values, and their slopes with a row for each variable and one of zeros."""
        (rows, columns), count = self._tape.pattern, self._tape.count
        values, entries = self._tape.with_entries(x)
        entries = np.where(np.isfinite(entries), entries, 0)
        slopes = np.bincount(columns * count + rows, entries, (len(x) + 1) * count)
        self._work += MOVE_SECONDS + 2e-8 * len(self._tape)
        return values, slopes.reshape(-1, count)

    def _priced(self, slopes: Array, is_real: Array) -> Array:
        """Return the functions' weights in the cost.

        A real variable of the objective that is in one constraint alone can follow that, as the
        level of an epigraph does. The constraint then has a price, and cannot be missed.
        """
        weights = np.eye(1, slopes.shape[1])[0]
        for own in slopes[:-1][is_real]:
            if own[0] and len(rows := 1 + np.flatnonzero(own[1:])) == 1:
                weights[rows], self._norms[rows - 1] = -own[0] / own[rows], np.inf
        return weights

    def _violations(self, values: Array) -> Array:
        shares = misses(values[..., 1:], self._is_equation) / self._norms
        return np.where(shares <= 1e-9, 0, shares).sum(axis=-1).round(9)

    def _merit(self, values: Array) -> tuple[float, float]:
        merit = float(self._violations(values)), float(values @ self._weights)
        return merit if np.isfinite(merit).all() else (np.inf, np.inf)

    def _moved(self, x: Array, move: int) -> Array:
        moved = np.append(x, 0)
        moved[self._ups[move]] += 1
        moved[self._downs[move]] -= 1
        return moved[:-1]

    def _chosen(
        self,
        x: Array,
        values: Array,
        slopes: Array,
        moves: Array,
        is_tabu: Array,
        least: tuple[float, float],
    ) -> int | None:
        """Return the best move. One that is tabu must beat the `least` merit so far."""
        estimates = values + slopes[self._ups[moves]] - slopes[self._downs[moves]]
        self._work += 1e-8 * estimates.size
        violations, linear = self._violations(estimates), estimates @ self._weights
        costs, is_exact = linear + self._bends[moves], np.zeros(len(moves), bool)
        while True:
            is_record = (violations < least[0]) | ((violations == least[0]) & (costs < least[1]))
            places = np.flatnonzero((is_record | ~is_tabu) & np.isfinite(violations + costs))
            if not len(places) or self._work > 2 * MAX_SECONDS:
                return None
            places = places[violations[places] == violations[places].min()]
            if is_exact[k := places[np.argmin(costs[places])]]:
                return int(moves[k])
            violations[k], costs[k] = self._merit(self._tape.values(self._moved(x, moves[k])))
            is_exact[k], bend = True, costs[k] - linear[k]
            self._bends[moves[k]] = bend if np.isfinite(bend) else 0
            self._work += VALUE_SECONDS + 1e-8 * len(self._tape)
