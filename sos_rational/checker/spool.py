"""Bytes that stay in memory while they are few, and else go to a temporary file."""

import io
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import IO, Any

IN_MEMORY, CHUNK = 2**23, 2**20


class Spool:
    """Bytes that only grow at their end. Any thread may read them, and a pickle has them all."""

    def __init__(self, data: bytes = b"") -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock, self._length = threading.Lock(), 0
        self.append(data)

    def __len__(self) -> int:
        return self._length

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (self.read(0, len(self)),)

    def append(self, data: bytes) -> None:
        with self._lock:
            self._file.seek(self._length)
            self._file.write(data)
            self._file.flush()
            self._length += len(data)

    def read(self, start: int, count: int) -> bytes:
        with self._lock:
            self._file.seek(start)
            return self._file.read(max(min(count, self._length - start), 0))

    def chunks(self) -> Iterator[bytes]:
        return (self.read(start, CHUNK) for start in range(0, len(self), CHUNK))

    def open(self) -> IO[bytes]:
        """Return a file for reading, with a position of its own."""
        return io.BufferedReader(_View(self), 2**16)


class _View(io.RawIOBase):
    def __init__(self, spool: Spool) -> None:
        self._spool, self._at = spool, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, len(self._spool))[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._spool.read(self._at, len(buffer))
        buffer[: len(data)], self._at = data, self._at + len(data)
        return len(data)
