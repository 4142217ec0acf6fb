"""Keep a tree's nodes: the open ones by their bounds, and all for the proof."""

import heapq
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sos_rational.tree.branching import Split
from sos_rational.tree.lifted import Lifted
from sos_rational.tree.nodes import Event, Node, SolvedNode
from sos_rational.tree.propagators import Narrowed

# A proof file nests one level for each split, and may have 400.
MAX_DEPTH = 380
# The record is given up at this many numbers, which take about two thirds of a file's room.
MAX_RECORD = 2_500_000
# With open nodes of this many bytes, the deepest go first, so that no more pile up.
MAX_OPEN_BYTES = 200e6


@dataclass
class Record:
    """What a proof needs of one node.

    Its two parts are `below` and the node after that.
    """

    events: list[Event] = field(default_factory=list)
    is_closed: bool = False
    split: Split | None = None
    below: int = 0


class Open(NamedTuple):
    """A node that is yet to be solved. Among equal bounds the deepest is the least."""

    bound: float
    height: int
    number: int
    node: Node


class NodeQueue:
    """The open nodes of a tree, and the record of those that were solved.

    `records` is None once the record has outgrown a proof file. `count` nodes were solved.
    """

    def __init__(self, root: Node, lifted: Lifted) -> None:
        self.records: list[Record] | None = [Record()]
        self.count, self.cutoff = 0, math.inf
        self._heap, self._stack = [Open(-math.inf, 0, 0, root)], list[Open]()
        self._taken: dict[int, Open] = {}
        self._numbers, self._recorded, self._stuck = 1, 10.0 * len(lifted.rows), math.inf
        # A file is padded to pay for the work of checking long facts.
        self._weight = 1 + max(map(len, lifted.facts)) / 100
        self._room = MAX_OPEN_BYTES / (
            1500 + 4 * root.box.nbytes + sum(200 + memory.nbytes for memory in root.memories)
        )

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def bound(self) -> float:
        """Return the bound that the nodes prove. Those that are being solved count as open."""
        nodes = [*self._heap[:1], *self._stack, *self._taken.values()]
        least = min([self._stuck, *(node.bound for node in nodes)])
        return min(self.cutoff, math.nextafter(least, -math.inf) if least < math.inf else least)

    @property
    def is_stuck(self) -> bool:
        """Say whether the lowest node cannot be split, so that the bound cannot rise."""
        lowest = min((entry.bound for entry in [*self._heap[:1], *self._stack]), default=math.inf)
        return self._stuck <= min(lowest, self.cutoff) and self._stuck < math.inf

    def take(self) -> Open | None:
        """Return the node that is next. Those above the cutoff are dropped on the way."""
        while len(self):
            entry = self._stack[-1] if self._stack else self._heap[0]
            if entry.bound <= self.cutoff:
                self._taken[entry.number] = entry
            self._stack.pop() if self._stack else heapq.heappop(self._heap)
            if entry.number in self._taken:
                return entry
        return None

    def settle(self, taken: Open, found: SolvedNode) -> list[SolvedNode]:
        """Record the work on a node and below it, open what is left, and list that work."""
        explored = self._record(taken, found)
        del self._taken[taken.number]
        return explored

    def _record(self, taken: Open, found: SolvedNode) -> list[SolvedNode]:
        node, split = found.node, found.split if -taken.height < MAX_DEPTH else None
        record = Record(found.events, found.is_closed, split, self._numbers)
        self._recorded += self._weight * sum(map(_numbers_in, found.events)) + 10
        if self._recorded > MAX_RECORD:
            self.records = None
        if self.records is not None:
            self.records += [Record(), Record()] * (split is not None)
            self.records[taken.number] = record
        if split is None and not found.is_closed:
            self._stuck = min(self._stuck, node.bound)
        explored, first = [found], self._numbers
        self._numbers += 2 * (split is not None)
        self.count += 1
        for place, part in enumerate(node.parts(split) if split else ()):
            entry = Open(node.bound, taken.height - 1, first + place, part)
            if place in found.parts:
                explored += self._record(entry, found.parts[place])
            elif len(self._heap) < self._room:
                heapq.heappush(self._heap, entry)
            else:
                self._stack.append(entry)
        return explored


def _numbers_in(event: Event) -> int:
    if isinstance(event, Narrowed):
        return len(event.ends.values)
    noted = (notes for notes in event.notes if notes is not None and notes.dtype == float)
    return len(event.rows) + len(event.values) + sum(2 * int(np.count_nonzero(n)) for n in noted)
