"""This module alone decides which exact number a float stands for."""

from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from mpmath import libmp

DOUBLE_BITS = 53
# Every decimal of this many digits survives the trip to a double and back.
DOUBLE_DIGITS = 15
# One unit in the last of those digits, relative to the number. Floats may be off by this much.
LAST_DIGIT = 10.0 ** (1 - DOUBLE_DIGITS)
TYPED_DIGITS = 12


def exact_value(number: sp.Float) -> Fraction:
    """Return the decimal that was typed, or the float's binary value if it was computed.

    A float counts as typed when a decimal of up to 15 digits rounds to it. There is at most one
    such decimal. A sympy Float of higher precision may have as many digits as that holds. One of
    lower precision, such as numpy's float32, stands for the shortest decimal that rounds to it.
    """
    binary, bits = number._mpf_, number._prec
    if bits == DOUBLE_BITS:
        return float_value(float(number))
    for digits in range(1, DOUBLE_DIGITS + 1) if bits < DOUBLE_BITS else [libmp.prec_to_dps(bits)]:
        text = libmp.to_str(binary, digits)
        if libmp.from_str(text, bits, libmp.round_nearest) == binary:
            return Fraction(Decimal(text))
    return Fraction(*map(int, libmp.to_rational(binary)))


def widened(numbers: Any) -> Any:
    """Return numpy's short floats as the doubles that they print as, and anything else as it is."""
    kind = getattr(numbers, "dtype", None)
    if kind in (np.float16, np.float32):
        return numbers.astype(str).astype(float)
    return widened(numbers.real) + 1j * widened(numbers.imag) if kind == np.complex64 else numbers


def float_value(number: float) -> Fraction:
    """Do the same for a float of Python's."""
    text = f"{number:.{DOUBLE_DIGITS}g}"
    return Fraction(Decimal(text)) if float(text) == number else Fraction(number)


def is_computed(number: float) -> bool:
    """Say whether a number has more digits than people type, so that it has likely been rounded."""
    return float(f"{number:.{TYPED_DIGITS}g}") != number
