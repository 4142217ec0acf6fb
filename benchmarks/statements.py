"""Random proof statements with a known feasible point, and two evaluators of their own.

Nothing here uses the package: `value` follows docs/proofs.md, and `printed_problem` reads the text
that `sos-rational check` prints.
"""

import ast
import math
import re
from fractions import Fraction
from typing import NamedTuple

NUMBERS = [Fraction(n, d) for d in (1, 1, 1, 2) for n in range(-3, 4)]
# Constants with rational values, so that a point can be tested exactly.
CONSTANTS = [
    (["exp", "0"], 1),
    (["cos", "0"], 1),
    (["+", ["log", "1"], "-1/2"], Fraction(-1, 2)),
    (["^", "4", "1/2"], 2),
    (["*", "3", ["^", "8", "-1/3"]], Fraction(3, 2)),
]
# Directions of rational length, so that a point can be normalized exactly.
DIRECTIONS = [(1, 0, 0), (3, 4, 0), (1, 2, 2), (0, 0, 0), (2, 3, 6)]
NAMES = ["x", "y", "z", "t1", "t_1", "pi", "Max", "a + b", "1", "x'", "é", "w[0]", "x" * 300]


class IrrationalError(Exception):
    """A value is no fraction, so the case decides nothing."""


class Sample(NamedTuple):
    """A statement with its enclosures, and a feasible point."""

    record: dict
    enclosures: list
    point: list


def power(base, exponent):
    """Return a power exactly. Raise ZeroDivisionError outside its domain."""
    base, (m, n) = Fraction(base), Fraction(exponent).as_integer_ratio()
    if n > 1 and base < 0:
        raise ZeroDivisionError
    if max(abs(m), n) > 20 or abs(base.numerator) * base.denominator > 10**100:
        raise IrrationalError
    root = Fraction(*(round(part ** (1 / n)) for part in base.as_integer_ratio()))
    if n > 1 and root**n != base:
        raise IrrationalError
    return (root if n > 1 else base) ** m


def _only_at(argument, result):
    def function(x):
        if x != argument:
            raise IrrationalError
        return Fraction(result)

    return function


FUNCTIONS = {
    "+": lambda *parts: sum(parts, Fraction(0)),
    "*": lambda *parts: math.prod(parts, start=Fraction(1)),
    "^": power,
    "abs": abs,
    "max": lambda *parts: max(parts),
    "min": lambda *parts: min(parts),
    "sqrt": lambda x: power(x, Fraction(1, 2)),
    "exp": _only_at(0, 1),
    "cos": _only_at(0, 1),
    "sin": _only_at(0, 0),
    "log": _only_at(1, 0),
}


def value(tree, values):
    if isinstance(tree, str):
        return values[int(tree[1:])] if tree.startswith("v") else Fraction(tree)
    if tree == ["pi"]:
        raise IrrationalError
    return FUNCTIONS[tree[0]](*(value(part, values) for part in tree[1:]))


def completed(record, point):
    """Return the values of the variables, the definitions and the constants."""
    definitions = record.get("definitions", [])
    values = [*point, *[None] * len(definitions), *(value(c, []) for c in record["constants"])]
    for v, tree in enumerate(definitions, len(point)):
        values[v] = value(tree, values)
    return values


def objective_at(record, point):
    """Return the objective at a point, or None if that is not feasible."""
    try:
        values = completed(record, point)
        holds = all(point[v].denominator == 1 for v in record.get("integers", []) if v < len(point))
        for constraint in record["constraints"]:
            slack = value(constraint["left"], values) - value(constraint["right"], values)
            holds &= slack == 0 if constraint["relation"] == "=" else slack >= 0
        objective = value(record["objective"], values)
    except ZeroDivisionError:
        return None
    return objective if holds else None


class _Drawing:
    """One statement as it is drawn. A constant is called c0 until the definitions are counted."""

    def __init__(self, rng):
        self.rng, size = rng, rng.randint(1, 3)
        self.is_homogeneous = rng.random() < 0.15
        self.point = [rng.choice(NUMBERS) for _ in range(size)]
        if self.is_homogeneous:
            scale = rng.choice([Fraction(1, 2), 1, 2])
            signs = rng.choice([[1], [1, -1]])
            self.point = [Fraction(x * scale * rng.choice(signs)) for x in rng.choice(DIRECTIONS)]
        self.values = {f"v{v}": x for v, x in enumerate(self.point)}
        self.constants = rng.sample(CONSTANTS, rng.choice([0, 0, 0, 1]))
        self.values |= {
            f"c{k}": Fraction(enclosed) for k, (_, enclosed) in enumerate(self.constants)
        }
        self.definitions = []

    def at(self, tree):
        if isinstance(tree, str):
            return self.values[tree] if tree in self.values else Fraction(tree)
        return FUNCTIONS[tree[0]](*map(self.at, tree[1:]))

    def number(self):
        return str(self.rng.choice(NUMBERS))

    def leaf(self):
        return self.rng.choice([*self.values, *self.values, self.number()])

    def expression(self, depth=2):
        kind = self.rng.choice("l++**^") if depth else "l"
        if kind == "l":
            return self.leaf()
        if kind == "^":
            base = self.expression(depth - 1)
            return ["^", base, self.rng.choice(["2", "2", "3", "0", "1", "-1", "-1", "-2"])]
        count = self.rng.choice([2, 2, 2, 2, 3, 3, 1, 0])
        return [kind, *(self.expression(depth - 1) for _ in range(count))]

    def form(self):
        """A linear form, with now and then a flaw in its degree."""
        terms = [["*", self.number(), f"v{v}"] for v in range(len(self.point))]
        return ["+", *terms, *[self.leaf()] * (self.rng.random() < 0.1)]

    def name(self, tree):
        name = f"v{len(self.point) + len(self.definitions)}"
        self.values[name] = self.at(tree)
        self.definitions.append(tree)
        return name

    def define(self):
        kind = self.rng.choice(["root", "root", "root", "abs", "max", "min", "plain"])
        if kind == "root":
            exponent = self.rng.choice(["1/2", "3/2", "-1/2", "1/3", "3", "-1", "13/2", "2/3"])
            wanted = self.rng.choice([0, 1, 2, Fraction(1, 2)]) ** Fraction(exponent).denominator
            inner = self.expression(1)
            self.name(["^", self.name(["+", inner, str(wanted - self.at(inner))]), exponent])
        elif kind == "plain":
            self.name(self.expression())
        else:
            count = 1 if kind == "abs" else self.rng.randint(1, 3)
            self.name([kind, *(self.expression(1) for _ in range(count))])

    def objective(self):
        if self.is_homogeneous:
            return ["*", self.form(), ["^", self.form(), self.rng.choice(["-1"] * 5 + ["1", "-2"])]]
        if self.rng.random() < 0.3:
            shared = self.expression(1)
            weights = [[], ["2"], ["-1"], ["-1", "-2"], [["^", self.leaf(), "-2"]], [self.leaf()]]
            residuals = (
                ["+", self.number(), self.rng.choice([shared, self.leaf()])] for _ in "abc"
            )
            return ["+", *(["*", ["^", e, "2"], *self.rng.choice(weights)] for e in residuals)]
        return ["+", *(self.expression() for _ in range(self.rng.randint(1, 3)))]

    def holding(self, tree):
        """A constraint that holds at the point, often with no room."""
        relation = self.rng.choice([">=", ">=", ">=", "="])
        room = self.rng.choice([0, 0, 1, 2, Fraction(1, 2)]) * (relation == ">=")
        if self.rng.random() < 0.5:
            return {"left": tree, "relation": relation, "right": str(self.at(tree) - room)}
        return {"left": str(self.at(tree) + room), "relation": relation, "right": tree}

    def constraints(self):
        if self.is_homogeneous:
            trees = [*(f"v{v}" for v in range(len(self.point))), self.form()]
            return [{"left": e, "relation": ">=", "right": "0"} for e in trees if self.at(e) >= 0]
        trees = [name for name in [*self.values] * 2 if self.rng.random() < 0.7]
        trees += [self.expression() for _ in range(self.rng.randint(0, 3))]
        trees += [["*", "0", f"v{len(self.point) + k}"] for k in range(len(self.definitions))]
        return list(map(self.holding, trees))

    def sample(self):
        rng, size = self.rng, len(self.point)
        for _ in range(0 if self.is_homogeneous else rng.choice([0, 0, 1, 1, 2, 5])):
            self.define()
        record = {
            "sense": rng.choice(["min", "min", "max"]),
            "objective": self.objective(),
            "constraints": self.constraints(),
            "definitions": self.definitions,
        }
        self.at(record["objective"])
        first = size + len(self.definitions)

        def numbered(tree):
            if isinstance(tree, dict):
                return {key: numbered(part) for key, part in tree.items()}
            return list(map(numbered, tree)) if isinstance(tree, list) else tree.replace("c0", new)

        new = f"v{first}"
        whole = [v for v, x in enumerate(self.point) if x.denominator == 1 and rng.random() < 0.3]
        record = numbered(record) | {
            "variables": rng.sample(NAMES, size),
            "constants": [tree for tree, _ in self.constants],
            "integers": whole,
        }
        enclosures = [
            {"low": str(enclosed - Fraction(1, 2)), "width": "1"} for _, enclosed in self.constants
        ]
        return Sample(record, enclosures, self.point)


def sample(rng):
    while True:
        try:
            return _Drawing(rng).sample()
        except (ZeroDivisionError, IrrationalError):
            continue


_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\w+\[[0-9, ]+\]""")
_OPERATORS = {
    ast.Add: lambda a, b: a + b,
    ast.Sub: lambda a, b: a - b,
    ast.Mult: lambda a, b: a * b,
    ast.Div: lambda a, b: a / b,
    ast.Pow: power,
}


def _read(text, values):
    """Evaluate one printed expression as a reader would, with Python's order of operations."""

    def walk(node):
        match node:
            case ast.Constant(value=str() as name):
                return values[name]
            case ast.Name(id="pi"):
                raise IrrationalError
            case ast.Name():
                return values[node.id]
            case ast.Constant(value=int() as number):
                return Fraction(number)
            case ast.UnaryOp(op=ast.USub()):
                return -walk(node.operand)
            case ast.BinOp():
                return _OPERATORS[type(node.op)](walk(node.left), walk(node.right))
            case ast.Call():
                return FUNCTIONS[node.func.id.lower()](*map(walk, node.args))
        raise ValueError(f"{text!r} is no expression")

    quoted = _QUOTED.sub(lambda match: match[0] if match[0][0] in "'\"" else repr(match[0]), text)
    return walk(ast.parse(quoted.strip(), mode="eval").body)


def printed_problem(text, names, point):
    """Return the sense and the objective at a point by the printed text, or None if infeasible."""
    entries, label = [], ""
    for line in text.splitlines():
        if line.startswith(" " * 12):
            entries[-1][1] += line
        else:
            label = line[:11].strip() or label
            entries.append([label, line[11:]])
    values, holds = dict(zip(names, point, strict=True)), True
    try:
        for name, _, meaning in (
            entry.partition(" = ") for key, entry in entries if key == "where"
        ):
            if name in values:
                raise ValueError(f"{name} has two meanings")
            values[name] = _read(meaning, values)
        for key, entry in entries:
            plain = _QUOTED.sub(lambda match: "_" * len(match[0]), entry)
            if key == "subject to":
                sign = re.search(">?=", plain)
                slack = _read(entry[: sign.start()], values) - _read(entry[sign.end() :], values)
                holds &= slack == 0 if sign[0] == "=" else slack >= 0
            elif key == "integers":
                spans = (match.span() for match in re.finditer("[^,]+", plain))
                holds &= all(_read(entry[a:b], values).denominator == 1 for a, b in spans)
        objective = _read(entries[0][1], values)
    except ZeroDivisionError:
        return None
    return (entries[0][0][:3], objective) if holds else None
