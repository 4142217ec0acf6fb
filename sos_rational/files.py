"""Write a file without losing what was there."""

import errno
import os
import secrets
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def write_whole(path: str | os.PathLike[str], chunks: Iterable[bytes]) -> None:
    """Write a file whole or not at all, with the owner and the permissions of any that it replaces.

    A pipe or a device is written to, and stays what it is.
    """
    try:
        try:
            old = os.stat(path)
        except FileNotFoundError:
            old = None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(path)), chunks, old)
        else:
            with open(path, "wb") as stream:
                stream.writelines(chunks)
    except OSError as error:
        reason = f"Cannot write the file: {error.strerror}"
        raise OSError(error.errno, reason, os.fspath(path)) from error


def _replace(target: Path, chunks: Iterable[bytes], old: os.stat_result | None) -> None:
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    # Nobody else may open the draft of a file that could be private.
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        if old:
            # Only root may give a file away, but any member of its group may keep that.
            for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(AttributeError, OSError):
                    os.chown(draft, owner, group)
            draft.chmod(stat.S_IMODE(old.st_mode))
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
