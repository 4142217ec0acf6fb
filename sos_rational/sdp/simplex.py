"""Solve linear programs through HiGHS, each started from an earlier one's basis."""

import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np

from sos_rational import clock
from sos_rational.sdp.context import at_end_of_call
from sos_rational.sdp.program import Array

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "parallel": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
# Each solve may take this many iterations for each row and column.
PATIENCE = 10
LEAST_SECONDS = 0.05
# A trial takes at most so many iterations.
TRIAL_STEPS = 40
_STATUSES = {int(status): status for status in highspy.HighsBasisStatus.__members__.values()}
_local = threading.local()


class Vertex(NamedTuple):
    """A solution with its rows' duals.

    Without `values` the duals are a ray, or there are none.
    """

    values: Array | None
    duals: Array | None
    iterations: int


class Basis:
    """A basis of HiGHS that can go to another process.

    It is converted only when it has to be.
    """

    def __init__(self, native: Any = None, codes: tuple[bytes, bytes] = (b"", b"")) -> None:
        self._native, self._codes = native, codes

    def __reduce__(self) -> tuple[Any, ...]:
        if (native := self._native) is not None and not any(self._codes):
            self._codes = bytes(map(int, native.col_status)), bytes(map(int, native.row_status))
        return Basis, (None, self._codes)

    def native(self) -> Any:
        if self._native is None:
            native = highspy.HighsBasis()
            native.col_status, native.row_status = (
                [_STATUSES[code] for code in codes] for codes in self._codes
            )
            native.valid, native.alien = True, False
            self._native = native
        return self._native


def _highs() -> Any:
    """Return this thread's HiGHS, for as long as the running call lasts.

    The first run in a thread fixes the number of workers for all later ones, also the caller's own.
    So ours is undone at the end, and one that the caller has fixed is left alone.
    """
    if not hasattr(_local, "highs"):
        _local.highs = highs = highspy.Highs()
        at_end_of_call(lambda: delattr(_local, "highs"))
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.setOptionValue("threads", 1)
        if highs.run() == highspy.HighsStatus.kError:
            highs.setOptionValue("threads", 0)
        else:
            at_end_of_call(lambda: highspy.Highs.resetGlobalScheduler(True))
    return _local.highs


def fresh_highs(options: Mapping[str, Any]) -> Any:
    """Return another silent HiGHS, with the workers of this thread's own."""
    highs, threads = highspy.Highs(), _highs().getOptionValue("threads")[1]
    for name, value in {"output_flag": False, "threads": threads, **options}.items():
        highs.setOptionValue(name, value)
    return highs


class Simplex:
    """Minimize cost . y where the rows and the columns lie in their ranges."""

    def __init__(self, starts: Array, indices: Array, columns: int) -> None:
        self._is_loaded = False
        self._starts, self._indices = starts[:-1].astype(np.int32), indices.astype(np.int32)
        self._columns, self._kinds = np.arange(columns, dtype=np.int32), np.zeros(columns, np.int32)

    def load(self, values: Array, rows: Array, columns: Array, basis: Basis | None) -> None:
        """Make this the calling thread's program."""
        highs, sizes = _highs(), (len(self._columns), len(self._starts), len(self._indices))
        matrix = self._starts, self._indices, values
        cost, by_rows, minimum = np.zeros(sizes[0]), 2, 1
        model = *sizes, by_rows, minimum, 0.0, cost, *columns, *rows, *matrix, self._kinds
        self._ends = columns
        self._is_loaded = highs.passModel(*model) != highspy.HighsStatus.kError
        highs.setOptionValue("simplex_iteration_limit", 100 + PATIENCE * (sizes[0] + sizes[1]))
        self.start_from(basis)

    def start_from(self, basis: Basis | None) -> None:
        if basis is not None and self._is_loaded:
            _highs().setBasis(basis.native())

    def solve(self, cost: Array) -> Vertex:
        highs = _highs()
        highs.changeColsCost(len(cost), self._columns, cost)
        # The limit is on the time of all runs so far.
        left = max(clock.work_seconds(), LEAST_SECONDS)
        highs.setOptionValue("time_limit", highs.getRunTime() + left)
        if not self._is_loaded:
            return Vertex(None, None, 0)
        # In numerical trouble HiGHS factors again and again, which its count leaves out.
        trouble = len(cost) + len(self._starts)
        if highs.run() == highspy.HighsStatus.kError:
            return Vertex(None, None, trouble)
        status = highs.getModelStatus()
        known, count = highs.getInfoValue("simplex_iteration_count")
        iterations = max(count, 0) if known == highspy.HighsStatus.kOk else 0
        iterations += trouble * (status == highspy.HighsModelStatus.kUnknown)
        if status == highspy.HighsModelStatus.kInfeasible:
            _, has_ray, ray = highs.getDualRay()
            return Vertex(None, ray if has_ray else None, iterations)
        solution = highs.getSolution()
        if status == highspy.HighsModelStatus.kUnbounded or not solution.dual_valid:
            return Vertex(None, None, iterations)
        return Vertex(np.array(solution.col_value), np.array(solution.row_dual), iterations)

    def trial(self, column: int, side: int, end: float, basis: Basis | None) -> tuple[float, int]:
        """Estimate the least cost with one end of a column moved. Also return the iterations."""
        highs, ends = _highs(), self._ends[:, column].tolist()
        highs.changeColBounds(column, *((ends[0], end) if side else (end, ends[1])))
        highs.setOptionValue("simplex_iteration_limit", TRIAL_STEPS)
        self.start_from(basis)
        highs.run()
        is_empty = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        value = np.inf if is_empty else highs.getObjectiveValue()
        iterations = highs.getInfoValue("simplex_iteration_count")[1]
        highs.changeColBounds(column, *ends)
        return value, min(max(iterations, 0), TRIAL_STEPS)

    def basis(self) -> Basis | None:
        basis = _highs().getBasis()
        return Basis(basis) if basis.valid else None
