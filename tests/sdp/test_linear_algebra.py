"""Both engines' blocks and Newton systems against the same algebra written out densely."""

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from sos_rational import minimize, problems
from sos_rational.sdp import blas
from sos_rational.sdp.block import engine as engines
from sos_rational.sdp.block.compiled import teamwork
from sos_rational.sdp.block.functionals import linked_moments_last
from sos_rational.sdp.block.path import Path
from sos_rational.sdp.block.schur import Schur
from sos_rational.sdp.program import Outcome, Pattern, Program, Solution, offsets
from sos_rational.sdp.threads import Workers

# Measures, moments, block sizes and links a measure: around each panel, batch and tile size.
SHAPES = [
    (1, 1, (1,), 0),
    (3, 7, (1, 2, 3, 1), 1),
    (60, 9, (5, 4), 3),
    (7, 33, (9, 8, 1), 20),
    (2, 49, (33, 25, 2), 5),
    (4, 129, (17, 12), 70),
    (3, 290, (26, 5, 1), 140),
]


def sparse_program(count, moments, sizes, links):
    """Two patterns by turns, and links of a few terms between each measure and an earlier one."""
    generator = np.random.default_rng(moments)

    def pattern():
        blocks = [np.zeros((n, n, moments)) for n in sizes]
        places = [(b, i, j) for b in blocks for i, j in zip(*np.triu_indices(len(b)), strict=True)]
        for number, place in enumerate(generator.permutation(len(places))):
            block, i, j = places[place]
            block[i, j, generator.integers(moments, size=2)] = 0.2 * generator.random(2)
            block[i, j, number % moments] = 1
            block[j, i] = block[i, j]
        return Pattern(sizes, sparse.csr_array(np.vstack([b.reshape(-1, moments) for b in blocks])))

    rows = np.zeros((count, links, count, moments))
    for i, link in np.ndindex(count, links):
        rows[i, link, i, [link, generator.integers(moments)]] += 1, 0.3
        if i and link:
            rows[i, link, max(i - 1 - link % 2, 0), generator.integers(moments)] = -1
    rows, patterns = sparse.csr_array(rows.reshape(-1, count * moments)), (pattern(), pattern())
    ones = np.ones(count * moments)
    chosen = tuple(patterns[i % 2] for i in range(count))
    return Program(chosen, ones, rows, np.ones(rows.shape[0]), ones)


def split(program, vector):
    sizes = program.block_sizes
    pieces = np.split(vector, offsets(sizes**2)[1:-1])
    return [piece.reshape(n, n) for piece, n in zip(pieces, sizes, strict=True)]


def joined(blocks):
    return np.concatenate([block.ravel() for block in blocks])


def random_step(program, generator):
    blocks = (generator.standard_normal((n, n)) / (10 * n**0.5) for n in program.block_sizes)
    return joined(block + block.T for block in blocks)


def moved_cones(program, workers):
    cones, generator = engines.engine_for(program).Cones(program, workers), np.random.default_rng(0)
    cones.move(random_step(program, generator), random_step(program, generator))
    return cones


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_scaling_follows_a_step(shape, engine):
    program, generator = sparse_program(*shape), np.random.default_rng(1)
    with Workers(2) as workers:
        cones = moved_cones(program, workers)
        ds, dz = (random_step(program, generator) for _ in range(2))
        point, change = split(program, cones.point), split(program, ds)
        least = min(scipy.linalg.eigvalsh(d, p)[0] for d, p in zip(change, point, strict=True))
        assert cones.least(ds, 10.0) == pytest.approx(least)
        assert cones.least(ds, least - 1) == least - 1

        def both_sides(s, z):
            inverses = [np.linalg.inv(r) for r in split(program, cones.r)]
            moments = (v.T @ x @ v for v, x in zip(inverses, split(program, s), strict=True))
            return np.r_[joined(moments), cones.unscale(z)[0]]

        wanted = both_sides(cones.point + ds, cones.point + dz)
        cones.move(ds, dz)
        np.testing.assert_allclose(both_sides(cones.point, cones.point), wanted, atol=1e-11)
        with pytest.raises(np.linalg.LinAlgError):
            cones.move(-2 * cones.point, 0 * dz)


@pytest.mark.parametrize("by_qr", [False, True])
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_newton_system_is_solved_without_refinement(shape, threads, by_qr, engine):
    program, generator = linked_moments_last(sparse_program(*shape))[0], np.random.default_rng(1)
    f, g = (generator.standard_normal(len(v)) for v in (program.cost, program.rhs))
    with Workers(threads) as workers:
        cones = moved_cones(program, workers)
        schur = Schur(program, cones, engines.engine_for(program), workers)
        schur.uses_qr = by_qr
        # The second time finds the first one's factors in the buffers.
        schur.factor()
        schur.factor()
        y, m = schur.solve(f, g)
        through_the_blocks = cones.unscale(cones.scale(y))[1]
    pairs = zip(split(program, cones.r), split(program, program.matrix @ y), strict=True)
    product = program.matrix.T @ joined(r @ r.T @ s @ r @ r.T for r, s in pairs)
    np.testing.assert_allclose(through_the_blocks, product, atol=1e-9)
    np.testing.assert_allclose(product - program.links.T @ m, f, atol=1e-8)
    np.testing.assert_allclose(program.links @ y, g, atol=1e-8)


def test_reordered_moments_come_back_in_place():
    program = sparse_program(*SHAPES[-1])
    program = Program(
        program.patterns, np.arange(870.0), program.links, program.rhs, program.limits
    )
    moved, restore = linked_moments_last(program)
    y = restore(Solution(Outcome.SOLVED, moved.cost, program.rhs, np.zeros(0))).moments
    assert list(moved.cost) != list(y) == list(program.cost)
    assert moved.matrix @ moved.cost == pytest.approx(program.matrix @ y)
    assert moved.links @ moved.cost == pytest.approx(program.links @ y)


@pytest.mark.parametrize("threads", [2, 3])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_threads_that_share_a_measure_get_the_same_factors(shape, threads, monkeypatch):
    monkeypatch.setattr("sos_rational.sdp.block.compiled.teamwork.BAND_ROWS", 7)
    program, factors = linked_moments_last(sparse_program(*shape))[0], []
    for is_joint in (False, True):
        with Workers(threads) as workers:
            cones = moved_cones(program, workers)
            schur = Schur(program, cones, engines.engine_for(program), workers)
            if is_joint:
                schur.joint, schur.tasks = list(range(len(program.patterns))), []
            schur.factor()
        matrices = map(schur.measures.matrix, range(len(program.patterns)))
        factors.append(np.concatenate([np.triu(m).ravel() for m in matrices]))
        factors[-1] = np.r_[factors[-1], schur.solve(program.cost, program.rhs)[1]]
    np.testing.assert_allclose(*factors, rtol=1e-7, atol=1e-9)


def test_shared_factorization_reports_an_indefinite_matrix():
    matrix = np.eye(500)
    matrix[300, 300] = -1
    with Workers(3) as workers:
        assert not teamwork.factor_together(matrix, workers)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_one_kernel_takes_the_steps_that_python_does(shape, monkeypatch):
    program, engine, ends = sparse_program(*shape), engines.engine_for(None), []
    generator = np.random.default_rng(2)
    cost, rhs = (generator.standard_normal(len(vector)) for vector in (program.cost, program.rhs))
    program = Program(program.patterns, cost, program.links, rhs, program.limits)
    for entries in (0, 10**9):
        monkeypatch.setattr(engine.system, "MAX_GRAM_ENTRIES", entries)
        monkeypatch.setattr(engine.system, "MAX_SCHUR_ENTRIES", entries)
        with Workers(1) as workers, np.errstate(all="ignore"):
            path = Path(engine.System(program, engine, workers))
            for _ in range(2):
                path.factor()
                path.advance()
        ends.append(np.r_[path.now.y, path.now.m, path.now.tau, path.z])
    np.testing.assert_allclose(*ends, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("engine", ["plain"], indirect=True)
def test_numpy_alone_solves_a_long_chain_of_links(engine, monkeypatch):
    problem = problems.banded(12, 2)
    assert np.isfinite(dense := minimize(*problem, order=2).bound)
    monkeypatch.setattr("sos_rational.sdp.block.plain.links.DENSE_FUNCTIONALS", 0)
    assert minimize(*problem, order=2).bound == pytest.approx(dense, rel=1e-6)


@pytest.mark.parametrize("is_direct", [True, False])
@pytest.mark.parametrize("shape", [(1, 1), (3, 20), (70, 17)])
def test_the_triangle_has_the_gram_matrix_of_its_rows(shape, is_direct, monkeypatch):
    if not is_direct:
        monkeypatch.setattr(blas, "_routine", lambda _: blas.Routine("void (long *)", 0))
    generator = np.random.default_rng(0)
    diagonal, rows = generator.random(shape[1]), generator.normal(size=shape)
    upper = blas.triangle_of(diagonal, rows)
    assert not np.tril(upper, -1).any()
    assert upper.T @ upper == pytest.approx(np.diag(diagonal**2) + rows.T @ rows, abs=1e-12)
