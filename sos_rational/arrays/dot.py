"""A row of numbers times a row of expressions, as one sympy node."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.printing.precedence import PRECEDENCE


class Weights(sp.Atom):
    """Some floats or 64-bit integers, which sympy never looks into."""

    __slots__ = "_bytes", "_kind"

    def __new__(cls, values: NDArray[Any]) -> "Weights":
        self = super().__new__(cls)
        self._bytes, self._kind = values.tobytes(), values.dtype.str
        return self

    @property
    def values(self) -> NDArray[Any]:
        return np.frombuffer(self._bytes, self._kind)

    def __getnewargs__(self) -> tuple[NDArray[Any]]:
        return (self.values,)

    def _hashable_content(self) -> tuple[str, bytes]:
        return self._kind, self._bytes

    def sort_key(self, order: Any = None) -> Any:
        return self.class_key(), (1, (self._bytes.hex(),)), sp.S.One.sort_key(), sp.S.One

    def _sympystr(self, printer: Any) -> str:
        return str(self.values.tolist())


class Dot(sp.Expr):
    """The sum of some terms, each times its weight. It prints and expands as that sum."""

    is_commutative, precedence = True, PRECEDENCE["Add"]

    def __new__(cls, weights: Weights, terms: sp.Tuple) -> sp.Expr:
        self = super().__new__(cls, weights, terms)
        return self.written_out() if all(term.is_number for term in terms) else self

    def written_out(self, count: int | None = None) -> sp.Expr:
        """Return the sum of all terms, or of the first few."""
        weights, terms = self.args[0].values[:count].tolist(), self.args[1].args[:count]
        return sp.Add(*(weight * term for weight, term in zip(weights, terms, strict=True)))

    def doit(self, **hints: Any) -> sp.Expr:
        return self.written_out().doit(**hints)

    def _eval_expand_mul(self, **hints: Any) -> sp.Expr:
        return sp.expand_mul(self.written_out())

    def _eval_derivative(self, symbol: sp.Expr) -> sp.Expr:
        return self.written_out().diff(symbol)

    def _eval_evalf(self, bits: int) -> sp.Expr:
        return self.written_out()._eval_evalf(bits)

    def _sympystr(self, printer: Any) -> str:
        return printer._print(self.written_out())

    def _bracketed(self, printer: Any) -> str:
        return printer._print(sp.UnevaluatedExpr(self.written_out())).join("()")

    _latex = _lambdacode = _mpmathcode = _numpycode = _pythoncode = _bracketed


def tuple_of(entries: Sequence[sp.Expr]) -> sp.Tuple:
    return sp.Tuple(*entries, sympify=False)


def dot(weights: NDArray[Any], terms: sp.Tuple) -> sp.Expr:
    """Return a weighted sum, without the terms whose weight is zero."""
    if not weights.all():
        places, listed = np.flatnonzero(weights), terms.args
        weights, terms = weights[places], tuple_of([listed[k] for k in places.tolist()])
    return Dot(Weights(weights), terms)


def written_out(expression: sp.Basic) -> sp.Basic:
    """Return an expression with a plain sum for each `Dot`."""
    return expression.replace(Dot, lambda *args: Dot(*args).written_out())


class Valuation:
    """The values of expressions at one point, in floats."""

    def __init__(self, point: Mapping[sp.Expr, float]) -> None:
        self._known: dict[sp.Basic, Any] = {s: sp.Float(x) for s, x in point.items()}
        self._rows: dict[sp.Tuple, NDArray[Any]] = {}

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        if (value := self._known.get(expression)) is not None:
            return value
        if isinstance(expression, Dot):
            weights, terms = expression.args
            if terms not in self._rows:
                values = list(map(self, terms))
                if not all(value.is_real and value.is_number for value in values):
                    return self(expression.written_out())
                self._rows[terms] = np.array(values, float)
            return sp.Float(weights.values @ self._rows[terms])
        if isinstance(expression, sp.Sum | sp.Product):
            return self(unfolded) if (unfolded := expression.doit()) != expression else expression
        is_leaf = not expression.args or expression.is_symbol
        return expression if is_leaf else expression.func(*map(self, expression.args))
