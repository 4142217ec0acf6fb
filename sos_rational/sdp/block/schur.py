"""Factor and solve  H y - E'm = f,  E y = g,  where H has one dense block a measure."""

import importlib
import itertools

import numpy as np

from sos_rational.sdp.block import lapack
from sos_rational.sdp.block.anchors import Anchors
from sos_rational.sdp.block.cones import Cones
from sos_rational.sdp.block.formation import DenseFormation, SparseFormation, is_small
from sos_rational.sdp.block.links import SHIFTS, Ports, ThinLinks, TreeLinks
from sos_rational.sdp.program import Array, Program, offsets
from sos_rational.sdp.threads import Map

# Up to this many moments, a compiled loop over measures beats a LAPACK call for each.
SMALL_MEASURE = 48
THIN_PORTS = 16
# The most operations an iteration that QR may take, counting 1e7 for the overhead of a measure.
SHARP_FLOPS = 6e10


class Schur:
    """Holds U with H = U'U, T = Q inv(U) and G = T T' for all measures, in reused buffers."""

    def __init__(
        self, program: Program, order: Array, anchors: Anchors, run: Map, threads: int
    ) -> None:
        self._anchors = anchors
        self._run, self._ports = run, Ports.of(program)
        self._ties_transposed = self._ports.ties.T
        self._compiled = not is_small(program)
        name = "kernels" if self._compiled else "plain"
        self._kernels = importlib.import_module(f"sos_rational.sdp.block.{name}")
        self._formation = (SparseFormation if self._compiled else DenseFormation)(program, order)

        n, ports = np.diff(program.moment_starts), self._ports.counts
        self._starts = np.column_stack(
            [offsets(length) for length in (n, ports, n * n, n * ports, ports * ports)]
        )
        self._shapes = np.column_stack([n, ports, self._starts[:-1]])
        self._h, self._t, self._g = (np.empty(length) for length in self._starts[-1, 2:])
        self._shifts = np.zeros(len(n), int)
        qr_flops = np.diff(program.gram_starts) * n.astype(float) ** 2 + 1e7
        self.is_sharp, self._can_sharpen = False, bool(qr_flops.sum() < SHARP_FLOPS)

        q = self._ports.matrix.tocoo()
        owner = program.owners[q.col]
        row, column = q.row - self._starts[owner, 1], q.col - self._starts[owner, 0]
        self._q_places, self._q_values = self._starts[owner, 3] + row * n[owner] + column, q.data
        self._q_starts = offsets(np.bincount(owner, minlength=len(n)))

        shares = np.searchsorted(self._starts[:, 2], np.linspace(0, len(self._h), threads + 1))
        self._shares = [self._shapes[a:b] for a, b in itertools.pairwise(shares)]
        alone = np.flatnonzero((n > SMALL_MEASURE) | (not self._compiled))
        cuts = np.unique(np.concatenate([shares, alone, np.flatnonzero(np.diff(n)) + 1])).tolist()
        self._tasks = sorted(itertools.pairwise(cuts), key=lambda task: -n[task[0]])

        self._links: ThinLinks | TreeLinks | None = None
        if ports.max() <= THIN_PORTS and len(program.rhs) > 200:
            self._links = ThinLinks(self._ports)
        elif len(program.rhs):
            self._links = TreeLinks(self._ports, self._kernels.assemble)

    def sharpen(self) -> bool:
        """Get U from a QR factorization from now on, if that is new and affordable.

        Where the optimal moments are not unique, H has condition 1 / mu^2 and Cholesky loses the
        SOS identity at about mu = 1e-8. QR of the square root does not, at several times the cost.
        """
        wanted = self._can_sharpen and not self.is_sharp
        self.is_sharp |= wanted
        return wanted

    def factor(self, cones: Cones) -> None:
        metric = cones.metric()
        self._run(lambda task: self._factor_task(metric, cones.r, *task), self._tasks)
        if self._links:
            self._links.factor(self._g)

    def _factor_task(self, metric: Array, r: Array, first: int, last: int) -> None:
        own = slice(self._q_starts[first], self._q_starts[last])
        self._t[self._starts[first, 3] : self._starts[last, 3]] = 0
        self._t[self._q_places[own]] = self._q_values[own]
        self._form(metric, first, last)
        if self._compiled and self._shapes[first, 0] <= SMALL_MEASURE and not self.is_sharp:
            self._kernels.factor_small(self._shapes[first:last], self._h, self._t, self._g)
            return
        for measure in range(first, last):
            n, ports, _, _, h_start, t_start, g_start = self._shapes[measure].tolist()
            h = self._h[h_start : h_start + n * n].reshape(n, n)
            if self.is_sharp:
                floor = np.diag(1e-15 * np.sqrt(h.diagonal()))
                rows = self._formation.square_root(r, measure), self._anchors.root(measure), floor
                h[:] = np.linalg.qr(np.vstack(rows), "r")
            else:
                self._cholesky(h, metric, measure)
            t = self._t[t_start : t_start + ports * n].reshape(ports, n)
            lapack.solve_rows(h, t)
            np.matmul(t, t.T, out=self._g[g_start : g_start + ports * ports].reshape(ports, ports))

    def _form(self, metric: Array, first: int, last: int) -> None:
        self._formation.form(self._h, metric, first, last)
        self._anchors.augment(self._h, first, last)

    def _cholesky(self, h: Array, metric: Array, measure: int) -> None:
        for level in range(self._shifts[measure], len(SHIFTS)):
            h.reshape(-1)[:: len(h) + 1] *= 1 + SHIFTS[level]
            if lapack.cholesky(h):
                self._shifts[measure] = level
                return
            self._form(metric, measure, measure + 1)
        raise np.linalg.LinAlgError("a Schur block is not positive definite")

    def solve(self, f: Array, g: Array) -> tuple[Array, Array]:
        y, at_ports = f + self._anchors.push(g), np.empty(self._starts[-1, 1])
        arrays = self._h, self._t, y, at_ports
        self._run(lambda shapes: self._kernels.forward(shapes, *arrays), self._shares)
        m = self._links.solve(g - self._ports.ties @ at_ports) if self._links else g.copy()
        at_ports[:] = self._ties_transposed @ m
        self._run(lambda shapes: self._kernels.backward(shapes, *arrays), self._shares)
        return y, m
