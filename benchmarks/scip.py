"""Whole `minimize`, with no order given, against SCIP to a relative gap of 1e-4.

python benchmarks/scip.py

SCIP gets the problems as printed, and the larger of 15 s and twice our time.
"""

import math

import pyscipopt
from cases import real_rayleigh
from harness import print_row, timed, warm_up

from sos_rational import maximize, maximize_rayleigh, minimize, problems


def by_scip(objective, constraints, sense, seconds):
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": 1e-4, "limits/time": seconds})
    variables = {
        symbol: model.addVar(lb=None) for symbol in sorted(objective.free_symbols, key=str)
    }

    def convert(node):
        if node.is_Number:
            return float(node)
        if node.is_Pow:
            power = convert(node.base) ** abs(int(node.exp))
            return power if node.exp > 0 else 1 / power
        return (
            variables[node]
            if node.is_Symbol
            else (sum if node.is_Add else math.prod)(map(convert, node.args))
        )

    for constraint in constraints:
        side = convert(constraint.lhs - constraint.rhs)
        model.addCons({"==": side == 0, "<=": side <= 0, ">=": side >= 0}[constraint.rel_op])
    level, sign = model.addVar(lb=None), 1 if sense == "minimize" else -1
    model.addCons(sign * (convert(objective) - level) <= 0)
    model.setObjective(level, sense)
    elapsed, _ = timed(model.optimize)
    closed = model.getStatus() in ("optimal", "gaplimit")
    return f"{elapsed:.2f} s, {model.getObjVal():.6g}" if closed else f"open after {elapsed:.0f} s"


FAMILIES = {
    "three ratios": (minimize, problems.three_ratios, ()),
    "Reznick 10, 4": (minimize, problems.reznick, (10, 4)),
    "Motzkin 60": (minimize, problems.motzkin_chain, (60,)),
    "Robinson 20, 4": (minimize, problems.robinson_chain, (20, 4)),
    "Rosenbrock 400": (maximize, problems.rosenbrock_chain, (400,)),
    "Shekel 10": (minimize, problems.shekel, (10,)),
    "wells 12, 7, 5": (minimize, problems.random_wells, (12, 7, 5, 0.05)),
    "Rayleigh 5, 5": (maximize_rayleigh, problems.rayleigh, (5, 5)),
}

if __name__ == "__main__":
    warm_up()
    print_row("problem", "ours", "status", "SCIP", header=True)
    for name, (door, make, arguments) in FAMILIES.items():
        problem = make(*arguments)
        seconds, result = timed(door, *problem)
        problem = real_rayleigh(*problem) if door is maximize_rayleigh else problem
        theirs = by_scip(*problem, door.__name__[:8], max(15, 2 * seconds))
        print_row(name, f"{seconds:.2f} s, {result.value:.9g}", result.status, theirs)
