"""Narrow a box by each fact of a lifted problem in turn, in floats that are rounded outwards.

Each new end is recorded with its fact, so that the exact checker can follow. The margins also
cover a change in the data's last digits, so an empty box is empty beyond those.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.sdp.jit import Kernel
from sos_rational.sdp.program import Array, offsets
from sos_rational.sdp.residual import EPSILON
from sos_rational.tree.lifted import CUTOFF, Lifted, is_bound

# Ends stay between these sizes, or are zero or infinite, so that no product leaves the floats.
TINY, HUGE = 1e-60, 1e60
# Each new end lengthens the proof. So a range must shrink by this share, or its distance from zero
# must grow by this factor.
PROGRESS, GROWTH = 0.1, 2.0
# One call moves at most this many ends for each variable.
MAX_MOVES = 12
# In an empty region, open ranges can push each other outwards until floats see nothing there.
MAX_OUTWARDS = 1
ROOT_ROUNDS = 4
# What one call takes in Python, for each term.
TERM_SECONDS = 4e-5


class Ends(NamedTuple):
    """This class holds the new ends of ranges, in their order.

    A negative fact ~k is the negative of the equation k.

    The number of facts plus v stands for the definition of the root v.

    A side is 0 for a lower end and 1 for an upper one. The variable -1 says that the fact fails.
    """

    facts: Array
    variables: Array
    sides: Array
    values: Array


def _joined(first: Ends, second: Ends) -> Ends:
    return Ends(*map(np.concatenate, zip(first, second, strict=True)))


class Propagation:
    """This class narrows any box that it is called on, by the facts of a lifted problem."""

    def __init__(self, lifted: Lifted) -> None:
        terms = [(monomial, c) for fact in lifted.facts for monomial, c in fact.items()]
        watchers: list[list[int]] = [[] for _ in range(lifted.size)]
        for index, fact in enumerate(lifted.facts):
            for v in () if is_bound(fact) else {v for monomial in fact for v in monomial}:
                watchers[v].append(index)
        self._count, self._size = len(lifted.facts), lifted.size
        self._tables = (
            offsets(map(len, lifted.facts)),
            np.array([c for _, c in terms], float),
            np.array([(*m, -1, -1)[:2] for m, _ in terms], np.int64).reshape(-1, 2),
            np.array(lifted.is_equation, bool),
            np.array(list(map(is_bound, lifted.facts)), bool),
            offsets(map(len, watchers)),
            np.array([index for own in watchers for index in own], np.int64),
            np.isin(np.arange(lifted.size), list(lifted.nonzero)),
            lifted.is_integer,
        )
        self._lifted, roots = lifted, [own for own in lifted.powers if own.exponent.denominator > 1]
        self._roots = np.array([own[:2] for own in roots], np.int64).reshape(-1, 2).T
        self._exponents = np.array([float(own.exponent) for own in roots])

    def __call__(self, box: Array, cutoff: float, moved: Array | None = None) -> tuple[Ends, bool]:
        """Narrow a box in place, and say whether it is empty.

        `moved` lists the variables whose ranges have changed since the last call on this box.
        """
        ends, is_empty = self._by_facts(box, cutoff, moved)
        for _ in range(ROOT_ROUNDS if len(self._exponents) else 0):
            if is_empty or not len((by_roots := self._by_roots(box)).values):
                break
            is_empty, ends = bool((box[0] > box[1]).any()), _joined(ends, by_roots)
            if not is_empty:
                by_facts, is_empty = self._by_facts(
                    box, cutoff, by_roots.variables.astype(np.int64)
                )
                ends = _joined(ends, by_facts)
        return ends, is_empty

    def _by_roots(self, box: Array) -> Ends:
        """Carry each end of a root's base to the root, and back. Those are monotone."""
        exponents = np.concatenate([self._exponents, 1 / self._exponents])
        targets, others = self._roots.ravel(), self._roots[::-1].ravel()
        sides = np.array([[0], [1]])
        known = np.where(exponents > 0, box[:, others], box[::-1, others])
        error = LAST_DIGIT * (1 + np.abs(exponents)) * (1 + np.abs(np.log(np.maximum(known, TINY))))
        values = known**exponents * (1 + (2 * sides - 1) * error)
        is_new = is_progress(box[:, targets], sides, values) & (values > 0) & (known > 0)
        is_new &= np.tile(box[0, self._roots[1]] >= 0, 2)
        found = []
        for side, k in zip(*np.nonzero(is_new), strict=True):
            v, value = targets[k], values[side, k]
            # Several roots may share a base. An end from a narrower range still follows.
            if (box[side, v] - value) * (2 * side - 1) > 0:
                root = self._roots[0, k % len(self._exponents)]
                found.append((self._count + root, v, side, value))
                box[side, v] = self._lifted.rounded(v, side, value)
                if box[0, v] > box[1, v]:
                    break
        table = np.array(found).reshape(-1, 4).T
        return Ends._make([*table[:3].astype(np.int32), table[3]])

    def _by_facts(self, box: Array, cutoff: float, moved: Array | None) -> tuple[Ends, bool]:
        waiting = np.full(self._count, moved is None)
        waiting[CUTOFF] = True
        room = MAX_MOVES * self._size + 2 * self._count + 1
        codes, values = np.empty((3, room), np.int32), np.empty(room)
        moved = np.zeros(0, np.int64) if moved is None else moved
        seconds = TERM_SECONDS * len(self._tables[1])
        count = _NARROW(seconds, (box, cutoff, moved, waiting, codes, values, *self._tables))
        ends = Ends._make([*codes[:, :count].copy(), values[:count].copy()])
        return ends, bool(count and (ends.variables[-1] < 0 or (box[0] > box[1]).any()))


class Completion:
    """This class works out the new variables' values from those of the user's.

    An unknown one is NaN.
    """

    def __init__(self, lifted: Lifted) -> None:
        facts = [{}, *(lifted.facts[k] for k in lifted.ties)]
        self._named, lifted = lifted.named, replace(lifted, powers=(), integers=frozenset())
        ties = replace(lifted, facts=facts, is_equation=[False] + [True] * len(lifted.ties))
        self._propagate, self._box = Propagation(ties), np.empty(lifted.box.shape)
        # A constant's excess is no function of the others, and is next to zero.
        is_excess = np.array([not own for own in lifted.sources]) & (lifted.box[0] == 0)
        self._box[:] = np.where(is_excess, 0, [[-np.inf], [np.inf]])

    def __call__(self, x: Array) -> Array:
        box = self._box.copy()
        named = self._named.values(x)
        box[:, : len(named)] = np.where(np.isfinite(named), named, box[:, : len(named)])
        self._propagate(box, math.inf)
        return (box[0] + box[1]) / 2


def is_progress(box: Array, side: Any, end: Any) -> Any:
    """Say whether a new end is worth its place in a proof. This works on arrays too."""
    low, high = box
    old, gain = np.where(side, high, low), np.where(side, high - end, end - low)
    width, inwards = np.where(np.isinf(high - low), np.abs(old), high - low), 1 - 2 * side
    is_worth = (gain >= PROGRESS * width) | (inwards * end > GROWTH * np.maximum(inwards * old, 0))
    size = np.abs(end)
    return is_worth & (gain > 0) & (size < HUGE) & ((size > TINY) | (size == 0))


def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


def _highest(c: float, i: int, j: int, box: Any) -> float:
    """Bound the term c x_i x_j from above. The index -1 stands for the factor 1."""
    if i < 0:
        return c
    low, high = box[0, i], box[1, i]
    if i == j:
        nearest = max(low, -high, 0.0)
        low, high = nearest * nearest, max(low * low, high * high)
    elif j >= 0:
        p, q = _times(low, box[0, j]), _times(low, box[1, j])
        r, s = _times(high, box[0, j]), _times(high, box[1, j])
        low, high = min(p, q, r, s), max(p, q, r, s)
    return c * (high if c > 0 else low)


def _lower_end(low: float, least: float, a: float, b: float, is_nonzero: bool) -> float:
    """Return a lower end for x, where x >= low and x y >= least for some y in [a, b]."""
    if least > 0:
        is_cut = b > 0 and (a >= 0 or _times(low, a) < least * (1 - 4 * EPSILON))
        return least / b if is_cut else -math.inf
    if a > 0:
        return least / a
    return 0.0 if a == 0 and least == 0 and is_nonzero else -math.inf


def _narrow(
    box: Any,
    cutoff: float,
    moved: Any,
    waiting: Any,
    codes: Any,
    values: Any,
    starts: Any,
    coefficients: Any,
    variables: Any,
    is_equation: Any,
    is_plain: Any,
    watcher_starts: Any,
    watchers: Any,
    nonzero: Any,
    is_integer: Any,
) -> int:
    """Return the number of new ends, which go into `codes` and `values`."""
    for v in moved:
        for k in range(watcher_starts[v], watcher_starts[v + 1]):
            waiting[watchers[k]] = True
    # The sums of the upper bounds, and of their sizes, of the terms from each one on.
    later, later_size = np.empty(len(coefficients) + 1), np.empty(len(coefficients) + 1)
    highs, outwards = np.empty(len(coefficients)), np.zeros(len(nonzero), np.int64)
    count, is_busy = 0, True
    while is_busy:
        is_busy = False
        for signed in range(2 * len(waiting)):
            fact, sign = signed // 2, 1.0 - 2.0 * (signed % 2)
            if not waiting[fact]:
                continue
            waiting[fact] = sign > 0 and is_equation[fact]
            first, last = starts[fact], starts[fact + 1]
            code, margin = fact if sign > 0 else ~fact, LAST_DIGIT + (last - first + 8) * EPSILON
            later[last] = cutoff if fact == CUTOFF else 0.0
            later_size[last] = abs(later[last])
            for k in range(last - 1, first - 1, -1):
                highs[k] = _highest(sign * coefficients[k], variables[k, 0], variables[k, 1], box)
                later[k], later_size[k] = later[k + 1] + highs[k], later_size[k + 1] + abs(highs[k])
            if later[first] + margin * later_size[first] < 0:
                codes[0, count], codes[1, count], codes[2, count], values[count] = code, -1, 0, 0.0
                return count + 1
            earlier = earlier_size = 0.0
            for k in range(first, last):
                others = earlier + later[k + 1] + margin * (earlier_size + later_size[k + 1])
                earlier, earlier_size = earlier + highs[k], earlier_size + abs(highs[k])
                if variables[k, 0] < 0 or not others < math.inf:
                    continue
                c = sign * coefficients[k]
                least, turn = -others / abs(c), 1.0 if c > 0 else -1.0
                for choice in range(4 if variables[k, 1] not in (-1, variables[k, 0]) else 2):
                    v, w = variables[k, choice // 2], variables[k, 1 - choice // 2]
                    # An upper end of x is a lower end of -x.
                    side, flip = choice % 2, 1.0 - 2.0 * (choice % 2)
                    low, high = flip * box[side, v], flip * box[1 - side, v]
                    if w == v:
                        root = math.sqrt(abs(least))
                        is_cut = least > 0 and low > -root * (1 - 4 * EPSILON)
                        end = (root if is_cut else -math.inf) if c > 0 else -max(root, TINY)
                    else:
                        a = b = turn * flip
                        if w >= 0:
                            a, b = (
                                min(a * box[0, w], a * box[1, w]),
                                max(a * box[0, w], a * box[1, w]),
                            )
                        end = _lower_end(low, least, a, b, w >= 0 and nonzero[w])
                    end = min(end - 4 * EPSILON * abs(end), HUGE)
                    if abs(end) < TINY:
                        end = 0.0 if end >= 0 else -TINY
                    width = high - low if high - low < math.inf else abs(low)
                    whole = np.ceil(end) if is_integer[v] else end
                    is_worth = is_plain[fact] and fact != CUTOFF
                    is_worth |= end > GROWTH * max(low, 0.0) or (is_integer[v] and width < 100)
                    if not (end > max(low, -HUGE) and (end - low >= PROGRESS * width or is_worth)):
                        continue
                    outwards[v] += high == math.inf and low > 0
                    if outwards[v] > MAX_OUTWARDS and high == math.inf:
                        continue
                    if count == len(values) - 1:
                        return count
                    box[side, v], values[count] = flip * whole, flip * end
                    codes[0, count], codes[1, count], codes[2, count] = code, v, side
                    count += 1
                    if whole > high:
                        return count
                    for other in range(watcher_starts[v], watcher_starts[v + 1]):
                        waiting[watchers[other]] |= watchers[other] != fact
        for fact in range(len(waiting)):
            is_busy |= waiting[fact]
    return count


_NARROW = Kernel(_narrow, _times, _highest, _lower_end)
