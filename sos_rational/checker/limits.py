"""Read a file's values, within limits that keep it from taking all time or memory."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from typing import Any

from sos_rational.errors import CertificateError

MAX_BYTES = 100_000_000
MAX_VALUES = 10_000_000
MAX_DEPTH = 400
MAX_EXPRESSION_DEPTH = 150
MAX_DEGREE = 1000
MAX_DIGITS = 4000
MAX_TERMS = 1_000_000
# A check may take this many operations on terms, and so many more for each byte of its file.
BASE_WORK, WORK_A_BYTE = 3_000_000, 30

_NUMBER = re.compile(rf"-?[0-9]{{1,{MAX_DIGITS}}}(/[1-9][0-9]{{0,{MAX_DIGITS - 1}}})?")
_BINARY = re.compile(r"(-?[0-9]{1,100})(?:p(-?[0-9]{1,4}))?")
_KINDS = {int: "an integer", str: "a string", list: "an array", dict: "an object"}
_work_left: ContextVar[list[int] | None] = ContextVar("work_left", default=None)
# Called often while the algebra works, so that a solver that uses it can keep its time limit.
pulse: ContextVar[Callable[[], None] | None] = ContextVar("pulse", default=None)


class UnreadableError(CertificateError):
    """A file is no proof of a known version, or is past a limit."""


@contextmanager
def work_for(size: int) -> Iterator[None]:
    """Limit the work to what a file of this size may ask for, and report a lack of memory."""
    token = _work_left.set([BASE_WORK + WORK_A_BYTE * size])
    try:
        yield
    except (MemoryError, RecursionError):
        raise UnreadableError("The proof needs more memory than this process may use.") from None
    finally:
        _work_left.reset(token)


def spend(operations: int, bits: int = 0) -> None:
    """Count operations on numbers of up to so many bits."""
    if (beat := pulse.get()) is not None:
        beat()
    if (left := _work_left.get()) is not None:
        left[0] -= operations * (1 + bits // 500 + (bits // 2000) ** 2)
        require_within(left[0] >= 0, "needs more work than a file of its size may ask for")


def require_within(condition: object, excess: str) -> None:
    if not condition:
        raise UnreadableError(f"The proof {excess}. The manual states the limits.")


def require(condition: object, failure: str) -> None:
    if not condition:
        raise CertificateError(failure)


def typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise UnreadableError(f"The proof has {value!r:.60} where {_KINDS[kind]} belongs.")
    return value


def get(record: Any, key: str, kind: type, *, optional: bool = False) -> Any:
    """Return a member of a JSON object. An optional one is empty if it is absent."""
    if key not in typed(record, dict) and not optional:
        raise UnreadableError(f"The proof lacks a member {key!r}. It may be damaged.")
    return typed(record.get(key, kind()), kind)


def item(items: list[Any], index: Any) -> Any:
    require(0 <= typed(index, int) < len(items), f"There is no item {index} to refer to.")
    return items[index]


def number(text: Any) -> Fraction:
    if not _NUMBER.fullmatch(typed(text, str)):
        raise UnreadableError(
            f"The proof has {text!r:.60} where a fraction of up to {MAX_DIGITS:,} digits belongs."
        )
    return Fraction(*map(int, text.split("/")))


def binary(text: str) -> Fraction:
    """Read a number such as "-3p-2", which is -3 times 2 to the power -2."""
    if not (match := _BINARY.fullmatch(text)):
        raise UnreadableError(f"The proof has {text!r:.60} where a binary number belongs.")
    whole, power = int(match[1]), int(match[2] or 0)
    return Fraction(whole << power) if power >= 0 else Fraction(whole, 1 << -power)


def index(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise UnreadableError(f"The proof has {text!r:.60} where an index belongs.")
    return int(text)


def entries(record: Any, key: str) -> list[list[str]]:
    """Split a member into entries at its commas, and each entry into words."""
    text = get(record, key, str, optional=True)
    return [entry.split() or [""] for entry in text.split(",")] if text else []
