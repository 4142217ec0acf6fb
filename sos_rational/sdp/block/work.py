"""What an iteration of the block solver costs, and the thresholds that follow from it."""

from collections import Counter
from collections.abc import Iterable

from sos_rational.sdp.program import Program

# Below this many operations an iteration, handing work to threads costs more than it saves.
THREADED_FLOPS = 4e7
# What numpy's overhead for one small block is worth in operations.
BLOCK_OVERHEAD = 4e4


def measure_flops(moments: int, ports: int, sizes: Iterable[int]) -> float:
    """Operations an iteration for a measure that takes part in `ports` distinct link terms."""
    factor = moments**3 / 3 + moments**2 * ports + moments * ports**2 + 2 * ports**3
    solves = 200 * moments**2
    return factor + solves + sum(2 * n**4 + 200 * n**3 + BLOCK_OVERHEAD * (n > 1) for n in sizes)


def iteration_flops(program: Program) -> float:
    ports = len(program.rhs) // len(program.patterns)
    return sum(
        count * measure_flops(pattern.moments, ports, pattern.sizes)
        for pattern, count in Counter(program.patterns).items()
    )


def measure_bytes(moments: int, ports: int, sizes: Iterable[int]) -> float:
    """The Schur block, the ports' images and fronts, and the vectors over the blocks."""
    return 8.0 * (moments**2 + moments * ports + 3 * ports**2 + 40 * sum(n * n for n in sizes))
