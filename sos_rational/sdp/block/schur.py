"""Factor and solve  H y - E'm = f,  E y = g,  where H has one dense block a measure."""

import itertools
import threading
from functools import cache
from types import ModuleType

import numpy as np

from sos_rational.sdp.blas import triangle_of
from sos_rational.sdp.block.cones import BaseCones
from sos_rational.sdp.block.functionals import Functionals
from sos_rational.sdp.block.measures import SHIFTS, BaseMeasures
from sos_rational.sdp.block.normalizations import Normalizations
from sos_rational.sdp.block.tables import MEASURE
from sos_rational.sdp.block.work import FLOPS_PER_SECOND, flops_by_measure
from sos_rational.sdp.program import Array, Pattern, Program, for_products, offsets
from sos_rational.sdp.threads import Workers

# Small measures are formed and factored together, up to this many entries, which the cache holds.
TASK_ENTRIES = 100_000
# Below this many moments, waking the other threads takes longer than their share of a measure.
JOINT_MOMENTS = 400
# What a triangular solve takes for each entry of a matrix.
SOLVE_SECONDS = 5e-10
# The most operations an iteration that QR may take, counting 1e7 for the overhead of a measure.
QR_FLOPS = 6e10


def can_afford_qr(program: Program) -> bool:
    flops = np.diff(program.gram_starts) * np.diff(program.moment_starts) ** 2.0 + 1e7
    return bool(flops.sum() < QR_FLOPS)


class Schur:
    """The Schur matrix of a program, with its factors at the cones' current scaling.

    Where the optimal moments are not unique, H has condition 1 / mu^2 and Cholesky loses the SOS
    identity at about mu = 1e-8. If it `uses_qr` of the square root, that does not happen, at
    several times the cost.
    """

    def __init__(
        self, program: Program, cones: BaseCones, engine: ModuleType, workers: Workers
    ) -> None:
        self._program, self._cones, self._workers = program, cones, workers
        self.functionals = functionals = Functionals.of(program)
        self._ties, self._ties_transposed = for_products(functionals.ties)
        self.measures: BaseMeasures = engine.Measures(program, functionals, cones)
        self.links = engine.Links(functionals)
        self.normalizations = Normalizations(program, self.measures)

        n, starts = self.measures.shapes[:, MEASURE.moments], self.measures.functional_starts
        self._shifts = np.full(len(n), SHIFTS[0])
        self.uses_qr = False
        self._dense_stacks = cache(Pattern.dense_stacks)

        functional, moments, self._q_values = functionals.rows
        owner = program.owners[moments]
        self._q_places = self.measures.places(moments) + n[owner] + functional - starts[owner]
        self._q_starts = offsets(np.bincount(owner, minlength=len(n)))

        self._ranges = workers.ranges(np.diff(self.measures.h_starts) * SOLVE_SECONDS)
        self._plan_tasks(flops_by_measure(program))

    def _plan_tasks(self, flops: Array) -> None:
        """Give each thread whole measures, but for those that outweigh a thread's share."""
        n, entries, workers = (
            self.measures.shapes[:, MEASURE.moments],
            self.measures.h_starts,
            self._workers,
        )
        self.joint: list[int] = []
        self.tasks = [(0, len(n))]
        if entries[-1] < TASK_ENTRIES / 8:
            return
        is_joint = (n >= JOINT_MOMENTS) & (flops > 1.1 * flops.sum() / workers.threads)
        self.joint = np.flatnonzero(is_joint).tolist()
        cuts = {0, len(n), *(np.flatnonzero(np.diff(entries[:-1] // TASK_ENTRIES)) + 1).tolist()}
        if len(cuts) < 8:
            cuts |= {first for first, _ in workers.ranges(flops / FLOPS_PER_SECOND / 4)}
        cuts |= {measure + side for measure in self.joint for side in (0, 1)}
        tasks = [task for task in itertools.pairwise(sorted(cuts)) if not is_joint[task[0]]]
        # From the leaves of the links' tree, except that a measure far above the mean goes first.
        large = 1.5 * n.mean()
        self.tasks = sorted(tasks, key=lambda task: (-max(n[task[1] - 1], large), -task[0]))

    def factor(self) -> None:
        """Form and factor it.

        Links are eliminated as their measures get done, so that no thread waits.
        """
        self._linked = count = len(self._shifts)
        for measure in self.joint:
            self._factor_together(measure)
        if len(self.tasks) <= 1:
            for task in self.tasks:
                self._factor_task(*task)
            self._link(0)
            return
        pending, busy = np.ones(count, bool), threading.Lock()
        pending[self.joint] = False

        def work(task: tuple[int, int]) -> None:
            self._factor_task(*task)
            pending[slice(*task)] = False
            if busy.acquire(blocking=False):
                try:
                    self._link(int(np.flatnonzero(pending).max(initial=-1)) + 1)
                finally:
                    busy.release()

        self._workers.map(work, self.tasks)
        self._link(0)

    def _link(self, first: int) -> None:
        if len(self._program.rhs) and first < self._linked:
            self.links.factor(self.measures.g, first, self._linked)
            self._linked = first

    def _form(self, first: int, last: int) -> None:
        self.measures.form(self._cones.r, first, last)
        self._complete(first, last)

    def _complete(self, first: int, last: int) -> None:
        """Add Q' and the normalizations to the formed matrices."""
        span = slice(self._q_starts[first], self._q_starts[last])
        self.measures.h[self._q_places[span]] = self._q_values[span]
        self.normalizations.augment(first, last)

    def _factor_task(self, first: int, last: int) -> None:
        self._form(first, last)
        if self.uses_qr:
            for measure in range(first, last):
                self.measures.adopt(measure, self._triangle(measure))
            return
        while (first := self.measures.factor(self._shifts, first, last)) < last:
            self._raise_shift(first)
            self._form(first, first + 1)

    def _factor_together(self, measure: int) -> None:
        if self.uses_qr:
            self._factor_task(measure, measure + 1)
            return
        while True:
            self.measures.form_together(self._cones.r, measure, self._workers)
            self._complete(measure, measure + 1)
            if self.measures.factor_together(self._shifts, measure, self._workers):
                return
            self._raise_shift(measure)

    def _raise_shift(self, measure: int) -> None:
        if not len(larger := SHIFTS[self._shifts[measure] < SHIFTS]):
            raise np.linalg.LinAlgError("a Schur block is not positive definite")
        self._shifts[measure] = larger[0]

    def _triangle(self, measure: int) -> Array:
        """Return U by QR of a root of H, whose columns are the triangles of R' B_a R."""
        r, rows = self._cones.r[self._program.gram_starts[measure] :], []
        for places, dense in self._dense_stacks(self._program.patterns[measure]):
            count, n, _, moments = dense.shape
            scaling, (i, j) = r[places].mT, np.triu_indices(n)
            half = (scaling @ dense.reshape(count, n, -1)).reshape(dense.shape)
            upper = (scaling[:, None] @ half)[:, i, j] * np.where(i == j, 1, np.sqrt(2))[:, None]
            rows.append(upper.reshape(-1, moments))
        ridge = 1e-15 * np.sqrt(self.measures.matrix(measure).diagonal())
        return triangle_of(ridge, np.vstack([*rows, self.normalizations.root(measure)]))

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        measures, run = self.measures, self._workers.map
        y, at_functionals = (
            f + self.normalizations.push(g),
            np.empty(measures.functional_starts[-1]),
        )
        run(lambda ends: measures.forward(y, at_functionals, *ends), self._ranges)
        m = self.links.solve(g - self._ties @ at_functionals) if len(g) else g.copy()
        pushed = self._ties_transposed @ m
        # In reverse, since the last matrices are still in the cache.
        run(lambda ends: measures.backward(y, pushed, *ends), self._ranges[::-1])
        return y, m
