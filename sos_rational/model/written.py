"""This module keeps expressions as the user wrote them, with what multiplying out would hide."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

from flint import fmpq

from sos_rational.model.intervals import LINE, Interval, power_range, product_range, total

# ("x", slot), ("c", numerator, denominator), ("^", tree, power), ("+", *trees) or ("*", *trees).
Tree = tuple[Any, ...]


class Written(NamedTuple):
    """This is a tree, and the problem's variable for each of its slots."""

    tree: Tree
    variables: tuple[int, ...]

    def renumbered(self, numbers: Mapping[int, int]) -> "Written":
        """Return it with new numbers. Variables that have none must not occur in the tree."""
        return Written(self.tree, tuple(numbers.get(variable, -1) for variable in self.variables))

    def range(self, intervals: Sequence[Interval] | Mapping[int, Interval]) -> Interval:
        """Enclose a polynomial's values on a box. A sum of squares stays nonnegative."""
        return _range(self.tree, [intervals[variable] for variable in self.variables])

    def sizes(self, point: Sequence[Any]) -> list[float]:
        """Return the absolute values of the terms, at a point of flint rationals."""
        own = [point[variable] for variable in self.variables]
        return [abs(float(_value(term, own))) for term in _terms(self.tree)]


def _terms(tree: Tree) -> Iterator[Tree]:
    """Yield the summands of a tree, up to their signs."""
    if tree[0] == "+":
        for part in tree[1:]:
            yield from _terms(part)
    elif tree[0] == "*" and tree[2:] in ((("c", 1, 1),), (("c", -1, 1),)):
        yield from _terms(tree[1])
    else:
        yield tree


def _value(tree: Tree, point: Sequence[Any]) -> Any:
    kind, *parts = tree
    if kind == "x":
        return point[parts[0]]
    if kind == "c":
        return fmpq(*parts)
    if kind == "^":
        return _value(parts[0], point) ** parts[1]
    values = [_value(part, point) for part in parts]
    return sum(values) if kind == "+" else math.prod(values)


def _range(tree: Tree, box: Sequence[Interval]) -> Interval:
    kind, *parts = tree
    if kind == "x":
        return box[parts[0]]
    if kind == "c":
        return Fraction(*parts), Fraction(*parts)
    if kind == "^":
        base = _range(parts[0], box)
        if parts[1] > 0:
            return power_range(base, parts[1])
        # In a polynomial only a constant has a power below 1, and its enclosure may be too wide.
        return power_range(base, parts[1]) if base[0] == base[1] else LINE
    ranges = [_range(part, box) for part in parts]
    if kind == "+":
        return total(low for low, _ in ranges), total(high for _, high in ranges)
    return reduce(product_range, ranges)
