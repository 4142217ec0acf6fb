"""Each measure's Schur block H = B' (W x W) B, where W = R R', and its factors.

A measure has one matrix, with a row a moment. Its upper triangle holds [H Q'] at first, and [U T]
once it is factored, where H = U'U and T = inv(U') Q'. Then G = T'T.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dtrsm

from sos_rational.sdp.block.functionals import Functionals
from sos_rational.sdp.block.tables import MEASURE
from sos_rational.sdp.program import Array, Program, offsets
from sos_rational.sdp.threads import Workers

# Relative additions to a diagonal, tried in turn until Cholesky succeeds.
SHIFTS = np.array([1e-15, 1e-14, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3, 1.0])


class BaseMeasures(ABC):
    """The matrices of all measures, end to end in `h`, and their G in `g`.

    Methods take a range of measures. `shapes` has the rows `Measure` of `tables.py`.
    """

    def __init__(self, program: Program, functionals: Functionals) -> None:
        self._program = program
        n, p = np.diff(program.moment_starts), functionals.counts
        starts = [offsets(size) for size in (n, p, n * (n + p), p * p)]
        self.shapes = np.column_stack([n, p, *(start[:-1] for start in starts)])
        _, self.functional_starts, self.h_starts, self._g_starts = starts
        self.h, self.g = np.zeros(self.h_starts[-1]), np.zeros(self._g_starts[-1])

    def places(self, moments: Array) -> Array:
        """Return where the rows of these moments start in `h`."""
        n, functionals, start, _, h_start, _ = self.shapes[self._program.owners[moments]].T
        return h_start + (moments - start) * (n + functionals)

    def matrix(self, measure: int) -> Array:
        start, stop = self.h_starts[measure : measure + 2]
        return self.h[start:stop].reshape(self.shapes[measure, MEASURE.moments], -1)

    def adopt(self, measure: int, factor: Array) -> None:
        """Take this U, and work out T and G from it."""
        matrix, n = self.matrix(measure), len(factor)
        images = dtrsm(1.0, factor, matrix[:, n:], trans_a=1)
        matrix[:, :n], matrix[:, n:] = factor, images
        self._set_g(measure)

    def _set_g(self, measure: int) -> None:
        images = self.matrix(measure)[:, self.shapes[measure, MEASURE.moments] :]
        self.g[slice(*self._g_starts[measure : measure + 2])] = (images.T @ images).ravel()

    def form_together(self, r: Array, measure: int, workers: Workers) -> None:
        """Form one measure, on all threads where the engine can."""
        self.form(r, measure, measure + 1)

    def factor_together(self, shifts: Array, measure: int, workers: Workers) -> bool:
        """Factor one measure likewise, and say whether that succeeded."""
        return self.factor(shifts, measure, measure + 1) > measure

    @abstractmethod
    def form(self, r: Array, first: int, last: int) -> None:
        """Set the matrices to [H 0]."""

    @abstractmethod
    def factor(self, shifts: Array, first: int, last: int) -> int:
        """Add each measure's shift and factor. Returns the first measure that fails, or `last`."""

    @abstractmethod
    def forward(self, vector: Array, at_functionals: Array, first: int, last: int) -> None:
        """Replace the vector v by inv(U') v, and then write T'v into `at_functionals`."""

    @abstractmethod
    def backward(self, vector: Array, at_functionals: Array, first: int, last: int) -> None:
        """Replace the vector v by inv(U) (v + T `at_functionals`)."""
