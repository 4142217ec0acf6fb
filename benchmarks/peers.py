"""The block solver against Clarabel, SCS, SDPA and QICS.

python benchmarks/peers.py [picture.png]

A wrong answer, a crash or a time-out counts as 120 s. Peers get their default settings and a
warm-up, and first run two at a time with 11 GB each. The best one on each case then runs again
alone, right after ours. A time under a second is the best of five. The block solver solves every
part of a program, also those that equal another, since the peers have to.
"""

import math
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from cases import CASES
from harness import apart, fastest, plan_of, print_row, warm_up
from scipy import sparse

from sos_rational.sdp.block.compiled.links import _remembered_plan
from sos_rational.sdp.machine import available_threads
from sos_rational.sdp.parts import Parts
from sos_rational.sdp.presolve import _narrowed, _shrunk
from sos_rational.sdp.program import Settings, _shared_blocks
from sos_rational.sdp.solve import solve

LIMIT = 120.0
LABELS = [
    "three ratios, k=3",
    "Reznick 10, 4, k=12",
    "Motzkin 60, k=6",
    "Robinson 20, 4, k=12",
    "Rosenbrock 400, k=2",
    "Shekel 10, k=4",
    "wells 12, 7, 5, per-ratio, k=5",
    "Rayleigh 5, 5, k=3",
    "banded 60, 6, k=3",
]


def limited(function):
    """The alarm ends the process, so a peer's clock starts only once its input is ready."""
    signal.alarm(int(LIMIT))
    answer = fastest(function)
    signal.alarm(0)
    return answer


def by_cvxpy(solver, program):
    """Seconds in the solver alone, without cvxpy's own set-up, and the moment side's value."""
    import cvxpy as cp

    from sos_rational.sdp.cvxpy_backend import moment_side

    cost, constraints = moment_side(program)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    seconds, raw = limited(lambda: chain.solve_via_data(problem, dict(data), solver_opts={}))
    return seconds, chain.invert(raw, inverse).opt_val


def by_qics(program):
    import qics

    cones = [qics.cones.PosSemidefinite(n) for n in program.block_sizes.tolist()]
    matrices = {"A": sparse.csr_matrix(program.links), "G": sparse.csr_matrix(-program.matrix)}
    vectors = {"b": program.rhs[:, None], "h": np.zeros((program.matrix.shape[0], 1))}
    model = qics.Model(program.cost[:, None], cones=cones, **matrices, **vectors)
    seconds, info = limited(lambda: qics.Solver(model, verbose=0).solve())
    return seconds, info["p_obj"]


PEERS = {name: partial(by_cvxpy, name.upper()) for name in ("Clarabel", "SCS", "SDPA")} | {
    "QICS": by_qics
}


def run_peer(name, program, warm):
    PEERS[name](warm)
    return PEERS[name](program)


def counted(case, plan, answer):
    if answer is None or answer[1] is None:
        return LIMIT, "no answer"
    value = case.sign * plan.scaled.unit * (answer[1] + float(plan.scaled.problem.constant))
    if not case.is_near(value):
        return LIMIT, f"wrong ({value:.6g})"
    return min(answer[0], LIMIT), f"{answer[0]:.3g}"


def afresh(program, settings):
    """Solve without what the solver remembers of the last program."""
    for remembered in (_shared_blocks, _remembered_plan, _narrowed, _shrunk):
        remembered.cache_clear()
    return solve(replace(program), settings)


def by_us(program):
    settings = Settings(tolerance=1e-7, threads=available_threads())
    with mock.patch.object(Parts, "_first_twins", lambda _, count: np.arange(count)):
        seconds, solution = fastest(afresh, program, settings)
    return seconds, program.rhs @ solution.multipliers


def same_program():
    print_row("problem", "block solver", *PEERS, "best peer over ours", header=True)
    warm, times = plan_of(CASES["three ratios, k=2"]).program, {}
    for case in map(CASES.get, LABELS):
        plan = plan_of(case)

        def attempt(name, case=case, plan=plan):
            answer = apart(run_peer, name, plan.program, warm, seconds=2 * LIMIT, memory=11 * 10**9)
            return counted(case, plan, answer)

        with ThreadPoolExecutor(2) as pool:
            peers = dict(zip(PEERS, pool.map(attempt, PEERS), strict=True))
        ours = counted(case, plan, by_us(plan.program))
        best = min(peers, key=peers.get)
        if peers[best][0] < LIMIT:
            peers[best] = min(peers[best], attempt(best))
        times[case.label] = ours[0], peers[best][0]
        print_row(
            case.label,
            ours[1],
            *(text for _, text in peers.values()),
            f"{peers[best][0] / ours[0]:.1f}",
        )
    mean = math.exp(np.mean([math.log(peer / ours) for ours, peer in times.values()]))
    print(f"\nGeometric mean of the last column: {mean:.1f}\n")
    return times


def draw(times, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
    places, (ours, peers) = np.arange(len(times)), np.array(list(times.values())).T
    axes.barh(places - 0.2, ours, 0.4, label="block solver")
    axes.barh(places + 0.2, peers, 0.4, label="best of Clarabel, SCS, SDPA and QICS", color="0.65")
    axes.axvline(LIMIT, color="black", linestyle=":", label="no right answer in 120 s")
    axes.set(
        xscale="log", xlabel="seconds on the same program", yticks=places, yticklabels=list(times)
    )
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    warm_up()
    found = same_program()
    if len(sys.argv) > 1:
        draw(found, sys.argv[1])
