"""Solve random problems with known answers, and judge every claim without the package.

python benchmarks/soundness.py [--problems 10000] [--seconds 2] [--jobs 2] [--only FAMILY ...]

Each case of planted.py makes four problems: as it is, shifted, in other units and in a wider box.
Each certificate is also verified, and a `checked` result without a proof counts as a false claim.
"""

import argparse
import math
import random
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction

import planted
import records
import sympy as sp
from harness import print_row

import sos_rational

# The defaults of tol, abs_tol at its largest, and feasibility_tol.
TOL, ABS_TOL, FEASIBILITY = 1e-5, 1e-7, 1e-8
OPTIONS = [{}] * 12 + [{"solver": name} for name in ("clarabel", "scs", "cvxopt")]
OPTIONS += [{"method": "epigraph"}, {"max_nodes": 1}]
OPTIONS += [{"engine": "tree"}] * 9
OUTCOMES = "optimal", "bounded", "infeasible", "changes sign", "undecided", "no_bound", "inaccurate"


def solved(record, choices, seconds, may_expand):
    """Return the answer as plain data, for the minimized objective."""
    objective, constraints = records.in_sympy(record)
    if choices.random() < 0.3 and may_expand:
        halves = map(sp.fraction, sp.Add.make_args(objective))
        objective = sp.Add(*(sp.expand(p) / sp.expand(q) for p, q in halves))
    sign, options = choices.choice([1, -1]), choices.choice(OPTIONS)
    solve = sos_rational.minimize if sign > 0 else sos_rational.maximize
    try:
        result = solve(sign * objective, constraints, time_limit=seconds, threads=1, **options)
    except sos_rational.DenominatorError as error:
        status = "changes sign" if "changes sign" in str(error) else "undecided"
        return {"status": status, "message": str(error)}
    except Exception as error:
        return {"status": "crash", "message": repr(error)}
    return {
        "status": str(result.status),
        "bound": sign * result.bound,
        "value": None if result.value is None else sign * result.value,
        "point": result.point and {str(symbol): Fraction(x) for symbol, x in result.point.items()},
        "checked": result.guarantee == "checked",
        "message": result.message,
    } | _proved(result, sign)


def _proved(result, sign):
    try:
        return {"proved": sign * result.certificate.verify()} if result.certificate else {}
    except sos_rational.CertificateError as error:
        return {"unproved": str(error)}
    except Exception as error:
        return {"status": "crash", "message": repr(error)}


def _at(text, point):
    return records.value(records.tree(text), records.EXACT, point)


def _about_signs(case, form, answer):
    if answer["status"] != "changes sign":
        return
    if case.pole is None:
        yield "a denominator is said to change sign"
        return
    named = re.search(r"negative at (.*) and positive at (.*?)\. ", answer["message"])
    points = [
        {name: Fraction(float(x)) for name, x in re.findall(r"(\w+) = ([^,]+)", place)}
        for place in named.groups()
    ]
    if math.prod(_at(form.text(case.pole), point) for point in points) >= 0:
        yield "the denominator has one sign at the two points named"


def _about_point(case, record, answer):
    point, value = answer["point"], answer["value"]
    if case.is_empty:
        yield "a point of an empty set"
    # The terms are those that the solver was given, after sympy has spread constant factors.
    given = (f"{c.lhs} {c.rel_op} {c.rhs}" for c in records.in_sympy(record)[1])
    miss = max((records.relative_miss(text, point) for text in given), default=0)
    if any(point[v["name"]].denominator > 1 for v in record["variables"] if v["integer"]):
        yield "an integer is not whole"
    if miss > FEASIBILITY:
        yield f"the point misses a constraint by {miss:.1e}"
    if abs(_at(record["objective"], point) - Fraction(value)) > 1e-12 * abs(value):
        yield "the value is not the point's"


def _about_bound(case, form, answer):
    bound, value = answer["bound"], answer["value"]
    if answer["status"] == "infeasible" and not case.is_empty:
        yield "infeasible, on a set with a point"
    elif case.pole is not None and bound > -math.inf:
        yield "a bound on an objective with a pole"
    elif case.attained is not None:
        attained = form.factor * case.attained
        slack = case.slack * form.factor * max(1, abs(case.attained))
        if bound > attained + Fraction(slack):
            yield f"the value {float(attained)!r} beats the bound"
        if answer["status"] == "optimal":
            allowed = max(TOL * abs(value), ABS_TOL)
            if value - bound > allowed:
                yield "optimal with an open gap"
            if case.is_planted and abs(value - attained) > allowed + slack:
                yield f"optimal, but the optimum is {float(attained)!r}"


def false_claims(case, form, answer):
    status, message = answer["status"], answer["message"]
    yield from _about_signs(case, form, answer)
    if "seems unbounded" in message and case.pole is None:
        yield "seems unbounded"
    if ("global optimizer" in message) != (status == "optimal"):
        yield "the message is not the status's"
    if "bound" in answer:
        yield from _about_bound(case, form, answer)
    if "proved" in answer:
        yield from _about_bound(case, form, {"status": "", "bound": answer["proved"], "value": 0})
    if "unproved" in answer and answer["checked"]:
        yield "checked, but not proved"
    if answer.get("point"):
        yield from _about_point(case, form.record(case), answer)


def judged(family, seed, seconds):
    """Return each form's answer. A bound is also held against the other forms' optimal points."""
    case = planted.case(family, seed)
    forms = planted.forms(case, f"{family} {seed}")
    answers = {
        name: solved(
            form.record(case), random.Random(f"{family} {seed} {name}"), seconds, case.may_expand
        )
        for name, form in forms.items()
    }
    values = [a["value"] / forms[name].factor for name, a in answers.items() if a.get("point")]
    least = min(values, default=math.inf)
    for name, answer in answers.items():
        answer["false"] = list(false_claims(case, forms[name], answer))
        # The other forms' points are feasible only to within rounding.
        if answer.get("bound", -math.inf) / forms[name].factor > least + 1e-7 * max(1, abs(least)):
            answer["false"].append("another form's point beats the bound")
    return answers


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=2.0)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=planted.FAMILIES, default=[*planted.FAMILIES])
    options = parser.parse_args()
    numbers, kinds = range(math.ceil(options.problems / 4)), len(options.only)
    families = [options.only[number % kinds] for number in numbers]
    seeds = [options.first_seed + number // kinds for number in numbers]
    counts = {family: Counter() for family in [*options.only, "all"]}
    with ProcessPoolExecutor(options.jobs) as pool:
        runs = pool.map(judged, families, seeds, [options.seconds] * len(seeds))
        for family, seed, answers in zip(families, seeds, runs, strict=True):
            for name, answer in answers.items():
                marks = ["problems", answer["status"], *["false"] * bool(answer["false"])]
                marks += ["proved"] * ("proved" in answer)
                counts[family].update(marks)
                counts["all"].update(marks)
                if answer["false"] or answer["status"] == "crash":
                    print(family, seed, name, answer | {"point": "..."}, flush=True)
    print_row("family", "problems", *OUTCOMES, "proved", "false claims", "crashes", header=True)
    for family, tally in counts.items():
        shares = (f"{tally[outcome] / tally['problems']:.0%}" for outcome in (*OUTCOMES, "proved"))
        print_row(family, tally["problems"], *shares, tally["false"], tally["crash"])
    return int(counts["all"]["false"] + counts["all"]["crash"] > 0)


if __name__ == "__main__":
    sys.exit(main())
