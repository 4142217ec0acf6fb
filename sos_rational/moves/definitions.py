"""Name the inner parts of a statement, so that no constraint needs a common denominator.

Each ratio, each power but a square, and each sum inside a product becomes a variable of its own.
The statement still prints as the user typed it, since the checker writes the definitions out.
"""

import json
from collections.abc import Iterator
from typing import Any

from sos_rational.checker.statement import leaves


def with_definitions(record: dict[str, Any], kept: frozenset[int]) -> dict[str, Any]:
    """Return a statement whose objective and constraints are polynomials in named parts.

    The objective's summands with the numbers `kept` stay as they are.
    """
    namer = _Namer(len(record["variables"]))
    objective = [
        namer.with_constants(tree) if number in kept else namer.polynomial(tree)
        for number, tree in enumerate(record["objective"][1:])
    ]
    constraints = [
        own | {side: namer.polynomial(own[side]) for side in ("left", "right")}
        for own in record["constraints"]
    ]
    first_constant = namer.originals + len(namer.definitions)

    def numbered(tree: Any) -> Any:
        if isinstance(tree, list):
            return [tree[0], *map(numbered, tree[1:])]
        return f"v{first_constant + int(tree[1:])}" if tree.startswith("c") else tree

    return record | {
        "definitions": list(map(numbered, namer.definitions)),
        "objective": ["+", *objective],
        "constraints": constraints,
    }


def _is_number(tree: Any) -> bool:
    return next(leaves(tree), None) is None


def _is_divisor(tree: Any) -> bool:
    return isinstance(tree, list) and tree[0] == "^" and tree[2].startswith("-")


def _factors(tree: Any) -> Iterator[Any]:
    if isinstance(tree, list) and tree[0] == "*":
        for part in tree[1:]:
            yield from _factors(part)
    else:
        yield tree


def _is_linear(tree: Any) -> bool:
    if isinstance(tree, str) or _is_number(tree):
        return True
    varying = [part for part in tree[1:] if not _is_number(part)]
    is_sum = tree[0] == "+" or (tree[0] == "*" and len(varying) == 1)
    return is_sum and all(map(_is_linear, varying))


class _Namer:
    """Until the definitions are counted, the constant k is called ck."""

    def __init__(self, originals: int) -> None:
        self.originals, self.definitions = originals, list[Any]()
        self._names: dict[str, str] = {}

    def _named(self, tree: Any) -> str:
        if isinstance(tree, str) and tree.startswith("v"):
            return tree
        if (key := json.dumps(tree)) not in self._names:
            self._names[key] = f"v{self.originals + len(self.definitions)}"
            self.definitions.append(tree)
        return self._names[key]

    def _leaf(self, text: str) -> str:
        """An irrational constant becomes a variable with a narrow range, like any other."""
        if text.startswith("v") and (number := int(text[1:]) - self.originals) >= 0:
            return self._named(f"c{number}")
        return text

    def with_constants(self, tree: Any) -> Any:
        if isinstance(tree, str):
            return self._leaf(tree)
        return [tree[0], *map(self.with_constants, tree[1:])]

    def _variable(self, tree: Any) -> str:
        return self._named(self.polynomial(tree))

    def polynomial(self, tree: Any) -> Any:
        if isinstance(tree, str):
            return self._leaf(tree)
        if _is_number(tree):
            return tree
        if tree[0] == "+":
            return ["+", *map(self.polynomial, tree[1:])]
        if tree[0] == "*":
            return self._product(list(_factors(tree)))
        power = ["^", self._variable(tree[1]), tree[2]]
        return power if tree[2] in ("1", "2") else self._named(power)

    def _product(self, factors: list[Any]) -> Any:
        varying = [tree for tree in factors if not _is_number(tree)]
        above = [tree for tree in varying if not _is_divisor(tree)]
        # A sum is multiplied out where that shows a square, as in x (1 - x).
        stays = len(above) < 2 or (
            len(varying) == 2
            and all(map(_is_linear, varying))
            and not set(leaves(above[0])).isdisjoint(leaves(above[1]))
        )
        is_ratio = len(varying) > 1 and any(map(self._is_below, varying))

        def factor(tree: Any) -> Any:
            if is_ratio and tree in varying and self._is_below(tree):
                return ["^", self._variable(tree[1]), tree[2]]
            is_sum = tree in varying and isinstance(tree, list) and tree[0] == "+"
            is_alone = stays and (is_ratio or len(above) == len(varying))
            return self._variable(tree) if is_sum and not is_alone else self.polynomial(tree)

        product = ["*", *map(factor, factors)]
        return self._named(product) if is_ratio else product

    @staticmethod
    def _is_below(tree: Any) -> bool:
        """Whether a factor joins a ratio's denominator. A variable's power is convex by itself."""
        return _is_divisor(tree) and (tree[2] == "-1" or not isinstance(tree[1], str))
