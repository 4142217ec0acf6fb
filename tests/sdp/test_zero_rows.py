"""Gram rows that must be zero, and those that only seem so."""

import numpy as np
import pytest
from scipy import sparse

from sos_rational.sdp import presolve
from sos_rational.sdp.block.compiled.links import Links
from sos_rational.sdp.block.functionals import Functionals
from sos_rational.sdp.program import Pattern, Program

# The Gram matrix of a quadratic in one variable: its moments are those of 1, x and x^2.
QUADRATIC = Pattern((2,), sparse.csr_array([[1.0, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 1]]))


def program_of(constants, costs=(0, 0, 0)):
    """Three quadratics, whose constant terms are the costs less these sums of two decisions."""
    links, cost = np.zeros((2, 9)), np.tile([0.0, 0, 1], 3)
    links[:, ::3], cost[::3] = np.transpose(constants), costs
    return Program((QUADRATIC,) * 3, cost, sparse.csr_array(links), np.zeros(2), np.full(9, np.inf))


@pytest.mark.parametrize(
    ("constants", "costs", "sizes"),
    [
        # With m >= 0 and n >= 0, only zero meets 2 m + 3 n <= 0.
        ([(-1, 0), (0, -1), (2, 3)], (0, 0, 0), [1, 1, 1]),
        ([(-1, 0), (4, 0), (0, 1)], (0, 0, 0), [1, 1, 2]),
        # Each of these has room.
        ([(-1, 0), (0, -1), (2, -3)], (0, 0, 0), [2, 2, 2]),
        ([(-1, 0), (0, -1), (2, 3)], (0, 0, 1), [2, 2, 2]),
        ([(-1, 0), (0, -1), (2, 3)], (1, 0, 0), [2, 2, 2]),
        ([(-1, 1), (0, 1), (2, 3)], (0, 0, 0), [2, 2, 2]),
    ],
)
def test_signs_of_the_decisions_force_rows_to_zero(constants, costs, sizes):
    reduced, _ = presolve.reduce_fully(program_of(constants, costs))
    assert reduced.block_sizes.tolist() == sizes


def test_an_entry_off_the_diagonal_gives_no_sign():
    links = np.zeros((1, 6))
    links[0, [1, 3]] = -1, 1
    cost, limits = np.tile([0.0, 0, 1], 2) + np.eye(6)[0], np.full(6, np.inf)
    program = Program((QUADRATIC,) * 2, cost, sparse.csr_array(links), np.zeros(1), limits)
    assert presolve.drop_zero_rows(program)[0] is program


def test_programs_that_differ_in_numbers_share_the_pattern_of_their_factor():
    first, second = (
        Links(Functionals.of(program_of([(-1, 0), (0, -1), (level, -3)]))) for level in (2, 5)
    )
    assert first.factors[0] is second.factors[0]
    assert first.factors[2] is not second.factors[2]
