"""Choose between the two implementations of linear algebra, `plain` and `compiled`."""

import importlib
from collections import Counter
from types import ModuleType

from sos_rational.sdp import jit
from sos_rational.sdp.program import Program

# numpy solves a program of this many operations an iteration in about a second.
PLAIN_FLOPS = 2e9
# A call of numpy counts as this many operations.
CALL_OVERHEAD = 1e6


def engine_for(program: Program) -> ModuleType:
    """Return the compiled engine if its kernels are ready, and else the plain one."""
    compiler = jit.compiler
    stage = compiler.stage
    if stage < jit.Stage.ALL:
        stage = compiler.stage_for(_plain_flops(program) / PLAIN_FLOPS)
    return importlib.import_module(f"sos_rational.sdp.block.{'compiled' if stage else 'plain'}")


def _plain_flops(program: Program) -> float:
    work = 50 * CALL_OVERHEAD + len(program.rhs) ** 3
    for pattern, count in Counter(program.patterns).items():
        products = sum(
            2 * pattern.moments * n * n * (2 * n + pattern.moments) for n in pattern.sizes
        )
        work += count * (products + CALL_OVERHEAD * (2 + len(set(pattern.sizes))))
    return work
