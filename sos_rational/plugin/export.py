"""Write rows as PICOS constraints, for copies of a problem and for PICOS' solvers."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import picos

from sos_rational.sdp.checks import largest
from sos_rational.sdp.picos_backend import SOSSide
from sos_rational.sdp.program import Array
from sos_rational.sos.rows import Rows, Table, no_objective


def in_order(variables: Iterable[Any]) -> tuple[list[Any], Array]:
    """Return distinct PICOS variables in the order of their keys, and those keys."""
    ordered = sorted(set(variables), key=lambda variable: variable.id)
    return ordered, np.array([v.id + k for v in ordered for k in range(v.dim)], int)


def sos_side(table: Table, variables: Sequence[Any]) -> SOSSide:
    """Write a table in PICOS, with each constraint scaled to size one."""
    program = table.program
    sizes = largest(table.groups, np.abs(program.cost) + abs(program.links).sum(axis=0))
    return SOSSide(program, variables, np.where(sizes > 0, sizes, 1.0)[table.groups])


def with_constraints(source: Any, constraints: Iterable[Any]) -> picos.Problem:
    """Return a plain PICOS problem with the source's objective and options."""
    problem = picos.Problem(copyOptions=source.options)
    for constraint in constraints:
        problem.add_constraint(constraint)
    problem.objective = source.objective
    return problem


def rational_rows(problem: Any, chosen: Iterable[Any]) -> tuple[list[Rows], list[Any]]:
    """Return the rows of some rational constraints, and all PICOS variables that they hold."""
    chosen = [c for c in chosen if not c._presolved.box.empty]
    variables = [
        picos.RealVariable(f"_rational{number}h", c._multiplier_count)
        for number, c in enumerate(chosen)
    ]
    members = [c._rows(problem._key, m.id) for c, m in zip(chosen, variables, strict=True)]
    return members, variables + [problem[symbol] for c in chosen for symbol in c._symbols]


def written_out(problem: Any) -> picos.Problem:
    """Return the problem with its rational constraints, which PICOS does not otherwise hold."""
    members, held = rational_rows(problem, problem._rationals)
    variables, keys = in_order(held)
    side = sos_side(Table.of(members, no_objective(), keys), variables)
    return with_constraints(problem, [*problem.constraints.values(), *side.constraints])
