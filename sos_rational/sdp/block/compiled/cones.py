"""Run the operations on blocks, in ranges of whole measures."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sos_rational.sdp.block.compiled import cone_kernels as kernels
from sos_rational.sdp.block.compiled.entries import Entries
from sos_rational.sdp.block.cones import BaseCones
from sos_rational.sdp.program import Array, Program, offsets
from sos_rational.sdp.threads import Workers

# Scaling a block of size n takes about n^2 (n + 40) times this long.
PRODUCT_SECONDS = 1e-10


class Cones(BaseCones):
    """The cones, with each operation as a kernel on ranges of blocks."""

    def __init__(self, program: Program, workers: Workers) -> None:
        super().__init__(program)
        self.entries = entries = program.blocks.derived(Entries)
        self._workers, self._moments = workers, len(program.cost)
        firsts, sizes = entries.first_blocks, program.block_sizes
        work = np.diff(offsets(sizes**2 * (sizes + 40) + 100)[firsts])
        self.scratch_length = kernels.scratch_length(int(sizes.max()))
        self._ranges, self._move_ranges = (
            [
                entries.blocks[firsts[first] : firsts[last]]
                for first, last in workers.ranges(work * seconds)
            ]
            for seconds in (PRODUCT_SECONDS, 20 * PRODUCT_SECONDS)
        )

    def _each(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        ranges = self._move_ranges if kernel is kernels.move else self._ranges
        if len(ranges) == 1:
            return [kernel(ranges[0], np.empty(self.scratch_length), *arguments)]
        return self._workers.map(
            lambda blocks: kernel(blocks, np.empty(self.scratch_length), *arguments), ranges
        )

    def scale(self, y: Array) -> Array:
        result = np.empty_like(self.point)
        self._each(kernels.scale, self.r, self.entries.table, self.entries.values, y, result)
        return result

    def unscale(self, scaled: Array) -> tuple[Array, Array]:
        entries, results = self.entries, (np.empty_like(self.point), np.zeros(self._moments))
        self._each(kernels.unscale, self.r, entries.table, entries.values, scaled, *results)
        return results

    def correction(self, target: float, ds: Array, dz: Array) -> Array:
        result = np.empty_like(self.point)
        self._each(kernels.correction, self.point, target, ds, dz, result)
        return result

    def least(self, step: Array, ceiling: float) -> float:
        found = [ceiling]
        self._workers.map(
            lambda blocks: found.append(
                kernels.least(blocks, np.empty(self.scratch_length), self.point, step, min(found))
            ),
            self._ranges,
        )
        return min(found)

    def move(self, ds: Array, dz: Array) -> None:
        if not all(self._each(kernels.move, self.point, self.r, ds, dz)):
            raise np.linalg.LinAlgError("the step left the cone")
