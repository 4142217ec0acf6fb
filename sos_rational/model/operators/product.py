"""A product of several factors."""

import math
from collections.abc import Iterator, Sequence

from sos_rational.model.graph import Exact, Expr, Operator
from sos_rational.model.operators.leaves import ONE, Number
from sos_rational.model.operators.sum import Sum, times
from sos_rational.model.recorder import MULTIPLY, Recorder


class Product(Operator):
    name, is_rational = "*", True

    def exact(self, values: Sequence[Exact]) -> Exact:
        return math.prod(values)

    def slopes(self, values: Sequence[Exact], value: Exact) -> Sequence[Exact]:
        if len(values) == 2:
            return values[::-1]
        return [
            value / factor if factor else math.prod([*values[:k], *values[k + 1 :]])
            for k, factor in enumerate(values)
        ]

    def record(self, tape: Recorder, places: Sequence[int]) -> int:
        result = places[0]
        for place in places[1:]:
            result = tape.add(MULTIPLY, result, place)
        return result


PRODUCT = Product()


def product(factors: Sequence[Expr]) -> Expr:
    """Return a product. A rational number in front becomes a coefficient."""
    if len(factors) < 2:
        return factors[0] if factors else ONE()
    if type(first := factors[0].op) is Number:
        return times(first, product(factors[1:]))
    return Expr(PRODUCT, tuple(factors))


def factors_of(node: Expr) -> Iterator[Expr]:
    """Yield the factors of nested products and multiples, with each coefficient as a number."""
    if isinstance(node.op, Sum) and len(node.args) == 1:
        if not node.op.coefficients[0].is_one:
            yield node.op.coefficients[0]()
    elif not isinstance(node.op, Product):
        yield node
        return
    for arg in node.args:
        yield from factors_of(arg)
