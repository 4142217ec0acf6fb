"""The instructions of a tape, which computes values and derivatives in floats."""

import numpy as np

from sos_rational.sdp.program import Array

# TERM is first + number * second. DIVIDE is not a number unless its divisor is positive.
# FUNCTION + k is the k-th function of one argument, with a number as its parameter.
VARIABLE, NUMBER, TERM, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, FUNCTION = range(8)
# The place of the first instruction, whose value is zero.
ZERO = 0


class Recorder:
    """A list of instructions. Each has a code, the places of two earlier ones, and a slot.

    A slot is an index into a list of variables or into `numbers`, where -1 stands for zero.
    """

    def __init__(self) -> None:
        self._rows = [NUMBER, 0, 0, -1]
        self.numbers: list[float] = []

    def add(self, code: int, first: int = 0, second: int = 0, slot: int = 0) -> int:
        """Append an instruction, and return its place."""
        self._rows += code, first, second, slot
        return len(self._rows) // 4 - 1

    def with_number(self, code: int, first: int, second: int, number: float) -> int:
        self.numbers.append(number)
        return self.add(code, first, second, len(self.numbers) - 1)

    def table(self) -> Array:
        return np.array(self._rows, np.int64).reshape(-1, 4)
