from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from support import reference

from sos_rational import problems, relax, variables
from sos_rational.sdp.block import schur
from sos_rational.sdp.cvxpy_backend import moment_side
from sos_rational.sdp.elimination import null_space
from sos_rational.sdp.program import Outcome, Pattern, Program, Settings
from sos_rational.sdp.residual import audit
from sos_rational.sdp.solve import solve

# The moments (1, x, x^2) in one 2-by-2 block.
HANKEL = Pattern((2,), sparse.csr_array(np.eye(3)[[0, 1, 1, 2]]))


def program(cost, links, rhs, patterns=(HANKEL,), limit=np.inf):
    arrays = np.array(cost, float), sparse.csr_array(np.array(links, float)), np.array(rhs, float)
    return Program(patterns, *arrays, np.full(len(cost), limit))


def random_program(seed, count, moments, sizes):
    """Strictly feasible on both sides, with links along a random tree."""
    generator = np.random.default_rng(seed)
    patterns = []
    for _ in range(count):
        blocks = [generator.standard_normal((n, n, moments)) for n in sizes]
        blocks = [block + block.transpose(1, 0, 2) for block in blocks]
        for block in blocks:
            block[:, :, 0] = np.eye(len(block))
        patterns.append(
            Pattern(sizes, sparse.csr_array(np.vstack([b.reshape(-1, moments) for b in blocks])))
        )
    links = np.zeros((3 * count, count, moments))
    for i in range(count):
        links[3 * i : 3 * i + 3, i] = generator.standard_normal((3, moments))
        links[3 * i : 3 * i + 2, generator.integers(i + 1)] += generator.standard_normal(
            (2, moments)
        )
    links = links.reshape(3 * count, -1)
    identity = np.concatenate([np.eye(n).ravel() for n in sizes])
    cost = np.concatenate([pattern.matrix.T @ identity for pattern in patterns])
    return program(cost, links, links @ np.tile(np.eye(moments)[0], count), tuple(patterns))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    ("count", "moments", "sizes"),
    [(1, 6, (4,)), (40, 8, (4, 1, 2)), (400, 5, (3, 1)), (3, 60, (30, 2))],
)
def test_solution_meets_the_optimality_conditions(count, moments, sizes, threads, engine):
    given = random_program(0, count, moments, sizes)
    solution = solve(given, Settings(threads=threads))
    y, m, z = solution.moments, solution.multipliers, solution.grams
    assert solution.outcome == Outcome.SOLVED
    assert given.cost @ y == pytest.approx(given.rhs @ m, rel=1e-7)
    assert given.links @ y == pytest.approx(given.rhs, abs=1e-6)
    assert given.links.T @ m + given.matrix.T @ z == pytest.approx(given.cost, abs=1e-6)
    for size, places in given.blocks_by_size():
        for vector in (z, given.matrix @ y):
            assert np.linalg.eigvalsh(vector[places].reshape(-1, size, size)).min() > -1e-6


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_an_outside_solver(seed, engine):
    given = random_program(seed, 10, 8, (4, 1, 2))
    cost, constraints = moment_side(given)
    expected = reference(cp.Problem(cp.Minimize(cost), constraints))
    assert given.rhs @ solve(given, Settings()).multipliers == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("solver", ["block", "clarabel", "scs"])
def test_infeasible_program_comes_with_a_ray(solver, engine):
    given = program([0, 0, 1], [[1, 0, 0], [0, 1, 0], [0, 0, 1]], [1, 2, 1], limit=10)
    solution = solve(given, Settings(solver))
    assert solution.outcome == Outcome.INFEASIBLE
    if solver != "block" and np.lib.NumpyVersion(cp.__version__) < "1.9.0":
        pytest.skip("cvxpy passes a solver's ray on only from version 1.9.")
    assert audit(given, solution).charge < audit(given, solution).value


@pytest.mark.parametrize("cost", [[0, 0, -1], [0, 1, 0]])
def test_unbounded_with_and_without_a_ray(cost, engine):
    assert solve(program(cost, [[1, 0, 0]], [1]), Settings()).outcome == Outcome.UNBOUNDED


def test_dependent_links(engine):
    given = program([0, -2, 1], [[1, 0, 0], [2, 0, 0]], [1, 2])
    assert given.rhs @ solve(given, Settings()).multipliers == pytest.approx(-1)


def test_a_wrong_number_is_charged_back_below_the_optimum():
    given = program([0, -2, 1], [[1, 0, 0]], [1], limit=4)
    solution = solve(given, Settings())
    found = audit(given, replace(solution, multipliers=solution.multipliers + 0.01))
    assert found.rigorous
    assert found.value - found.charge <= -1 < found.value


def test_qr_recovers_the_digits_that_cholesky_loses(monkeypatch, engine):
    given = relax(*problems.robinson_chain(1, 4), order=12)._plan.program
    by_qr = solve(given, Settings()).error
    monkeypatch.setattr(schur, "QR_FLOPS", 0)
    assert by_qr < 1e-6
    assert by_qr < solve(given, Settings()).error


def test_a_solve_that_has_lost_the_path_ends_soon():
    """A concave quadratic over a polytope has degenerate links at its optimal vertex."""
    generator, x = np.random.default_rng(2), variables("x", 20)
    rows, centre = generator.integers(1, 10, (10, 20)), generator.integers(-20, 20, 20)
    objective = -((x - centre) ** 2 * generator.integers(1, 99, 20)).sum()
    polytope = [rows @ x <= generator.integers(100, 400, 10), x >= 0]
    solution = solve(relax(objective, polytope, order=1)._plan.program, Settings())
    assert solution.iterations < 60
    assert solution.error < 1e-4


def test_null_space_of_dependent_rows():
    generator = np.random.default_rng(0)
    matrix = generator.standard_normal((6, 3)) @ generator.standard_normal((3, 8))
    free, basis, _ = null_space(sparse.csr_array(matrix))
    assert len(free) == 5
    assert np.abs(matrix @ basis).max() < 1e-12
    assert basis.toarray()[free] == pytest.approx(np.eye(5))


def test_a_part_with_many_twins_is_solved_to_its_own_accuracy(engine):
    """min (x - 1)^2 = 0 a thousand times, and min x^2 + 5 = 5 once."""
    count = 1001
    cost = [1, -2, 1] * (count - 1) + [5, 0, 1]
    given = program(cost, np.eye(3 * count)[::3], [1] * count, (HANKEL,) * count, limit=4)
    found = audit(given, solve(given, Settings(tolerance=1e-7)))
    assert 5 * (1 - 2e-7) <= found.value - found.charge <= 5
