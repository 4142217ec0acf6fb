"""`SOSProblem.solve`: sort the constraints, pick a route, and write the answer back to PICOS."""

import math
import time
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import picos
from picos.constraints import AffineConstraint
from picos.expressions import AffineExpression, BinaryVariable, IntegerVariable

from sos_rational.errors import SolverError
from sos_rational.plugin import routes
from sos_rational.plugin.constraint import Gram
from sos_rational.plugin.membership import NONNEGATIVE, ZERO, Membership
from sos_rational.plugin.rational import RationalConstraint
from sos_rational.plugin.routes import Answer
from sos_rational.sdp import solvers
from sos_rational.sdp.program import Settings
from sos_rational.sdp.threads import available_threads, numerical_context
from sos_rational.solution.result import Status

_REASONS = {
    "infeasible": "The program is infeasible: no SOS certificate of this degree exists",
    "unbounded": "The program is unbounded, as it is when the set of a polynomial problem is empty",
    "unknown": "The solver found no accurate answer. Rescale the data, or name another solver",
}


def _is_linear(expression: Any) -> bool:
    return (
        isinstance(expression, AffineExpression)
        and not expression.parameters
        and not any(isinstance(v, IntegerVariable | BinaryVariable) for v in expression.variables)
    )


class Solve:
    """One call of `solve`."""

    def __init__(
        self,
        problem: Any,
        grams: Sequence[Gram],
        rationals: Sequence[RationalConstraint],
        extra: dict[str, Any],
    ) -> None:
        self._problem, self._rationals, self._start = problem, rationals, time.monotonic()
        named = extra.get("solver", problem.options.solver)
        self._solver = named.lower() if isinstance(named, str) else named
        self._for_picos = self._solver in picos.solvers.all_solvers()
        if self._solver in ("mosek", "mskfsn"):
            solvers.require_mosek()
        elif not self._for_picos:
            solvers.resolve(self._solver)
        elif self._solver not in picos.available_solvers():
            raise SolverError(
                f"The solver {named!r} is not installed. Leave out solver= to use the built-in one."
            )
        self._extra = extra | {"solver": self._solver if self._for_picos else None}
        self._options = problem.options.self_or_updated(**self._extra)

        in_use, present = problem._variables_in_use(), problem.constraints
        self._grams = [
            gram
            for gram in grams
            if gram.public.Q not in in_use and all(c.id in present for c in gram.constraints)
        ]
        own = {constraint.id for gram in self._grams for constraint in gram.constraints}
        self._others = [constraint for key, constraint in present.items() if key not in own]

    def run(self) -> picos.Solution:
        with numerical_context():
            members = self._members()
            answer = Answer(members, "block") if isinstance(members, str) else self._answer(members)
        return self._deliver(answer)

    def _members(self) -> list[Membership] | str:
        """Or a status, where one rational constraint settles it."""
        members = [gram.membership for gram in self._grams]
        for index, rational in enumerate(self._rationals):
            if rational._prepared.box.empty:
                continue
            if rational._shares or (
                self._for_picos and self._solver not in solvers.cvxpy_solvers()
            ):
                members.append(rational._membership(self._problem, f"_rational{index}"))
                continue
            result = rational._bound(solver=self._solver, time_limit=self._options.timelimit)
            if result.status in (Status.NO_BOUND, Status.INACCURATE):
                on_time = time.monotonic() < self._settings.deadline
                return "infeasible" if result.status == Status.NO_BOUND and on_time else "unknown"
            if result.status != Status.INFEASIBLE:
                members.append(
                    rational._linear(self._problem, rational._prepared.model.sign * result.bound)
                )
        return members

    @cached_property
    def _settings(self) -> Settings:
        ours = self._solver is not None and not self._for_picos
        limit = self._options.max_iterations
        return Settings(
            self._solver if ours else "block",
            {"max_iterations": limit} if limit and not ours else {},
            tolerance=1e-10,
            floor=0.1,
            deadline=self._start + (self._options.timelimit or math.inf),
            threads=available_threads(),
        )

    @cached_property
    def _linear(self) -> dict[Any, Membership]:
        """The user's linear constraints, and the bounds that variables carry."""
        bounds = [v.bound_constraint for v in self._problem.variables.values() if v.num_bounds]
        return {
            c: Membership.of(c.lmr, ZERO) if c.is_equality() else Membership.of(c.ge0, NONNEGATIVE)
            for c in [*self._others, *bounds]
            if isinstance(c, AffineConstraint) and _is_linear(c.lmr)
        }

    def _answer(self, members: list[Membership]) -> Answer:
        direction, function = self._problem.objective.normalized
        relaxed, nothing = (
            [*members, *self._linear.values()],
            Membership.of(picos.Constant(0), ZERO),
        )
        fits = _is_linear(function) and all(
            constraint in self._linear for constraint in self._others
        )
        fits &= self._problem.continuous
        if fits and not self._for_picos and (members or self._rationals or self._solver):
            gain = Membership.of(function if direction == "max" else -function, ZERO)
            answer = routes.by_blocks(relaxed, gain, self._settings)
            answer.duals = {c: answer.moments.get(member) for c, member in self._linear.items()}
            stopped = self._options.timelimit or self._options.max_iterations
            if answer.status != "unknown" or self._solver or stopped:
                return answer
        elif self._solver and not self._for_picos:
            raise SolverError(
                f"The solver {self._solver!r} takes only SOS, rational and linear constraints "
                "with a linear objective here. Leave out solver=, and PICOS chooses one."
            )
        if routes.is_infeasible_on_a_face(relaxed, nothing):
            return Answer("infeasible", "block")
        answer = routes.by_picos(self._problem, members, self._others, self._extra)
        if answer.status == "unknown":
            second = routes.by_blocks(relaxed, nothing, Settings())
            answer.status = second.status if second.status == "infeasible" else "unknown"
        return answer

    def _deliver(self, answer: Answer) -> picos.Solution:
        problem, optimal = self._problem, answer.status == "optimal"
        for gram in self._grams if optimal else ():
            answer.primals[gram.public.Q] = gram.primal(answer.grams[gram.membership])
            if gram.membership in answer.moments:
                answer.duals |= gram.duals(answer.moments[gram.membership])
        symbols = [symbol for rational in self._rationals for symbol in rational._symbols]
        variables = [*problem.variables.values(), *(problem[s] for s in symbols)]
        # PICOS calls a solution without values empty, whatever its status.
        variables = variables or [picos.RealVariable("_unused")]
        primal, dual, whole = {
            "optimal": ("optimal", "optimal", "feasible"),
            "infeasible": ("infeasible", "infeasible", "infeasible"),
            "unbounded": ("unknown", "infeasible", "unbounded"),
        }.get(answer.status, ("unknown",) * 3)
        solution = picos.Solution(
            {
                v: answer.primals.get(v, np.zeros(v.dim)).tolist() if optimal else None
                for v in variables
            },
            {c: _shaped(answer.duals.get(c), c) for c in problem.constraints.values()}
            if self._options.duals is not False
            else {},
            problem,
            answer.solver,
            primal,
            dual,
            whole,
            time.monotonic() - self._start,
            vectorizedPrimals=True,
        )
        if self._options.apply_solution:
            solution.apply(snapshotStatus=optimal)
        if not optimal and (self._options.primals or self._options.duals):
            raise picos.SolutionFailure(
                3 if self._options.primals else 4, f"{_REASONS[answer.status]}."
            )
        return solution


def _shaped(dual: Any, constraint: Any) -> Any:
    return dual.reshape(constraint.size, order="F") if isinstance(dual, np.ndarray) else dual
