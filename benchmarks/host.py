"""Run the same programs through SumOfSquares and through the plugin, and judge both.

python benchmarks/host.py [--programs 1000] [--jobs 2] [--only FAMILY ...] [--plugin-only]

The host gets CVXOPT, with a limit on iterations since it would hang without one. A time covers
building and solving, from an empty sympy cache.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean

import numpy as np
import picos
import programs
import SumOfSquares
import sympy as sp
from harness import print_row, warm_up

import sos_rational

SIDES = {
    "host": (SumOfSquares, {"solver": "cvxopt", "max_iterations": 100, "primals": None}),
    "plugin": (sos_rational, {}),
}
# A returned polynomial may be negative by this share of its size, and a value off by VALUE.
NEGATIVE, VALUE = 1e-6, 1e-4
# No ray shows these infeasible, so a failure is all that can be certified.
NO_RAY = {"weakly infeasible"}


def is_right(program, built):
    """Evaluate the returned polynomials, shifted exactly to the centre, near it and far from it."""
    if built.optimum is not None:
        return abs(built.problem.value - built.optimum) <= VALUE * abs(built.optimum)
    space, *x = sp.ring(program.variables, sp.QQ)
    shifts = [(v, v + sp.QQ.from_sympy(c)) for v, c in zip(x, program.centre, strict=True)]
    generator = np.random.default_rng(0)
    points = generator.standard_normal((2000, len(x))) * 10 ** generator.uniform(-3, 3, (2000, 1))
    tables = []
    for polynomial in built.nonnegative:
        exact = {
            s: sp.Rational(built.problem[s].value or 0)
            for s in polynomial.free_symbols - set(program.variables)
        }
        exact |= {number: sp.Rational(number) for number in polynomial.atoms(sp.Float)}
        terms = space(polynomial.xreplace(exact)).compose(shifts).terms()
        if terms:
            monomials = np.prod(
                points[:, None] ** np.array([powers for powers, _ in terms]), axis=2
            )
            tables.append((monomials, np.array([float(c) for _, c in terms])))
    # A multiplier that has to vanish is noise, so the typical polynomial sets a least size.
    typical = np.median([np.abs(c).max() for _, c in tables] or [0])
    return all(
        (m @ c >= -NEGATIVE * max(np.abs(c).max(), 1e-3 * typical) * np.abs(m).sum(axis=1)).all()
        for m, c in tables
    )


def outcome(family, seed, side):
    """Return the seconds, and "right", "false" or "failed" with what was said.

    A wrong solution that is marked as unchecked is "warned", and a right one "right, warned".
    """
    program, (package, options) = programs.program(family, seed), SIDES[side]
    sp.core.cache.clear_cache()
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            built = program.build(package)
            solution = built.problem.solve(**options)
        said = "solved" if solution.primalStatus == "optimal" else solution.problemStatus
    except picos.SolutionFailure as error:
        said = next((w for w in ("infeasible", "unbounded") if w in str(error)), str(error))
    except Exception as error:
        said = f"crash: {error!r}"
    seconds = time.perf_counter() - start
    if said not in ("solved", "infeasible", "unbounded"):
        return seconds, "failed", said
    is_true = said == "infeasible" if seed % 2 else said == "solved" and is_right(program, built)
    if said == "solved" and solution.info.get("guarantee") == "numerical":
        return seconds, "right, warned" if is_true else "warned", said
    return seconds, "right" if is_true else "false", said


def both(family, seed, sides):
    return {side: outcome(family, seed, side) for side in sides}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--programs", type=int, default=126 * len(programs.FAMILIES))
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--only", nargs="+", choices=programs.FAMILIES, default=[*programs.FAMILIES]
    )
    parser.add_argument("--plugin-only", action="store_true")
    options = parser.parse_args()
    sides, kinds = ["plugin"] if options.plugin_only else list(SIDES), len(options.only)
    families = [options.only[number % kinds] for number in range(options.programs)]
    seeds = [options.first_seed + number // kinds for number in range(options.programs)]
    runs, faults = {family: [] for family in [*options.only, "all"]}, 0
    with ProcessPoolExecutor(options.jobs, initializer=warm_up) as pool:
        answers = pool.map(both, families, seeds, [sides] * len(seeds))
        for family, seed, answer in zip(families, seeds, answers, strict=True):
            runs[family].append(answer)
            runs["all"].append(answer)
            if not (ours := answer["plugin"][1]).startswith("right"):
                print(family, seed, answer, flush=True)
                is_lost = answer.get("host", "  ")[1] == "right" and family not in NO_RAY
                faults += ours == "false" or is_lost
    columns = (f"{side}: {cell}" for side in sides for cell in ("right", "false", "ms"))
    extra = "speed-up", "unchecked and right", "unchecked and wrong"
    print_row("family", "programs", *columns, *extra, header=True)
    for family, outcomes in runs.items():
        times, cells = [geometric_mean(run[side][0] for run in outcomes) for side in sides], []
        for side, seconds in zip(sides, times, strict=True):
            counts = Counter(run[side][1] for run in outcomes)
            cells += [counts["right"] + counts["right, warned"], counts["false"]]
            cells.append(f"{1000 * seconds:.1f}")
        cells += [f"{times[0] / times[-1]:.1f}", counts["right, warned"], counts["warned"]]
        print_row(family, len(outcomes), *cells)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
