"""The two ways to solve the plugin's programs: as a block program, or through PICOS."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import picos
from picos.modeling.strategy import NoStrategyFound, Strategy
from scipy import sparse

from sos_rational.errors import SolverError
from sos_rational.plugin.membership import Membership, PicosForm, to_program
from sos_rational.sdp import presolve
from sos_rational.sdp.program import Array, Outcome, Program, Settings, Solution, offsets
from sos_rational.sdp.solve import solve

# The error up to which a solve that stopped early still counts as optimal.
ACCEPTABLE = 1e-6
NO_MOSEK = {"penalty_mosek": 1e9, "penalty_mskfsn": 1e9}


@dataclass
class Answer:
    """`status` is "optimal", "infeasible", "unbounded" or "unknown", told from the SOS side."""

    status: str
    solver: str
    primals: dict[Any, Array] = field(default_factory=dict)
    duals: dict[Any, Any] = field(default_factory=dict)
    grams: dict[Membership, Array] = field(default_factory=dict)
    moments: dict[Membership, Array] = field(default_factory=dict)


def is_infeasible_on_a_face(members: Sequence[Membership], gain: Membership) -> bool:
    """Other solvers crash on such programs, never stop, or take them for feasible."""
    program = to_program(members, gain)[0]
    if presolve.drop_zero_rows(program)[0] is program:
        return presolve.drop_free_moments(program)[0] is None
    return solve(program, Settings(tolerance=ACCEPTABLE, floor=1.0)).outcome == Outcome.UNBOUNDED


def by_blocks(members: Sequence[Membership], gain: Membership, settings: Settings) -> Answer:
    program, variables = to_program(members, gain)
    solution = _solve_scaled(program, settings)
    if solution.outcome == Outcome.UNBOUNDED:
        return Answer("infeasible", settings.solver)
    if solution.outcome == Outcome.INFEASIBLE:
        # No moments means an objective without bound, provided that the program is feasible at all.
        feasible = _solve_scaled(replace(program, rhs=0 * program.rhs), settings)
        return Answer(
            "infeasible" if feasible.outcome == Outcome.UNBOUNDED else "unbounded", settings.solver
        )
    if not solution.error <= ACCEPTABLE:
        return Answer("unknown", settings.solver)

    def shares(values: Array, starts: Array) -> dict[Membership, Array]:
        cuts = starts[offsets(len(member.patterns) for member in members)]
        return dict(zip(members, np.split(values, cuts[1:]), strict=False))

    values = np.split(solution.multipliers, offsets(v.dim for v in variables)[1:])
    return Answer(
        "optimal",
        settings.solver,
        dict(zip(variables, values, strict=False)),
        grams=shares(solution.grams, program.gram_starts),
        moments=shares(solution.moments, program.moment_starts),
    )


def _solve_scaled(program: Program, settings: Settings) -> Solution:
    """With each variable's coefficients, the constants and the objective scaled to size one."""
    rows = np.sqrt(program.links.power(2).sum(axis=1))
    rows[rows == 0] = 1
    cost, gain = (
        np.abs(program.cost).max(initial=0) or 1.0,
        np.abs(program.rhs / rows).max(initial=0) or 1.0,
    )
    links = sparse.csr_array(sparse.diags_array(1 / rows) @ program.links)
    scaled = replace(program, cost=program.cost / cost, links=links, rhs=program.rhs / rows / gain)
    solution = solve(scaled, settings)
    if solution.error <= ACCEPTABLE and presolve.drop_zero_rows(scaled)[0] is not scaled:
        # Dropped rows take their moments along, but users read the whole moment matrix.
        whole = solve(scaled, settings, reduce_faces=False)
        if abs(scaled.cost @ (whole.moments - solution.moments)) + whole.error <= 10 * ACCEPTABLE:
            solution = replace(solution, moments=whole.moments)
    return replace(
        solution,
        moments=gain * solution.moments,
        multipliers=cost * solution.multipliers / rows,
        grams=cost * solution.grams,
    )


def picos_problem(
    source: picos.Problem, members: Sequence[Membership], others: Sequence[Any]
) -> tuple[picos.Problem, list[PicosForm]]:
    problem = picos.Problem(copyOptions=source.options)
    forms = [PicosForm(member, f"_block{i}") for i, member in enumerate(members)]
    for constraint in [*others, *(c for form in forms for c in form.constraints)]:
        problem.add_constraint(constraint)
    problem.objective = source.objective
    return problem, forms


def by_picos(
    source: picos.Problem,
    members: Sequence[Membership],
    others: Sequence[Any],
    options: dict[str, Any],
) -> Answer:
    problem, forms = picos_problem(source, members, others)
    options = options | {"solver": options["solver"] or _choose(problem, options)}
    duals = source.options.self_or_updated(**options).duals and None
    try:
        found = problem.solve(
            **options | {"apply_solution": False, "primals": None, "duals": duals}
        )
    except (ArithmeticError, ValueError):
        return Answer("unknown", options["solver"])
    found = found[0] if isinstance(found, list) else found
    if found.primalStatus != "optimal":
        known = found.problemStatus in ("infeasible", "unbounded")
        return Answer(found.problemStatus if known else "unknown", found.solver)

    def internal(variable: Any, value: Any) -> Array:
        return np.ravel(value if found.vectorizedPrimals else variable._load_vectorized(value))

    answer = Answer("optimal", found.solver, duals=dict(found.duals))
    answer.primals = {
        v: internal(v, value) for v, value in found.primals.items() if value is not None
    }
    for member, form in zip(members, forms, strict=True):
        answer.grams[member] = form.read(answer.primals)
        if found.duals.get(form.equation) is not None:
            answer.moments[member] = np.ravel(found.duals[form.equation])
    return answer


def _choose(problem: picos.Problem, options: dict[str, Any]) -> str:
    """PICOS' own choice, except that it prefers MOSEK even without a licence."""
    try:
        name = Strategy.from_problem(problem, **options | NO_MOSEK).solver.name
    except NoStrategyFound as error:
        raise picos.SolutionFailure(1, "No solution strategy found.") from error
    if name in ("mosek", "mskfsn"):
        raise SolverError(
            "Of the installed solvers only MOSEK takes this program, and it is never chosen "
            "unasked. Pass solver='mosek' if you have a licence."
        )
    return name
