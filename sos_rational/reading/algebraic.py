"""This module checks expressions that may have roots, absolute values, minima and maxima."""

from fractions import Fraction

import sympy as sp

from sos_rational.errors import ModelError, TooLargeError
from sos_rational.model.expressions import (
    MAX_DEGREE,
    VARIABLE_TYPES,
    check_depth,
    constant_value,
    unfold,
)
from sos_rational.model.floats import LAST_DIGIT
from sos_rational.model.problem import shorten

# A float within its last digit of a fraction with a denominator up to this is that fraction.
SHORT = 1000


def exponent_of(power: sp.Expr) -> Fraction:
    """Return a power's exponent. A float stands for the short fraction that it is, such as 1/3."""
    exponent = power.exp
    if not (exponent.is_Rational or exponent.is_Float):
        raise _not_algebraic(power)
    exact = constant_value(exponent)
    if abs(exact) > MAX_DEGREE:
        raise TooLargeError(f"{shorten(power)} has an exponent over {MAX_DEGREE}. Lower it.")
    short = exact.limit_denominator(SHORT)
    return short if exponent.is_Float and abs(short - exact) <= LAST_DIGIT * abs(exact) else exact


def _not_algebraic(node: sp.Expr) -> ModelError:
    inner = node.exp if node.is_Pow else next(iter(node.args), node)
    if node.func in (sp.sin, sp.cos, sp.tan):
        cure = f"Name sin({inner}) and cos({inner}) by new variables with sp.Eq(s**2 + c**2, 1)."
    elif node.func is sp.log or node.func is sp.exp or (node.is_Pow and node.base.is_number):
        sign = "" if node.func is sp.log else ", with t >= 0"
        cure = f"If {inner} occurs nowhere else, use t = {shorten(node)} as the variable{sign}."
    else:
        cure = "Name it by a new variable, with constraints that are allowed."
    return ModelError(
        f"{shorten(node)} is not a rational function, a rational power, Abs, Min or Max. {cure}"
    )


def complex_parts(node: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr, sp.Expr]:
    """Return the real and the imaginary part of a numerator and a denominator, for real symbols."""
    found = node.atoms(*VARIABLE_TYPES)
    real = {symbol: sp.Dummy(real=True) for symbol in sorted(found, key=str)}
    back = {dummy: symbol for symbol, dummy in real.items()}
    halves = sp.fraction(sp.together(node.xreplace(real)))
    a, b, c, d = (part.xreplace(back) for half in halves for part in half.as_real_imag())
    return a, b, c, d


class Algebraic:
    """This class collects the variables of the expressions that it checks."""

    def __init__(self) -> None:
        self.symbols: dict[sp.Expr, None] = {}

    def checked(self, node: sp.Expr, depth: int = 0) -> sp.Expr:
        """Return the expression without complex numbers, which only a modulus may have."""
        check_depth(depth)
        if isinstance(node, VARIABLE_TYPES):
            self.symbols[node] = None
            return node
        if isinstance(node, sp.Sum | sp.Product | sp.UnevaluatedExpr):
            inner = node.args[0] if isinstance(node, sp.UnevaluatedExpr) else unfold(node)
            return self.checked(inner, depth + 1)
        if node.func in (sp.re, sp.im, sp.conjugate) and not node.has(sp.I):
            return sp.S.Zero if node.func is sp.im else self.checked(node.args[0], depth + 1)
        if node.func is sp.Abs and node.has(sp.I):
            a, b, c, d = complex_parts(node.args[0])
            return self.checked(sp.sqrt((a**2 + b**2) / (c**2 + d**2)), depth + 1)
        if node.is_Add or node.is_Mul or node.func in (sp.Abs, sp.Max, sp.Min):
            parts = [self.checked(part, depth + 1) for part in node.args]
        elif node.is_number:
            constant_value(node)
            return node
        elif node.is_Pow:
            exponent_of(node)
            parts = [self.checked(node.base, depth + 1), node.exp]
        else:
            raise _not_algebraic(node)
        is_same = all(new is old for new, old in zip(parts, node.args, strict=True))
        return node if is_same else node.func(*parts)
