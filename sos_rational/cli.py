"""Implement the command `sos-rational`."""

import argparse
import io
import sys
from collections.abc import Sequence
from decimal import ROUND_CEILING

from sos_rational.checker.proof import Proof
from sos_rational.kernel.errors import CertificateError, UnreadableError
from sos_rational.kernel.printing import claim_of, decimal, shown

PROVED, NOT_PROVED, UNREADABLE = 0, 1, 2


def check(path: str) -> int:
    try:
        proof = Proof.load(path)
        first, *further = proof.problems()
        print(first)
        proof.check()
    except UnreadableError as error:
        print(f"unreadable: {error}", file=sys.stderr)
        return UNREADABLE
    except MemoryError:
        print("unreadable: The proof needs more memory than is free.", file=sys.stderr)
        return UNREADABLE
    except CertificateError as error:
        print(f"not proved: {error}", file=sys.stderr)
        return NOT_PROVED
    print(f"proved:    {claim_of(proof.statement, proof.bound)}")
    try:
        _report_point(proof)
    except CertificateError as error:
        print(f"note:      The point, which is no part of the proof, was not valued. {error}")
    for text, (statement, bound, _) in zip(further, proof.theorems[1:], strict=True):
        print(f"\n{text}\nproved:    {claim_of(statement, bound)}")
    return PROVED


def _report_point(proof: Proof) -> None:
    if (point := proof.point) is None:
        return
    pairs = zip(proof.statement.names, point.coordinates, strict=True)
    print("point:    ", ", ".join(f"{shown(name)} = {decimal(x).split()[0]}" for name, x in pairs))
    value, violation = proof.at_point(point)
    is_exact = point.value[0] == point.value[1]
    print("value:    ", decimal(value) if is_exact else decimal(value).split()[0])
    print("violation:", decimal(violation, ROUND_CEILING))


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="sos-rational")
    command = parser.add_subparsers(required=True).add_parser(
        "check",
        help="check a saved proof",
        description="Print a proof's problem and bound. The exit status is 0 if the bound is "
        "proved, 1 if it is not, and 2 if the file cannot be read.",
    )
    command.add_argument("file")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console may lack the letters of a variable's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    return check(parser.parse_args(arguments).file)


if __name__ == "__main__":
    sys.exit(main())
