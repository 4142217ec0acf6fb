import itertools

import networkx as nx
import numpy as np
import pytest

from sos_rational.moment import cliques, monomials, symmetry


@pytest.mark.parametrize("seed", range(20))
def test_flips_are_those_that_brute_force_finds(seed):
    exponents = np.random.default_rng(seed).integers(0, 3, (3, 6))
    flips = symmetry.generators(symmetry.labels(symmetry.parities_of(exponents), 6))
    kept = [r for r in itertools.product((0, 1), repeat=6) if not (exponents @ r % 2).any()]
    assert 2 ** len(flips) == len(kept)
    assert symmetry.invariant(exponents, flips).all()


@pytest.mark.parametrize("seed", range(20))
def test_cliques_cover_and_have_running_intersection(seed):
    graph = nx.gnm_random_graph(14, 10 + seed, seed)
    found = cliques.find_cliques(graph.edges)
    assert all(cliques.Holders(found)(edge) for edge in graph.edges)
    for index, clique in enumerate(found[1:], 1):
        shared = set(clique) & set().union(*found[:index])
        assert any(shared <= set(earlier) for earlier in found[:index])


@pytest.mark.parametrize("seed", range(10))
def test_chordal_graph_keeps_its_own_cliques(seed):
    graph = nx.complete_to_chordal_graph(nx.gnm_random_graph(12, 24, seed))[0]
    expected = {clique for clique in nx.chordal_graph_cliques(graph) if len(clique) > 1}
    assert set(map(frozenset, cliques.find_cliques(graph.edges))) == expected


def test_ring_has_no_running_order():
    assert cliques.in_running_order([(0, 1), (1, 2), (0, 2)]) is None


@pytest.mark.parametrize("weights", [(), (1,), (2, 2), (1, 2, 1)])
def test_weighted_monomials(weights):
    grid = itertools.product(range(6), repeat=len(weights))
    expected = sorted(row for row in grid if np.dot(row, weights) <= 5)
    assert sorted(map(tuple, monomials.monomials(weights, 5).tolist())) == expected
    assert monomials.count(weights, 5) == len(expected)
