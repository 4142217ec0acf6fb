"""Name the inner parts of a statement, so that no constraint needs a common denominator.

Each ratio, each power but a square, each extreme and each sum inside a product becomes a variable.
The statement still prints as the user typed it, since the checker writes the definitions out.
"""

import json
from typing import Any

from sos_rational import clock
from sos_rational.checker.statement import factors_in, is_root, is_whole, leaves

EXTREMES = "abs", "max", "min"


def with_definitions(
    record: dict[str, Any], kept: frozenset[int]
) -> tuple[dict[str, Any], set[int]]:
    """Return a statement whose objective and constraints are polynomials in named parts.

    The objective's summands with the numbers `kept` stay as they are. Also return the variables for
    extremes that are pushed away from their arguments, so that inequalities do not suffice.
    """
    namer, push = _Namer(len(record["variables"])), -1 if record["sense"] == "min" else 1
    objective = [
        namer.rational(tree) if number in kept else namer.polynomial(tree, push)
        for number, tree in enumerate(record["objective"][1:])
    ]
    constraints = []
    for own in record["constraints"]:
        push = int(own["relation"] != "=")
        left, right = namer.polynomial(own["left"], push), namer.polynomial(own["right"], -push)
        constraints.append(own | {"left": left, "right": right})
    first_constant = namer.originals + len(namer.definitions)

    def numbered(tree: Any) -> Any:
        if isinstance(tree, list):
            return [tree[0], *map(numbered, tree[1:])]
        return f"v{first_constant + int(tree[1:])}" if tree.startswith("c") else tree

    definitions = list(map(numbered, namer.definitions))
    members = {"objective": ["+", *objective], "constraints": constraints}
    named = record | members | {"definitions": definitions}
    return named | _whole_divisors(named), namer.pushed


def _whole_divisors(record: dict[str, Any]) -> dict[str, list[int]]:
    """List the definitions that are integers too, if a divisor is one. That keeps it off zero."""
    whole, first = set(record.get("integers", ())), len(record["variables"])
    for v, tree in enumerate(record["definitions"] if whole else (), first):
        whole |= {v} if is_whole(tree, whole) else set()
    factors = (factor for tree in record["definitions"] for factor in factors_in(tree))
    divisors = {int(name[1:]) for own in filter(_is_divisor, factors) for name in leaves(own)}
    return {"integers": sorted(whole)} if any(v >= first for v in divisors & whole) else {}


def _is_number(tree: Any) -> bool:
    return next(leaves(tree), None) is None


def _is_divisor(tree: Any) -> bool:
    return isinstance(tree, list) and tree[0] == "^" and tree[2].startswith("-")


def _is_linear(tree: Any) -> bool:
    if isinstance(tree, str) or _is_number(tree):
        return True
    varying = [part for part in tree[1:] if not _is_number(part)]
    is_sum = tree[0] == "+" or (tree[0] == "*" and len(varying) == 1)
    return is_sum and all(map(_is_linear, varying))


class _Namer:
    """This class gives the inner parts of trees variables, and collects their definitions.

    Until the definitions are counted, the constant k is called ck.

    A `push` is 1 where the problem gains from a larger value, -1 from a smaller, and else 0.
    """

    def __init__(self, originals: int) -> None:
        self.originals, self.definitions = originals, list[Any]()
        self._names: dict[str, str] = {}
        self.pushed: set[int] = set()

    def _named(self, tree: Any) -> str:
        if isinstance(tree, str) and tree.startswith("v"):
            return tree
        if (key := json.dumps(tree)) not in self._names:
            self._names[key] = f"v{self.originals + len(self.definitions)}"
            self.definitions.append(tree)
        return self._names[key]

    def _leaf(self, text: str) -> str:
        """Return a leaf's name. An irrational constant becomes a variable with a narrow range."""
        if text.startswith("v") and (number := int(text[1:]) - self.originals) >= 0:
            return self._named(f"c{number}")
        return text

    def rational(self, tree: Any) -> Any:
        """Name only the irrational constants."""
        if isinstance(tree, str):
            return self._leaf(tree)
        clock.check()
        return [tree[0], *map(self.rational, tree[1:])]

    def _variable(self, tree: Any, push: int = 0) -> str:
        return self._named(self.polynomial(tree, push))

    def polynomial(self, tree: Any, push: int = 0) -> Any:
        if isinstance(tree, str):
            return self._leaf(tree)
        if tree[0] in EXTREMES:
            return self._extreme(tree[0], tree[1:], push)
        if _is_number(tree) and not is_root(tree):
            return tree
        if tree[0] == "+":
            return ["+", *(self.polynomial(part, push) for part in tree[1:])]
        if tree[0] == "*":
            return self._product(list(factors_in(tree)), push)
        power = ["^", self._variable(tree[1]), tree[2]]
        return power if tree[2] in ("1", "2") else self._named(power)

    def _extreme(self, kind: str, parts: list[Any], push: int) -> str:
        is_pushed = push != (1 if kind == "min" else -1)
        if is_pushed and len(parts) > 2:
            # The equation of an extreme has the degree of its number of arguments.
            halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
            parts = [[kind, *half] if len(half) > 1 else half[0] for half in halves]
        argument = self._variable if is_pushed else self.polynomial
        name = self._named([kind, *(argument(part, push * (kind != "abs")) for part in parts)])
        self.pushed |= {int(name[1:])} if is_pushed else set()
        return name

    def _product(self, factors: list[Any], push: int) -> Any:
        varying = [tree for tree in factors if not _is_number(tree)]
        above = [tree for tree in varying if not _is_divisor(tree)]
        # A sum is multiplied out where that shows a square, as in x (1 - x).
        stays = len(above) < 2 or (
            len(varying) == 2
            and all(map(_is_linear, varying))
            and not set(leaves(above[0])).isdisjoint(leaves(above[1]))
        )
        is_ratio = len(varying) > 1 and any(map(self._is_below, varying))

        numbers = [tree for tree in factors if _is_number(tree)]
        is_plain = len(varying) == 1 and all(isinstance(tree, str) for tree in numbers)
        push *= is_plain and (-1) ** sum(tree.startswith("-") for tree in numbers)

        def factor(tree: Any) -> Any:
            if is_ratio and tree in varying and self._is_below(tree):
                return ["^", self._variable(tree[1]), tree[2]]
            is_sum = tree in varying and isinstance(tree, list) and tree[0] == "+"
            is_alone = stays and (is_ratio or len(above) == len(varying))
            return self._variable(tree) if is_sum and not is_alone else self.polynomial(tree, push)

        product = ["*", *map(factor, factors)]
        return self._named(product) if is_ratio else product

    @staticmethod
    def _is_below(tree: Any) -> bool:
        """Say whether a factor joins a ratio's denominator.

        A variable's power is convex by itself.
        """
        is_plain_divisor = _is_divisor(tree) and not is_root(tree)
        return is_plain_divisor and (tree[2] == "-1" or not isinstance(tree[1], str))
