"""Solve the links' system P G P' by a multifrontal Cholesky, as sparse as the tree."""

import itertools
from collections import defaultdict
from functools import lru_cache

import numpy as np

from sos_rational.sdp.block.compiled import kernels
from sos_rational.sdp.block.functionals import Functionals
from sos_rational.sdp.block.measures import SHIFTS
from sos_rational.sdp.block.tables import FRONT, Front, Update
from sos_rational.sdp.program import DENSE_ENTRIES, REMEMBERED, Array, offsets

LEAST_PIVOTS = 16


class _Pool:
    """Hand out places in one array.

    Lent ones have a power of two as length, so they fit again.
    """

    def __init__(self) -> None:
        self.length = 0
        self._free: dict[int, list[int]] = defaultdict(list)

    def keep(self, length: int) -> int:
        self.length += length
        return self.length - length

    def lend(self, length: int) -> int:
        free = self._free[length.bit_length()]
        return free.pop() if free else self.keep(2 ** length.bit_length())

    def give_back(self, start: int, length: int) -> None:
        self._free[length.bit_length()].append(start)


class _Plan:
    """The pattern of the links' factor, in the rows `Front` and `Update` of `tables.py`.

    It follows from the `counts` of each measure's functionals, and the pattern of P, each as bytes.
    Measures come parents first, so links are eliminated from the leaves up, a front at a time.
    """

    def __init__(self, *tables: bytes) -> None:
        counts, starts, tied = (np.frombuffer(table, np.int64) for table in tables)
        if len(starts) == 1:
            self.fronts, self.pool_length = np.zeros((0, len(FRONT)), np.int64), 0
            self.later = self.order = self.places = self.by_front = np.zeros(0, np.int64)
            return
        g_starts, owner = offsets(counts**2), np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(owner)) - offsets(counts)[owner]

        top = np.minimum.reduceat(owner[tied], starts[:-1])
        self.order = np.argsort(-top, kind="stable")
        self.rank = np.argsort(self.order)
        link = np.repeat(self.rank, np.diff(starts))
        cuts = [0]
        for cut in np.flatnonzero(np.diff(top[self.order])).tolist():
            if cut + 1 - cuts[-1] >= LEAST_PIVOTS:
                cuts.append(cut + 1)
        cuts.append(len(top))
        self.needs = -top[self.order][np.array(cuts[1:]) - 1]
        front_of = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))

        # A measure goes to the front of its first link.
        measure, earliest = owner[tied], np.full(len(counts), len(top))
        np.minimum.at(earliest, measure, link)
        home = front_of[earliest[measure]]
        by_front = np.lexsort((link, measure, home))
        link, measure = link[by_front], measure[by_front]
        begins = np.flatnonzero(np.diff(measure, prepend=-1))
        who, lengths = measure[begins], np.diff(begins, append=len(link))
        local_updates = np.column_stack(
            [0 * who, g_starts[who], counts[who], begins, lengths]
        ).tolist()
        updates: list[list[Update]] = [[] for _ in cuts[1:]]
        for front, update in zip(home[by_front][begins].tolist(), local_updates, strict=True):
            updates[front].append(Update(*update))

        self._plan_fronts(cuts, front_of, link, updates, within[tied[by_front]])
        self.links, self.by_front = link, by_front

    def _plan_fronts(
        self,
        cuts: list[int],
        front_of: Array,
        link: Array,
        updates: list[list[Update]],
        take: Array,
    ) -> None:
        """Lay out the fronts.

        `link` and `take` are for the measures' updates, and each front adds one.
        """
        given: dict[int, Array] = {}
        places: dict[int, Array] = {}
        takes, laters, rows = [take], [], []
        pool, entries, done = _Pool(), len(link), 0
        for (first, last), added in zip(itertools.pairwise(cuts), updates, strict=True):
            touched = [
                given.pop(u.first) if u.is_rest else link[u.first : u.first + u.length]
                for u in added
            ]
            links = np.unique(np.concatenate([np.arange(first, last), *touched]))
            pivots, width, later = last - first, len(links), links[last - first :]
            panel, rest = pool.keep(pivots * width), pool.lend(len(later) ** 2)
            for update, its in zip(added, touched, strict=True):
                places[update.first] = links.searchsorted(its)
                if update.is_rest:
                    pool.give_back(update.start, len(its) ** 2)
            rows.append(
                Front(
                    pivots, width, panel, first, entries - len(link), done, done + len(added), rest
                )
            )
            if len(later):
                updates[front_of[later[0]]].append(Update(1, rest, len(later), entries, len(later)))
                given[entries] = later
                takes.append(np.arange(len(later)))
            laters.append(later)
            entries, done = entries + len(later), done + len(added)
        self.fronts = np.array(rows, np.int64)
        self.updates = np.array([update for listed in updates for update in listed], np.int64)
        self.places = np.concatenate([places[start] for start in sorted(places)])
        self.takes, self.later = np.concatenate(takes), np.concatenate(laters)
        self.pool_length = pool.length


_remembered_plan = lru_cache(REMEMBERED)(_Plan)


class Links:
    """Factor the links' system. Small programs that differ in numbers share the plan for it."""

    def __init__(self, functionals: Functionals) -> None:
        ties, self._measures = functionals.ties, len(functionals.counts)
        tables = (functionals.counts, ties.indptr, ties.indices)
        make = _remembered_plan if len(ties.data) <= DENSE_ENTRIES else _Plan
        self._plan = plan = make(*(table.astype(np.int64).tobytes() for table in tables))
        self._pool, self._signs = np.zeros(plan.pool_length), np.ones(len(plan.places))
        self._signs[: len(ties.data)] = ties.data[plan.by_front]
        widest = plan.fronts[:, FRONT.width].max(initial=0)
        self._no_zeros, self._no_loss = np.zeros(widest, np.int64), np.zeros(widest)
        self._scratch, self._diagonal = np.empty(widest), np.empty(len(plan.order))

    def factor(self, g: Array, first: int, last: int) -> None:
        """Factor the fronts that need no measure before `first`, but one before `last`."""
        plan = self._plan
        fronts = plan.fronts[slice(*np.searchsorted(plan.needs, [-last, -first], "right"))]
        tables = fronts, plan.updates, plan.places, plan.takes, self._signs, plan.links
        if last == self._measures:
            self._diagonal[:] = 0
        blanks = self._no_zeros, self._no_loss
        if not kernels.factor_fronts(*tables, SHIFTS, g, *blanks, self._diagonal, self._pool):
            raise np.linalg.LinAlgError("the link system is not positive definite")

    @property
    def factors(self) -> tuple[Array, Array, Array, Array]:
        """Return the tables that `kernels.solve_fronts` reads, and their order of the links."""
        return self._plan.fronts, self._plan.later, self._pool, self._plan.order

    def solve(self, vector: Array) -> Array:
        *tables, order = self.factors
        kernels.solve_fronts(*tables, work := vector[order], self._scratch)
        return work[self._plan.rank]
