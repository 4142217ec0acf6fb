"""No feasible point may beat a bound: random problems against an independent multistart.

python benchmarks/soundness.py [count]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from instances import FAMILIES, instance

from sos_rational import minimize

BEATEN = 1e-7


def check(number):
    family, seed = FAMILIES[number % len(FAMILIES)], number // len(FAMILIES)
    problem = instance(family, seed)
    try:
        result = minimize(problem.objective, problem.constraints, time_limit=10, threads=1)
    except Exception as error:
        return family, seed, "crash", repr(error)
    reference = problem.multistart()
    details = f"bound {result.bound!r}, value {result.value!r}, multistart {reference!r}"
    if result.bound > reference + BEATEN * abs(reference):
        return family, seed, "beaten", details
    return family, seed, str(result.status), details


def main(count):
    outcomes = Counter()
    with ProcessPoolExecutor() as pool:
        for family, seed, outcome, details in pool.map(check, range(count), chunksize=8):
            outcomes[family, outcome] += 1
            if outcome != "optimal":
                print(f"{family} {seed}: {outcome}, {details}", flush=True)
    kinds = ("optimal", "bounded", "no_bound", "infeasible", "inaccurate", "beaten", "crash")
    totals = {kind: sum(outcomes[family, kind] for family in FAMILIES) for kind in kinds}
    print(f"\n{'':10}", *(f"{kind:>10}" for kind in kinds))
    for family in FAMILIES:
        print(f"{family:10}", *(f"{outcomes[family, kind]:10}" for kind in kinds))
    print(f"{'all':10}", *(f"{totals[kind] / count:10.2%}" for kind in kinds))
    return int(totals["beaten"] + totals["crash"] > 0 or totals["inaccurate"] > count / 100)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000))
