"""This module writes a model as the statement of a proof file."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from sos_rational import clock
from sos_rational.checker import constants
from sos_rational.checker.limits import MAX_DIGITS, UnreadableError
from sos_rational.errors import CertificateError
from sos_rational.model.expressions import VARIABLE_TYPES, unfold
from sos_rational.model.floats import exact_value
from sos_rational.model.problem import Model, shorten
from sos_rational.reading.algebraic import exponent_of

_TOO_LONG = 10**MAX_DIGITS
_FUNCTIONS = {sp.exp: "exp", sp.log: "log", sp.sin: "sin", sp.cos: "cos"}
_EXTREMES = {sp.Abs: "abs", sp.Max: "max", sp.Min: "min"}


def statement_of(model: Model) -> dict[str, Any]:
    """Return the statement. The objective's summands are the model's terms, in their order."""
    trees, names = Trees(model.symbols), {}
    trees.constants.update({constant: k for k, constant in enumerate(model.constants)})
    for symbol in model.symbols:
        name = str(symbol)
        while name in names:
            name += "_"
        names[name] = symbol
    terms = model.summands or [
        trees.of(p) if q is sp.S.One else ["*", trees.of(p), ["^", trees.of(q), "-1"]]
        for p, q in model.terms
    ]
    constraints = [
        {"left": trees.of(left), "relation": "=" if is_equality else ">=", "right": trees.of(right)}
        for left, right, is_equality in model.relations
    ]
    integers = [v for v, symbol in enumerate(model.symbols) if symbol.assumptions0.get("integer")]
    integers = [] if model.is_expanded else integers
    return {
        "variables": list(names),
        "constants": list(map(constant_tree, trees.constants)),
        "sense": "min" if model.sign > 0 else "max",
        "objective": ["+", *terms],
        "constraints": constraints,
    } | ({"integers": integers} if integers else {})


class Trees:
    """This class numbers the symbols, and then the largest irrational constants."""

    def __init__(self, symbols: Sequence[sp.Expr]) -> None:
        self._numbers = {symbol: number for number, symbol in enumerate(symbols)}
        self.constants: dict[sp.Expr, int] = {}

    def of(self, node: sp.Expr) -> Any:
        if isinstance(node, VARIABLE_TYPES):
            return f"v{self._numbers[node]}"
        if node.is_Rational or node.is_Float:
            return _number(node)
        if isinstance(node, sp.Sum | sp.Product | sp.UnevaluatedExpr):
            return self.of(node.args[0] if isinstance(node, sp.UnevaluatedExpr) else unfold(node))
        if node.is_Add or node.is_Mul:
            clock.check()
            return ["+" if node.is_Add else "*", *map(self.of, node.args)]
        is_whole = node.is_Pow and node.exp.is_Number and float(node.exp).is_integer()
        if is_whole and (node.base.is_Number or not node.is_number):
            return ["^", self.of(node.base), str(int(node.exp))]
        if node.func in _EXTREMES and not node.is_number:
            return [_EXTREMES[node.func], *map(self.of, node.args)]
        if node.is_Pow and not node.is_number:
            return ["^", self.of(node.base), str(exponent_of(node))]
        return f"v{len(self._numbers) + self.constants.setdefault(node, len(self.constants))}"


def constant_tree(node: sp.Expr) -> Any:
    """Return an irrational constant's tree. Raise `CertificateError` if the checker lacks it."""
    try:
        constants.enclosure(tree := _constant(node))
    except UnreadableError:
        raise CertificateError(
            f"The constant {shorten(node)} is too large or too small for the checker. Replace it "
            "by a float."
        ) from None
    return tree


def _number(node: sp.Expr) -> str:
    number = exact_value(node) if node.is_Float else node
    if max(abs(number.numerator), number.denominator) >= _TOO_LONG:
        raise CertificateError(
            f"A number has over {MAX_DIGITS:,} digits, which no proof can hold. Round it."
        )
    return str(number)


def _constant(node: sp.Expr) -> Any:
    if node.is_Rational or node.is_Float:
        return _number(node)
    if node.is_Pow and node.base.is_negative and node.exp.is_Integer:
        return ["*", "-1" if node.exp % 2 else "1", ["^", _constant(-node.base), str(node.exp)]]
    if node.is_Add or node.is_Mul or node.is_Pow:
        return ["+" if node.is_Add else "*" if node.is_Mul else "^", *map(_constant, node.args)]
    if node.func in _FUNCTIONS:
        return [_FUNCTIONS[node.func], _constant(node.args[0])]
    if node.func is sp.tan:
        return _constant(sp.Mul(sp.sin(*node.args), 1 / sp.cos(*node.args), evaluate=False))
    if node in (sp.pi, sp.E):
        return ["pi"] if node is sp.pi else ["exp", "1"]
    if (other := node.rewrite(sp.exp if node.is_Function else sp.sqrt)) != node and not other.has(
        sp.I
    ):
        return _constant(other)
    raise CertificateError(
        f"The checker cannot enclose the constant {shorten(node)}. It knows pi, powers, exp, log, "
        "sin and cos. Replace the constant by a float."
    )
