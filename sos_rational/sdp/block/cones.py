"""The semidefinite blocks under Nesterov-Todd scaling, batched by size.

The iterate is kept as R and a diagonal L with R'SR = L and Z = R L R', for a moment block S and its
Gram block Z. So Z is semidefinite by construction, and steps are taken where S and Z are both L.
Vectors over all blocks are flat, with blocks of one size side by side.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sos_rational.sdp.program import Array, Program, offsets
from sos_rational.sdp.threads import Map


@dataclass(frozen=True)
class Stack:
    """Blocks of one size that lie side by side."""

    size: int
    place: slice

    def of(self, vector: Array) -> Array:
        return vector[self.place].reshape(-1, self.size, self.size)

    def diagonal(self, vector: Array) -> Array:
        return vector[self.place].reshape(-1, self.size**2)[:, :: self.size + 1]

    def product(self, left: Array, right: Array) -> Array:
        return left * right if self.size == 1 else left @ right

    def eigenvalues(self, blocks: Array) -> Array:
        return blocks if self.size == 1 else np.linalg.eigvalsh(blocks)


class Cones:
    """`order` lists the program's Gram entries as the flat vectors hold them."""

    def __init__(self, program: Program, run: Map, threads: int) -> None:
        groups = list(program.blocks_by_size())[::-1]
        self.order = np.concatenate([positions.ravel() for _, positions in groups])
        self.degree = int(program.block_sizes.sum())
        self._run = run
        self._shares: list[list[Stack]] = [[] for _ in range(threads)]
        starts = offsets(positions.size for _, positions in groups)
        for turn, ((size, positions), start) in enumerate(zip(groups, starts, strict=False)):
            cuts = start + size**2 * (np.arange(threads + 1) * len(positions) // threads)
            for share, (first, last) in enumerate(itertools.pairwise(cuts)):
                if last > first:
                    self._shares[(share + turn) % threads].append(Stack(size, slice(first, last)))
        self.identity = np.zeros(len(self.order))
        self._each(lambda stack: stack.diagonal(self.identity).fill(1))
        self.point = self.identity.copy()
        self.r, self._r_transposed = self.identity.copy(), self.identity.copy()

    def start_at(self, root_mu: float, ratios: Array) -> None:
        """Set S = root_mu / ratio I and Z = root_mu ratio I, with one ratio a Gram entry."""
        self.point = root_mu * self.identity
        self.r = np.sqrt(ratios[self.order]) * self.identity
        self._r_transposed = self.r.copy()

    def save(self) -> tuple[Array, Array, Array]:
        return self.point.copy(), self.r.copy(), self._r_transposed.copy()

    def load(self, saved: tuple[Array, Array, Array]) -> None:
        self.point, self.r, self._r_transposed = saved

    def _each(self, work: Callable[[Stack], object]) -> list:
        done = self._run(lambda share: [work(stack) for stack in share], self._shares)
        return [result for share in done for result in share]

    def _build(self, work: Callable[[Stack], Array]) -> Array:
        result = np.empty(len(self.order))
        self._each(lambda stack: np.copyto(stack.of(result), work(stack)))
        return result

    def scale(self, moment_blocks: Array) -> Array:
        """R' X R, exactly symmetric: unscaling would blow up what a Cholesky factor ignores."""

        def work(s: Stack) -> Array:
            half = s.product(s.of(self._r_transposed), s.product(s.of(moment_blocks), s.of(self.r)))
            return half if s.size == 1 else (half + half.mT) / 2

        return self._build(work)

    def unscale(self, scaled: Array) -> Array:
        """R X R'."""
        return self._build(
            lambda s: s.product(s.product(s.of(self.r), s.of(scaled)), s.of(self._r_transposed))
        )

    def metric(self) -> Array:
        """W = R R'."""
        return self._build(lambda s: s.product(s.of(self.r), s.of(self._r_transposed)))

    def correction(self, target: float, ds: Array, dz: Array) -> Array:
        """The D with L o D = target I - L o L - ds o dz, where A o B = (AB + BA) / 2."""

        def work(stack: Stack) -> Array:
            values, cross = stack.diagonal(self.point), stack.product(stack.of(ds), stack.of(dz))
            wanted = 2 * target * stack.of(self.identity) - (cross + cross.mT)
            return wanted / (values[:, :, None] + values[:, None, :]) - stack.of(self.point)

        return self._build(work)

    def spectrum(self, step: Array) -> tuple[float, float]:
        """The least and largest eigenvalue of the step, relative to L."""

        def work(stack: Stack) -> tuple[float, float]:
            root = np.sqrt(stack.diagonal(self.point))
            values = stack.eigenvalues(stack.of(step) / (root[:, :, None] * root[:, None, :]))
            return values.min(), values.max()

        ends = np.array(self._each(work))
        return float(ends.min()), float(ends.max())

    def is_inside(self, scaled: Array) -> bool:
        try:
            self._each(lambda stack: np.linalg.cholesky(stack.of(scaled)))
        except np.linalg.LinAlgError:
            return False
        return True

    def move(self, ds: Array, dz: Array) -> None:
        """Go to S = L + ds and Z = L + dz, and scale anew.

        With Z = F F' and F'S F = V L^2 V', the new R is R F V / sqrt(L). Near the central path
        that matrix is well conditioned, so eigh does as well as the usual SVD.
        """

        def work(stack: Stack) -> None:
            s, z = (stack.of(self.point) + stack.of(step) for step in (ds, dz))
            if stack.size == 1:
                factor, squares = np.sqrt(z), (s * z)[:, 0]
            else:
                factor = np.linalg.cholesky(z)
                squares, vectors = np.linalg.eigh(factor.mT @ s @ factor)
                factor = factor @ vectors
            if not squares.min() > 0:
                raise np.linalg.LinAlgError("the step left the cone")
            r = stack.product(stack.of(self.r), factor) / squares[:, None, :] ** 0.25
            stack.of(self.r)[:], stack.of(self._r_transposed)[:] = r, r.mT
            stack.diagonal(self.point)[:] = np.sqrt(squares)

        self._each(work)
