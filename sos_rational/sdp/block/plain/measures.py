"""Form the Schur blocks from dense copies of B."""

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotrf

from sos_rational.sdp.block.functionals import Functionals
from sos_rational.sdp.block.measures import BaseMeasures
from sos_rational.sdp.block.tables import MEASURE
from sos_rational.sdp.program import Array, Program


class Measures(BaseMeasures):
    """The Schur blocks, formed and factored by numpy and LAPACK."""

    def __init__(self, program: Program, functionals: Functionals, cones: object) -> None:
        super().__init__(program, functionals)
        self._stacks = {pattern: pattern.dense_stacks() for pattern in set(program.patterns)}

    def form(self, r: Array, first: int, last: int) -> None:
        for measure in range(first, last):
            matrix, scalings = self.matrix(measure), r[self._program.gram_starts[measure] :]
            matrix[:] = 0
            for places, dense in self._stacks[self._program.patterns[measure]]:
                count, n, _, moments = dense.shape
                metric = scalings[places] @ scalings[places].mT
                half = (metric @ dense.reshape(count, n, -1)).reshape(dense.shape)
                image = (metric[:, None] @ half).reshape(-1, moments)
                matrix[:, :moments] += dense.reshape(-1, moments).T @ image

    def factor(self, shifts: Array, first: int, last: int) -> int:
        for measure in range(first, last):
            h = self.matrix(measure)[:, : self.shapes[measure, MEASURE.moments]]
            factor, failed = dpotrf(h + np.diag(shifts[measure] * h.diagonal()))
            if failed:
                return measure
            self.adopt(measure, factor)
        return last

    def forward(self, vector: Array, at_functionals: Array, first: int, last: int) -> None:
        for measure, (n, functionals, start, functional, *_) in enumerate(
            self.shapes[first:last], first
        ):
            matrix, local = self.matrix(measure), vector[start : start + n]
            local[:] = dtrsv(matrix[:, :n].T, local, lower=1)
            at_functionals[functional : functional + functionals] = local @ matrix[:, n:]

    def backward(self, vector: Array, at_functionals: Array, first: int, last: int) -> None:
        for measure, (n, functionals, start, functional, *_) in enumerate(
            self.shapes[first:last], first
        ):
            matrix, local = self.matrix(measure), vector[start : start + n]
            pushed = local + matrix[:, n:] @ at_functionals[functional : functional + functionals]
            local[:] = dtrsv(matrix[:, :n].T, pushed, lower=1, trans=1)
