"""The hunt for good points: from the moments, at random, far out, and near denominators' zeros."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from sos_rational.model.local import BARRIER, HORIZON, LocalSearch
from sos_rational.model.polynomial import ONE
from sos_rational.model.problem import Ratio
from sos_rational.model.scaling import Scaled
from sos_rational.relaxation.bound import Bound
from sos_rational.relaxation.prepare import Prepared
from sos_rational.sdp.program import Array
from sos_rational.solution.candidates import Moments
from sos_rational.solution.points import Judge, Point

SAMPLES = 48
POLISHES = 8
RAYS = 12
ZEROS = 6
MAX_CLIQUES_FOR_ATOMS = 64


class Search:
    """Keeps the best feasible point. The generator is its own and seeded, so runs repeat."""

    def __init__(self, prepared: Prepared, tolerance: float, deadline: float) -> None:
        self._prepared, self._scaled, self._deadline = prepared, prepared.scaled(), deadline
        self._local, self._judge = LocalSearch(self._scaled, deadline), Judge(prepared, tolerance)
        self._generator = np.random.default_rng(0)
        # Large problems get fewer tries, so that the search does not outweigh the solve.
        self._tries = int(np.clip(400 // max(prepared.problem.size, 1), 2, POLISHES))
        self._probed = False
        self.found: list[Point] = []
        self.best: Point | None = None

    def offer(self, x: Array) -> Point | None:
        if (point := self._judge(x)) is not None:
            self.found.append(point)
            if self.best is None or point.value < self.best.value:
                self.best = point
        return point

    def polish(self, starts: Iterable[Array], done: Callable[[], bool] = lambda: False) -> None:
        """From starts in the base scaling's working coordinates."""
        for start in starts:
            self.offer(self._scaled.to_user(self._local.polish(start)))
            if done() or time.monotonic() > self._deadline:
                return

    def seed(self, points: Sequence[Array]) -> None:
        self.polish(self._ranked(map(self._scaled.to_working, points))[: self._tries])

    def refine(self, focused: Scaled) -> None:
        """Polish the best point in coordinates centred on it, where floats see more digits."""
        if self.best is not None:
            polished = LocalSearch(focused, self._deadline).polish(focused.to_working(self.best.x))
            self.offer(focused.to_user(polished))

    def follow(self, bound: Bound, done: Callable[[], bool]) -> None:
        """Try what the moments suggest, until `done`. Further atoms are looked for even then."""
        moments, scaled = Moments(bound), bound.plan.scaled

        def converted(points: Iterable[Array]) -> Iterable[Array]:
            size = self._scaled.problem.size
            return (self._scaled.to_working(scaled.to_user(x)[:size]) for x in points)

        first = moments.signed_magnitudes(), moments.mean()
        self.polish(self._ranked(converted(first)), done)
        if time.monotonic() > self._deadline:
            return
        if not done() or len(bound.plan.cliques) <= MAX_CLIQUES_FOR_ATOMS:
            atoms = self._ranked(converted(moments.atoms()))
            # Atoms are exact only under flat extension, so the best few are polished on trust.
            self.polish(filter(self._is_new, atoms[: self._tries]))
            self.polish(x for x in atoms[self._tries :] if self._is_new(x) and self._is_low(x))
        if not done():
            samples = converted([*moments.own_means(), *moments.samples(SAMPLES, self._generator)])
            self.polish(self._ranked(samples)[: self._tries], done)
        if not done():
            self.wander(done)

    def wander(self, done: Callable[[], bool] = lambda: False) -> None:
        self.polish((self._local.random_point(self._generator) for _ in range(self._tries)), done)

    def _is_new(self, x: Array) -> bool:
        distances = (x - self._scaled.to_working(p.x) for p in self.found[-SAMPLES:])
        return all(np.abs(distance).max(initial=0) > 1e-3 for distance in distances)

    def _is_low(self, x: Array) -> bool:
        level = self._local.value(self._scaled.to_working(self.best.x)) if self.best else -BARRIER
        return self._local.value(x) < level + 1e-3 * (1 + abs(level))

    def _ranked(self, starts: Iterable[Array]) -> list[Array]:
        restored = [self._local.restore(x) for x in starts]
        return sorted(
            restored, key=lambda x: (self._local.violation(x) > 1e-6, self._local.value(x))
        )

    def probe(self) -> None:
        """Look where a residual that could not be accounted for might hide a better point."""
        if self._probed or time.monotonic() > self._deadline:
            return
        self._probed, ratios = True, self._scaled.problem.ratios
        if not self._prepared.is_bounded:
            self.wander()
            self._probe_far()
            # A narrow well far out is what a relaxation's rounding is most likely to miss.
            deepest = sorted(ratios, key=lambda r: r.floor / (r.numerator.form.norm or 1e-300))
            finders = (
                self._finder(r) for r in deepest[: 4 * self._tries] if r.denominator.variables
            )
            self.polish(finder.polish(finder.random_point(self._generator)) for finder in finders)
        vanishing = {(r.numerator.form, r.denominator.form): r for r in ratios if not r.floor}
        for ratio in list(vanishing.values())[:ZEROS]:
            self._probe_zero(ratio)

    def _probe_far(self) -> None:
        """Along rays, over 18 orders of magnitude, and down into each valley that a ray crosses."""
        size, generator = self._scaled.problem.size, self._generator
        is_open = np.isinf(self._scaled.bounds).any(axis=0)
        origin = np.zeros(size) if self.best is None else self._scaled.to_working(self.best.x)
        axes = [np.arange(size) == v for v in generator.permutation(np.flatnonzero(is_open))[:4]]
        directions = [sign * axis for axis in axes for sign in (1.0, -1.0)]
        if is_open.sum() > 1:
            directions += list(generator.standard_normal((RAYS - len(axes), size)) * is_open)
        lengths = np.logspace(-6, np.log10(HORIZON), 73)
        valleys = []
        for direction in directions:
            points = np.clip(
                origin + np.outer(lengths, direction), self._local.lower, self._local.upper
            )
            values = np.array([*map(self._local.value, points), BARRIER])
            lower = (values[1:-1] < values[:-2] - 1e-12) & (values[1:-1] <= values[2:])
            valleys += list(points[1:][lower][-3:])
        wide = [self._local.random_point(generator, 10.0**power) for power in (1, 2, 3, 5)]
        self.polish(self._ranked(valleys)[: 2 * self._tries] + wide[: self._tries])

    def _finder(self, ratio: Ratio) -> LocalSearch:
        """For the least value of the denominator."""
        problem = replace(self._scaled.problem, ratios=(Ratio(ratio.denominator, ONE),), pieces=())
        return LocalSearch(replace(self._scaled, problem=problem), self._deadline)

    def _probe_zero(self, ratio: Ratio) -> None:
        """Walk towards a zero of the denominator, further than working coordinates can tell."""
        finder, scaled = self._finder(ratio), self._scaled
        for _ in range(2):
            start = finder.restore(finder.random_point(self._generator))
            end = finder.polish(start)
            if finder.value(end) > 1e-6 or time.monotonic() > self._deadline:
                continue
            zero = scaled.to_user(end)
            zero[np.abs(zero) < 1e-5 * scaled.table[1]] = 0
            best = self.best
            for power in (1, 2, 3, 4, 6, 8, 11, 14, 20, 40, 80):
                x = zero + 10.0**-power * (scaled.to_user(start) - zero)
                if self.offer(x) is None and power < 10:
                    self.offer(scaled.to_user(finder.restore(scaled.to_working(x))))
            if self.best is not best and self.best is not None:
                self.polish([scaled.to_working(self.best.x)])
