"""Build the links L_i(x^a q_i) = L_j(x^a q_j), which make all measures agree.

Each monomial is tied along a path through the measures that can carry it. That is a spanning tree,
so it says the same as tying all pairs, with no dependent rows.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from sos_rational.model.polynomial import Polynomial
from sos_rational.moment import symmetry
from sos_rational.moment.monomials import Grading, Index, degrees, monomials
from sos_rational.moment.quotient import multiples
from sos_rational.sdp.elimination import null_space
from sos_rational.sdp.program import Array, offsets


@lru_cache(maxsize=256)
def candidates(grading: Grading, degree: int, flips: tuple[tuple[int, ...], ...]) -> Array:
    """Return the invariant monomials up to a degree, but for 1, which has L_i(q_i) = 1."""
    everything = monomials(grading, degree)[1:]
    return everything[symmetry.invariant(everything, flips)]


def previous_carriers(cliques: Sequence[tuple[int, ...]], offered: Sequence[Array]) -> Array:
    """Return for all measures' candidates end to end where each one was before, or -1."""
    distinct = {id(exponents): exponents for exponents in offered if len(exponents)}
    if not distinct:
        return np.zeros(0, np.int64)
    width = max(int(exponents.sum(axis=1).max()) for exponents in distinct.values())
    # A monomial is spelled as its variables with repeats, which is the same in every clique.
    spelled = {
        key: (exponents.cumsum(axis=1)[:, None, :] <= np.arange(width)[:, None]).sum(axis=2)
        for key, exponents in distinct.items()
    }
    pairs = zip(cliques, offered, strict=True)
    words = np.vstack(
        [np.array([*clique, -1])[spelled[id(rows)]] for clique, rows in pairs if len(rows)]
    )
    order = np.lexsort(words.T)
    same = (words[order[1:]] == words[order[:-1]]).all(axis=1)
    previous = np.full(len(words), -1)
    previous[order[1:][same]] = order[:-1][same]
    return previous


def independent(incoming: Array, equalities: Sequence[Polynomial], grading: Grading) -> Array:
    """Mark the monomials tied to earlier measures that the equalities do not already tie."""
    index = Index(np.vstack([np.zeros((1, len(grading)), incoming.dtype), incoming]))
    relations = multiples(index, equalities, grading, int(degrees(incoming, grading).max()))
    free = null_space(relations, protected=1).free
    return np.isin(np.arange(1, len(index)), free)


def tie(offered: Sequence[Array], previous: Array) -> tuple[list[Array], sparse.csr_array]:
    """Return each measure's linked monomials, and the matrix from all functionals to the links.

    A measure's functionals are L(q), then L(x^a q) for its links. The equations are L_i(q_i) = 1
    for each measure, then the links.
    """
    count, starts = len(offered), offsets(map(len, offered))
    later = np.flatnonzero(previous >= 0)
    used = np.zeros(len(previous), bool)
    used[later] = used[previous[later]] = True
    before = offsets(used)
    place = before[:-1] + np.repeat(np.arange(1, count + 1), np.diff(starts))
    rows = count + np.arange(len(later))
    at = (
        np.concatenate([np.arange(count), rows, rows]),
        np.concatenate(
            [before[starts[:-1]] + np.arange(count), place[later], place[previous[later]]]
        ),
    )
    signs = np.repeat([1.0, -1.0], [count + len(later), len(later)])
    links = [
        rows if n == len(rows) else rows[used[start : start + len(rows)]]
        for rows, start, n in zip(offered, starts, np.diff(before[starts]).tolist(), strict=False)
    ]
    return links, sparse.csr_array((signs, at), (count + len(later), count + before[-1]))
