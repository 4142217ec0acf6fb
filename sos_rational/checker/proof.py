"""This module reads and writes a proof file, and checks its tree."""

import json
import os
import re
import secrets
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any

from sos_rational.checker import limits, steps
from sos_rational.checker.algebra import subtract
from sos_rational.checker.limits import UnreadableError, get, number, require, require_within
from sos_rational.checker.region import Region
from sos_rational.checker.statement import Statement, shown
from sos_rational.errors import CertificateError

FORMAT, NEWEST_VERSION = "sos-rational proof", 2
_NOT_A_BRACKET = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[^\[\]{}"]++', re.DOTALL)


@dataclass(frozen=True)
class Point:
    """This is the best point, with its exact value and its largest miss of a constraint.

    With irrational constants or roots, both are only as exact as their enclosures.
    """

    coordinates: dict[str, Fraction]
    value: Fraction
    violation: Fraction


class Proof:
    """This is a proof as the text of its file. Nothing but its form is checked before `check`."""

    def __init__(self, text: str) -> None:
        self.text, self.document = text, _parse(text)
        if not isinstance(self.document, dict) or self.document.get("format") != FORMAT:
            raise UnreadableError("The file is JSON, but no proof of sos-rational.")
        if not 1 <= (version := get(self.document, "version", int)) <= NEWEST_VERSION:
            raise UnreadableError(
                f"The proof has the format version {version}, and this release reads up to "
                f"version {NEWEST_VERSION}. Upgrade sos-rational."
            )
        record, limit = get(self.document, "statement", dict), limits.MAX_EXPRESSION_DEPTH
        require_within(
            _depth(json.dumps(record)) <= limit, f"has a statement over {limit} levels deep"
        )
        self.statement = Statement(record, version)
        is_empty = get(self.document, "bound", str) == "empty"
        self.bound = None if is_empty else number(self.document["bound"])

    @staticmethod
    def of(statement: Any, bound: Fraction | None, version: int = 1, **others: Any) -> "Proof":
        members = {"format": FORMAT, "version": version, "statement": statement}
        members |= {"bound": "empty" if bound is None else str(bound)} | others
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in members.items())
        return Proof("{\n" + ",\n".join(lines) + "\n}\n")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Proof":
        try:
            with open(path, "rb") as file:
                data = file.read(limits.MAX_BYTES + 1)
        except OSError as error:
            raise UnreadableError(f"The proof cannot be read: {error}.") from error
        require_within(len(data) <= limits.MAX_BYTES, f"has over {limits.MAX_BYTES:,} bytes")
        try:
            return Proof(data.decode(json.detect_encoding(data)))
        except UnicodeError:
            raise UnreadableError("The proof is not text in UTF-8, UTF-16 or UTF-32.") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file whole or not at all. A file that is there stays until the new one is."""
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with draft.open("x", encoding="ascii", newline="\n") as file:
                file.write(self.text)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        finally:
            draft.unlink(missing_ok=True)

    @cached_property
    def _size(self) -> int:
        """Return the length without white space, so that formatting changes no limit."""
        return len(self.text) - sum(map(self.text.count, " \t\r\n"))

    def problem(self) -> str:
        with limits.work_for(self._size):
            return self.statement.text()

    def root(self) -> Region:
        """Return what is known before the first step."""
        bound = None if self.bound is None else self.statement.sign * self.bound
        return Region(self.statement, get(self.document, "enclosures", list, optional=True), bound)

    def check(self) -> None:
        """Raise `CertificateError` unless no feasible point beats the bound."""
        with limits.work_for(self._size):
            stack = [(get(self.document, "proof", dict), self.root(), "the root")]
            while stack:
                node, region, place = stack.pop()
                for count, step in enumerate(get(node, "steps", list)):
                    try:
                        steps.take(region, step)
                    except CertificateError as error:
                        raise type(error)(f"{error} (Step {count} of {place}.)") from None
                if "split" not in node:
                    is_closed = region.is_closed_by(get(node, "closed_by", int))
                    require(is_closed, f"The last fact of {place} does not give the bound.")
                    continue
                cut = region.polynomial(node, "split")
                for side, fact in (("above", cut), ("below", subtract({}, cut))):
                    stack.append((get(node, side, dict), region.branch(fact), f"{place}, {side}"))

    def point(self) -> Point | None:
        if self.document.get("point") is None:
            return None
        statement, x = self.statement, list(map(number, get(self.document, "point", list)))
        require(len(x) == len(statement.names), "The point does not fit the variables.")
        with limits.work_for(self._size):
            at = statement.completed(x)
            sides = ((statement.value(own, at), kind) for own, kind in statement.given)
            misses = [abs(side) if kind == "=" else -side for side, kind in sides]
            misses += [abs(c - round(c)) for v, c in enumerate(x) if v in statement.integers]
            value = statement.sign * statement.value(statement.objective, at)
        return Point(
            dict(zip(map(shown, statement.names), x, strict=True)),
            value,
            max([Fraction(0), *misses]),
        )


def _parse(text: str) -> Any:
    require_within(len(text) <= limits.MAX_BYTES, f"has over {limits.MAX_BYTES:,} bytes")
    brackets = max(sum(map(text.count, kind)) for kind in ("[{", "]}"))
    values = brackets + text.count(",") + text.count('"') // 2
    require_within(values <= limits.MAX_VALUES, f"has over {limits.MAX_VALUES:,} values and terms")
    require_within(
        _depth(text) <= limits.MAX_DEPTH, f"is nested over {limits.MAX_DEPTH} levels deep"
    )
    try:
        return json.loads(text, object_pairs_hook=_members)
    except ValueError as error:
        raise UnreadableError(
            f"The proof is not valid JSON, and may be cut short: {error}."
        ) from None


def _depth(text: str) -> int:
    brackets = _NOT_A_BRACKET.sub("", text)
    return max(accumulate(1 if bracket in "[{" else -1 for bracket in brackets), default=0)


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise UnreadableError("The proof repeats a member, so readers might disagree about it.")
    return members
