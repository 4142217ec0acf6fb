"""Write down the rules that a kernel is given, without those that nothing uses."""

import json
import random
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

from sos_rational.checker.spool import CHUNK, Spool
from sos_rational.kernel.limits import BASE_WORK, WORK_A_BYTE
from sos_rational.kernel.rules import Kernel, Theorem

_ENCODE = json.JSONEncoder(separators=(",", ":")).encode
# A step's place in the log, followed by the steps whose results it has read.
Origin = list[Any]


class Log:
    """The steps of one file, each with its work and whether it is used.

    `left` is the account that their work is taken from.
    """

    def __init__(self, left: list[int]) -> None:
        self.left, self.is_used, self._work = left, bytearray(), array("q")
        self._lines, self._batch, self._size = Spool(), list[str](), 0
        self.head_work = 0

    def add(self, step: Any, work: int) -> None:
        self._batch.append(line := _ENCODE(step))
        self.is_used.append(False)
        self._work.append(work)
        self._size += len(line)
        if self._size > CHUNK:
            self._flush()

    def _flush(self) -> None:
        self._lines.append("".join(f"{line}\n" for line in self._batch).encode())
        self._batch, self._size = [], 0

    def lines(self, head_size: int) -> Iterator[bytes]:
        """Yield the used steps, and as much padding as pays for the work of checking them."""
        self._flush()
        left, noise = BASE_WORK // 2 + WORK_A_BYTE * head_size - self.head_work, random.Random(0)
        for line, is_used, work in zip(self._lines.open(), self.is_used, self._work, strict=True):
            if is_used:
                left += WORK_A_BYTE * (len(line) - line.count(b" ")) - work
                while left < 0:
                    count = min(1 - left // (2 * WORK_A_BYTE), CHUNK)
                    left += 2 * WORK_A_BYTE * count
                    yield b'"%b"' % noise.randbytes(count).hex().encode()
                yield line[:-1]


class _Watched(dict[int, Any]):
    """A table of the kernel that notes the `origins` of the entries that are read."""

    def __init__(self, entries: Iterable[tuple[int, Any]], read: list[Origin | None]) -> None:
        super().__init__(entries)
        self.origins: dict[int, Origin] = {}
        self._read = read

    def __getitem__(self, key: int) -> Any:
        self._read.append(self.origins.get(key))
        return dict.__getitem__(self, key)


class Recorder(Kernel):
    """A kernel that logs its steps. One is used if a contradiction or a split rests on it."""

    def __init__(self, theorem: Theorem, log: Log) -> None:
        before = log.left[0]
        super().__init__(theorem)
        log.head_work += before - log.left[0]
        self._log, self._read, self._now = log, list[Origin | None](), list[Any]()
        self._cause: Origin = []
        self.facts, self.box, self.cones = (
            _Watched(table.items(), self._read) for table in (self.facts, self.box, self.cones)
        )

    def take(self, step: Any) -> None:
        log, was_contradiction, before = self._log, self.is_contradiction, self._log.left[0]
        origin: Origin = [len(log.is_used)]
        self._now = origin
        self._read.clear()
        super().take(step)
        log.add(step, before - log.left[0])
        origin += {id(read): read for read in self._read if read and read is not origin}.values()
        if step["rule"] in ("split", "close"):
            self._use([origin, self._cause] if step["rule"] == "close" else [origin])
        if self.is_contradiction and (step["rule"] == "close" or not was_contradiction):
            self._cause = origin

    def _set(self, table: Any, key: int, value: Any) -> None:
        super()._set(table, key, value)
        super()._set(table.origins, key, self._now)

    def _use(self, stack: list[Origin]) -> None:
        while stack:
            origin = stack.pop()
            self._log.is_used[origin[0]] = True
            stack += origin[1:]
            del origin[1:]
