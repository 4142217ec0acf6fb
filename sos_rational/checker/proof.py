"""Read a proof file, and check its tree."""

import gzip
import json
import os
import re
import zlib
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from typing import IO, Any

from sos_rational.checker import limits, steps
from sos_rational.checker.algebra import subtract
from sos_rational.checker.limits import UnreadableError, get, number, require, require_within
from sos_rational.checker.point import Point
from sos_rational.checker.printing import text_of
from sos_rational.checker.region import Region
from sos_rational.checker.statement import Statement
from sos_rational.errors import CertificateError

FORMAT, NEWEST_VERSION = "sos-rational proof", 2
_NOT_A_BRACKET = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?|[^\[\]{}"]++', re.DOTALL)
# The first byte of gzip's mark. No JSON starts with it.
_GZIP = b"\x1f"
_CHUNK = 2**16


class Proof:
    """A proof as the text of its file. Nothing but its form is checked before `check`."""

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
        """Read a file, which may be compressed with gzip."""
        with limits.work_for(0):
            try:
                with open(path, "rb") as file:
                    is_packed = file.peek(1).startswith(_GZIP)
                    data = _read(gzip.GzipFile(fileobj=file) if is_packed else file)
                text = data.decode(json.detect_encoding(data))
            except (OSError, EOFError, zlib.error) as error:
                raise UnreadableError(f"The proof cannot be read: {error}.") from error
            except UnicodeError:
                raise UnreadableError("The proof is not text in UTF-8, UTF-16 or UTF-32.") from None
            del data
            return Proof(text)

    @cached_property
    def _size(self) -> int:
        """Return the length without white space, so that formatting changes no limit."""
        return len(self.text) - sum(map(self.text.count, " \t\r\n"))

    def problem(self) -> str:
        with limits.work_for(self._size):
            return text_of(self.statement)

    def root(self) -> Region:
        """Return what is known before the first step."""
        bound = None if self.bound is None else self.statement.sign * self.bound
        return Region(self.statement, get(self.document, "enclosures", list, optional=True), bound)

    def check(self) -> None:
        """Raise `CertificateError` unless no feasible point beats the bound."""
        require(not self._is_refuted(), "The file's own point is feasible, and beats the bound.")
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

    @cached_property
    def point(self) -> Point | None:
        """Return the file's point, if it has one. Raise `CertificateError` if that is malformed."""
        if self.document.get("point") is None:
            return None
        return Point(self.statement, list(map(number, get(self.document, "point", list))))

    def at_point(self, point: Point) -> tuple[Fraction, Fraction]:
        """Return nearly the objective at a point, and at least its largest miss of a constraint."""
        with limits.work_for(self._size):
            return self.statement.sign * sum(point.value) / Fraction(2), point.violation

    def _is_refuted(self) -> bool:
        """Say whether the point surely beats the bound. One that has no value decides nothing."""
        with suppress(CertificateError), limits.work_for(self._size):
            if (point := self.point) is not None:
                highest = point.value[1]
                is_lower = self.bound is None or highest < self.statement.sign * self.bound
                return is_lower and not point.violation
        return False


def _read(file: IO[bytes] | gzip.GzipFile) -> bytearray:
    data = bytearray()
    while chunk := file.read(_CHUNK):
        data += chunk
        require_within(len(data) <= limits.MAX_BYTES, f"has over {limits.MAX_BYTES:,} bytes")
    return data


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
