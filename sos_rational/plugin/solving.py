"""`SOSProblem.solve`: sort the constraints, get a verdict, and write the answer back to PICOS."""

import math
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import picos
from picos.constraints import AffineConstraint
from picos.expressions import BinaryVariable, IntegerVariable
from picos.modeling.strategy import NoStrategyFound

from sos_rational.plugin import rows
from sos_rational.plugin.frames import Frame
from sos_rational.plugin.rebasing import MAX_DOUBT
from sos_rational.plugin.request import Request
from sos_rational.plugin.rows import Rows, Table
from sos_rational.plugin.working import Statement, Working, settle
from sos_rational.sdp import evidence, picos_backend
from sos_rational.sdp.picos_backend import SOSSide
from sos_rational.sdp.program import Array, Outcome, Settings, offsets
from sos_rational.sdp.threads import numerical_context
from sos_rational.sdp.verdict import ACCEPTABLE, Answer, Verdict

# CVXOPT gets a turn at what the block solver leaves open, up to this many moments.
FALLBACK_MOMENTS = 300
# The words that PICOS has for the primal solution, the dual one and the problem.
_STATES = {
    Answer.SOLVED: ("optimal", "optimal", "feasible"),
    Answer.INFEASIBLE: ("infeasible", "infeasible", "infeasible"),
    Answer.UNBOUNDED: ("unknown", "infeasible", "unbounded"),
    Answer.UNKNOWN: ("unknown", "unknown", "unknown"),
}
# People search these for "infeasible" and "unbounded", so no other message has those words.
_REASONS = {
    Answer.SOLVED: "The program is solved.",
    Answer.INFEASIBLE: "The program is infeasible: no SOS certificate of this degree exists.",
    Answer.UNBOUNDED: "The program is unbounded, as it is when a polynomial problem's set is empty.",
    Answer.UNKNOWN: "The solver gave neither an accurate solution nor a certificate that there is "
    "none. Rescale the data, or name another solver.",
}
_LOST_IN_DATA = (
    "The polynomials were multiplied out in floats so far from the origin that too few digits are "
    "left to decide the program. Leave them unexpanded, or use exact numbers such as sp.Rational."
)
_LOST_IN_FLOATS = (
    "The solution is so far from the origin that its coefficients, as floats, no longer meet the "
    "constraints. Write the unknowns in shifted variables, as in poly_variable('V', [x - 300], 4)."
)


def _gain(objective: Any = None) -> Rows:
    """Return the row to maximize, which is zero without a linear objective."""
    direction, function = objective.normalized if objective is not None else ("min", None)
    signed = [(0, 1 if direction == "max" else -1, function)] * rows.is_linear(function)
    return Rows(rows.equations(1), *rows.entries(signed))


def _sos_side(table: Table, variables: Sequence[Any]) -> SOSSide:
    """Write a table in PICOS, with each constraint scaled to size one."""
    program = table.program
    sizes = evidence.largest(table.groups, np.abs(program.cost) + abs(program.links).sum(axis=0))
    return SOSSide(program, variables, np.where(sizes > 0, sizes, 1.0)[table.groups])


def _keys(variables: Sequence[Any]) -> Array:
    return np.array([v.id + k for v in variables for k in range(v.dim)], int)


def _picos_problem(source: Any, constraints: Sequence[Any]) -> picos.Problem:
    problem = picos.Problem(copyOptions=source.options)
    for constraint in constraints:
        problem.add_constraint(constraint)
    problem.objective = source.objective
    return problem


def _rational_rows(problem: Any, chosen: Sequence[Any]) -> tuple[list[Rows], list[Any]]:
    """Return the rows of some rational constraints, and all PICOS variables that they hold."""
    chosen = [c for c in chosen if not c._prepared.box.empty]
    variables = [c._multipliers(number) for number, c in enumerate(chosen)]
    members = [c._rows(problem, own) for c, own in zip(chosen, variables, strict=True)]
    return members, variables + [problem[symbol] for c in chosen for symbol in c._symbols]


def written_out(problem: Any) -> picos.Problem:
    """Return the problem with its rational constraints, which PICOS does not otherwise hold."""
    members, variables = _rational_rows(problem, problem._rationals)
    variables = sorted(set(variables), key=lambda variable: variable.id)
    added = (
        _sos_side(Table.of(members, _gain(), _keys(variables)), variables).constraints
        if members
        else []
    )
    return _picos_problem(problem, [*problem.constraints.values(), *added])


class Solve:
    """One call of `solve`."""

    def __init__(self, problem: Any, extra: dict[str, Any]) -> None:
        self._problem, self._request = problem, Request(problem, extra)
        in_use, present = problem._variables_in_use(), problem.constraints
        self._grams = [
            gram
            for gram in problem._grams
            if not (gram.public and gram.public.Q in in_use)
            and all(constraint.id in present for constraint in gram.constraints)
        ]
        own = {constraint.id for gram in self._grams for constraint in gram.constraints}
        self._others = [constraint for key, constraint in present.items() if key not in own]
        left_out = list(map(problem.sym_to_var, sorted(problem._left_out, key=str)))
        self._others += [variable == 0 for variable in left_out if variable in in_use]
        self._variables = list(
            dict.fromkeys(
                [
                    *problem.variables.values(),
                    *(variable for gram in self._grams for variable in gram.variables),
                    *(problem[symbol] for c in problem._rationals for symbol in c._symbols),
                    *left_out,
                ]
            )
        )
        self._primals: dict[Any, Array] = {}
        self._duals: dict[Any, Any] = {}
        self._reason = ""

    def run(self) -> picos.Solution:
        problem, request = self._problem, self._request
        is_linear = rows.is_linear(problem.objective.normalized.function)
        is_linear &= all(isinstance(c, AffineConstraint) and not c.parameters for c in self._others)
        is_linear &= not any(
            isinstance(v, IntegerVariable | BinaryVariable) for v in self._variables
        )
        with numerical_context():
            is_ours = self._grams or problem._rationals or request.solver not in (None, "picos")
            verdict = self._by_rows() if is_linear and is_ours else self._by_picos()
        return self._deliver(verdict)

    def _linear(self, constraints: Sequence[Any]) -> tuple[list[list[Any]], list[Rows]]:
        """Return the equations and the inequalities among some constraints, and their rows."""
        bounds = [v.bound_constraint for v in self._variables if v.num_bounds]
        linear = [
            c
            for c in [*constraints, *bounds]
            if isinstance(c, AffineConstraint) and not c.parameters
        ]
        kinds = [[c for c in linear if c.is_equality() == kind] for kind in (True, False)]
        return kinds, [rows.linear_rows(own, are_equations=not i) for i, own in enumerate(kinds)]

    def _by_rows(self) -> Verdict:
        """Solve a program of polynomial, rational and linear constraints, with any solver."""
        problem, request, settings = self._problem, self._request, self._request.settings()
        kinds, linear = self._linear(self._others)

        def attempt(bounds: dict[Any, float]) -> tuple[Working, Verdict]:
            others = [c._linear(problem, bound) for c, bound in bounds.items() if bound < math.inf]
            others += _rational_rows(problem, [c for c in problem._rationals if c not in bounds])[0]
            statement = Statement(self._grams, [*linear, *others], _gain(problem.objective))
            working, verdict = settle(statement, settings, request.accuracy)
            is_free = not (request.solver or settings.options) and request.deadline == math.inf
            is_small = len(working.table.groups) <= FALLBACK_MOMENTS
            if (
                verdict.answer == Answer.UNKNOWN
                and is_free
                and is_small
                and working.doubt <= MAX_DOUBT
            ):
                other = replace(settings, solver="picos", options={"solver": "cvxopt"})
                second = settle(statement, other, request.accuracy)
                return second if second[1].answer == Answer.SOLVED else (working, verdict)
            return working, verdict

        # A fixed sum of ratios has a checked bound. That is only safe, so it shows no infeasibility.
        fixed = {
            c: c._bound(request.for_bounds(settings)) for c in problem._rationals if not c._shares
        }
        bounds = {c: bound for c, bound in fixed.items() if bound is not None}
        working, verdict = attempt(bounds)
        if verdict.answer in (Answer.INFEASIBLE, Answer.UNKNOWN) and any(
            map(math.isfinite, bounds.values())
        ):
            working, verdict = attempt(
                {c: bound for c, bound in bounds.items() if bound == math.inf}
            )
        exempt = {problem[symbol].id for symbol in problem._coefficients}
        if verdict.answer == Answer.SOLVED and not working.survives_rounding(
            verdict.solution, exempt
        ):
            if working.table.program.rhs.any():
                warnings.warn(_LOST_IN_FLOATS, stacklevel=4)
            else:
                verdict, self._reason = replace(verdict, answer=Answer.UNKNOWN), _LOST_IN_FLOATS
        elif verdict.answer == Answer.UNKNOWN and working.doubt > MAX_DOUBT:
            self._reason = _LOST_IN_DATA
        self._read(working, verdict, kinds)
        return verdict

    def _read(
        self, working: Working, verdict: Verdict, kinds: Sequence[Sequence[Any]] = ()
    ) -> None:
        """Take the values from a solution or a last iterate, and the duals from its moments."""
        solution, options = verdict.solution, self._request.options
        if verdict.answer != Answer.SOLVED and (options.primals or options.duals):
            return
        if verdict.answer in (Answer.SOLVED, Answer.UNKNOWN):
            values = working.decisions(solution)
            for v in self._variables:
                self._primals[v] = np.array([values.get(v.id + k, 0.0) for k in range(v.dim)])
            for gram, matrix in zip(self._grams, working.grams(solution.grams), strict=True):
                if gram.public:
                    lower = matrix[np.tril_indices(len(matrix))]
                    self._primals[gram.public.Q] = lower * gram.products.summing[0]
        if options.duals is False or verdict.answer == Answer.UNBOUNDED:
            return
        is_final = verdict.answer != Answer.UNKNOWN and hasattr(working, "decision")
        shares = working.shares(
            working.decision.whole_moments(verdict) if is_final else solution.moments
        )
        for own, share in zip(working.placed, shares, strict=False):
            self._duals[own.gram.equation] = moments = own.moments(share)
            if own.gram.public:
                self._duals[own.gram.public.pic_const] = moments[own.gram.products.entries]
        for constraints, share in zip(kinds, shares[len(working.placed) :], strict=False):
            parts = np.split(share, offsets(map(len, constraints))[1:-1])
            self._duals |= zip(constraints, parts, strict=False)

    def _by_picos(self) -> Verdict:
        """Solve any other program through PICOS. The block solver finds the certificates."""
        problem, request = self._problem, self._request
        members, extra = _rational_rows(problem, problem._rationals)
        variables = {*extra, *(variable for gram in self._grams for variable in gram.variables)}
        ordered = sorted(variables, key=lambda variable: variable.id)
        statement = Statement(self._grams, members, _gain())
        working = Working(statement, Frame({}, statement.cleaned[1]), _keys(ordered))
        side = _sos_side(working.table, ordered)
        whole = _picos_problem(problem, [*self._others, *side.constraints])
        options = request.for_picos(whole)
        relaxed, objective, is_whole = self._conic(members)
        settings = Settings(tolerance=1e-10, deadline=request.deadline)
        start = settle(relaxed, settings, request.accuracy)
        if start[1].answer == Answer.INFEASIBLE:
            self._read(*start)
            return start[1]
        found = picos_backend.run(whole, options, request.deadline)
        solution = side.read(found)
        residuals, terms = evidence.misses(working.table.program, working.table.groups, solution)
        is_met = (
            residuals
            <= ACCEPTABLE * np.maximum(terms, evidence.largest(working.table.groups, side.units))
        ).all()
        is_solved = solution.outcome == Outcome.SOLVED and is_met
        verdict = Verdict(
            Answer.SOLVED if is_solved else Answer.UNKNOWN, solution, solver=found.solver
        )
        if not is_solved and is_whole:
            second = settle(replace(relaxed, gain=_gain(objective)), settings, request.accuracy)[1]
            verdict = second if second.answer == Answer.UNBOUNDED else verdict
        if (
            not is_solved
            and found.problemStatus in ("infeasible", "unbounded")
            and verdict.answer == Answer.UNKNOWN
        ):
            self._reason = (
                "The solver says that there is no optimum, as the solution's info shows, but no "
                "certificate of that could be checked."
            )
            solution.info["claim"] = found.problemStatus
        self._read(working, verdict)
        for variable in set(self._primals) & set(found.primals):
            self._primals[variable] = picos_backend.internal_value(found, variable)
        self._duals |= {c: found.duals.get(c) for c in self._others}
        return verdict

    def _conic(self, members: list[Rows]) -> tuple[Statement, Any, bool]:
        """Return the constraints that rows can state, the objective, and whether that is all."""
        conic = _picos_problem(self._problem, self._others)
        with suppress(NoStrategyFound, picos.SolutionFailure):
            conic = conic.conic_form
        kinds, linear = self._linear(constraints := list(conic.constraints.values()))
        cones = list(filter(None, map(rows.cone_rows, constraints)))
        is_whole = len(cones) + len(set(constraints) & {*kinds[0], *kinds[1]}) == len(constraints)
        is_whole &= self._problem.continuous and rows.is_linear(conic.objective.normalized.function)
        return (
            Statement(self._grams, [*linear, *cones, *members], _gain()),
            conic.objective,
            is_whole,
        )

    def _deliver(self, verdict: Verdict) -> picos.Solution:
        problem, request, is_solved = self._problem, self._request, verdict.answer == Answer.SOLVED
        options, reason = request.options, self._reason or _REASONS[verdict.answer]
        if verdict.answer == Answer.UNKNOWN and time.monotonic() > request.deadline:
            reason = "The time limit was reached. Raise timelimit to go on."
        elif (
            verdict.answer == Answer.UNKNOWN
            and verdict.solution.iterations == options.max_iterations
        ):
            reason = "The limit on iterations was reached. Raise max_iterations to go on."
        request.say(reason)
        # PICOS calls a solution without values empty, whatever its status.
        variables = self._variables or [picos.RealVariable("_unused")]
        constraints = problem.constraints.values() if options.duals is not False else ()
        solution = picos.Solution(
            {v: self._primals[v].tolist() if v in self._primals else None for v in variables},
            {c: _shaped(self._duals.get(c), c) for c in constraints},
            problem,
            verdict.solver,
            *_STATES[verdict.answer],
            time.monotonic() - request.start,
            verdict.solution.info | {"message": reason, "iterations": verdict.solution.iterations},
            vectorizedPrimals=True,
            reportedValue=self._value(),
        )
        if options.apply_solution:
            solution.apply()
            solution.lastStatus = "feasible" if is_solved else solution.lastStatus
        if not is_solved and (options.primals or options.duals):
            raise picos.SolutionFailure(3 if options.primals else 4, reason)
        return solution

    def _value(self) -> float | None:
        """Return the objective at the values found, without applying them."""
        function = self._problem.objective.function
        if not self._primals or function is None:
            return 0.0 if self._primals else None
        before = {v: v.internal_value if v.valued else None for v in function.variables}
        try:
            for variable in before:
                variable.internal_value = self._primals[variable].tolist()
            return float(function.value)
        finally:
            for variable, value in before.items():
                variable.internal_value = value


def _shaped(dual: Any, constraint: Any) -> Any:
    return dual.reshape(constraint.size, order="F") if isinstance(dual, np.ndarray) else dual
