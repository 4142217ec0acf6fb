"""Change true proof files at random, and see that none proves what a known point refutes.

python benchmarks/mutants.py [--files 1000000] [--second 0.02] [--seed 0]

The files are the tests' samples, as they are and in the newest version. Half of the changed files
claim a bound that the point beats, and their point is removed so that only the rules decide. The
second checker gets every accepted file of the newest version, and a share of the others.
"""

import argparse
import json
import random
import sys
from collections import Counter
from fractions import Fraction
from functools import cache
from pathlib import Path

from forgery import ForgeryError, mutated

from sos_rational import CertificateError
from sos_rational.checker.point import Point
from sos_rational.checker.proof import Proof
from sos_rational.kernel import constants

SAMPLES = Path(__file__).parent.parent / "tests" / "checker"
sys.path.append(str(SAMPLES.parent))


def samples():
    """Return documents without their points, each with a feasible point if it has one."""
    found = []
    for listing in sorted(SAMPLES.glob("version_*/expected.txt")):
        for name, expected in json.loads(listing.read_text()).items():
            newest = b"".join(Proof.load(listing.parent / name).chunks(is_packed=False))
            for text in {newest.decode(): 0, (listing.parent / name).read_text(): 0}:
                document = {key: x for key, x in json.loads(text).items() if key != "point"}
                found.append((document, expected["point"]))
    return found


def changed(document, point, rng):
    """Return the text of a file with a few changes."""
    document = dict(document)
    if point and rng.random() < 0.5:
        sign = -1 if document["statement"]["sense"] == "max" else 1
        document["bound"] = str(Fraction(document["bound"]) + Fraction(sign, rng.choice([1, 100])))
    for _ in range(rng.choice([1, 1, 2, 3])):
        if (kind := rng.random()) < 0.2 or not (steps := document.get("steps")):
            key = "statement" if kind < 0.2 or "steps" in document else "proof"
            document[key] = document[key] and mutated(document[key], rng)
            continue
        document["steps"], k = (steps := steps.copy()), rng.randrange(len(steps))
        if kind < 0.85:
            steps[k] = steps[k] and mutated(steps[k], rng)
        elif kind < 0.9:
            del steps[k]
        else:
            steps.insert(rng.randrange(len(steps)), steps[k] if kind < 0.95 else steps.pop(k))
    text = json.dumps(document)
    if rng.random() < 0.03:
        k = rng.randrange(len(text))
        text = text[:k] + rng.choice(["", *'[]{}",: 0-']) + text[k + 1 :]
    return text


def try_file(text, point, counts, *, ask_second):
    from checker import second

    try:
        proof = Proof(text)
        proof.problems()
        proof.check()
    except CertificateError as error:
        # The second checker knows no limits.
        proof, ask_second = None, ask_second and "the limits" not in str(error)
    counts["files"] += 1
    if '"steps": [' in text and '"proof"' not in text and (proof or ask_second):
        counts["both checkers"] += 1
        if second.accepts(text) != bool(proof):
            raise ForgeryError(f"The checkers differ, and the first accepts: {bool(proof)}. {text}")
    counts["accepted"] += bool(proof)
    if proof and point:
        try:
            value, violation = proof.at_point(Point(proof.statement, list(map(Fraction, point))))
        except CertificateError:
            return
        counts["accepted, with a feasible point"] += not violation
        if not violation and (
            proof.bound is None or proof.statement.sign * (value - proof.bound) < 0
        ):
            raise ForgeryError(f"{point} refutes {text}")


def run(count, share, seed):
    rng, counts, found = random.Random(seed), Counter(), samples()
    # Short files are drawn more often, so that each takes about as long.
    weights = [len(json.dumps(document)) ** -1.5 for document, _ in found]
    for document, point in rng.choices(found, weights, k=count):
        try_file(changed(document, point, rng), point, counts, ask_second=rng.random() < share)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=1_000_000)
    parser.add_argument("--second", type=float, default=0.02)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    # Most files have the same constants, whose series would take most of the time.
    constants._series = cache(constants._series)
    counts = run(options.files, options.second, options.seed)
    print(", ".join(f"{name} {count:,}" for name, count in counts.most_common()))


if __name__ == "__main__":
    sys.exit(main())
