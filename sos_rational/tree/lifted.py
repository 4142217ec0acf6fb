"""This module defines a problem with so many new variables that its polynomials are quadratic."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sos_rational.checker.algebra import Monomial
from sos_rational.checker.reforms import Row
from sos_rational.model.tape import Tape
from sos_rational.sdp.program import Array

# The first fact says that the objective is at most the cutoff.
CUTOFF = 0


class Power(NamedTuple):
    """This is a variable that is defined as a power of another."""

    variable: int
    base: int
    exponent: Fraction


@dataclass(frozen=True, eq=False)
class Lifted:
    """This is a problem whose polynomials are all quadratic, with a box around its set.

    Each of the `facts` is at least zero, or zero where `is_equation` says so.

    The fact `CUTOFF` is the negated objective, which lacks the cutoff and the squared ratios in
    `rows`. The first `originals` variables are the user's, and the facts `ties` define the
    others. The `nonzero` ones are denominators.
    `box` has a row of lower and a row of upper ends. `sources` has the user's variables that each
    variable is a function of. `named` gives the values of the user's and the defined variables.
    """

    originals: int
    box: Array
    facts: Sequence[dict[Monomial, float]]
    is_equation: Sequence[bool]
    ties: Sequence[int]
    nonzero: frozenset[int]
    powers: Sequence[Power]
    rows: Sequence[Row]
    sources: Sequence[frozenset[int]]
    integers: frozenset[int]
    named: Tape

    @property
    def size(self) -> int:
        return int(self.box.shape[1])

    @cached_property
    def is_integer(self) -> Array:
        return np.isin(np.arange(self.size), list(self.integers))

    def rounded(self, variables: Any, sides: Any, ends: Any) -> Array:
        """Move the new ends of integer variables inwards to whole numbers, as the checker does."""
        whole = np.where(sides, np.floor(ends), np.ceil(ends))
        return np.where(self.is_integer[variables], whole, ends)


def is_bound(fact: dict[Monomial, float]) -> bool:
    """Say whether a fact is linear in a single variable, so that a box says all that it does."""
    return [len(monomial) for monomial in fact if monomial] in ([], [1])


def outward(end: Fraction | float, side: int) -> float:
    """Round the lower (0) or the upper (1) end of a range to a float that loses no point."""
    rounded = float(end)
    is_inside = rounded < end if side else rounded > end
    return math.nextafter(rounded, math.inf if side else -math.inf) if is_inside else rounded
