"""The links' system P G P' as one dense matrix."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from sos_rational.sdp.block.measures import SHIFTS
from sos_rational.sdp.block.ports import Ports
from sos_rational.sdp.program import Array


class Links:
    def __init__(self, ports: Ports) -> None:
        owner = np.repeat(np.arange(len(ports.counts)), ports.counts)
        self._ties, self._within_measures = ports.ties, owner[:, None] == owner

    def factor(self, g: Array, first: int, last: int) -> None:
        """The measures from `first` on have their G. One matrix needs them all."""
        if first:
            return
        blocks = np.zeros(self._within_measures.shape)
        blocks[self._within_measures] = g
        system = self._ties @ (self._ties @ blocks).T
        for shift in SHIFTS:
            self._factor, failed = dpotrf(system + np.diag(shift * system.diagonal()))
            if not failed:
                return
        raise np.linalg.LinAlgError("the link system is not positive definite")

    def solve(self, vector: Array) -> Array:
        return dpotrs(self._factor, vector)[0]
