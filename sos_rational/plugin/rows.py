"""Read PICOS expressions as rows. A key is a variable's id plus an index into its vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from picos.constraints import AffineConstraint, LMIConstraint, RSOCConstraint, SOCConstraint
from picos.expressions import AffineExpression
from scipy import sparse

from sos_rational.sdp.picos_backend import triplets
from sos_rational.sdp.program import Array, Pattern, offsets
from sos_rational.sos.rows import CONSTANT, Rows, equations, inequalities, no_objective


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
            listed = zip(*triplets(matrix), strict=True)
            found += [(first + row, key + column, factor * value) for row, column, value in listed]
    rows, keys, values = np.array(found, float).reshape(-1, 3).T
    return rows.astype(int), keys.astype(int), values


def objective_row(objective: Any) -> Rows:
    """Return the row to maximize for a linear objective of PICOS."""
    direction, function = objective.normalized
    if function is None:
        return no_objective()
    return Rows(equations(1), *entries([(0, 1 if direction == "max" else -1, function)]))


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
