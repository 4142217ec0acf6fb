"""Run the operations on blocks, batched by size."""

from collections.abc import Callable

import numpy as np

from sos_rational.sdp.block.cones import BaseCones
from sos_rational.sdp.program import Array, Program
from sos_rational.sdp.threads import Workers


class Cones(BaseCones):
    """The cones, with each operation on stacks of blocks of one size."""

    def __init__(self, program: Program, workers: Workers) -> None:
        super().__init__(program)
        self._stacks = [places.reshape(-1, n, n) for n, places in program.blocks_by_size()]
        self._b, self._b_transposed = program.matrix, program.matrix.T

    def _build(self, work: Callable[..., Array], *vectors: Array) -> Array:
        result = np.empty_like(self.point)
        for places in self._stacks:
            result[places] = work(*(vector[places] for vector in vectors))
        return result

    def scale(self, y: Array) -> Array:
        return self._build(lambda r, s: _symmetric(r.mT @ s @ r), self.r, self._b @ y)

    def unscale(self, scaled: Array) -> tuple[Array, Array]:
        z = self._build(lambda r, x: r @ x @ r.mT, self.r, scaled)
        return z, self._b_transposed @ z

    def correction(self, target: float, ds: Array, dz: Array) -> Array:
        def work(point: Array, aim: Array, s: Array, z: Array) -> Array:
            values = point.sum(axis=2, keepdims=True)
            return 2 * (aim - _symmetric(s @ z)) / (values + values.mT) - point

        return self._build(work, self.point, target * self._identity, ds, dz)

    def least(self, step: Array, ceiling: float) -> float:
        for places in self._stacks:
            root = np.sqrt(self.point[places].sum(axis=2, keepdims=True))
            ceiling = min(np.linalg.eigvalsh(step[places] / (root * root.mT)).min(), ceiling)
        return float(ceiling)

    def move(self, ds: Array, dz: Array) -> None:
        for places in self._stacks:
            point = self.point[places]
            factor = np.linalg.cholesky(point + dz[places])
            squares, vectors = np.linalg.eigh(factor.mT @ (point + ds[places]) @ factor)
            if not squares.min() > 0:
                raise np.linalg.LinAlgError("the step left the cone")
            self.r[places] = self.r[places] @ (factor @ vectors) / squares[:, None] ** 0.25
            self.point[places] = np.sqrt(squares[:, None]) * self._identity[places]


def _symmetric(blocks: Array) -> Array:
    return (blocks + blocks.mT) / 2
