"""The tree learns where linear programs pay, and when to start anew."""

import math

import numpy as np
import pytest
import sympy as sp

from sos_rational.primal.judge import Judge
from sos_rational.primal.multistart import Multistart
from sos_rational.primal.pool import SolutionPool
from sos_rational.primal.tolerance import Tolerance
from sos_rational.reading.problem import read
from sos_rational.sdp.context import numerical_context
from sos_rational.tree.engine import FLAT_NODES, BranchAndBound, Limits
from sos_rational.tree.lifting import Lifting
from sos_rational.tree.nodes import USUAL_EFFORT, NodeSolver, SolvedNode
from sos_rational.tree.subtrees import Subtrees

START = np.array([5.54, 4.4, 12.02, 11.82, 0.702, 0.852])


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


def rooted_without_a_point(monkeypatch):
    """Hock and Schittkowski's problem 93, whose first point comes late."""
    a, b, c, d, e, f = x = sp.symbols("x1:7")
    first, second = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    cost = 0.0204 * first + 0.0187 * second + 0.0607 * first * e**2 + 0.0437 * second * f**2
    constraints = [sp.prod(x) >= 2070, 0.00062 * first * e**2 + 0.00058 * second * f**2 <= 1]
    problem = read(cost, constraints, bounds=dict.fromkeys(x, (0, None)))
    heuristics = Multistart(SolutionPool(Judge(problem, 1e-8)), math.inf)
    tree = BranchAndBound(problem, heuristics, Tolerance(lambda: 0.0, 1e-5, None), Limits())
    with monkeypatch.context() as patch:
        patch.setattr(heuristics.pool, "offer", lambda *_: None)
        tree.step()
    return tree, heuristics


@numerical_context()
def test_a_flat_tree_starts_anew_with_its_first_point(monkeypatch):
    tree, heuristics = rooted_without_a_point(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(heuristics.pool, "offer", lambda *_: None)
        while tree.queue.count <= FLAT_NODES:
            tree.step()
    first, before = tree.queue, tree.outcome
    assert not tree.is_over and -1 < before.value <= 0
    heuristics.take(START)
    tree.resume()
    assert tree.queue is not first and tree.outcome.value == before.value
    assert tree.outcome.records is before.records
    tree.step()
    assert tree.outcome.value > 100


@numerical_context()
def test_a_stuck_tree_starts_anew_once_a_point_bounds_its_ranges(monkeypatch):
    tree, heuristics = rooted_without_a_point(monkeypatch)
    # The nodes give out with no more than that the cost is positive.
    while taken := tree.queue.take():
        taken.node.bound = 0.0
        tree.queue.settle(taken, SolvedNode(taken.node))
    assert tree.is_over and -1 < tree.queue.bound <= 0
    heuristics.take(START)
    while not tree.is_over:
        tree.step()
    assert tree.queue.bound == pytest.approx(135.075961, rel=2e-5)


@numerical_context()
def test_an_exponential_in_a_cycle_leaves_an_open_range_at_sizes_that_a_program_can_close():
    """Below the cutoff, x < 1 + log(x + y), which drives x to infinity."""
    x, y = sp.symbols("x y")
    lifting = Lifting(read(x - sp.log(x + y), bounds={x: (4, None), y: (0, 1)}))
    solver = NodeSolver(lifting.lifted, lifting.completed(np.array([0.01, 0.0])))
    found = solver.solve(solver.root(), 1.0, USUAL_EFFORT)
    assert found.is_closed
    assert found.node.box[0].max() < 1e8
