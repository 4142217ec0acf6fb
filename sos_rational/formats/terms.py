"""Put a file's operations together, with their size and depth counted.

sympy only holds the trees. It must not simplify them, since x / x has no value at zero.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from sos_rational.errors import ModelError, TooLargeError
from sos_rational.model.floats import float_value
from sos_rational.reading.expressions import MAX_DEPTH, MAX_NODES
from sos_rational.reading.numbers import MAX_EXPONENT_BITS, constant_value

MAX_OPERATIONS = 10_000_000
# The reader of expressions adds a few levels, as when it writes tan as sin over cos.
DEEPEST = MAX_DEPTH - 10
LARGEST = 2.0 ** (MAX_EXPONENT_BITS - 1)


@dataclass(slots=True, eq=False)
class Term:
    """An expression. A sum has `parts` with their signs, and no `node` until that is needed."""

    node: Any
    size: int = 1
    depth: int = 0
    is_constant: bool = False
    parts: tuple[tuple[int, "Term"], ...] = ()


class Condition(NamedTuple):
    """A comparison of two terms, or "and", "or" or "not" of other conditions."""

    name: str
    parts: Sequence[Any]
    depth: int


_FUNCTIONS = {
    name: getattr(sp, name)
    for name in ("exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "Abs")
}
_COMPARISONS, _LOGIC = ("<", "<=", "==", ">=", ">", "!="), ("and", "or", "not")
# The number of operands of each operation, or None if it takes any.
ARITIES: dict[str, int | None] = {
    **dict.fromkeys([*_FUNCTIONS, "negate", "sqrt", "square", "log10", "not"], 1),
    **dict.fromkeys([*_COMPARISONS, "+", "-", "*", "/", "^", "less", "signpower", "and", "or"], 2),
    **dict.fromkeys(["sum", "product", "Min", "Max"]),
    "if": 3,
}


def number(value: float) -> Term:
    if not abs(value) < LARGEST:
        raise ModelError(f"The number {value} is not finite, or too large. Change the units.")
    is_whole = value == int(value) and abs(value) < 2**53
    return Term(sp.Integer(int(value)) if is_whole else sp.Float(value), is_constant=True)


def _exact(node: sp.Expr) -> Fraction:
    return float_value(float(node)) if node.is_Float else Fraction(node.p, node.q)


def _fraction(value: Fraction) -> Term:
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > 4 * MAX_EXPONENT_BITS:
        raise TooLargeError("A constant has too many digits. Write its value in its place.")
    return Term(sp.Rational(*value.as_integer_ratio()), is_constant=True)


class Builder:
    """The operations of one file, which are limited in number."""

    def __init__(self) -> None:
        self._left = MAX_OPERATIONS
        half, ten = Term(sp.S.Half, is_constant=True), number(10)
        self._rules: dict[str, Callable[..., Any]] = {
            **{name: partial(self._applied, f) for name, f in _FUNCTIONS.items()},
            "+": self.total,
            "sum": self.total,
            "-": lambda a, b: self._signed([(1, a), (-1, b)]),
            "negate": lambda a: self._signed([(-1, a)]),
            "*": self.product,
            "product": self.product,
            "/": lambda a, b: self.product(a, self._power(b, number(-1))),
            "^": self._power,
            "sqrt": lambda a: self._power(a, half),
            "square": lambda a: self._power(a, number(2)),
            "log10": lambda a: self("/", [self("log", [a]), self("log", [ten])]),
            "less": lambda a, b: self("Max", [self("-", [a, b]), number(0)]),
            "signpower": self._signed_power,
            "Min": partial(self._extreme, sp.Min),
            "Max": partial(self._extreme, sp.Max),
            "if": self._cases,
        }

    def __call__(self, name: str, operands: Sequence[Any]) -> Any:
        """Apply one of the operations that `ARITIES` lists."""
        self.spend(1)
        if ARITIES[name] not in (None, len(operands)):
            raise ModelError(f"{name!r} takes {ARITIES[name]} operands, not {len(operands)}.")
        conditions = len(operands) if name in _LOGIC else int(name == "if")
        if any(isinstance(x, Condition) != (k < conditions) for k, x in enumerate(operands)):
            raise ModelError(f"{name!r} has a condition in the place of a number, or the reverse.")
        if name in self._rules:
            return self._rules[name](*operands)
        _check(depth := 1 + max(x.depth for x in operands), 0)
        return Condition(name, operands, depth)

    def spend(self, count: int) -> None:
        self._left -= count
        if self._left < 0:
            raise TooLargeError(f"The model has over {MAX_OPERATIONS:,} operations. Use fewer.")

    def whole(self, term: Term | Condition) -> sp.Expr:
        """Return an objective or a constraint's body. A part that comes again counts again."""
        if isinstance(term, Condition):
            raise ModelError("A condition stands in the place of a number.")
        self.spend(term.size)
        return self._node(term)

    def _node(self, term: Term) -> sp.Expr:
        if term.node is None:
            found, waiting = [], [(1, term)]
            while waiting:
                sign, part = waiting.pop()
                waiting += [(sign * own, inner) for own, inner in reversed(part.parts)]
                if not part.parts and part.node is not sp.S.Zero:
                    found.append(part.node if sign > 0 else _negative(part.node))
            self.spend(term.size)
            term.node = sp.Add(*found, evaluate=False)
            if term.is_constant and all(node.is_Number for node in found) and found[1:]:
                term.node = _fraction(sum(map(_exact, found), Fraction(0))).node
        return term.node

    def total(self, *terms: Term) -> Term:
        return self._signed([(1, term) for term in terms]) if terms else number(0)

    def _signed(self, parts: Sequence[tuple[int, Term]]) -> Term:
        """Add terms in constant time, since files write a long sum as a deep nest of pairs."""
        terms = [term for _, term in parts]
        depth = max(term.depth + (not term.parts) for term in terms)
        _check(depth, size := 1 + sum(term.size for term in terms))
        return Term(None, size, depth, all(term.is_constant for term in terms), tuple(parts))

    def product(self, *terms: Term) -> Term:
        """Multiply. The number goes first, and x x becomes a square."""
        factors = [factor for term in terms for factor in sp.Mul.make_args(self._node(term))]
        self.spend(len(factors))
        numbers = [factor for factor in factors if factor.is_Number and factor is not sp.S.One]
        while numbers[1:]:
            pair = [numbers.pop(), numbers.pop()]
            if sp.S.NegativeOne in pair:
                numbers.append(-pair[pair[0] is sp.S.NegativeOne])
            else:
                numbers.append(_fraction(math.prod(map(_exact, pair), start=Fraction(1))).node)
        powers: dict[tuple[sp.Expr, bool], int] = {}
        for factor in (factor for factor in factors if not factor.is_Number):
            base, k = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
            powers[base, int(k) > 0] = powers.get((base, int(k) > 0), 0) + int(k)
        rest = [x if k == 1 else sp.Pow(x, k, evaluate=False) for (x, _), k in powers.items()]
        depth = max((t.depth + (not self._node(t).is_Mul) for t in terms), default=0)
        return self._made(sp.Mul(*numbers, *rest, evaluate=False), terms, depth)

    def _power(self, base: Term, exponent: Term) -> Term:
        x, r = self._node(base), self._node(exponent)
        if r is sp.S.One:
            return base
        if r is sp.S.Zero:
            return self.total(number(1), self.product(number(0), base))
        if x is sp.S.Zero and r.is_Number and r < 0:
            raise ModelError("A denominator is zero. Remove the term.")
        if x.is_Number and r is sp.S.NegativeOne:
            return _fraction(1 / _exact(x))
        factors = sp.Mul.make_args(x)
        if r is sp.S.NegativeOne and not base.is_constant and sp.S.Zero not in factors:
            # A power of each factor has the same domain, and a tighter envelope.
            self.spend(len(factors))
            return self._made(
                sp.Mul(*map(_inverse, factors), evaluate=False), [base], base.depth + 1
            )
        return self._applied(sp.Pow, base, exponent)

    def _signed_power(self, base: Term, exponent: Term) -> Term:
        """Return sign(x) |x|^r as x |x|^(r - 1)."""
        if not ((r := self._node(exponent)).is_Number and r > 1):
            raise ModelError("signpower is supported only with a number above 1 as its exponent.")
        lower = self("-", [exponent, number(1)])
        return self.product(base, self._power(self("Abs", [base]), lower))

    def _extreme(self, function: Any, *terms: Term) -> Term:
        if not terms:
            raise ModelError("A minimum or a maximum has no operands.")
        return self._applied(function, *terms) if terms[1:] else terms[0]

    def _cases(self, condition: Condition, then: Term, otherwise: Term) -> Term:
        """Test one comparison after another, so that the first may guard the second."""
        first, last = condition.parts[0], condition.parts[-1]
        if condition.name == "not":
            return self("if", [first, otherwise, then])
        if condition.name in _LOGIC:
            inner = self("if", [last, then, otherwise])
            return self("if", [first, *((inner, otherwise), (then, inner))[condition.name == "or"]])
        test = sp.Rel(self._node(first), self._node(last), condition.name, evaluate=False)
        pairs = (self._node(then), test), (self._node(otherwise), sp.true)
        # Even with evaluate=False, sympy's constructors rewrite a comparison of cases.
        cases = (sp.Basic.__new__(ExprCondPair, *pair) for pair in pairs)
        node = sp.Basic.__new__(sp.Piecewise, *cases)
        terms = [first, last, then, otherwise]
        return self._made(node, [*terms, Term(None)], 3 + max(term.depth for term in terms))

    def _applied(self, function: Any, *terms: Term) -> Term:
        node = function(*map(self._node, terms), evaluate=False)
        return self._made(node, terms, 1 + max(term.depth for term in terms))

    def _made(self, node: sp.Expr, terms: Sequence[Term], depth: int) -> Term:
        _check(depth, size := 1 + sum(term.size for term in terms))
        is_constant = all(term.is_constant for term in terms)
        if is_constant and not node.is_Number:
            # A tower of powers is refused here, before anything has to compute it.
            self.spend(100 * size)
            constant_value(node)
        return Term(node, size, 0 if node.is_Atom else depth, is_constant)


def _inverse(node: sp.Expr) -> sp.Expr:
    if node.is_Number:
        return _fraction(1 / _exact(node)).node
    is_rising = node.is_Pow and node.exp.is_Number and node.exp > 0
    base, exponent = node.args if is_rising else (node, sp.S.One)
    return sp.Pow(base, -exponent, evaluate=False)


def _negative(node: sp.Expr) -> sp.Expr:
    first, *rest = factors = sp.Mul.make_args(node)
    if not first.is_Number:
        return sp.Mul(-1, *factors, evaluate=False)
    return sp.Mul(*[-first] * (first is not sp.S.NegativeOne), *rest, evaluate=False)


def _check(depth: int, size: int) -> None:
    if depth > DEEPEST or size > MAX_NODES:
        raise TooLargeError(
            f"An expression is nested over {DEEPEST} levels deep or has over {MAX_NODES:,} "
            "operations. Name inner parts by new variables, and tie them in with equalities."
        )
