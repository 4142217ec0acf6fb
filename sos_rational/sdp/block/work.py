"""What an iteration of the block solver costs, and the thresholds that follow from it."""

from collections.abc import Iterable

import numpy as np

from sos_rational.sdp.program import Array, Program

# What the block solver sustains on one core.
FLOPS_PER_SECOND = 2e10
# Below this many operations, Python is a good share of an iteration.
LIGHT_FLOPS = 4e7
# What numpy's overhead for one small block is worth in operations.
BLOCK_OVERHEAD = 4e4


def measure_flops(moments: int, ports: int, sizes: Iterable[int]) -> float:
    """Operations an iteration for a measure that takes part in `ports` distinct link terms."""
    # Large factorizations run at over one and a half times the rate of the rest.
    factor = 0.6 * (moments**3 / 3 + moments**2 * ports + moments * ports**2 + 2 * ports**3)
    solves = 80 * moments**2
    return factor + solves + sum(2 * n**4 + 200 * n**3 + BLOCK_OVERHEAD * (n > 1) for n in sizes)


def flops_by_measure(program: Program) -> Array:
    ports = len(program.rhs) // max(len(program.patterns), 1)
    flops = {p: measure_flops(p.moments, ports, p.sizes) for p in set(program.patterns)}
    return np.array([flops[pattern] for pattern in program.patterns])


def measure_bytes(moments: int, ports: int, sizes: Iterable[int]) -> float:
    """The Schur block, the ports' images and fronts, and the vectors over the blocks."""
    return 8.0 * (moments**2 + moments * ports + 3 * ports**2 + 40 * sum(n * n for n in sizes))
