"""This module defines the rows that all the plugin's constraints come down to.

A vector that is affine in PICOS variables equals B'z for semidefinite Gram blocks z. The vector
holds a polynomial's coefficients, or with blocks of size 1 inequalities, or with none equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from picos.constraints import AffineConstraint, LMIConstraint, RSOCConstraint, SOCConstraint
from picos.expressions import AffineExpression
from scipy import sparse

from sos_rational.sdp.picos_backend import triplets
from sos_rational.sdp.program import Array, Pattern, Program, offsets

# The key of the constant. Any other key is a PICOS variable's id plus an index into its vector.
CONSTANT = -1
# Inequalities share a measure in bundles of this size, to share the solver's overhead.
BUNDLE = 32


@dataclass(frozen=True, eq=False)
class Rows:
    """This is a vector as a list of entries, each with its row, its key and its value.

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


def is_linear(expression: Any) -> bool:
    return isinstance(expression, AffineExpression) and not expression.parameters


def is_linear_constraint(constraint: Any) -> bool:
    return isinstance(constraint, AffineConstraint) and not constraint.parameters


def entries(signed: Sequence[tuple[int, float, Any]]) -> tuple[Array, Array, Array]:
    """Return rows, keys and values for PICOS expressions, each with a first row and a factor."""
    found: list[tuple[int, int, float]] = []
    for first, factor, expression in signed:
        for variables, matrix in expression._coefs.items():
            key = variables[0].id if variables else CONSTANT
            own = zip(*triplets(matrix), strict=True)
            found += [(first + row, key + column, factor * value) for row, column, value in own]
    rows, keys, values = np.array(found, float).reshape(-1, 3).T
    return rows.astype(int), keys.astype(int), values


def objective_row(objective: Any = None) -> Rows:
    """Return the row to maximize for a linear objective of PICOS, or zero."""
    direction, function = objective.normalized if objective is not None else ("min", None)
    signed = [] if function is None else [(0, 1 if direction == "max" else -1, function)]
    return Rows(equations(1), *entries(signed))


def linear_rows(constraints: Sequence[AffineConstraint], *, are_equations: bool) -> Rows:
    starts, signed = offsets(map(len, constraints)).tolist(), []
    for first, constraint in zip(starts, constraints, strict=False):
        sign = -1 if constraint.relation == constraint.LE else 1
        signed += [(first, sign, constraint.lhs), (first, -sign, constraint.rhs)]
    patterns = (equations if are_equations else inequalities)(starts[-1])
    return Rows(patterns, *entries(signed), separate=True)


def cone_rows(constraint: Any) -> Rows | None:
    """Return a real matrix inequality or second-order cone as one Gram block, and else None."""
    if constraint.parameters:
        return None
    if type(constraint) is LMIConstraint:
        size, (places, keys, values) = constraint.size[0], entries([(0, 1, constraint.psd)])
    elif isinstance(constraint, SOCConstraint | RSOCConstraint):
        is_rotated, size = isinstance(constraint, RSOCConstraint), len(constraint.ne) + 1
        corner, rest = (constraint.ub1, constraint.ub2) if is_rotated else (constraint.ub,) * 2
        arrow = [(0, 1, corner), (1, 1, constraint.ne)]
        places, keys, values = entries(arrow + [(k * (size + 1), 1, rest) for k in range(1, size)])
    else:
        return None
    # A moment stands for an entry on or above the diagonal, and B'z counts the others twice.
    i, j = np.triu_indices(size)
    moments = np.zeros((size, size), int)
    moments[i, j] = moments[j, i] = np.arange(len(i))
    pattern = Pattern((size,), sparse.eye_array(len(i), format="csr")[moments.ravel()])
    row, column = np.divmod(places, size)
    kept, doubled = row <= column, values * np.where(row < column, 2, 1)
    return Rows((pattern,), moments[row, column][kept], keys[kept], doubled[kept])


@dataclass(frozen=True, eq=False)
class Table:
    """This class joins all rows into one program. The objective is `constant` plus its value.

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
            [own.rows + first for own, first in zip(everything, starts, strict=True)]
        )
        all_keys = np.concatenate([own.keys for own in everything])
        values = np.concatenate([own.values for own in everything])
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
