"""Implement the command `sos-rational`."""

import argparse
import io
import math
import sys
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from fractions import Fraction

from sos_rational.checker.limits import UnreadableError
from sos_rational.checker.printing import shown
from sos_rational.checker.proof import Proof
from sos_rational.errors import CertificateError

PROVED, NOT_PROVED, UNREADABLE = 0, 1, 2
# An exact number is printed beside its decimal only if it is no longer than this.
MAX_SHOWN_BITS = 1000


def _decimal(number: Fraction, rounding: str = ROUND_HALF_EVEN) -> str:
    """Write a number in 12 digits, and exactly as well if that differs."""
    numerator, denominator = number.as_integer_ratio()
    short = Context(12, rounding).divide(numerator, denominator).normalize()
    text = f"{short:f}" if abs(short.adjusted()) < 12 else f"{short:e}"
    is_shown = (
        Fraction(short) != number and math.log2(abs(numerator) * denominator) < MAX_SHOWN_BITS
    )
    return f"{text} (exactly {number})" if is_shown else text


def _claim(proof: Proof) -> str:
    if proof.bound is None:
        return "no point is feasible"
    if proof.statement.sign > 0:
        return f"the objective is at least {_decimal(proof.bound, ROUND_FLOOR)}"
    return f"the objective is at most {_decimal(proof.bound, ROUND_CEILING)}"


def check(path: str) -> int:
    try:
        proof = Proof.load(path)
        print(proof.problem())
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
    print(f"proved:    {_claim(proof)}")
    try:
        _report_point(proof)
    except CertificateError as error:
        print(f"note:      The point, which is no part of the proof, was not valued. {error}")
    return PROVED


def _report_point(proof: Proof) -> None:
    if (point := proof.point) is None:
        return
    pairs = zip(proof.statement.names, point.coordinates, strict=True)
    print("point:    ", ", ".join(f"{shown(name)} = {_decimal(x).split()[0]}" for name, x in pairs))
    value, violation = proof.at_point(point)
    is_exact = point.value[0] == point.value[1]
    print("value:    ", _decimal(value) if is_exact else _decimal(value).split()[0])
    print("violation:", _decimal(violation, ROUND_CEILING))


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
