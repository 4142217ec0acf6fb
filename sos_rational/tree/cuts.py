"""This module builds the tangents and secants that follow the solutions of a region's program."""

from collections.abc import Sequence

import numpy as np

from sos_rational.model.floats import LAST_DIGIT
from sos_rational.sdp.program import Array
from sos_rational.tree.lifted import Power
from sos_rational.tree.propagation import HUGE, TINY

# Each curve has this many tangents. Two may be active, so one is always free to move.
TANGENTS = 3


def square_rows(first: Array, second: Array) -> Array:
    """Return the coefficients of (t - first)(t - second) on 1, t and t^2."""
    return np.stack([first * second, -first - second, np.ones_like(first)], axis=-1)


class Powers:
    """This class holds the lines around variables u = x^e, where x is not negative.

    Each power has its tangents and then its secant. A line is given by two points (x, u), which are
    equal for a tangent, and whose values are rounded to the safe side.
    """

    def __init__(self, powers: Sequence[Power]) -> None:
        self.variables = np.array([power.variable for power in powers], np.int64)
        self.bases = np.array([power.base for power in powers], np.int64)
        self.exponents = np.array([float(power.exponent) for power in powers])
        self.bends = np.where((self.exponents > 0) & (self.exponents < 1), -1.0, 1.0)
        self._is_secant = np.arange(TANGENTS + 1) == TANGENTS
        # A row says that its side times (u - line) is not negative.
        self.sides = self.bends[:, None] * np.where(self._is_secant, -1, 1)

    def lines(self, box: Array, points: Array) -> tuple[Array, Array]:
        """Return each line's x0, u0, x1 and u1, and whether it exists."""
        low, high = box[:, self.bases]
        at = np.array([np.column_stack([points, low]), np.column_stack([points, high])])
        exponents = self.exponents[:, None]
        exact = at**exponents
        # The error of pow, and that of the exponent's own rounding.
        error = LAST_DIGIT * (1 + np.abs(exponents * np.log(np.where(at > 0, at, 1.0))))
        values = exact * (1 - self.sides * error)
        is_fair = ((exact > TINY) & (exact < HUGE)) | (
            (at == 0) & (exponents > 0) & self._is_secant
        )
        exists = is_fair.all(axis=0) & (low >= 0)[:, None] & ((at[0] < at[1]) | ~self._is_secant)
        return np.where(exists, [at[0], values[0], at[1], values[1]], 1.0), exists

    def rows(self, lines: Array, origin: Array, scale: Array) -> tuple[Array, Array]:
        """Return the coefficients on 1, on x and on u in a frame, and the sizes of their parts."""
        x0, u0, x1, u1 = lines
        secant = (u1 - u0) / np.where(x1 > x0, x1 - x0, 1.0)
        slope = np.where(
            self._is_secant, secant, u0 * self.exponents[:, None] / np.where(x0, x0, 1)
        )
        at_origin, drop = origin[self.variables, None], slope * (origin[self.bases, None] - x0)
        along_x = -slope * scale[self.bases, None]
        along_u = np.broadcast_to(scale[self.variables, None], slope.shape)
        rows = np.stack([at_origin - u0 - drop, along_x, along_u], axis=-1)
        sizes = np.abs(rows)
        sizes[..., 0] = np.abs(at_origin) + u0 + np.abs(drop)
        return rows * self.sides[..., None], sizes
