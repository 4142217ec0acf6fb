"""Close and prove sums of linear ratios over random polytopes.

python benchmarks/polytopes.py

Each bound is held against the best of 20 local searches by scipy.
"""

import sys

import numpy as np
import sympy as sp
from harness import print_row, timed, warm_up
from scipy import optimize

import sos_rational

SECONDS, SEEDS, STARTS = 60, 3, 20


def measured(size, count, seed):
    """The result, the seconds to solve and prove it, and whether a local search beats the proof."""
    generator, rows = np.random.default_rng(seed), size // 2 + 5

    def draw(*arguments):
        return np.round(generator.uniform(*arguments), 2)

    matrix, limits = draw(0, 1, (rows, size)), draw(1, 3, rows)
    above, first = draw(-1, 1, (count, size)), draw(-1, 1, count)
    below, second = draw(0, 1, (count, size)), draw(0.2, 1, count)

    def objective(x):
        return sum((above @ x + first) / (below @ x + second))

    x = np.array(sp.symbols(f"x:{size}"))
    constraints = [*(limits - matrix @ x), *x]
    seconds, result = timed(
        sos_rational.minimize, objective(x), constraints, time_limit=SECONDS, threads=1
    )
    proving, bound = timed(result.certificate.verify)
    polytope = {
        "bounds": [(0, None)] * size,
        "constraints": optimize.LinearConstraint(matrix, ub=limits),
    }
    starts = generator.dirichlet(np.full(size, 0.2), STARTS)
    ends = [optimize.minimize(objective, start, **polytope) for start in starts]
    values = [end.fun for end in ends if (matrix @ end.x <= limits + 1e-12).all()]
    return result, seconds + proving, min(values, default=np.inf) < bound - 1e-9


def main():
    warm_up()
    names = "variables", "ratios", "problems", "optimal and proved", "most nodes", "slowest, s"
    print_row(*names, header=True)
    is_false = False
    for size in (15, 20, 30):
        for count in (3, 5):
            runs = [measured(size, count, seed) for seed in range(SEEDS)]
            results, seconds, beaten = zip(*runs, strict=True)
            closed = sum(result.status == "optimal" for result in results)
            nodes = max(result.nodes for result in results)
            print_row(size, count, SEEDS, closed, nodes, f"{max(seconds):.1f}")
            is_false |= any(beaten)
    print("A local search beats a bound." if is_false else "No local search beats a bound.")
    return int(is_false)


if __name__ == "__main__":
    sys.exit(main())
