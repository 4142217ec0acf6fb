"""The semidefinite blocks under Nesterov-Todd scaling.

The iterate is kept as R and a diagonal L with R'SR = L and Z = R L R', for a moment block S and its
Gram block Z. So Z is semidefinite by construction, and steps are taken where S and Z are both L.
Vectors over all blocks are flat, in the program's order.
"""

from abc import ABC, abstractmethod

import numpy as np

from sos_rational.sdp.program import Array, Program, offsets


class BaseCones(ABC):
    """The scaled iterate on all blocks.

    `point` is L, and `starts` says where each block begins.
    """

    def __init__(self, program: Program) -> None:
        sizes = program.block_sizes
        self.degree, self.starts = int(sizes.sum()), offsets(sizes**2)
        within = np.arange(self.degree) - np.repeat(offsets(sizes)[:-1], sizes)
        self._identity = np.zeros(self.starts[-1])
        self._identity[
            np.repeat(self.starts[:-1], sizes) + within * np.repeat(sizes + 1, sizes)
        ] = 1
        self.point, self.r = self._identity.copy(), self._identity.copy()

    def start_at(self, root_mu: float, ratios: Array) -> None:
        """Set S = root_mu / ratio I and Z = root_mu ratio I, with one ratio a Gram entry."""
        self.point[:], self.r[:] = root_mu * self._identity, np.sqrt(ratios) * self._identity

    @abstractmethod
    def scale(self, y: Array) -> Array:
        """Return R' (B y) R, exactly symmetric, since unscaling would blow up any skew part."""

    @abstractmethod
    def unscale(self, scaled: Array) -> tuple[Array, Array]:
        """Return z = R X R', and B'z."""

    @abstractmethod
    def correction(self, target: float, ds: Array, dz: Array) -> Array:
        """Return the D with L o D = target I - L o L - ds o dz, where A o B = (AB + BA) / 2."""

    @abstractmethod
    def least(self, step: Array, ceiling: float) -> float:
        """Return the least eigenvalue of the step relative to L, or `ceiling` if that is lower."""

    @abstractmethod
    def move(self, ds: Array, dz: Array) -> None:
        """Go to S = L + ds and Z = L + dz, and scale anew. Raises LinAlgError outside the cone.

        With Z = F F' and F'S F = V L^2 V', the new R is R F V / sqrt(L). Near the central path
        that matrix is well conditioned, so eigh does as well as the usual SVD.
        """
