"""This module adds a search's rows to a result's history, and reports its progress."""

import math
import time
from typing import TYPE_CHECKING

from sos_rational.solve.progress import Reporter
from sos_rational.solve.result import Attempt
from sos_rational.solve.state import Ledger

if TYPE_CHECKING:
    from sos_rational.tree.engine import Branching

# The history gains a row when the gap has shrunk to this share.
NEW_ROW = 0.8


class History:
    """This class adds a row for each new value, each clear gain of the bound, and each stretch."""

    def __init__(self, ledger: Ledger, reporter: Reporter) -> None:
        self._ledger, self._reporter = ledger, reporter
        self._gap, self._start = math.inf, 0.0

    def begin_stretch(self) -> None:
        self._start = time.monotonic()

    def note(self, search: "Branching", *, is_last: bool = False) -> None:
        ledger, tree = self._ledger, search.tree
        best, gap, shown = ledger.finds.best, ledger.gap(), ledger.reported(ledger.best())
        value = None if best is None else ledger.model.sign * best.value + 0.0
        self._reporter.regions(tree.count, len(tree), shown, value, gap)
        row = next((own for own in reversed(ledger.entries) if isinstance(own, Attempt)), None)
        if not tree.count or (row and (row.bound, row.value) == (shown, value)):
            return
        if is_last or row is None or row.value != value or gap < NEW_ROW * self._gap:
            columns, now = len(search.explorer.relaxation.columns), time.monotonic()
            note = f"{tree.count:,} region{'s' * (tree.count > 1)}"
            ledger.entries.append(Attempt(1, shown, value, 1, columns, now - self._start, note))
            self._reporter.say(f"{note}: bound {shown:.10g}, value {value}, gap {gap:.1e}")
            self._gap, self._start = gap, now
