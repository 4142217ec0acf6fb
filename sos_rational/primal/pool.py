"""The feasible points that have been found so far, by any heuristic."""

import numpy as np

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.primal.judge import Judge, Point
from sos_rational.sdp.program import Array

# At this many lengths, a coordinate's last digit is as large as the default `feasibility_tol`.
REMOTE = 1e-8 / LAST_DIGIT


class SolutionPool:
    """The points that the judge has admitted, and the `best` of them, the incumbent.

    `is_near` says whether floats still resolve the constraints at a point. It goes by the user's
    bounds, until presolve knows better where the set is.
    """

    def __init__(self, judge: Judge) -> None:
        self.judge, self._proved, self.is_near = judge, -np.inf, self._is_near_bounds
        self.found: list[Point] = []
        self.best: Point | None = None

    def _is_near_bounds(self, x: Array) -> bool:
        ends = np.abs(np.nan_to_num(self.judge.problem.bounds, posinf=0, neginf=0))
        return bool((np.abs(x) < REMOTE * ends.max(axis=0, initial=1)).all())

    def offer(self, x: Array, lengths: Array) -> Point | None:
        """Admit a feasible point at or next to x. Coordinates after the user's are dropped.

        `lengths` are the distances over which the problem may be expected to bend.
        """
        size = self.judge.problem.size
        point = self.judge(x[:size], lengths[:size])
        if point is None or (point.is_loose and point.value < self._proved):
            return None
        # Far enough out, floats cannot tell x + y = 1 from x + y = 2.
        if point.is_blurred and not self.is_near(point.x):
            return None
        self.found.append(point)
        if self.best is None or point.rank < self.best.rank:
            self.best = point
        return point

    def exclude_below(self, proved: float) -> None:
        """Forget the loose points that beat a proved bound, since they are not in the set."""
        self._proved = max(self._proved, proved)
        self.found = [p for p in self.found if not (p.is_loose and p.value < self._proved)]
        self.best = min(self.found, key=lambda point: point.rank, default=None)

    def is_witness(self, point: Point) -> bool:
        """Say whether a point shows that the set is not empty.

        Far enough out, floats meet anything.
        """
        return not point.violation or (self.is_near(point.x) and not point.is_loose)

    def exclude_doubtful(self) -> None:
        """Forget the points that cannot stand against a proof that the set is empty."""
        self.found = list(filter(self.is_witness, self.found))
        self.exclude_below(np.inf)
