"""Find the independent parts of a program: groups of measures that no link joins."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from sos_rational.sdp.block.work import LIGHT_FLOPS, flops_by_measure
from sos_rational.sdp.program import Array, Program, Solution, offsets, stretches

# Past this many parts, a solve for each costs more in overhead than it gains in accuracy.
MAX_PARTS = 32
FEW_MEASURES = 8


def is_small_and_full(program: Program) -> bool:
    """Say whether a search for parts costs more than it saves, with nothing empty to drop."""
    return (
        0 < len(program.patterns) <= FEW_MEASURES
        and flops_by_measure(program).sum() <= LIGHT_FLOPS
        and all(pattern.moments for pattern in program.patterns)
        and bool(np.diff(program.links.indptr).all())
    )


class _Grouping(NamedTuple):
    """Indices sorted by part, and where each part's begin."""

    order: Array
    starts: Array

    @staticmethod
    def of(labels: Array, count: int) -> "_Grouping":
        order = np.flatnonzero(labels >= 0)
        order = order[np.argsort(labels[order], kind="stable")]
        return _Grouping(order, offsets(np.bincount(labels[order], minlength=count)))

    def select(self, parts: Array) -> Array:
        return self.order[stretches(self.starts[parts], np.diff(self.starts)[parts])]


class Parts:
    """A program split into independent ones.

    `programs` are to be solved. Parts that are the same program are in it once.

    Light parts are solved as one, to share the overhead of an iteration. Empty links, and measures
    without moments, are in no part.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        measures, rows = _labels(program)
        count = int(measures.max(initial=-1)) + 1
        grams = np.repeat(measures, np.diff(program.gram_starts))
        self._measures, self._rows, self._moments, self._grams = (
            _Grouping.of(labels, count)
            for labels in (measures, rows, measures[program.owners], grams)
        )
        self._twins = self._first_twins(count)
        distinct = np.unique(self._twins)
        flops = np.bincount(measures + 1, flops_by_measure(program), count + 1)[1 + distinct]
        # In a bundle a part's error counts once, though each of its twins repeats it.
        alone = (flops > LIGHT_FLOPS) | (np.bincount(self._twins)[distinct] > 1)
        alone &= np.count_nonzero(alone) <= MAX_PARTS
        heaviest_first = distinct[alone][np.argsort(-flops[alone], kind="stable"), None]
        self._bundles = [part for part in (distinct[~alone], *heaviest_first) if len(part)]
        whole = count == 1 and min(measures.min(), rows.min(initial=0)) == 0
        self.programs = [program] if whole else list(map(self._restrict, self._bundles))

    def _first_twins(self, count: int) -> Array:
        if count < 2:
            return np.arange(count)
        program, moments, rows = self._program, self._moments, self._rows
        links = program.links[rows.order][:, moments.order].sorted_indices()
        entries = links.indptr[rows.starts]
        columns = links.indices - np.repeat(moments.starts[:-1], np.diff(entries))
        patterns = np.array([id(pattern) for pattern in program.patterns])[self._measures.order]
        fields = [
            (patterns, self._measures.starts),
            (np.column_stack([program.cost, program.limits])[moments.order], moments.starts),
            (np.column_stack([program.rhs[rows.order], np.diff(links.indptr)]), rows.starts),
            (np.column_stack([links.data, columns]), entries),
        ]
        first: dict[tuple[bytes, ...], int] = {}
        keys = zip(*itertools.starmap(_cut, fields), strict=True)
        return np.array([first.setdefault(key, part) for part, key in enumerate(keys)])

    def _restrict(self, bundle: Array) -> Program:
        program, moments, rows = (
            self._program,
            self._moments.select(bundle),
            self._rows.select(bundle),
        )
        return Program(
            tuple(program.patterns[measure] for measure in self._measures.select(bundle)),
            program.cost[moments],
            program.links[rows][:, moments],
            program.rhs[rows],
            program.limits[moments],
        )

    def join(self, solutions: dict[int, Solution], whole: Solution) -> None:
        """Write the solutions for some of `programs` into one for the whole."""
        for grouping, name in (
            (self._moments, "moments"),
            (self._rows, "multipliers"),
            (self._grams, "grams"),
        ):
            values = getattr(whole, name)
            for index, solution in solutions.items():
                values[grouping.select(self._bundles[index])] = getattr(solution, name)
            values[grouping.order] = values[grouping.select(self._twins)]


def _cut(data: Array, starts: Array) -> list[bytes]:
    raw, ends = data.tobytes(), starts * (data.nbytes // max(len(data), 1))
    return [raw[a:b] for a, b in itertools.pairwise(ends.tolist())]


def _labels(program: Program) -> tuple[Array, Array]:
    """Return the part of each measure and of each link, or -1."""
    count, entries = len(program.patterns), program.links.tocoo()
    nodes = count + len(program.rhs)
    edges = count + entries.row, program.owners[entries.col]
    graph = sparse.coo_array((np.ones(entries.nnz, bool), edges), (nodes, nodes))
    components = connected_components(graph, directed=False)[1]
    in_use = np.concatenate([np.diff(program.moment_starts) > 0, np.diff(program.links.indptr) > 0])
    labels = np.full(nodes, -1)
    labels[in_use] = np.unique(components[in_use], return_inverse=True)[1]
    return labels[:count], labels[count:]
