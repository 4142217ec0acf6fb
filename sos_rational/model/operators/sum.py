"""A weighted sum. Over variables it is a sparse linear form, and over products a quadratic one."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from operator import mul
from typing import Any

from flint import fmpq

from sos_rational.model.floats import float_value
from sos_rational.model.graph import Exact, Expr, Operator
from sos_rational.model.operators.leaves import MINUS_ONE, ONE, Number
from sos_rational.model.recorder import TERM, ZERO, Recorder
from sos_rational.sdp.program import Array

_ZERO = fmpq(0)


class Sum(Operator):
    """The sum of the arguments, each times its coefficient. With one argument it is a multiple."""

    name, is_rational = "+", True

    def __init__(self, coefficients: tuple[Number, ...]) -> None:
        self.coefficients, self._exact = coefficients, [c.value for c in coefficients]

    @property
    def key(self) -> Hashable:
        return self.name, *(c.key for c in self.coefficients)

    def exact(self, values: Sequence[Exact]) -> Exact:
        return sum(map(mul, self._exact, values), _ZERO)

    def slopes(self, values: Sequence[Exact], value: Exact) -> Sequence[Exact]:
        return self._exact

    def record(self, tape: Recorder, places: Sequence[int]) -> int:
        total = ZERO
        for c, place in zip(self.coefficients, places, strict=True):
            total = tape.with_number(TERM, total, place, float(c))
        return total

    def statement(self, trees: Sequence[Any]) -> Any:
        terms = [
            tree if c.is_one else ["*", c.text, *(tree[1:] if _is_product(tree) else [tree])]
            for c, tree in zip(self.coefficients, trees, strict=True)
        ]
        return terms[0] if len(terms) == 1 else [self.name, *terms]


class Row(Sum):
    """A sum whose coefficients are an array. They become exact numbers when those are needed."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights

    @cached_property
    def coefficients(self) -> tuple[Number, ...]:  # type: ignore[override]
        exact = _of_float if self._weights.dtype.kind == "f" else Number
        return tuple(map(exact, self._weights.tolist()))

    @cached_property
    def _exact(self) -> list[Exact]:  # type: ignore[override]
        return [c.value for c in self.coefficients]


@lru_cache(2**14)
def _of_float(number: float) -> Number:
    return Number.of(float_value(number))


def _is_product(tree: Any) -> bool:
    return type(tree) is list and tree[0] == "*"


def times(coefficient: Number, node: Expr) -> Expr:
    return node if coefficient.is_one else Expr(Sum((coefficient,)), (node,))


def total(terms: Iterable[Expr]) -> Expr:
    """Return a sum. A term that is a multiple gives its coefficient to the sum."""
    pairs = [
        (term.op.coefficients[0], term.args[0])
        if isinstance(term.op, Sum) and len(term.args) == 1
        else (ONE, term)
        for term in terms
    ]
    return Expr(Sum(tuple([c for c, _ in pairs])), tuple([node for _, node in pairs]))


def difference(left: Expr, right: Expr) -> Expr:
    return Expr(_DIFFERENCE, (left, right))


_DIFFERENCE = Sum((ONE, MINUS_ONE))


def terms_of(node: Expr, factor: Exact = ONE.value) -> Iterator[tuple[Exact, Expr]]:
    """Yield the terms of a sum with their coefficients, through nested sums and their signs."""
    if not isinstance(node.op, Sum):
        yield factor, node
        return
    for c, arg in zip(node.op.coefficients, node.args, strict=True):
        if abs(c.numerator) == c.denominator:
            yield from terms_of(arg, factor * c.value)
        else:
            yield factor * c.value, arg
