"""The choice between the two implementations of the linear algebra, `plain` and `compiled`."""

import importlib
import math
from collections import Counter
from types import ModuleType

from sos_rational.sdp.program import Program

# In operations an iteration, with a numpy call counted as CALL_OVERHEAD of them. numpy solves a
# program of PLAIN_FLOPS in about a second, and loading numba takes about as long.
PLAIN_FLOPS = 2e9
PLAIN_PROGRAMS = 3
CALL_OVERHEAD = 1e6
_spent = [0.0]


def engine_for(program: Program) -> ModuleType:
    """numba from the first program, or the first run of small ones, that repays loading it."""
    if _spent[0] < PLAIN_PROGRAMS * PLAIN_FLOPS:
        work = _plain_flops(program)
        _spent[0] += work if work < PLAIN_FLOPS else math.inf
    name = "plain" if _spent[0] < PLAIN_PROGRAMS * PLAIN_FLOPS else "compiled"
    return importlib.import_module(f"sos_rational.sdp.block.{name}")


def _plain_flops(program: Program) -> float:
    work = 50 * CALL_OVERHEAD + len(program.rhs) ** 3
    for pattern, count in Counter(program.patterns).items():
        products = sum(
            2 * pattern.moments * n * n * (2 * n + pattern.moments) for n in pattern.sizes
        )
        work += count * (products + CALL_OVERHEAD * (2 + len(set(pattern.sizes))))
    return work
