"""The choice between the two implementations of the linear algebra, `plain` and `compiled`."""

import importlib
from collections import Counter
from types import ModuleType

from sos_rational.sdp.program import Program

# Loading numba takes about as long as numpy needs for programs that add up to this many operations
# an iteration. A numpy call counts as CALL_OVERHEAD of them.
PLAIN_FLOPS = 1e9
CALL_OVERHEAD = 1e6
_spent = [0.0]


def engine_for(program: Program) -> ModuleType:
    """numpy until it has cost this process as much as loading numba would, and numba from then."""
    if _spent[0] < PLAIN_FLOPS:
        _spent[0] += _plain_flops(program)
    name = "plain" if _spent[0] < PLAIN_FLOPS else "compiled"
    return importlib.import_module(f"sos_rational.sdp.block.{name}")


def _plain_flops(program: Program) -> float:
    work = 50 * CALL_OVERHEAD + len(program.rhs) ** 3
    for pattern, count in Counter(program.patterns).items():
        products = sum(
            2 * pattern.moments * n * n * (2 * n + pattern.moments) for n in pattern.sizes
        )
        work += count * (products + CALL_OVERHEAD * (2 + len(set(pattern.sizes))))
    return work
