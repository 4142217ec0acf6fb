"""MOSEK, as far as it can be tested without a licence. Nothing here solves with it."""

import sys

import pytest
from support import x, y

from sos_rational import SolverError, SOSProblem, minimize, poly_opt_prob, relax
from sos_rational.sdp import solvers

DOORS = [
    lambda: minimize(x / (1 + x**2), [x**2 <= 4], solver="MOSEK"),
    lambda: poly_opt_prob([x, y], x**4 + y**4 - x * y).solve(solver="mosek"),
]


@pytest.fixture
def mosek(monkeypatch):
    module = pytest.importorskip("mosek")

    def refuse(*_):
        raise module.Error(module.rescode.err_missing_license_file, "no licence")

    monkeypatch.setattr(module.Env, "checkoutlicense", refuse)
    return module


@pytest.mark.parametrize("door", DOORS)
def test_missing_package_names_the_extra(door, monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(SolverError, match="'mosek' extra"):
        door()


@pytest.mark.parametrize("door", DOORS)
def test_missing_licence_offers_the_default(door, mosek):
    with pytest.raises(SolverError, match=r"no valid licence.*block solver"):
        door()


def test_never_chosen_unasked(mosek):
    problem = SOSProblem()
    constraint = problem.add_sos_constraint(x**4 + 1, [x])
    problem.set_objective("max", constraint.Q[1, 1])
    assert problem.solve().solver == "cvxopt"


@pytest.mark.parametrize(
    ("door", "blocks"),
    [
        (DOORS[1], [2, 4]),
        (
            lambda: relax(x * y / (1 + x**2), [x**2 + y**2 <= 1], order=2).solve(solver="mosek"),
            [2, 2, 4],
        ),
    ],
)
def test_task_handed_over_has_the_symmetry_blocks(door, blocks, mosek, monkeypatch):
    seen = []

    def inspect(task, *_):
        seen.extend(task.getdimbarvarj(j) for j in range(task.getnumbarvar()))
        raise SystemExit

    monkeypatch.setattr(solvers, "require_mosek", lambda: None)
    monkeypatch.setattr(mosek.Task, "optimize", inspect)
    with pytest.raises(SystemExit):
        door()
    assert sorted(seen) == blocks


def test_task_handed_over_has_the_limits(mosek, monkeypatch):
    seen = []

    def inspect(task, *_):
        seen.append(task.getintparam(mosek.iparam.num_threads))
        seen.append(task.getdouparam(mosek.dparam.optimizer_max_time))
        raise SystemExit

    monkeypatch.setattr(solvers, "require_mosek", lambda: None)
    monkeypatch.setattr(mosek.Task, "optimize", inspect)
    with pytest.raises(SystemExit):
        minimize(x / (1 + x**2), [x**2 <= 4], solver="mosek", threads=3, time_limit=1000)
    assert seen[0] == 3 and 0 < seen[1] <= 1000
