"""This module keeps the feasible points found so far, by any search."""

from collections.abc import Callable

import numpy as np

from sos_rational.primal.judge import Point
from sos_rational.sdp.program import Array


class Finds:
    """This class holds the feasible points so far, and the `best` of them.

    `judge` gives a feasible point at or next to one, for the variables' lengths.

    `is_near` says whether floats still resolve the constraints at a point.
    """

    def __init__(
        self,
        judge: Callable[[Array, Array], Point | None] = lambda x, lengths: None,
        is_near: Callable[[Array], bool] = lambda x: True,
    ) -> None:
        self.judge, self._is_near = judge, is_near
        self.found: list[Point] = []
        self.best: Point | None = None
        self._proved = -np.inf

    def take_judge(self, other: "Finds") -> None:
        self.judge, self._is_near = other.judge, other._is_near

    def offer(self, x: Array, lengths: Array) -> Point | None:
        point = self.judge(x, lengths)
        if point is None or (point.is_loose and point.value < self._proved):
            return None
        # Far enough out, floats cannot tell x + y = 1 from x + y = 2.
        if point.is_blurred and not self._is_near(point.x):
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
        return not point.violation or (self._is_near(point.x) and not point.is_loose)

    def exclude_doubtful(self) -> None:
        """Forget the points that cannot stand against a proof that the set is empty."""
        self.found = list(filter(self.is_witness, self.found))
        self.exclude_below(np.inf)
