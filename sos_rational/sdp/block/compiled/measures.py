"""Form the Schur blocks from the sparse B."""

import itertools

import numpy as np

from sos_rational.sdp.block.compiled import formation, kernels, teamwork
from sos_rational.sdp.block.compiled.cones import Cones
from sos_rational.sdp.block.functionals import Functionals
from sos_rational.sdp.block.measures import BaseMeasures
from sos_rational.sdp.block.tables import BATCH, MEASURE
from sos_rational.sdp.program import Array, Program
from sos_rational.sdp.threads import Workers

# The rows of a large measure are formed in this many bands a thread.
BANDS_A_THREAD = 4
# The time limit is looked at between bands.
WIDEST_BAND = 100


class Measures(BaseMeasures):
    """The Schur blocks, formed and factored by kernels."""

    def __init__(self, program: Program, functionals: Functionals, cones: Cones) -> None:
        super().__init__(program, functionals)
        self._entries, self._metric = cones.entries, np.empty_like(cones.point)
        self._most = int(program.block_sizes.max()), int(cones.entries.batches[:, BATCH.rank].max())
        functional, moments, _ = functionals.rows
        leading = moments[np.searchsorted(functional, np.arange(functionals.counts.sum()))]
        self._zeros = leading - program.moment_starts[program.owners[leading]]
        self._lost = np.empty(len(program.cost))

    def form(self, r: Array, first: int, last: int) -> None:
        self._form(r, first, last, True, 0, len(self._lost))

    def _form(self, r: Array, first: int, last: int, *rows: bool | int) -> None:
        e, scratch = self._entries, formation.scratch_for(*self._most)
        of_range = self.shapes[first:last], e.first_blocks[first:], e.local_batches[first:]
        tables = e.blocks, e.batches, e.tiles, e.groups, e.table, e.values
        formation.form(*of_range, *tables, r, self._metric, scratch, self.h, *rows)

    def form_together(self, r: Array, measure: int, workers: Workers) -> None:
        self._form(r, measure, measure + 1, True, 0, 0)
        moments = self.shapes[measure, MEASURE.moments]
        count = max(BANDS_A_THREAD * workers.threads, moments // WIDEST_BAND)
        cuts = np.linspace(0, moments, count + 1, dtype=int)
        bands = list(itertools.pairwise(cuts.tolist()))
        workers.map(lambda band: self._form(r, measure, measure + 1, False, *band), bands)

    def factor_together(self, shifts: Array, measure: int, workers: Workers) -> bool:
        matrix = self.matrix(measure)
        matrix[np.diag_indices(len(matrix))] *= 1 + shifts[measure]
        if is_definite := teamwork.factor_together(matrix, workers):
            self._set_g(measure)
        return is_definite

    def factor(self, shifts: Array, first: int, last: int) -> int:
        return first + kernels.factor_measures(
            self.shapes[first:last], shifts[first:], self._zeros, self._lost, self.h, self.g
        )

    def forward(self, vector: Array, at_functionals: Array, first: int, last: int) -> None:
        kernels.solve_measures(self.shapes[first:last], self.h, vector, at_functionals, True)

    def backward(self, vector: Array, at_functionals: Array, first: int, last: int) -> None:
        kernels.solve_measures(self.shapes[first:last], self.h, vector, at_functionals, False)
