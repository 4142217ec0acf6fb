"""Describe working coordinates to a proof. `model/scaling.py` has their arithmetic.

Points come back through `Scaled.to_user`. A proof stays in working coordinates, and each of its
lemmas names them as its frame.
"""

from collections.abc import Sequence
from fractions import Fraction

from sos_rational.kernel.rules import Frame
from sos_rational.model.scaling import Scaled


def frame_of(scaled: Scaled, numbers: Sequence[int]) -> Frame:
    """Return the frame, for the proof's numbers of the variables. A fixed one is only shifted."""
    pairs = zip(numbers, scaled.axes, strict=True)
    return {number: (axis.shift, axis.scale or Fraction(1)) for number, axis in pairs}
