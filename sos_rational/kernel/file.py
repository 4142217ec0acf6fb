"""Read a proof file as a stream, so that only one step is in memory at a time, and check it."""

import codecs
import gzip
import json
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from . import limits
from .errors import CertificateError, UnreadableError
from .limits import get, number, only, require, require_within
from .rules import Kernel, Theorem
from .statement import Statement

FORMAT, NEWEST_VERSION = "sos-rational proof", 3
# The first byte of gzip's mark. No JSON starts with it.
_GZIP = b"\x1f"
_CHUNK = 2**16
_THEOREM = "statement", "bound", "enclosures"
_REPEATED = "The proof repeats a member, so readers might disagree about it."
_SPACE = re.compile(r"[ \t\r\n]*")


def _members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise UnreadableError(_REPEATED)
    return members


_DECODE = json.JSONDecoder(object_pairs_hook=_members).raw_decode


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error) as error:
        raise UnreadableError(f"The proof cannot be read: {error}.") from error
    except UnicodeError:
        raise UnreadableError("The proof is not text in UTF-8, UTF-16 or UTF-32.") from None


class Reader:
    """One pass over a file that can seek. `head` has all members before "steps".

    `size` counts the characters so far without white space, so that formatting changes no limit.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._length, _, is_packed = file.seek(0, 2), file.seek(0), file.read(1) == _GZIP
        file.seek(0)
        self._file: Any = gzip.GzipFile(fileobj=file, mode="rb") if is_packed else file
        self._decoder: Any = None
        self._text, self._at, self._room, self.size = "", 0, limits.MAX_BYTES, 0
        self.head: dict[str, Any] = {}
        if self._next() != "{":
            self._value()
            raise UnreadableError("The file is JSON, but no proof of sos-rational.")
        self._at += 1
        self.has_steps = self._members(self.head)
        if self.has_steps and "format" not in self.head:
            raise UnreadableError("The file has no format before its steps, which must come last.")
        if self.head.get("format") != FORMAT:
            raise UnreadableError("The file is JSON, but no proof of sos-rational.")
        # An editor that sorts the members puts the version last.
        is_late = self.has_steps and "version" not in self.head
        self.version = NEWEST_VERSION if is_late else get(self.head, "version", int)
        if not 1 <= self.version <= NEWEST_VERSION:
            raise UnreadableError(
                f"The proof has the format version {self.version}, and this release reads up to "
                f"version {NEWEST_VERSION}. Upgrade sos-rational."
            )
        if self.has_steps != (self.version > 2):
            raise UnreadableError(f"The proof's steps are not those of version {self.version}.")

    def theorems(self) -> list[Theorem]:
        """Return what the file claims, in the order of the proofs."""
        further = get(self.head, "further", list, optional=True) if self.has_steps else []
        if self.has_steps:
            only(self.head, *_THEOREM, "format", "version", "point", "further")
        for record in further:
            only(record, *_THEOREM)
        return [_theorem(record, self.version) for record in [self.head, *further]]

    def steps(self) -> Iterator[Any]:
        """Yield the steps, and then read the file to its end."""
        self._room = limits.BASE_UNPACKED + limits.UNPACKED_A_BYTE * self._length
        # Unpacking alone is quick, so a bomb is refused before any step is taken.
        with _reading():
            here = self._file.tell()
            self._file.seek(here + self._room)
            require_within(not self._file.read(1), "unpacks to too many bytes")
            self._file.seek(here)
        self._expect("[")
        is_last = self._next() == "]" and bool(self._expect("]"))
        while not is_last:
            yield self._value()
            is_last = self._expect(",]") == "]"
        rest: dict[str, Any] = {}
        has_more = self._members(rest) if self._expect(",}") == "," else self._expect("")
        if has_more or rest != ({} if "version" in self.head else {"version": NEWEST_VERSION}):
            raise UnreadableError("The proof lacks its version, or has a member after its steps.")

    def _members(self, members: dict[str, Any]) -> bool:
        """Read members up to the end of the file, or say that the steps come next."""
        while True:
            key, _ = limits.typed(self._value(), str), self._expect(":")
            if key == "steps":
                return True
            if key in members:
                raise UnreadableError(_REPEATED)
            members[key] = self._value()
            if self._expect(",}") == "}":
                return bool(self._expect(""))

    def _next(self) -> str:
        """Skip white space, and return the next character if there is one."""
        while True:
            self._at = _SPACE.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read():
                return self._text[self._at : self._at + 1]

    def _expect(self, characters: str) -> str:
        """Take one of some characters. With none, the file must end."""
        if (found := self._next()) not in characters or bool(found) != bool(characters):
            raise UnreadableError("The proof is not valid JSON, and may be cut short.")
        self._at += len(found)
        return found

    def _value(self) -> Any:
        self._next()
        while True:
            try:
                value, end = _DECODE(self._text, self._at)
                # A number at the end of the text might go on.
                if end < len(self._text) or not self._read():
                    self._at = end
                    return value
            except RecursionError:
                raise UnreadableError("The proof is nested too many levels deep.") from None
            except ValueError as error:
                if not self._read():
                    raise UnreadableError(
                        f"The proof is not valid JSON, and may be cut short: {error}."
                    ) from None

    def _read(self) -> bool:
        """Double the text that is not yet taken, and say whether there was more."""
        rest = self._text[self._at :]
        with _reading():
            data = self._file.read(max(_CHUNK, min(len(rest), self._room + 1)))
            self._decoder = (
                self._decoder or codecs.getincrementaldecoder(json.detect_encoding(data))()
            )
            more = self._decoder.decode(data, final=not data)
        if not data:
            return False
        self._text, self._at, self._room = rest + more, 0, self._room - len(data)
        self.size += len(more) - sum(map(more.count, " \t\r\n"))
        require_within(self._room >= 0, "is too large before its steps")
        require_within(
            len(rest) <= limits.MAX_BYTES, f"has a step of over {limits.MAX_BYTES:,} bytes"
        )
        brackets = max(sum(map(self._text.count, kind)) for kind in ("[{", "]}"))
        values = brackets + self._text.count(",") + self._text.count('"') // 2
        require_within(
            values <= limits.MAX_VALUES, f"has over {limits.MAX_VALUES:,} values at once"
        )
        return True


def _theorem(record: Any, version: int) -> Theorem:
    statement = Statement(get(record, "statement", dict), version)
    bound = None if get(record, "bound", str) == "empty" else number(record["bound"])
    require(bound == 0 or statement.record["sense"] != "nonnegative", "The bound is not 0.")
    return Theorem(statement, bound, get(record, "enclosures", list, optional=True))


def check(theorems: Iterable[Theorem], reader: Reader) -> None:
    """Raise `CertificateError` unless the reader's steps prove the theorems, one after another."""
    with limits.work_for(paid := reader.size) as left:
        waiting = map(Kernel, theorems)
        kernel: Kernel | None = next(waiting)
        for count, step in enumerate(reader.steps()):
            left[0], paid = left[0] + limits.WORK_A_BYTE * (reader.size - paid), reader.size
            if type(step) is str:
                continue
            if kernel is None:
                raise CertificateError(f"Step {count} comes after the end of the proof.")
            try:
                kernel.take(step)
            except CertificateError as error:
                raise type(error)(f"{error} (Step {count}.)") from None
            kernel = next(waiting, None) if kernel.is_proved else kernel
        require(kernel is None, "The steps end before the proof does.")
