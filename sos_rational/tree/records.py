"""Keep what a proof needs of each node, on disk once that is much."""

import pickle
from array import array
from dataclasses import dataclass, field

from sos_rational.checker.spool import Spool
from sos_rational.tree.branching import Split
from sos_rational.tree.nodes import Event

# So many nodes stay as they are, which spares a small tree the time of pickling.
IN_MEMORY = 1000


@dataclass
class Record:
    """What a proof needs of one node.

    Its two parts are `below` and the node after that.
    """

    events: list[Event] = field(default_factory=list)
    is_closed: bool = False
    split: Split | None = None
    below: int = 0


class Records:
    """The record of each node by its number. That of an open node is empty."""

    def __init__(self) -> None:
        self._first: dict[int, Record] = {}
        self._spool, self._places = Spool(), array("q")

    def __setitem__(self, number: int, record: Record) -> None:
        if len(self._first) < IN_MEMORY:
            self._first[number] = record
            return
        start = len(self._spool)
        self._spool.append(pickle.dumps(record, pickle.HIGHEST_PROTOCOL))
        self._places.extend([0] * (2 * number + 2 - len(self._places)))
        self._places[2 * number : 2 * number + 2] = array("q", [start, len(self._spool) - start])

    def __getitem__(self, number: int) -> Record:
        start, length = self._places[2 * number : 2 * number + 2] or (0, 0)
        if not length:
            return self._first.get(number) or Record()
        return pickle.loads(self._spool.read(start, length))
