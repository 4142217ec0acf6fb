"""Call any solver that PICOS knows.

It gets the SOS side, as it does from SumOfSquares.
"""

import itertools
import math
import time
from collections.abc import Sequence
from typing import Any

import cvxopt
import numpy as np
import picos
from picos.expressions import AffineExpression
from scipy import sparse

from sos_rational.sdp.outside import isolated_cvxopt_options
from sos_rational.sdp.program import (
    Array,
    Outcome,
    Program,
    Settings,
    Solution,
    block_diagonal,
    offsets,
)
from sos_rational.sdp.residual import measured

# PICOS allows CVXOPT a million iterations, and a stalled solve takes them all.
CVXOPT_ITERATIONS = 100
# PICOS speaks of the SOS side, and an outcome of the moment side.
_OUTCOMES = {"infeasible": Outcome.UNBOUNDED, "unbounded": Outcome.INFEASIBLE}


def triplets(matrix: Any) -> tuple[list[int], list[int], list[float]]:
    """Return the rows, columns and values of the entries of a CVXOPT matrix."""
    entries = cvxopt.sparse(matrix)
    return list(entries.I), list(entries.J), list(entries.V)


def entries_of(variable: Any) -> sparse.csr_array:
    """Return the orthonormal map from a PICOS variable's internal vector to its entries."""
    rows, columns, values = triplets(variable._linear_coefs[variable])
    return sparse.csr_array((values, (rows, columns)), (len(variable), variable.dim))


def affine(name: str, constant: Array, matrix: Any, variables: Sequence[Any]) -> AffineExpression:
    """Return constant + matrix @ v, where v joins the internal vectors of PICOS variables."""
    columns, parts = sparse.csc_array(matrix), {(): cvxopt.matrix(constant)}
    ends = itertools.pairwise(offsets(variable.dim for variable in variables).tolist())
    for variable, (first, last) in zip(variables, ends, strict=True):
        starts = columns.indptr[first : last + 1]
        span, places = slice(starts[0], starts[-1]), np.arange(last - first).repeat(np.diff(starts))
        entries = columns.data[span].tolist(), columns.indices[span].tolist(), places.tolist()
        parts[variable,] = cvxopt.spmatrix(*entries, (len(constant), last - first))  # type: ignore[index]
    return AffineExpression(name, (len(constant), 1), parts)


class SOSSide:
    """State c - E'm = B'z in PICOS, with m in given variables and z in new ones.

    Each moment's equation is divided by its unit, which is the same throughout a block.
    """

    def __init__(
        self, program: Program, variables: Sequence[Any], units: Array | None = None
    ) -> None:
        self._variables, sizes = variables, program.block_sizes.tolist()
        self.units = np.ones(len(program.cost)) if units is None else units
        self._grams = [picos.SymmetricVariable(f"_block[{i}]", n) for i, n in enumerate(sizes)]
        entries = block_diagonal(list(map(entries_of, self._grams)))
        self._entries = entries * program.by_entry(self.units)[:, None]
        matrix = -sparse.hstack([program.links.T / self.units[:, None], program.matrix.T @ entries])
        cost, everything = program.cost / self.units, [*variables, *self._grams]
        self._equation = affine("residual", cost, matrix, everything) == 0 if len(cost) else None
        cones = (gram >> 0 if len(gram) > 1 else gram >= 0 for gram in self._grams)
        self.constraints = [self._equation, *cones] if len(cost) else []

    def read(self, found: picos.Solution) -> Solution:
        """Return the answer as far as the solver gave one, with zeros for the rest."""
        dual = found.duals.get(self._equation)
        moments = 0 * self.units if dual is None else np.ravel(dual) / self.units
        m, z = (
            np.concatenate([[], *(internal_value(found, variable) for variable in group)])
            for group in (self._variables, self._grams)
        )
        outcome = _OUTCOMES.get(found.problemStatus, Outcome.STALLED)
        outcome = Outcome.SOLVED if found.primalStatus == "optimal" else outcome
        moments, m, z = map(np.nan_to_num, (moments, m, self._entries @ z))
        return Solution(outcome, moments, m, z, info=dict(found.info))


def internal_value(found: picos.Solution, variable: Any) -> Array:
    if (value := found.primals.get(variable)) is None:
        return np.zeros(variable.dim)
    return np.ravel(value if found.vectorizedPrimals else variable._load_vectorized(value))


def run(problem: picos.Problem, options: dict[str, Any], deadline: float) -> picos.Solution:
    """Solve with the user's options, without applying or judging the answer."""
    options = options | {"apply_solution": False, "primals": None, "duals": None}
    if options.get("solver") == "cvxopt":
        options.setdefault("max_iterations", CVXOPT_ITERATIONS)
    if "timelimit" in options:
        options["timelimit"] = max(math.ceil(deadline - time.monotonic()), 1)
    try:
        with isolated_cvxopt_options():
            found = problem.solve(**options)
    except (ArithmeticError, ValueError) as error:
        return picos.Solution({}, solver=options.get("solver") or "", info={"error": repr(error)})
    return found[0] if isinstance(found, list) else found


def solve_picos(program: Program, settings: Settings) -> Solution:
    """Solve with `settings.options` as the options of PICOS."""
    if time.monotonic() > settings.deadline:
        return Solution.blank(program, Outcome.TIMED_OUT)
    problem, count = picos.Problem(), len(program.rhs)
    variables = [picos.RealVariable("multipliers", count)] if count else []
    side = SOSSide(program, variables)
    for constraint in side.constraints:
        problem.add_constraint(constraint)
    if program.rhs.any():
        problem.set_objective("max", affine("value", np.zeros(1), program.rhs[None], variables))
    solution = side.read(run(problem, settings.options, settings.deadline))
    return measured(program, solution, settings.least_size)
