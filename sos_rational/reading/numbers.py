"""Read sympy's and numpy's numbers as exact ones."""

from decimal import Decimal
from fractions import Fraction
from typing import Any

import sympy as sp
from mpmath import libmp

from sos_rational.errors import CertificateError, ModelError
from sos_rational.model.expanding import DIGITS
from sos_rational.model.floats import DOUBLE_DIGITS, float_value
from sos_rational.model.operators.leaves import Number
from sos_rational.showing import shorten

DOUBLE_BITS = 53
MAX_EXPONENT_BITS = 1000

_FUNCTIONS = {sp.exp: "exp", sp.log: "log", sp.sin: "sin", sp.cos: "cos"}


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


def not_real(thing: object) -> ModelError:
    return ModelError(
        f"{shorten(thing)} is complex. Coefficients must be real: write complex quantities "
        "by their real and imaginary parts."
    )


def constant_value(node: sp.Expr) -> Fraction:
    """Return a finite real number: exactly, or to `DIGITS` digits if it is irrational."""
    if node is sp.zoo:
        raise _zero_denominator("sympy shows it as zoo")
    value = node if node.is_Float else node.evalf(DIGITS)
    if not value.is_Float and value.has(sp.I):
        raise not_real(node)
    if not (value.is_Float or value.is_Rational):
        raise ModelError(
            f"A coefficient is {shorten(node)}, not a finite number. Check the data for NaN and "
            "infinity. An infinite bound can be left out, or given in bounds=."
        )
    if value.is_Rational:
        return Fraction(value.p, value.q)
    # sympy gives what cancels to the last digit a precision of one bit.
    divisor = node.base.evalf(DIGITS) if node.is_Pow and node.exp.is_negative else None
    if divisor is not None and divisor.is_Float and divisor._prec == 1:
        raise _zero_denominator(f"{shorten(node.base)} is zero")
    _, mantissa, exponent, bits = map(int, value._mpf_)
    if mantissa and abs(exponent + bits) > MAX_EXPONENT_BITS:
        raise ModelError(f"The coefficient {shorten(node)} is beyond floats. Change the units.")
    return exact_value(value)


def _zero_denominator(reason: str) -> ModelError:
    return ModelError(f"A term has a zero denominator ({reason}). Remove the term.")


def constant_tree(node: sp.Expr) -> Any:
    """Return a number as the checker writes a constant, or None if it has no way to."""
    try:
        return _tree(node)
    except CertificateError:
        return None


def _tree(node: sp.Expr) -> Any:
    if node.is_Rational or node.is_Float:
        return Number.of(exact_value(node)).text if node.is_Float else Number(node.p, node.q).text
    if node.is_Pow and node.base.is_negative and node.exp.is_Integer:
        return ["*", "-1" if node.exp % 2 else "1", ["^", _tree(-node.base), str(node.exp)]]
    if node.is_Add or node.is_Mul or node.is_Pow:
        return ["+" if node.is_Add else "*" if node.is_Mul else "^", *map(_tree, node.args)]
    if node.func in _FUNCTIONS:
        return [_FUNCTIONS[node.func], _tree(node.args[0])]
    if node.func is sp.tan:
        return _tree(sp.Mul(sp.sin(*node.args), 1 / sp.cos(*node.args), evaluate=False))
    if node in (sp.pi, sp.E):
        return ["pi"] if node is sp.pi else ["exp", "1"]
    other = node.rewrite(sp.exp if node.is_Function else sp.sqrt)
    if other == node or other.has(sp.I):
        raise CertificateError("The checker does not know this function.")
    return _tree(other)
