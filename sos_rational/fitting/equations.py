"""This module sorts a model's symbols into data and parameters, and forms its residuals.

Each residual becomes one tree with holes for the data, which the rows then fill in. So sympy sees
the model once, however many rows there are.
"""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from sos_rational import clock
from sos_rational.errors import ModelError
from sos_rational.fitting.table import Table, numbers
from sos_rational.model.algebraic import complex_parts
from sos_rational.model.expressions import VARIABLE_TYPES, check_depth, unfold, whole_power
from sos_rational.model.floats import float_value
from sos_rational.model.problem import shorten
from sos_rational.model.reading import ordered
from sos_rational.proofs.statement import Trees
from sos_rational.sdp.program import Array

Columns = Mapping[sp.Expr, Array]


def read_equations(model: Any) -> list[sp.Eq]:
    listed = list(model) if isinstance(model, list | tuple) else [model]
    if not listed or not all(isinstance(own, sp.Equality) for own in listed):
        raise ModelError(
            f"The model is {shorten(model)}. Pass a sympy equation such as "
            "sp.Eq(v, vmax * s / (k + s)), or a list of them."
        )
    return [own.replace(lambda e: isinstance(e, sp.Sum | sp.Product), unfold) for own in listed]


def symbols_in(node: sp.Basic, depth: int = 0) -> Iterator[sp.Expr]:
    check_depth(depth)
    if isinstance(node, VARIABLE_TYPES):
        yield node
    else:
        for part in node.args:
            yield from symbols_in(part, depth + 1)


def split_symbols(
    equations: Sequence[sp.Eq], table: Table, bounded: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Return the symbols that name columns, and the parameters."""
    symbols = ordered(s for equation in equations for s in symbols_in(equation))
    data = [s for s in symbols if str(s) in table]
    parameters = [s for s in symbols if s not in data]
    for s in parameters:
        # Beside a column v that the model has too, a parameter V is no slip.
        if (other := table.resembling(str(s))) and other not in map(str, data) and s not in bounded:
            raise ModelError(
                f"The symbol {str(s)!r} is no column, but {other!r} is. Give them the same name. "
                "If it is meant as a parameter, give it bounds."
            )
    if not data or not parameters:
        names = ", ".join(map(str, symbols))
        lacking = "names a column of the data" if parameters else "is left as a parameter"
        raise ModelError(f"None of the model's symbols ({names}) {lacking}. Check their names.")
    return data, parameters


def evaluate(node: sp.Expr, values: Mapping[sp.Expr, Any]) -> Array:
    """Evaluate an expression on arrays, in floats."""
    stand_ins = {s: sp.Dummy() for s in dict.fromkeys(symbols_in(node))}
    try:
        function = sp.lambdify([*stand_ins.values()], node.xreplace(stand_ins), ["scipy", "numpy"])
        return np.asarray(function(*(values[s] for s in stand_ins)))
    except (NameError, TypeError, ValueError, NotImplementedError) as error:
        raise ModelError(
            f"{shorten(node)} cannot be evaluated on the data ({error}). Add it as a column."
        ) from None


class Residual:
    """This is one equation's left side less its right, which is rational in the parameters.

    The parts that are no rational function of the data are evaluated in floats, and then count as
    columns too.
    """

    def __init__(self, equation: sp.Eq, parameters: Sequence[sp.Expr], columns: Columns) -> None:
        self._parameters, self._columns = parameters, columns
        self.count = len(next(iter(columns.values())))
        self._holes: dict[sp.Expr, Array] = {}
        self._filled: dict[sp.Expr, sp.Expr] = {}
        self.expression = self._with_holes(equation.lhs) - self._with_holes(equation.rhs)
        self.is_complex = self.expression.has(sp.I)

    def _with_holes(self, node: sp.Expr) -> sp.Expr:
        if node in self._parameters or node.is_Rational or node is sp.I:
            return node
        if node.is_Float:
            return sp.Rational(float_value(float(numbers(float(node), "The model"))))
        if node.is_Add or node.is_Mul:
            return node.func(*map(self._with_holes, node.args))
        inside = [s for s in symbols_in(node) if s in self._parameters]
        if inside and node.is_Pow and (power := whole_power(node.exp)) is not None:
            return self._with_holes(node.base) ** power
        if inside:
            raise _not_rational(node, inside[0])
        if node.is_Pow and (power := whole_power(node.exp)) is not None and power > 0:
            return self._with_holes(node.base) ** power
        if node not in self._filled:
            self._filled[node] = self._hole(node)
        return self._filled[node]

    def _hole(self, node: sp.Expr) -> sp.Expr:
        if node.is_Pow and (power := whole_power(node.exp)) is not None:
            # A quotient of data stays exact. This only finds the row that divides by zero.
            numbers(evaluate(node, self._columns), f"The term {shorten(node)}")
            return self._with_holes(node.base) ** power
        values = self._columns[node] if node in self._columns else evaluate(node, self._columns)
        values = np.broadcast_to(numbers(values, f"The term {shorten(node)}"), self.count)
        parts = [values.real, values.imag] if values.imag.any() else [values.real]
        holes = {sp.Dummy(real=True): part for part in parts}
        self._holes |= holes
        return sum(unit * hole for unit, hole in zip((1, sp.I), holes, strict=False))

    def trees(self, *expressions: sp.Expr) -> Iterator[list[Any]]:
        """Yield, for each row, the trees of some expressions in the parameters and the holes."""
        trees, first = Trees([*self._parameters, *self._holes]), len(self._parameters)
        templates = list(map(trees.of, expressions))
        texts = [[str(float_value(x)) for x in own.tolist()] for own in self._holes.values()]

        def filled(tree: Any, row: Mapping[str, str]) -> Any:
            if isinstance(tree, str):
                return row.get(tree, tree)
            return [tree[0], *(filled(part, row) for part in tree[1:])]

        names = [f"v{first + k}" for k in range(len(texts))]
        for row in zip(*texts, strict=True) if texts else [()] * self.count:
            clock.check()
            yield filled(["+", *templates], dict(zip(names, row, strict=True)))[1:]

    def squares(self, sigma: Array | None) -> Iterator[Any]:
        """Yield the summands of the sum of squares. A complex row has two."""
        weights = [[["^", text, "-2"]] for text in _texts(sigma)] or [[]] * self.count
        if not self.is_complex:
            for [e], weight in zip(self.trees(self.expression), weights, strict=True):
                yield ["*", ["^", e, "2"], *weight] if weight else ["^", e, "2"]
            return
        for (*tops, c, d), weight in zip(
            self.trees(*complex_parts(self.expression)), weights, strict=True
        ):
            below = ["^", ["+", ["^", c, "2"], ["^", d, "2"]], "-1"]
            yield from (["*", ["^", top, "2"], below, *weight] for top in tops)

    def sizes(self, sigma: Array | None) -> Iterator[Any]:
        """Yield each row's absolute value, or its modulus."""
        if self.is_complex:
            squares = self.squares(sigma)
            yield from (["^", ["+", *pair], "1/2"] for pair in zip(squares, squares, strict=True))
            return
        weights = [str(1 / Fraction(text)) for text in _texts(sigma)] or [""] * self.count
        for [e], weight in zip(self.trees(self.expression), weights, strict=True):
            yield ["*", weight, ["abs", e]] if weight else ["abs", e]


def _texts(sigma: Array | None) -> list[str]:
    return [] if sigma is None else [str(float_value(x)) for x in sigma.tolist()]


def _not_rational(node: sp.Expr, parameter: sp.Expr) -> ModelError:
    is_exponent = node.func is sp.exp or (node.is_Pow and node.exp.has(parameter))
    if is_exponent:
        cure = (
            f"Fit with {parameter} fixed at several values. Or, where the data in the exponent are "
            f"whole multiples of one step, fit the factor of one step in the place of {parameter}."
        )
    else:
        cure = "Make that whole term a parameter, if it has no data in it."
    return ModelError(
        f"The parameter {parameter} enters through {shorten(node)}, but the model must be rational "
        f"in its parameters. {cure}"
    )
