"""This module reads the problem that a proof is about, as quotients of polynomials and as text."""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

from sos_rational.checker import algebra, constants, limits
from sos_rational.checker.algebra import ONE, Poly, multiply
from sos_rational.checker.limits import UnreadableError, get, require

Quotient = tuple[Poly, Poly]
_PLAIN_NAME = re.compile(r"(?!(pi|exp|log|sin|cos)$)[^\W\d]\w*(\[[0-9, ]+\])?")


def total(quotients: Iterable[Quotient]) -> Quotient:
    """Add quotients. The denominator is a product of theirs, so it is zero only where one is."""
    p: Poly = {}
    q, plain = ONE, []
    for r, s in quotients:
        if list(s) == [()]:
            plain.append(r if s == ONE else algebra.divide(r, s)[0])
        elif not (split := algebra.divide(q, s))[1]:
            p = algebra.add(p, multiply(r, split[0]))
        else:
            p, q = algebra.add(multiply(p, s), multiply(r, q)), multiply(q, s)
    return algebra.add(p, multiply(algebra.add(*plain), q)), q


def evaluate(tree: Any, leaf: Callable[[str], Poly]) -> Quotient:
    """Return an expression as a quotient whose denominator is not zero where it is defined."""
    match tree:
        case str():
            return leaf(tree) if tree.startswith("v") else algebra.constant(
                limits.number(tree)
            ), ONE
        case ["+", *terms]:
            return total(evaluate(term, leaf) for term in terms)
        case ["*", *factors]:
            parts = [evaluate(factor, leaf) for factor in factors]
            return algebra.product(p for p, _ in parts), algebra.product(q for _, q in parts)
        case ["^", base, exponent] if (power := limits.number(exponent)).denominator == 1:
            limits.require_within(abs(power) <= limits.MAX_DEGREE, "has too high a degree")
            p, q = evaluate(base, leaf)[:: -1 if power < 0 else 1]
            require(q, "A denominator is zero.")
            return algebra.product([p] * abs(int(power))), algebra.product([q] * abs(int(power)))
    raise UnreadableError(f"The proof has {tree!r:.60} where an expression belongs.")


def leaves(tree: Any) -> Iterator[str]:
    """List the variables that an expression mentions."""
    if isinstance(tree, list):
        for part in tree[1:]:
            yield from leaves(part)
    elif limits.typed(tree, str).startswith("v"):
        yield tree


def factors_in(tree: Any) -> Iterator[Any]:
    """List the factors of a product, which may be nested."""
    if isinstance(tree, list) and tree[:1] == ["*"]:
        for part in tree[1:]:
            yield from factors_in(part)
    else:
        yield tree


def is_root(tree: Any) -> bool:
    """Say whether an expression is a power whose exponent is not whole."""
    match tree:
        case ["^", _, exponent]:
            return limits.number(exponent).denominator > 1
    return False


def is_whole(tree: Any, integers: Container[int]) -> bool:
    """Say whether an expression is a polynomial with whole coefficients in integer variables."""
    match tree:
        case str() if tree.startswith("v"):
            return limits.index(tree[1:]) in integers
        case str():
            return limits.number(tree).denominator == 1
        case ["+" | "*", *parts]:
            return all(is_whole(part, integers) for part in parts)
        case ["^", base, str() as exponent]:
            return exponent.isdigit() and is_whole(base, integers)
    return False


def defining(name: str, tree: Any) -> list[tuple[list[Any], str]]:
    """Return the constraints that say that a variable is an expression. The equation is last."""
    match tree:
        case ["^", base, exponent] if is_root(tree):
            m, n = map(str, limits.number(exponent).as_integer_ratio())
            equation = [["^", name, n], ["*", "-1", ["^", base, m]]]
            return [([name], ">="), ([base], ">="), (equation, "=")]
        case ["abs", part]:
            return defining(name, ["max", part, ["*", "-1", part]])
        case ["max" | "min" as kind, _, *_]:
            sign, other = ("1", "-1") if kind == "max" else ("-1", "1")
            gaps = [[["*", sign, name], ["*", other, part]] for part in tree[1:]]
            return [*((gap, ">=") for gap in gaps), ([["*", *(["+", *gap] for gap in gaps)]], "=")]
    return [([name, ["*", "-1", tree]], "=")]


def _depth(tree: Any, depths: dict[str, int]) -> int:
    if isinstance(tree, list):
        return 1 + max((_depth(part, depths) for part in tree[1:]), default=0)
    return depths.get(tree, 0)


def _summands(tree: Any, sign: int) -> list[Any]:
    terms = tree[1:] if isinstance(tree, list) and tree[:1] == ["+"] else [tree]
    return terms if sign > 0 else [["*", "-1", term] for term in terms]


def shown(name: str) -> str:
    """Return a variable's name, in quotes if it could be taken for something else."""
    return name if _PLAIN_NAME.fullmatch(name) else ascii(name)


def _only(record: Any, *keys: str) -> None:
    """Refuse a member that a reader might take for a part of the problem."""
    if strangers := sorted(limits.typed(record, dict).keys() - keys):
        raise UnreadableError(f"The statement has the unknown member {strangers[0]!r:.60}.")


class Statement:
    """This is the problem as a minimum, with the summands of its objective and of its constraints.

    After the user's variables come those that `definitions` name, and then the constants. `size`
    counts them all. The constraints of the definitions follow the user's, which are `given`.
    """

    def __init__(self, record: Any, version: int = 1) -> None:
        later = ("definitions", "integers") if version > 1 else ()
        _only(record, "variables", "constants", "sense", "objective", "constraints", *later)
        self._record, self.constants = record, get(record, "constants", list)
        self.names = [limits.typed(name, str) for name in get(record, "variables", list)]
        self.definitions = get(record, "definitions", list, optional=True)
        listed = get(record, "integers", list, optional=True)
        known = [*self.names, *self.definitions]
        self.integers = {v for v in listed if limits.item(known, v) is not None}
        self.version, self.first_constant = version, len(self.names) + len(self.definitions)
        self.size = self.first_constant + len(self.constants)
        if len(set(self.names)) < len(self.names) or get(record, "sense", str) not in (
            "min",
            "max",
        ):
            raise UnreadableError("The statement repeats a name, or has an unknown sense.")
        self.sign = 1 if record["sense"] == "min" else -1
        self.objective, self.constraints = _summands(record.get("objective"), self.sign), []
        for own in get(record, "constraints", list):
            _only(own, "left", "relation", "right")
            if get(own, "relation", str) not in (">=", "="):
                raise UnreadableError("The statement has a relation other than >= and =.")
            summands = _summands(own.get("left"), 1) + _summands(own.get("right"), -1)
            self.constraints.append((summands, own["relation"]))
        self.given = self.constraints.copy()
        if self.definitions:
            self._define()

    def _define(self) -> None:
        """Add each definition's constraints. One that is unused could hide a constraint."""
        used = set(leaves(["+", *self.objective, *(t for own, _ in self.constraints for t in own)]))
        depths: dict[str, int] = {}
        for v, tree in enumerate(self.definitions, len(self.names)):
            used.update(own := list(leaves(tree)))
            if any(v <= self.index(name) < self.first_constant for name in own):
                raise UnreadableError("A definition refers to itself or to a later one.")
            if v in self.integers and not is_whole(tree, self.integers):
                raise UnreadableError("A definition is listed as an integer, and may not be one.")
            depths[f"v{v}"] = depth = 1 + _depth(tree, depths)
            limits.require_within(depth <= limits.MAX_EXPRESSION_DEPTH, "nests its definitions")
            self.constraints += defining(f"v{v}", tree)
        if not used.issuperset(depths):
            raise UnreadableError("The statement has a definition that it does not use.")

    def definition(self, variable: int) -> Any:
        """Return the expression that a variable stands for, or None if it has none."""
        is_defined = len(self.names) <= variable < self.first_constant
        return self.definitions[variable - len(self.names)] if is_defined else None

    def completed(self, point: list[Fraction]) -> list[Fraction]:
        """Return the values of all variables, from those of the user's."""
        values = [*point, *[Fraction(0)] * len(self.definitions)]
        values += [constants.enclosure(tree)[0] for tree in self.constants]
        for v, tree in enumerate(self.definitions, len(point)):
            values[v] = self._defined_value(tree, values)
        return values

    def _defined_value(self, tree: Any, values: list[Fraction]) -> Fraction:
        """Return a definition's value. A root is only as exact as its enclosure."""
        match tree:
            case ["abs" | "max" | "min" as kind, *parts]:
                own = [self.value([part], values) for part in parts]
                return abs(own[0]) if kind == "abs" else max(own) if kind == "max" else min(own)
            case ["^", part, exponent] if is_root(tree):
                base = self.value([part], values)
                require(base > 0 or (base == 0 < limits.number(exponent)), "A root is not real.")
                return base and constants.root(base, limits.number(exponent))
        return self.value([tree], values)

    def index(self, name: str) -> int:
        if not (re.fullmatch("v[0-9]{1,9}", name) and int(name[1:]) < self.size):
            raise UnreadableError(f"The statement has {name!r:.60} for a variable.")
        return int(name[1:])

    def quotient(self, summands: Iterable[Any], offsets: Sequence[Fraction]) -> Quotient:
        """Return a sum. In it, each constant is its offset plus the variable of its number."""

        def leaf(name: str) -> Poly:
            index = self.index(name)
            offset = offsets[index - self.first_constant] if index >= self.first_constant else 0
            return algebra.add(algebra.variable(index), algebra.constant(offset))

        return evaluate(["+", *summands], leaf)

    def value(self, summands: Iterable[Any], point: list[Fraction]) -> Fraction:
        p, q = evaluate(["+", *summands], lambda name: algebra.constant(point[self.index(name)]))
        return p.get((), Fraction(0)) / q[()]

    def text(self) -> str:
        lines = [f"{self._record['sense']}imize   {self._show(self._record.get('objective'))}"]
        for number, own in enumerate(self._record["constraints"]):
            relation = (
                f"{self._show(own.get('left'))} {own['relation']} {self._show(own.get('right'))}"
            )
            lines.append(f"{'' if number else 'subject to':10} {relation}")
        if whole := [shown(name) for v, name in enumerate(self.names) if v in self.integers]:
            lines.append(f"{'integers':10} {', '.join(whole)}")
        return "\n".join(lines)

    def _written(self, tree: Any) -> Any:
        is_variable = isinstance(tree, str) and tree.startswith("v")
        return (is_variable and self.definition(self.index(tree))) or tree

    def _arguments(self, tree: Any) -> Iterator[Any]:
        """List a function's arguments, with a maximum of maxima as one."""
        for part in tree[1:]:
            own = self._written(part)
            is_alike = isinstance(own, list) and own[:1] == tree[:1] != ["abs"]
            yield from self._arguments(own) if is_alike else [part]

    def _show(self, tree: Any, binding: int = 0, *, is_constant: bool = False) -> str:
        """Write an expression, in brackets if its operation binds no tighter than `binding`."""

        def show(part: Any, level: int = 0) -> str:
            return self._show(part, level, is_constant=is_constant)

        match tree:
            case str() if tree.startswith("v") and not is_constant:
                if (index := self.index(tree)) >= self.first_constant:
                    own = self.constants[index - self.first_constant]
                    return self._show(own, binding, is_constant=True)
                if index >= len(self.names):
                    return self._show(self.definition(index), binding)
                return shown(self.names[index])
            case str():
                text, level = str(limits.number(tree)), 4 if tree.isdigit() else 2
            case ["+", *terms]:
                parts = [show(term, 0 if len(terms) == 1 else 1) for term in terms] or ["0"]
                text, level = (
                    parts[0]
                    + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in parts[1:]),
                    1,
                )
            case ["*", *factors]:
                written = factors if is_constant else map(self._written, factors)
                pairs = [(f[1], "/") if _is_inverse(f) else (f, "*") for f in written]
                text, level = _product(pairs, show), 2
            case ["abs" | "max" | "min" as kind, _, *_] if not is_constant and self.version > 1:
                return f"{kind.title()}({', '.join(map(show, self._arguments(tree)))})"
            case ["^", base, "1/2"] if not is_constant and self.version > 1:
                return f"sqrt({show(base)})"
            case ["^", base, "-1"]:
                text, level = f"1/{show(base, 2)}", 2
            case ["^", base, exponent]:
                text, level = f"{show(base, 3)}**{show(exponent, 3)}", 3
            case ["pi"] if is_constant:
                return "pi"
            case ["exp" | "log" | "sin" | "cos" as function, argument] if is_constant:
                return f"{function}({show(argument)})"
            case _:
                raise UnreadableError(f"The proof has {tree!r:.60} where an expression belongs.")
        limits.spend(1 + len(text) // 100)
        return f"({text})" if level <= binding else text


def _is_inverse(tree: Any) -> bool:
    return isinstance(tree, list) and len(tree) == 3 and (tree[0], tree[2]) == ("^", "-1")


def _product(factors: list[tuple[Any, str]], show: Callable[[Any, int], str]) -> str:
    factors.sort(key=lambda pair: pair[1])
    text = "1" + "".join(
        operation + show(tree, 2 if i or operation == "/" else 1)
        for i, (tree, operation) in enumerate(factors)
    )
    text = text.removeprefix("1*")
    return "-" + text[3:] if text.startswith("-1*") else text
