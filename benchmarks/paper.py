"""Solve the paper's tables.

python benchmarks/paper.py [text that a row's label must hold ...]
"""

import sys

from cases import CASES
from harness import apart, peak_bytes, print_row, timed_with_solver, warm_up


def run(labels):
    """Small rows share a process, so their peak memory is the largest among them so far."""
    warm_up()
    rows = []
    for case in map(CASES.get, labels):
        seconds, inside, result = timed_with_solver(case.solve, case.make())
        verdict = "yes" if case.is_near(result.bound) else "tighter"
        verdict = verdict if case.is_right(result.bound) else "NO"
        block, memory = result.history[-1].largest_block, f"{peak_bytes() / 1e6:.0f}"
        bounds = f"{result.bound:.9g}", f"{case.right:.9g}"
        times = f"{inside:.2f}", f"{seconds:.2f}", case.paper or ""
        rows.append((case.label, *bounds, verdict, result.status, block, *times, memory))
    return rows


def main(words):
    chosen = [label for label in CASES if all(word in label for word in words)]
    header = "problem", "bound", "right value", "right", "status", "largest block", "solver, s"
    print_row(*header, "whole call, s", "paper, s (another machine)", "peak MB", header=True)
    groups, wrong = [], 0
    for label in chosen:
        is_large = (CASES[label].paper or 0) > 5
        if is_large or not groups or (CASES[groups[-1][0]].paper or 0) > 5:
            groups.append([])
        groups[-1].append(label)
    for group in groups:
        for row in apart(run, group) or [(label, "crashed", "", "NO") for label in group]:
            print_row(*row)
            wrong += row[3] == "NO"
    print(f"\n{len(chosen) - wrong} of {len(chosen)} bounds match the tables.")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
