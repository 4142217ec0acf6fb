"""Carry the ends of a range through an elementary function z = f(a x + b), and back."""

import numpy as np

from sos_rational.model import envelopes
from sos_rational.sdp.program import Array
from sos_rational.tree.lifted import HUGE, TINY, Lifted
from sos_rational.tree.propagation import Ends, Propagator, moved_ends

# What one function takes in Python.
SECONDS = 2e-4
# The one end of an open range stops here. An exponential in a cycle would drive it out of the
# sizes at which a linear program can still close the node.
FAR = 1e6
_INWARDS = np.array([[1], [-1]])


class FunctionRanges(Propagator):
    """All elementary functions. An end's code is the number of its function."""

    def __init__(self, lifted: Lifted) -> None:
        self._lifted, (self._table, self._places) = lifted, lifted.functions

    def narrow(self, box: Array, cutoff: float, moved: Array | None) -> Ends:
        chosen = np.arange(len(self._places))
        if moved is not None:
            is_moved = np.zeros(box.shape[1], bool)
            is_moved[moved] = True
            chosen = chosen[is_moved[self._places].any(axis=1)]
        places, out = self._places[chosen], np.empty((2, 2, len(chosen)))
        envelopes.RANGES(SECONDS * len(chosen), (self._table[chosen], places, box, out))
        values, targets = _within_sizes(out.reshape(2, -1)), places.T.ravel()
        is_open = np.isinf(box[::-1, targets]) & np.isinf(values[::-1])
        values = np.where(is_open, np.minimum(values * _INWARDS, FAR) * _INWARDS, values)
        return moved_ends(self._lifted, box, chosen, targets, values)

    def cite(self, code: int) -> str:
        return "{}:{}".format(*self._places[code])


def _within_sizes(ends: Array) -> Array:
    """Move ends outwards, to the sizes that ranges may have."""
    lows = np.minimum(ends * _INWARDS, HUGE / 2)
    lows = np.where(np.abs(lows) > TINY, lows, np.where(lows >= 0, 0.0, -2 * TINY))
    return lows * _INWARDS + 0.0
