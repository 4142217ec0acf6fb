"""Compile the kernels into numba's cache, by solving small problems that call them all.

`compiling.py` does that in the background. Run this module to fill the cache of a container image.
"""

import numpy as np
import sympy as sp

from sos_rational import problems
from sos_rational.model.operators.leaves import variable
from sos_rational.model.tape import Tape
from sos_rational.optimize import minimize
from sos_rational.reading.problem import read
from sos_rational.sdp import jit
from sos_rational.sdp.threads import Workers
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.probing import best_split
from sos_rational.tree.propagators.facts import FactRanges


def compile_kernels() -> None:
    """Compile in this process whatever the cache lacks, and use the kernels from then on."""
    if jit.obstacle():
        return
    from sos_rational.sdp.block.compiled.teamwork import factor_together

    x, n = sp.Symbol("x"), sp.Symbol("n", integer=True)
    for stage in (jit.Stage.BASIC, jit.Stage.ALL):
        jit.compiler.stage = stage
        minimize(*problems.three_ratios(), order=3, threads=1, verbose=False)
        minimize(
            x**3 - sp.sqrt(x) - x**2, bounds={x: (0, 2)}, engine="tree", threads=1, verbose=False
        )
        minimize(
            sp.sin(x) + sp.cos(3 * x), bounds={x: (0, 2)}, engine="tree", threads=1, verbose=False
        )
        mixed, box = sp.exp(n / 4) - n * x + x**2, dict.fromkeys((n, x), (0, 40))
        minimize(mixed, bounds=box, engine="tree", threads=1, verbose=False)
        decay = sum((sp.exp(-k * x) - sp.Rational(1, 1 + k)) ** 2 for k in (1, 2, 3))
        minimize(decay, bounds={x: (0, 2)}, engine="tree", threads=1, verbose=False)
        facts = FactRanges(lifted := Lifting(read(x**2, bounds={x: (0, 1)})).lifted)
        best_split(facts, np.array([[0.0], [1.0]]), 1.0, np.ones(lifted.size, bool))
        Tape.of([variable(0)], 1).hessian(np.ones(1), np.ones(1))
        with Workers(1) as workers:
            factor_together(np.eye(2), workers)
        jit.note_compiled(stage)


if __name__ == "__main__":
    compile_kernels()
