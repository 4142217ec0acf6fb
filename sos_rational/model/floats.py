"""Which exact number a float stands for, and how far it can be trusted."""

from decimal import Decimal
from fractions import Fraction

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
