"""Write roots, extremes and integers as polynomial constraints, for one relaxation of the whole."""

import math
from dataclasses import replace

import sympy as sp

from sos_rational.errors import ModelError
from sos_rational.model.box import derive_box
from sos_rational.model.expressions import VARIABLE_TYPES
from sos_rational.model.problem import Model, shorten
from sos_rational.reading.algebraic import exponent_of
from sos_rational.reading.problem import read
from sos_rational.reading.relations import Listed, Relation

# The highest degree of an equation that is added.
MAX_ADDED_DEGREE = 6
_CURE = "Leave out order, or call minimize, whose search needs no such equation."


def rewritten(model: Model) -> tuple[Model, list[sp.Expr]]:
    """Return a model that is multiplied out, and its symbols for the user's variables."""
    rewriter = _Rewriter(model)
    objective = sp.Add(*(rewriter.of(p) / rewriter.of(q) for p, q in model.terms))
    given = [(rewriter.of(a), rewriter.of(b), is_equality) for a, b, is_equality in model.relations]
    given, sense = given + rewriter.added, "min" if model.sign > 0 else "max"
    plain = read(objective, Listed(given), sense)
    if whole := rewriter.whole_numbers(plain):
        plain = read(objective, Listed(given + whole), sense)
    note = f"Added for this relaxation: {'; '.join(rewriter.shown)}."
    return replace(plain, notes=(*model.notes, note)), list(rewriter.plain.values())


class _Rewriter:
    """This class replaces each root and extreme by a symbol with defining constraints."""

    def __init__(self, model: Model) -> None:
        self.plain = {s: sp.Dummy(str(s)) if s.is_integer else s for s in model.symbols}
        self.added: list[Relation] = []
        self.shown: list[str] = []
        self._names: dict[sp.Expr, sp.Expr] = {}

    def of(self, node: sp.Expr) -> sp.Expr:
        if isinstance(node, VARIABLE_TYPES):
            return self.plain[node]
        if node.is_number:
            return node
        parts = list(map(self.of, node.args))
        if node.is_Pow and exponent_of(node).denominator == 1:
            return parts[0] ** int(exponent_of(node))
        if node.is_Add or node.is_Mul:
            return node.func(*parts)
        if node not in self._names:
            self._names[node] = self._named(node, parts)
        return self._names[node]

    def _named(self, node: sp.Expr, parts: list[sp.Expr]) -> sp.Expr:
        new, zero = sp.Dummy(f"t{len(self._names) + 1}"), sp.S.Zero
        if node.is_Pow:
            m, n = exponent_of(node).as_integer_ratio()
            degree, signs = max(abs(m), n), [new, parts[0]]
            equation = new**n - parts[0] ** m
        else:
            sign = -1 if node.func is sp.Min else 1
            parts = [parts[0], -parts[0]] if node.func is sp.Abs else parts
            degree, signs = len(parts), [sign * (new - part) for part in parts]
            equation = sp.Mul(*signs)
        if degree > MAX_ADDED_DEGREE:
            raise ModelError(f"{shorten(node)} would need an equation of degree {degree}. {_CURE}")
        self.added += [*((own, zero, False) for own in signs), (equation, zero, True)]
        self.shown.append(f"{new} = {shorten(node, 60)}")
        return new

    def whole_numbers(self, model: Model) -> list[Relation]:
        """Return for each integer the equation whose roots are its values."""
        problem, equations = model.problem, []
        box = derive_box(problem.size, problem.inequalities, problem.equalities)
        for symbol, x in self.plain.items():
            if not symbol.is_integer or x not in model.symbols:
                continue
            low, high = box.intervals[model.symbols.index(x)]
            if high - low >= MAX_ADDED_DEGREE:
                raise ModelError(
                    f"The integer {symbol} may take over {MAX_ADDED_DEGREE} values, and its "
                    f"equation would have as high a degree. {_CURE}"
                )
            product = sp.Mul(*(x - k for k in range(math.ceil(low), math.floor(high) + 1)))
            equations.append((product, sp.S.Zero, True))
            self.shown.append(f"{product} = 0")
        return equations
