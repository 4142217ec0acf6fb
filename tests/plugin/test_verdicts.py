"""Programs that tempt a solver into a wrong verdict, in either direction."""

from dataclasses import replace

import host
import numpy as np
import picos
import programs
import pytest
import sympy as sp
from scipy import sparse
from support import x, y

from sos_rational import SOSProblem, minimize, poly_cert_prob, poly_opt_prob, poly_variable
from sos_rational.sdp import checks
from sos_rational.sdp.block.stopping import PATIENCE, Monitor
from sos_rational.sdp.program import Outcome, Pattern, Program, Solution

t = sp.Symbol("t")
V, DISC = poly_variable("V", [x, y], 2, hom=True), x**2 + y**2
SOLVERS = [None, "cvxopt", "clarabel", "scs"]


def decay(v, flow):
    return -v.diff(x) * flow[0] - v.diff(y) * flow[1]


def program(*polynomials, variables=(x, y)):
    problem = SOSProblem()
    for p in polynomials:
        problem.add_sos_constraint(sp.expand(p), variables)
    return problem


def status(problem, **options):
    return problem.solve(primals=None, **options).problemStatus


@pytest.mark.parametrize("seed", [5000, 5001, 5002, 5003])
@pytest.mark.parametrize("family", programs.FAMILIES)
def test_planted_programs(family, seed):
    _, outcome, said = host.outcome(family, seed, "plugin")
    has_no_ray = seed % 2 and family in ("weakly infeasible", "far piece")
    may_fail = has_no_ray or (family == "no interior" and "multiplied out in floats" in said)
    assert outcome in ["right", "right, warned", *["failed"] * may_fail]


@pytest.mark.parametrize(
    ("family", "seed"),
    [("weakly infeasible", 30), ("weakly infeasible", 476), ("no interior", 482)],
)
def test_a_ray_in_a_wide_frame_does_not_refute_a_solvable_program(family, seed, monkeypatch):
    """One ray excludes only tiny decisions, and the other rests on rounding in the data.

    A solver that gives up early meets them.
    """
    is_flat = property(lambda m: min(m._idle, m._iteration - m._low_iteration) > PATIENCE)
    monkeypatch.setattr(Monitor, "_has_strayed", is_flat)
    assert host.outcome(family, seed, "plugin")[1] in ["right", "right, warned", "failed"]
    assert host.outcome("no interior", 5001, "plugin")[1:] == ("right", "infeasible")


def test_a_ray_that_misses_only_a_small_leading_coefficient_shows_nothing():
    """The set lies between -888 and -28, where that coefficient rules."""
    pieces = -(x + 28) * (x + 29) * (x + 810) * (x + 888)
    assert status(poly_opt_prob([x], x + 30, ineqs=[pieces], deg=4)) in ("unknown", "feasible")
    assert status(poly_opt_prob([x], x + 30, ineqs=[-1 - (x + 28) ** 2], deg=4)) == "unbounded"


def test_noise_in_a_ray_excuses_none_of_its_misses():
    """The set is empty, and the objective's saddle suggests lengths near 1e-11."""
    objective = (x / 10 - 3 * y / 2 + sp.Rational(79, 5)) * (2 * x - y / 2 + sp.Rational(47, 2))
    empty = -((x + 9) ** 2) - (3 * y / 2 - 3 * x / 5 - sp.Rational(102, 5)) ** 2 - 0.01
    assert status(poly_opt_prob([x, y], objective, ineqs=[empty], deg=1)) == "unbounded"


def test_a_miss_that_rounds_to_zero_makes_no_ray():
    """With t = 100 this is a square. Its moments meet the one link exactly, by luck."""
    t, w = sp.Symbol("t"), x + 2 * y - (y + 150) ** 2 + 570
    assert status(program(t * w**2 + 2 * w + 0.01)) not in ("infeasible", "unknown")


def test_a_ray_excludes_only_the_decisions_that_its_misses_cannot_explain():
    one = Pattern((1,), sparse.csr_array([[1.0]]))
    lone = Program((one,), np.array([-1.0]), sparse.csr_array([[-1e-9]]), np.zeros(1), np.ones(1))
    blank = Solution.blank(lone, Outcome.SOLVED)
    assert checks.excludes(lone, np.ones(1), replace(blank, multipliers=np.array([1e8])))
    assert not checks.excludes(lone, np.ones(1), replace(blank, multipliers=np.array([1e9])))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "p", [(x + 250) ** 4 - 2, (x - 7000) ** 2 - 0.003, (x - 40.5) ** 6 - 1, x**4 - x**2 / 10**9]
)
def test_slightly_negative_polynomial(p, solver):
    assert status(program(p, variables=[x]), solver=solver) == "infeasible"


@pytest.mark.parametrize("solver", SOLVERS[:3])
@pytest.mark.parametrize(("margin", "loose"), [(1e-2, 1e5), (1e-8, 1e8), (1e-7, 1), (1e3, 1e8)])
@pytest.mark.parametrize(("damping", "answer"), [(0.3, "feasible"), (-0.05, "infeasible")])
def test_margins_and_loose_bounds_decide_nothing(damping, answer, margin, loose, solver):
    """The difference of x and y always decays, and their sum does with a positive damping."""
    flow = [y - x - damping * (x + y), x - y - damping * (x + y)]
    problem = program(V - margin * DISC, loose * DISC - V, decay(V, flow))
    assert status(problem, solver=solver) == answer


@pytest.mark.parametrize("margin", [1e-3, 1e-6, 1e-8])
def test_solution_has_ordinary_size(margin):
    problem = program(V - margin * DISC, decay(V, [2 * y - x, -3 * x - y]))
    problem.solve()
    values = sp.hessian(problem.subs_with_sol(V), [x, y]).eigenvals()
    assert all(0.1 < value < 100 for value in values)


@pytest.mark.parametrize("size", [1, 1e6])
@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_own_answer_passes_again(solver, size):
    flow = [0.7 * y - x**3, -1.3 * x - y]
    first = program(V - size * DISC, decay(V, flow))
    first.solve(solver=solver)
    assert status(program(decay(first.subs_with_sol(V), flow))) == "feasible"


@pytest.mark.parametrize("noise", [3e-17, 2**-53, -(2**-50)])
def test_round_off_decides_nothing(noise):
    assert status(program(V - DISC, decay(V, [noise - x + y, -y - y**3]))) == "feasible"
    assert (
        status(program(x**2 + y**2 + noise * x**3 - abs(noise) * y**4 + noise * x**5)) == "feasible"
    )


def test_small_units_are_no_round_off():
    problem = poly_opt_prob([x], x / 3e4 + 0.1, ineqs=[1 - (x / 3e4) ** 4])
    problem.solve()
    assert problem.value == pytest.approx(-0.9)


@pytest.mark.parametrize(
    ("objective", "ineqs", "deg", "value"),
    [
        (sp.expand((x + 3000) ** 4 + (y - 20) ** 2 + 2), [], 2, 2),
        (x * y, [(x - 500) * (501 - x), (y + 70) * (-60 - y)], 3, -501 * 70),
        (DISC**2 - x + 1, [10**8 - DISC], 2, 1 - 3 / 4 ** (4 / 3)),
    ],
)
def test_bound_is_as_accurate_as_minimize(objective, ineqs, deg, value):
    problem = poly_opt_prob([x, y], objective, ineqs=ineqs, deg=deg)
    problem.solve()
    error = abs(minimize(objective, ineqs, order=deg).bound - value)
    assert abs(problem.value - value) <= max(error, 1e-7 * abs(value))


@pytest.mark.parametrize(("heat", "answer"), [(520, "infeasible"), (502, "feasible")])
def test_barrier_far_from_the_origin(heat, answer):
    problem, barrier = SOSProblem(), poly_variable("B", [x], 4)
    problem.add_sos_constraint(-barrier - 1, [x], ineqs=[(x - 500) * (501 - x)])
    problem.add_sos_constraint(barrier - 1, [x], ineqs=[(x - 505) * (507 - x)])
    problem.add_sos_constraint(-barrier.diff(x) * (heat - x), [x], ineqs=[(x - 490) * (530 - x)])
    assert status(problem) == answer
    if answer == "feasible":
        found = problem.subs_with_sol(barrier)
        assert found.subs(x, 500.5) < 0 < found.subs(x, 506)


def test_solution_that_floats_cannot_hold_is_a_failure():
    problem, barrier, c = SOSProblem(), poly_variable("B", [x], 6), 10**5
    problem.add_sos_constraint(barrier - (x - c) ** 6, [x])
    problem.add_sos_constraint(2 * (x - c) ** 6 + 1 - barrier, [x])
    with pytest.raises(picos.SolutionFailure, match="shifted variables"):
        problem.solve()


def test_gram_matrix_and_moments_come_back_from_a_shift():
    problem = SOSProblem()
    constraint = problem.add_sos_constraint((x - 90) ** 4 + (x - 90) ** 2 - t + 3, [x])
    problem.set_objective("max", problem[t])
    problem.solve()
    basis = sp.Matrix(constraint.b_sym)
    assert (basis.T * sp.Matrix(3, 3, list(constraint.Qval)) * basis)[0].subs(
        x, 92
    ) == pytest.approx(20, rel=1e-6)
    assert constraint.pexpect(x) == pytest.approx(90, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_unbounded_needs_a_point_and_a_ray(solver):
    def maximizing(*polynomials):
        problem = program(*polynomials)
        problem.set_objective("max", problem[t])
        return problem

    assert status(maximizing(x**2 + t), solver=solver) == "unbounded"
    assert status(maximizing(x**2 + t, y**4 - y**2), solver=solver) == "infeasible"
    far = maximizing(x**2 + t - 1e-6, x**2 + 1e8 - t)
    assert status(far, solver=solver) == "feasible"
    assert far.value == pytest.approx(1e8)


@pytest.mark.parametrize("limit", [{"max_iterations": 2}, {"timelimit": 1e-4}])
@pytest.mark.parametrize("objective", [x**4 + y**4 - x * y, x / (1 + y**2) + y / (2 + x**2)])
def test_a_limit_is_a_failure_that_says_so(objective, limit):
    problem = poly_opt_prob([x, y], objective, ineqs=[1 - DISC])
    with pytest.raises(picos.SolutionFailure, match=f"Raise {next(iter(limit))}"):
        problem.solve(**limit)


def test_rational_certificate_without_slack():
    assert status(poly_cert_prob([x], x / (1 + x**2) + 0.5, ineqs=[4 - x**2])) == "feasible"


@pytest.mark.parametrize(("radius", "answer"), [(3, "feasible"), (0.5, "infeasible")])
def test_verdicts_beside_other_cones(radius, answer):
    a = sp.Symbol("a")
    problem = program(x**4 + a * x**2 + t - 1)
    problem.add_constraint(abs(problem[a] // problem[t]) <= radius)
    assert status(problem) == answer


def test_unbounded_beside_other_cones():
    a = sp.Symbol("a")
    problem = program(x**4 + a * x**2 + t)
    problem.add_constraint(problem[a] ** 2 <= 1)
    problem.set_objective("max", problem[t])
    assert status(problem) == "unbounded"


@pytest.mark.parametrize(
    ("growth", "word"), [(0.3712345678912345, "infeasible"), (-0.37123456789, "")]
)
def test_noise_at_a_far_equilibrium_hides_no_instability_and_invents_none(growth, word):
    u = sp.Matrix([x - 400, y + 310])
    flow = sp.Matrix([[growth, 0.2123456789123], [0, -1]]) * u - 0.6123456789123 * u.dot(u) * u
    energy, problem = poly_variable("V", list(u), 2, hom=True), SOSProblem()
    for p in (energy - 1e-6 * u.dot(u), -energy.diff(x) * flow[0] - energy.diff(y) * flow[1]):
        problem.add_sos_constraint(sp.expand(p), [x, y])
    status = (solution := problem.solve(primals=None)).problemStatus
    assert (status == "infeasible") == bool(word)
    assert solution.info["iterations"] or solution.problemStatus == "infeasible"


@pytest.mark.parametrize("degree", [26, 30])
def test_coarse_value_comes_with_its_error(degree):
    problem = SOSProblem()
    problem.add_sos_constraint(sp.chebyshevt(degree, x) - t, [x])
    problem.set_objective("max", problem[t])
    with pytest.warns(UserWarning, match="may miss the optimum") as said:
        problem.solve()
    error = float(str(said[0].message).split("about ")[1].split(",")[0])
    assert error / 10 <= -1 - problem.value <= 10 * error
