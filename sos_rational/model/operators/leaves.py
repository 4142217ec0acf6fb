"""Variables, rational numbers and irrational constants."""

import math
from collections.abc import Hashable, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from flint import fmpq

from sos_rational.errors import CertificateError
from sos_rational.kernel.limits import MAX_DIGITS
from sos_rational.model.graph import Exact, Expr, Operator, nodes
from sos_rational.model.recorder import NUMBER, VARIABLE, Recorder

_TOO_LONG = 10**MAX_DIGITS


class Variable(Operator):
    """The variable with an index."""

    is_rational = True

    def __init__(self, index: int) -> None:
        self.index = index

    @property
    def key(self) -> Hashable:
        return self.index

    def exact(self, values: Sequence[Exact]) -> Exact:
        raise TypeError("a variable has a value only at a point")

    def slopes(self, values: Sequence[Exact], value: Exact) -> Sequence[Exact]:
        return ()

    def record(self, tape: Recorder, places: Sequence[int]) -> int:
        return tape.add(VARIABLE, slot=self.index)

    def statement(self, trees: Sequence[Any]) -> str:
        return f"v{self.index}"


class Number(Operator):
    """A rational number in lowest terms."""

    is_rational = True

    def __init__(self, numerator: int, denominator: int = 1) -> None:
        self.numerator, self.denominator = numerator, denominator
        self.value, self.is_one = fmpq(numerator, denominator), numerator == denominator

    @staticmethod
    def of(number: Fraction | float) -> "Number":
        return Number(*number.as_integer_ratio())

    @property
    def key(self) -> Hashable:
        return self if type(self) is Constant else (self.numerator, self.denominator)

    def __float__(self) -> float:
        try:
            return self.numerator / self.denominator
        except OverflowError:
            return math.inf if self.numerator > 0 else -math.inf

    @cached_property
    def text(self) -> str:
        if max(abs(self.numerator), self.denominator) >= _TOO_LONG:
            raise CertificateError(
                f"A number has over {MAX_DIGITS:,} digits, which no proof can hold. Round it."
            )
        return f"{self.numerator}/{self.denominator}".removesuffix("/1")

    def exact(self, values: Sequence[Exact]) -> Exact:
        return self.value

    def slopes(self, values: Sequence[Exact], value: Exact) -> Sequence[Exact]:
        return ()

    def record(self, tape: Recorder, places: Sequence[int]) -> int:
        return tape.with_number(NUMBER, 0, 0, float(self))

    def statement(self, trees: Sequence[Any]) -> str:
        return self.text


class Constant(Number):
    """An irrational number, as a close fraction.

    `tree` says what it is to the checker, or is None if that does not know it. `shown` is for
    messages.
    """

    def __init__(self, near: Fraction, tree: Any, shown: str) -> None:
        super().__init__(near.numerator, near.denominator)
        self.tree, self.shown = tree, shown


ONE, MINUS_ONE = Number(1), Number(-1)


def variable(index: int) -> Expr:
    return Expr(Variable(index))


def variables_in(*roots: Expr) -> list[int]:
    """List the indices of the variables under some nodes, in rising order."""
    return sorted({node.op.index for node in nodes(roots) if isinstance(node.op, Variable)})


def is_rational_number(node: Expr) -> bool:
    """Say whether a node is a rational function of rational numbers alone."""
    if not node.args:
        return type(node.op) is Number
    return node.op.is_rational and all(map(is_rational_number, node.args))
