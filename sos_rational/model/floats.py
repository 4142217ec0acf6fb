"""Which exact number a float stands for, and how far it can be trusted."""

from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

# Every decimal of this many digits survives the trip to a double and back.
DOUBLE_DIGITS = 15
# One unit in the last of those digits, relative to the number. Floats may be off by this much.
LAST_DIGIT = 10.0 ** (1 - DOUBLE_DIGITS)
TYPED_DIGITS = 12


def float_value(number: float) -> Fraction:
    """Return the decimal of up to 15 digits that rounds to a float, or else its binary value."""
    text = f"{number:.{DOUBLE_DIGITS}g}"
    return Fraction(Decimal(text)) if float(text) == number else Fraction(number)


def is_computed(number: float) -> bool:
    """Say whether a number has more digits than people type, so that it has likely been rounded."""
    return float(f"{number:.{TYPED_DIGITS}g}") != number


def widened(numbers: Any) -> Any:
    """Return numpy's short floats as the doubles that they print as, and anything else as it is."""
    kind = getattr(numbers, "dtype", None)
    if kind in (np.float16, np.float32):
        return numbers.astype(str).astype(float)
    return widened(numbers.real) + 1j * widened(numbers.imag) if kind == np.complex64 else numbers
