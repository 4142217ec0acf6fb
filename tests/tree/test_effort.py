"""The tree learns where linear programs pay."""

import numpy as np
import sympy as sp

from sos_rational.reading.problem import read
from sos_rational.sdp.context import numerical_context
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.nodes import NodeSolver
from sos_rational.tree.subtrees import Subtrees


@numerical_context()
def test_programs_that_gain_nothing_in_small_boxes_are_still_solved_in_large_ones():
    i, j = sp.symbols("i j", integer=True)
    lifting = Lifting(read(i * j - 3 * i - 2 * j, bounds={i: (0, 200), j: (0, 200)}))
    subtrees = Subtrees(solver := NodeSolver(lifting.lifted, lifting.completed(np.ones(2))))

    def has_program(top):
        """A node whose parent had a better bound than its own program gives."""
        node = solver.root()
        node.box[:, :2], node.bound, node.moved = [[0], [top]], 0.0, 0
        return bool(subtrees.solve(node, 1.0).levels)

    small = [has_program(9) for _ in range(60)]
    assert all(small[:10])
    assert not any(small[-10:])
    assert has_program(200)
