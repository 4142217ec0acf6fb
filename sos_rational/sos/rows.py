"""The rows that all constraints of an SOS program come down to.

A vector that is affine in the decisions equals B'z for semidefinite Gram blocks z. The vector holds
a polynomial's coefficients, or with blocks of size 1 inequalities, or with none equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from sos_rational.sdp.program import Array, Pattern, Program, offsets

# The key of the constant. No decision has a negative one.
CONSTANT = -1
# Inequalities share a measure in bundles of this size, to share the solver's overhead.
BUNDLE = 32


@dataclass(frozen=True, eq=False)
class Rows:
    """A vector as a list of entries, each with its row, its key and its value.

    The rows are `separate` if each is a constraint of its own. `exact` holds the values as flint
    rationals, where floats would lose something.
    """

    patterns: tuple[Pattern, ...]
    rows: Array
    keys: Array
    values: Array
    separate: bool = False
    exact: Sequence[Any] | None = None

    @property
    def count(self) -> int:
        return sum(pattern.moments for pattern in self.patterns)


@cache
def equations(count: int) -> tuple[Pattern, ...]:
    return (Pattern((), sparse.csr_array((0, count))),) * bool(count)


@cache
def inequalities(count: int) -> tuple[Pattern, ...]:
    if count > BUNDLE:
        return inequalities(BUNDLE) * (count // BUNDLE) + inequalities(count % BUNDLE)
    return (Pattern((1,) * count, sparse.eye_array(count, format="csr")),) * bool(count)


def no_objective() -> Rows:
    return Rows(equations(1), np.zeros(0, int), np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Table:
    """Join all rows into one program. The objective is `constant` plus its value.

    `keys` name its multipliers, and `groups` gives each moment the number of its constraint.
    """

    program: Program
    groups: Array
    keys: Array
    constant: float

    @staticmethod
    def of(members: Sequence[Rows], gain: Rows, keys: Array | None = None) -> "Table":
        """Join the rows. By default the multipliers are the keys that occur."""
        everything, counts = [*members, gain], [member.count for member in members]
        starts = offsets(counts)
        rows = np.concatenate(
            [member.rows + first for member, first in zip(everything, starts, strict=True)]
        )
        all_keys = np.concatenate([member.keys for member in everything])
        values = np.concatenate([member.values for member in everything])
        is_constant, total = all_keys == CONSTANT, starts[-1]
        keys = np.unique(all_keys[~is_constant]) if keys is None else keys
        columns, is_gain = np.searchsorted(keys, all_keys), rows == total
        cost = np.bincount(rows[is_constant], values[is_constant], total + 1).astype(float)
        inside, objective = ~is_constant & ~is_gain, ~is_constant & is_gain
        links = sparse.csr_array(
            (-values[inside], (columns[inside], rows[inside])), (len(keys), total)
        )
        links.eliminate_zeros()
        rhs = np.bincount(columns[objective], values[objective], len(keys)).astype(float)
        patterns = tuple(pattern for member in members for pattern in member.patterns)
        program = Program(patterns, cost[:-1], links, rhs, np.full(total, np.inf))
        is_first = np.repeat([member.separate for member in members], counts).astype(bool)
        is_first[starts[:-1][np.array(counts, int) > 0]] = True
        return Table(program, np.cumsum(is_first) - 1, keys, float(cost[-1]))
