"""This module turns one sympy expression into one fraction of exact polynomials.

An expression first becomes a tree of tuples over numbered slots. The terms of a long chain give
equal trees, which are expanded once.
"""

import math
from collections.abc import Callable, Collection, Container, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from numbers import Integral, Rational, Real
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_mpoly
from sympy.core.exprtools import decompose_power
from sympy.matrices.expressions.matexpr import MatrixElement

from sos_rational import clock
from sos_rational.errors import ModelError, TooLargeError
from sos_rational.model.floats import exact_value, is_computed, widened
from sos_rational.model.polynomial import Form, remember, ring
from sos_rational.model.problem import shorten
from sos_rational.model.written import Tree

MAX_DEPTH = 100
MAX_NODES = 1_000_000
MAX_DEGREE = 200
MAX_TERMS = 200_000
MAX_VARIABLES = 500
MAX_EXPONENT_BITS = 1000
# Irrational constants are read to this many digits, and what cancels down to the last 20 is zero.
DIGITS = 80
CANCELLED = fmpq(1, 10 ** (DIGITS - 20))

VARIABLE_TYPES = (sp.Symbol, sp.Indexed, MatrixElement)


class NotRationalError(ModelError):
    """This error says that a function or an integer keeps a problem from being multiplied out."""


class Parsed(NamedTuple):
    """This is a tree with the symbol of each slot.

    It is `inexact` if it has irrational constants, and `is_rounded` if some float seems computed.
    """

    tree: Tree
    symbols: tuple[sp.Expr, ...]
    inexact: bool
    has_floats: bool
    is_rounded: bool
    source: object


class Quotient(NamedTuple):
    """This is an expanded expression. `poles` are all that was divided by on the way.

    Each comes with its tree, if it was written as a polynomial.
    """

    numerator: Form
    denominator: Form
    poles: tuple[tuple[Form, Tree | None], ...]


def as_expression(thing: object, role: str) -> sp.Expr:
    """Return a scalar sympy expression. Strings are refused, since reading them would run code."""
    if isinstance(thing, sp.MatrixBase | sp.MatrixExpr | np.ndarray):
        if math.prod(thing.shape) != 1:
            raise ModelError(f"{role} is a matrix of shape {thing.shape}. Pass one scalar.")
        return as_expression(thing.item() if isinstance(thing, np.ndarray) else thing[0, 0], role)
    if isinstance(thing, sp.Poly):
        return thing.as_expr()
    if isinstance(thing, sp.Expr):
        return thing
    if isinstance(thing, Rational) and not isinstance(thing, bool):
        return sp.Rational(int(thing.numerator), int(thing.denominator))
    if isinstance(thing, Real) and not isinstance(thing, Integral):
        return sp.Float(float(widened(thing)))
    if isinstance(thing, complex | np.complexfloating):
        raise _not_real(thing)
    if isinstance(thing, str | bytes):
        raise ModelError(
            f"{role} is the string {shorten(thing)}. Build it from sympy symbols instead, "
            "as in x = sp.Symbol('x'); x**2 + 1."
        )
    raise ModelError(f"{role} is {shorten(thing)}. Pass a sympy expression or a real number.")


def check_subscripts(symbols: Collection[sp.Expr], columns: Container[str] = ()) -> None:
    """Refuse Y[n] where n is one of the symbols or a column, since Y[n] is then no one variable."""
    indexed = [s for s in symbols if isinstance(s, sp.Indexed | MatrixElement)]
    known = set(symbols) if indexed else set()
    for symbol in indexed:
        for index in sp.Tuple(*symbol.args[1:]).atoms(*VARIABLE_TYPES):
            if index in known or str(index) in columns:
                raise ModelError(
                    f"The subscript of {symbol} has {index}, which varies. Write the choice out: "
                    "as a sum of the entries, each times a variable or a column that is 0 or 1."
                )


def unfold(node: sp.Expr) -> sp.Expr:
    """Write out a Sum or Product, term by term: its closed form may not be rational."""
    index, low, high = node.limits[-1]
    if not (low.is_Integer and high.is_Integer):
        raise ModelError(f"{shorten(node)} has limits that are not integers. Give it fixed limits.")
    if high - low > MAX_NODES:
        raise TooLargeError(f"{shorten(node)} has over {MAX_NODES:,} terms. Use fewer.")
    if high < low:
        return node.doit()
    body = node.func(node.function, *node.limits[:-1]) if len(node.limits) > 1 else node.function
    terms = [body.subs(index, value) for value in range(low, high + 1)]
    return sp.Add(*terms) if isinstance(node, sp.Sum) else sp.Mul(*terms)


def parse(
    *signed: tuple[sp.Expr, int], operation: str = "*", atoms: Collection[sp.Expr] = ()
) -> Parsed:
    """Parse the product of expressions to given powers, or with "+" their sum with given factors.

    `atoms` are expressions such as sin(x) that count as symbols.
    """
    walker = _Walker(atoms)
    trees = [(walker.walk(expression, 0), number) for expression, number in signed]
    parts: list[Tree]
    if operation == "*":
        parts = [("^", tree, power) for tree, power in trees]
    else:
        parts = [("*", tree, ("c", factor, 1)) for tree, factor in trees]
    shown = [expression for expression, _ in signed if expression is not sp.S.One]
    source = shown[0] if len(shown) == 1 else tuple(shown)
    return Parsed(
        (operation, *parts),
        tuple(walker.slots),
        walker.inexact,
        walker.has_floats,
        walker.is_rounded,
        source,
    )


class _Walker:
    """This class turns sympy expressions into trees, and numbers their symbols on the way."""

    def __init__(self, atoms: Collection[sp.Expr]) -> None:
        self.slots: dict[sp.Expr, int] = {}
        self.inexact = self.has_floats = self.is_rounded = False
        self._atoms, self._nodes = atoms, 0
        self._seen: dict[tuple[int, int], tuple[sp.Expr, Tree, int]] = {}

    def walk(self, node: sp.Expr, depth: int) -> Tree:
        self._nodes += 1
        if isinstance(node, VARIABLE_TYPES) or node in self._atoms:
            return "x", self.slots.setdefault(node, len(self.slots))
        if node.is_Rational:
            return "c", node.p, node.q
        check_depth(depth, self._nodes)
        if node.is_Add or node.is_Mul:
            return self._operation(node, depth)
        if node.is_Pow and (power := whole_power(node.exp)) is not None:
            return "^", self.walk(node.base, depth + 1), power
        if isinstance(node, sp.Sum | sp.Product):
            return self.walk(unfold(node), depth + 1)
        if isinstance(node, sp.UnevaluatedExpr):
            return self.walk(node.args[0], depth + 1)
        # sympy writes exp(x)**2 as exp(2*x).
        if self._atoms and not node.is_Float and (split := decompose_power(node))[0] in self._atoms:
            return "^", self.walk(split[0], depth + 1), split[1]
        self.inexact |= not node.is_Float
        self.has_floats |= node.is_Float
        value = constant_value(node)
        self.is_rounded = self.is_rounded or (node.is_Float and is_computed(float(value)))
        return "c", *value.as_integer_ratio()

    def _operation(self, node: sp.Expr, depth: int) -> Tree:
        """Walk a sum or a product. One that comes again shares its tree, and counts again."""
        if (key := (id(node), depth)) in self._seen:
            self._nodes += self._seen[key][2]
        else:
            before, parts = self._nodes, [self.walk(arg, depth + 1) for arg in node.args]
            self._seen[key] = node, ("+" if node.is_Add else "*", *parts), self._nodes - before
        return self._seen[key][1]


def check_depth(depth: int, nodes: int = 0) -> None:
    clock.check()
    if depth > MAX_DEPTH or nodes > MAX_NODES:
        raise TooLargeError(
            f"A term is nested over {MAX_DEPTH} levels deep or has over {MAX_NODES:,} operations. "
            "Name inner parts by new variables and tie them in with equalities."
        )


def whole_power(exponent: sp.Expr) -> int | None:
    if exponent.is_Integer:
        return exponent.p
    return int(exponent) if exponent.is_Float and float(exponent).is_integer() else None


def _not_real(thing: object) -> ModelError:
    return ModelError(
        f"{shorten(thing)} is complex. Coefficients must be real: write complex quantities "
        "by their real and imaginary parts."
    )


def constant_value(node: sp.Expr) -> Fraction:
    if not node.is_number:
        raise NotRationalError(
            f"{shorten(node)} is not a rational function. Only +, -, *, / and whole powers are "
            "allowed here. Name it by a new variable t with polynomial constraints, such as "
            "sp.Eq(t**2, x), t >= 0 for sqrt(x), or sp.Eq(s**2 + c**2, 1) for sin and cos."
        )
    if node is sp.zoo:
        raise ModelError("A term has a zero denominator (sympy shows it as zoo). Remove the term.")
    value = node if node.is_Float else node.evalf(DIGITS)
    if not value.is_Float and value.has(sp.I):
        raise _not_real(node)
    if not (value.is_Float or value.is_Rational):
        raise ModelError(
            f"A coefficient is {shorten(node)}, not a finite number. Check the data for NaN and "
            "infinity. An infinite bound can be left out, or given in bounds=."
        )
    if value.is_Rational:
        return Fraction(value.p, value.q)
    _, mantissa, exponent, bits = map(int, value._mpf_)
    if mantissa and abs(exponent + bits) > MAX_EXPONENT_BITS:
        raise ModelError(f"The coefficient {shorten(node)} is beyond floats. Change the units.")
    return exact_value(value)


def without_floats(node: sp.Expr) -> sp.Expr:
    """Return the expression with each float replaced by the rational that it is read as."""
    if node.is_Float:
        return sp.Rational(exact_value(node))
    if isinstance(node, sp.Sum | sp.Product):
        return without_floats(unfold(node))
    if isinstance(node, sp.UnevaluatedExpr):
        return without_floats(node.args[0])
    if node.is_Add or node.is_Mul or node.is_Pow:
        return node.func(*map(without_floats, node.args), evaluate=False)
    return node


def expand(parsed: Parsed, places: tuple[int, ...], *, cancel: bool) -> Quotient:
    """Multiply a tree out. `places` says which of the forms' variables each slot becomes."""
    if len(parsed.symbols) > MAX_VARIABLES:
        raise TooLargeError(
            f"One term or constraint has {len(parsed.symbols):,} variables, and the limit is "
            f"{MAX_VARIABLES}. They would all share one clique. Split it with new variables."
        )
    with _explained(parsed):
        return _expand(parsed.tree, places, parsed.inexact, cancel)


def substitute(
    parsed: Parsed, space: Any, images: Sequence[Any], degree: Callable[[Any], int]
) -> tuple[Any, list[Any]]:
    """Expand with an element of a flint ring for each slot. Return the numerator and the poles.

    `degree` gives the degree that counts towards the limits on size.
    """
    expander = _Expander(space, images, parsed.inexact, degree)
    with _explained(parsed):
        return expander.fraction(parsed.tree)[0], [pole for pole, _ in expander.poles]


@contextmanager
def _explained(parsed: Parsed) -> Iterator[None]:
    try:
        yield
    except ZeroDivisionError:
        raise ModelError(
            f"{shorten(parsed.source)} has a denominator that is identically zero. Remove the term."
        ) from None
    except OverflowError as error:
        raise TooLargeError(
            f"{shorten(parsed.source)} would expand to {error}. The limits are degree {MAX_DEGREE} "
            f"and {MAX_TERMS:,} terms. Lower the powers, or name inner parts by new variables."
        ) from None


@remember
def _expand(tree: Tree, places: tuple[int, ...], inexact: bool, cancel: bool) -> Quotient:
    space = ring(len(places))
    expander = _Expander(space, list(map(space.gen, places)), inexact, fmpq_mpoly.total_degree)
    numerator, denominator = expander.fraction(tree)
    if cancel and not numerator.is_zero():
        common = numerator.gcd(denominator)
        if not common.is_one():
            numerator, denominator = numerator / common, denominator / common
    below = Form(denominator)
    poles = tuple((below if p is denominator else Form(p), own) for p, own in expander.poles)
    return Quotient(Form(numerator), below, poles)


def _is_monomial(tree: Tree) -> bool:
    return tree[0] in "xc" or (tree[0] == "^" and tree[1][0] == "x" and 0 < tree[2] <= MAX_DEGREE)


class _Expander:
    """This class multiplies trees out to fractions of flint polynomials, within the limits."""

    def __init__(
        self, space: Any, images: Sequence[Any], inexact: bool, degree: Callable[[Any], int]
    ) -> None:
        self._ring, self._variables, self._inexact, self._degree = space, images, inexact, degree
        self._one = self._ring.constant(1)
        self.poles: list[tuple[Any, Tree | None]] = []
        self._polynomials: dict[int, tuple[Any, Any]] = {}

    def fraction(self, tree: Tree) -> tuple[Any, Any]:
        if tree[0] == "x":
            return self._variables[tree[1]], self._one
        if tree[0] == "c":
            return self._ring.constant(fmpq(tree[1], tree[2])), self._one
        if (found := self._polynomials.get(id(tree))) is None:
            known, found = len(self.poles), self._operation(tree[0], tree[1:])
            if len(self.poles) == known:
                self._polynomials[id(tree)] = found
        return found

    def _operation(self, kind: str, args: Tree) -> tuple[Any, Any]:
        if kind == "*" and all(map(_is_monomial, args)):
            return self._monomial(args), self._one
        clock.check()
        known = len(self.poles)
        p, q = self.fraction(args[0])
        if kind == "^":
            if args[1] < 0:
                p, q = self._inverse(p, q, args[0] if len(self.poles) == known else None)
            return self._power(p, abs(args[1])), self._power(q, abs(args[1]))
        rest = list(map(self.fraction, args[1:]))
        if kind == "+" and all(s is q for _, s in rest):
            return self._total([p, *(r for r, _ in rest)]), q
        for r, s in rest:
            if kind == "*":
                p, q = self._product(p, r), self._product(q, s)
            elif q is s or q == s:
                p = self._sum(p, r)
            else:
                common = q.gcd(s)
                p = self._sum(self._product(p, s / common), self._product(r, q / common))
                q = self._product(q, s / common)
        return p, q

    def _total(self, terms: list[Any]) -> Any:
        """Add by halves, since adding one at a time would copy the sum for each term."""
        if len(terms) == 1:
            return terms[0]
        half = len(terms) // 2
        return self._sum(self._total(terms[:half]), self._total(terms[half:]))

    def _monomial(self, factors: Sequence[Tree]) -> Any:
        """Multiply numbers and powers of variables, which most terms are, with one check."""
        product, count = self._one, 0
        for kind, first, *rest in factors:
            if kind == "^":
                product, count = product * self._variables[first[1]] ** rest[0], count + rest[0]
            elif kind == "x":
                product, count = product * self._variables[first], count + 1
            else:
                product = product * fmpq(first, *rest)
        if count > MAX_DEGREE:
            self._check(self._degree(product), 1)
        return product

    def _inverse(self, p: Any, q: Any, tree: Tree | None) -> tuple[Any, Any]:
        if p.is_zero():
            raise ZeroDivisionError
        if p.is_constant():
            return q / p, self._one
        self.poles.append((p, tree))
        return q, p

    def _sum(self, left: Any, right: Any) -> Any:
        total = left + right
        for powers, c in right.terms() if self._inexact else ():
            if abs(total[powers]) <= CANCELLED * abs(c):
                total[powers] = 0
        return total

    def _product(self, left: Any, right: Any) -> Any:
        if left is self._one or right is self._one:
            return right if left is self._one else left
        if left.is_constant() or right.is_constant():
            return left * right
        self._check(self._degree(left) + self._degree(right), len(left) * len(right))
        return left * right

    def _power(self, base: Any, power: int) -> Any:
        if power > MAX_DEGREE:
            raise OverflowError(f"degree {power * max(self._degree(base), 1)}")
        if base is self._one:
            return base
        self._check(
            self._degree(base) * power, math.comb(len(base) + power - 1, power) if base else 1
        )
        return base**power

    def _check(self, degree: int, terms: int) -> None:
        if degree > MAX_DEGREE or terms > MAX_TERMS:
            terms = min(terms, math.comb(self._ring.nvars() + int(degree), int(degree)))
            if degree > MAX_DEGREE or terms > MAX_TERMS:
                raise OverflowError(f"degree {degree} with up to {terms:,} terms")
