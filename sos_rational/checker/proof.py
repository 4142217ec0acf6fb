"""Proofs of any version: read, checked, and written in the newest."""

import gzip
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from sos_rational.checker import steps
from sos_rational.checker.point import Point
from sos_rational.checker.recorder import Log, Recorder
from sos_rational.checker.spool import CHUNK, Spool
from sos_rational.kernel import file, limits
from sos_rational.kernel.errors import CertificateError, UnreadableError
from sos_rational.kernel.limits import get, number, require
from sos_rational.kernel.printing import text_of
from sos_rational.kernel.rules import Kernel, Theorem

# Shorthands say more in a byte than rules do, so an old file counts as this much longer.
SHORTHAND_FACTOR, SHORTHAND_BYTES = 20, 200_000
_UNLIMITED = 10**17


class Draft(NamedTuple):
    """A theorem with shorthands that should prove it. `items` lists them anew on each call."""

    theorem: Theorem
    items: Callable[[], Iterable[steps.Item]]


def written(drafts: Sequence[Draft], point: Sequence[float | Fraction] | None = None) -> "Proof":
    """Expand and check drafts, and return them as one file. The point belongs to the first."""
    first, *further = (_members(draft.theorem) for draft in drafts)
    head = {"format": file.FORMAT, "version": file.NEWEST_VERSION} | first
    head |= {"further": further} if further else {}
    head |= {} if point is None else {"point": [str(Fraction(x)) for x in point]}
    lines = "".join(f"{json.dumps(key)}: {json.dumps(value)},\n" for key, value in head.items())
    try:
        with limits.work_for(_UNLIMITED) as left:
            log = Log(left)
            for theorem, items in drafts:
                steps.prove(Recorder(theorem, log), items())
        data, batch, comma = Spool(), bytearray(f'{{\n{lines}"steps": [\n'.encode()), b""
        for line in log.lines(len(lines) - lines.count(" ") - len(head)):
            limits.require_within(_fits(line), "has too long a step")
            batch += comma + line
            comma = b",\n"
            if len(batch) > CHUNK:
                data.append(bytes(batch))
                batch.clear()
        data.append(bytes(batch) + b"\n]\n}\n")
    except OSError as error:
        raise CertificateError(
            f"A long proof needs room in the temporary folder: {error}"
        ) from error
    proof = Proof(data)
    proof.require_no_better_point()
    proof.is_checked = True
    return proof


def _fits(line: bytes) -> bool:
    """Say whether a step is within the limits, even with as much again read after it."""
    if len(line) < CHUNK:
        return True
    values = line.count(b",") + line.count(b"[") + line.count(b'"') // 2
    return len(line) <= limits.MAX_BYTES and 2 * values <= limits.MAX_VALUES


def _members(theorem: Theorem) -> dict[str, Any]:
    bound = "empty" if theorem.bound is None else str(theorem.bound)
    members = {"statement": theorem.statement.record, "bound": bound}
    return members | ({"enclosures": theorem.enclosures} if theorem.enclosures else {})


class Proof:
    """The bytes of a file. Nothing but the form of its head is checked before `check`.

    `statement` and `bound` are those of the first of its `theorems`.
    """

    def __init__(self, data: Spool | str) -> None:
        self._data = Spool(data.encode()) if isinstance(data, str) else data
        with limits.work_for(0):
            reader = self._reader()
        self._head, self._size, self.is_checked = reader.head, reader.size, False
        self._is_old = not reader.has_steps
        with limits.work_for(self._size):
            self.theorems = reader.theorems()
        self.statement, self.bound, _ = self.theorems[0]

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Proof":
        """Read a file, which may be compressed with gzip. Later changes to it have no effect."""
        try:
            with open(path, "rb") as source, limits.work_for(0):
                data = Spool()
                while chunk := source.read(2**16):
                    data.append(chunk)
                    # By now the head must be there, so a device without end is refused.
                    if 0 <= len(data) - 2 * limits.MAX_BYTES < len(chunk):
                        Proof(data)
        except OSError as error:
            raise UnreadableError(f"The proof cannot be read: {error}.") from error
        return Proof(data)

    def _reader(self) -> file.Reader:
        return file.Reader(self._data.open())

    def problems(self) -> list[str]:
        """Return each theorem's statement as text."""
        with limits.work_for(self._size):
            return [text_of(theorem.statement) for theorem in self.theorems]

    def check(self) -> None:
        """Raise `CertificateError` unless no feasible point beats a bound."""
        if self.is_checked:
            return
        self.require_no_better_point()
        if self._is_old:
            with limits.work_for(SHORTHAND_FACTOR * self._size + SHORTHAND_BYTES):
                steps.prove(Kernel(self.theorems[0]), self._items())
        else:
            file.check(self.theorems, self._reader())
        self.is_checked = True

    def _items(self) -> Iterator[steps.Item]:
        return steps.items_of(get(self._head, "proof", dict))

    @cached_property
    def newest(self) -> "Proof":
        """Return the checked proof in the newest version."""
        self.check()
        if not self._is_old:
            return self
        return written([Draft(self.theorems[0], self._items)], self.coordinates or None)

    def steps(self) -> Iterator[Any]:
        """Yield the rules of the checked proof."""
        return (step for step in self.newest._reader().steps() if not isinstance(step, str))

    def chunks(self, *, is_packed: bool) -> Iterator[bytes]:
        """Yield the file of the checked proof in the newest version, perhaps in gzip."""
        data = self.newest._data
        if data.read(0, 1) == b"\x1f":
            data = _unpacked(data)
        for strategy in (zlib.Z_DEFAULT_STRATEGY, zlib.Z_HUFFMAN_ONLY) if is_packed else ():
            packer, packed = zlib.compressobj(wbits=31, strategy=strategy), Spool()
            for chunk in data.chunks():
                packed.append(packer.compress(chunk))
            packed.append(packer.flush())
            # A file that is packed too well would be taken for a bomb.
            if len(data) <= limits.BASE_UNPACKED + limits.UNPACKED_A_BYTE * len(packed):
                return packed.chunks()
        return data.chunks()

    @cached_property
    def point(self) -> Point | None:
        """Return the file's point, if it has one. Raise `CertificateError` if that is malformed."""
        if self._head.get("point") is None:
            return None
        return Point(self.statement, list(map(number, get(self._head, "point", list))))

    @property
    def coordinates(self) -> Sequence[Fraction]:
        """Return the coordinates of the point, or none if there is no usable one."""
        with suppress(CertificateError):
            return self.point.coordinates if self.point else ()
        return ()

    def at_point(self, point: Point) -> tuple[Fraction, Fraction]:
        """Return nearly the objective at a point, and at least its largest miss of a constraint."""
        with limits.work_for(self._size):
            return self.statement.sign * sum(point.value) / Fraction(2), point.violation

    def require_no_better_point(self) -> None:
        """Refuse a bound that the point surely beats. One that has no value decides nothing."""
        is_refuted = False
        with suppress(CertificateError), limits.work_for(self._size):
            if (point := self.point) is not None:
                highest = point.value[1]
                is_lower = self.bound is None or highest < self.statement.sign * self.bound
                is_refuted = is_lower and not point.violation
        require(not is_refuted, "The file's own point is feasible, and beats the bound.")


def _unpacked(packed: Spool) -> Spool:
    data, source = Spool(), gzip.GzipFile(fileobj=packed.open(), mode="rb")
    while chunk := source.read(CHUNK):
        data.append(chunk)
    return data
