"""Each measure's Schur block H = B' (W x W) B, where W = R R', and its factors.

A measure has one matrix, with a row a moment. Its upper triangle holds [H Q'] at first, and [U T]
once it is factored, where H = U'U and T = inv(U') Q'. Then G = T'T.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg.blas import dtrsm

from sos_rational.sdp.block.ports import Ports
from sos_rational.sdp.program import Array, Program, offsets
from sos_rational.sdp.threads import Workers

# Relative additions to a diagonal, tried in turn until Cholesky succeeds.
SHIFTS = np.array([1e-15, 1e-14, 1e-13, 1e-11, 1e-9, 1e-6, 1e-3, 1.0])


class BaseMeasures(ABC):
    """All matrices lie end to end in `h`, and all G in `g`. Methods take a range of measures.

    Row i of `shapes` has measure i's numbers of moments and of ports, then its row of `starts`:
    where it begins in the moments, the ports, `h` and `g`.
    """

    def __init__(self, program: Program, ports: Ports) -> None:
        self._program = program
        n, p = np.diff(program.moment_starts), ports.counts
        self.starts = np.column_stack([offsets(size) for size in (n, p, n * (n + p), p * p)])
        self.shapes = np.column_stack([n, p, self.starts[:-1]])
        self.h, self.g = (np.zeros(length) for length in self.starts[-1, 2:])

    def places(self, moments: Array) -> Array:
        """Where the rows of these moments start in `h`."""
        n, ports, start, _, h_start, _ = self.shapes[self._program.owners[moments]].T
        return h_start + (moments - start) * (n + ports)

    def matrix(self, measure: int) -> Array:
        start, stop = self.starts[measure : measure + 2, 2]
        return self.h[start:stop].reshape(self.shapes[measure, 0], -1)

    def adopt(self, measure: int, factor: Array) -> None:
        """Take this U, and work out T and G from it."""
        matrix, n = self.matrix(measure), len(factor)
        images = dtrsm(1.0, factor, matrix[:, n:], trans_a=1)
        matrix[:, :n], matrix[:, n:] = factor, images
        self._set_g(measure)

    def _set_g(self, measure: int) -> None:
        images = self.matrix(measure)[:, self.shapes[measure, 0] :]
        self.g[slice(*self.starts[measure : measure + 2, 3])] = (images.T @ images).ravel()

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
    def forward(self, vector: Array, at_ports: Array, first: int, last: int) -> None:
        """v <- inv(U') v, then at_ports <- T'v."""

    @abstractmethod
    def backward(self, vector: Array, at_ports: Array, first: int, last: int) -> None:
        """v <- inv(U) (v + T at_ports)."""
