"""Read a file's values, within limits that keep it from taking all time or memory."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from typing import Any

from .errors import CertificateError, UnreadableError

MAX_BYTES = 100_000_000
MAX_VALUES = 10_000_000
# Packed steps may unpack to so many bytes, and so many more for each byte of the file.
BASE_UNPACKED, UNPACKED_A_BYTE = 10_000_000, 100
MAX_EXPRESSION_DEPTH = 150
MAX_DEGREE = 1000
MAX_DIGITS = 4000
MAX_TERMS = 1_000_000
# A check may take this many operations on terms, and so many more for each byte of its file.
BASE_WORK, WORK_A_BYTE = 3_000_000, 30

_NUMBER = re.compile(
    rf"(-?[0-9]{{1,{MAX_DIGITS}}})(?:/([1-9][0-9]{{0,{MAX_DIGITS - 1}}})|p(-?[0-9]{{1,4}}))?"
)
_KINDS = {int: "an integer", str: "a string", list: "an array", dict: "an object", bool: "true"}
_work_left: ContextVar[list[int] | None] = ContextVar("work_left", default=None)
# Called often while the algebra works, so that a solver that uses it can keep its time limit.
pulse: ContextVar[Callable[[], None] | None] = ContextVar("pulse", default=None)


@contextmanager
def work_for(size: int) -> Iterator[list[int]]:
    """Limit the work to what a file of this size may ask for, and report a lack of memory.

    It gives a list whose one item is the work that is left.
    """
    token = _work_left.set(left := [BASE_WORK + WORK_A_BYTE * size])
    try:
        yield left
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
        if left[0] < 0:
            require_within(False, "needs more work than a file of its size may ask for")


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
    if key in typed(record, dict):
        return typed(record[key], kind)
    if not optional:
        raise UnreadableError(f"The proof lacks a member {key!r}. It may be damaged.")
    return kind()


def only(record: Any, *keys: str) -> None:
    """Refuse a member that a reader might take for a part of the problem."""
    if strangers := sorted(typed(record, dict).keys() - keys):
        raise UnreadableError(f"The proof has the unknown member {strangers[0]!r:.60}.")


def item(items: list[Any], index: Any) -> Any:
    require(0 <= typed(index, int) < len(items), f"There is no item {index} to refer to.")
    return items[index]


def number(text: Any) -> Fraction:
    """Read a whole number or a fraction, as a statement has them."""
    if "p" in typed(text, str):
        raise UnreadableError(f"The proof has {text!r:.60} where a fraction belongs.")
    return scalar(text)


def ratio(text: Any) -> tuple[int, int]:
    """Read a fraction, or a binary number such as "-3p-2". The second part is positive."""
    if not (match := _NUMBER.fullmatch(typed(text, str))):
        raise UnreadableError(
            f"The proof has {text!r:.60} where a fraction of up to {MAX_DIGITS:,} digits belongs."
        )
    above, below, power = int(match[1]), int(match[2] or 1), int(match[3] or 0)
    return (above << power, below) if power >= 0 else (above, 1 << -power)


def scalar(text: Any) -> Fraction:
    """Read a number of a step."""
    return Fraction(*ratio(text))


def index(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise UnreadableError(f"The proof has {text!r:.60} where an index belongs.")
    return int(text)


def entries(record: Any, key: str) -> list[list[str]]:
    """Split a member into entries at its commas, and each entry into words."""
    text = get(record, key, str, optional=True)
    return [entry.split() or [""] for entry in text.split(",")] if text else []
