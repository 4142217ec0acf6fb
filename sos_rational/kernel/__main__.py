"""Check a proof of version 3 with nothing but this folder: python -m kernel FILE."""

import sys

from . import limits
from .errors import CertificateError, UnreadableError
from .file import Reader, check
from .printing import claim_of, text_of


def main(path: str) -> int:
    try:
        with open(path, "rb") as file, limits.work_for(0):
            if not (reader := Reader(file)).has_steps:
                raise UnreadableError("Convert this older file by load_certificate(old).save(new).")
            with limits.work_for(reader.size):
                theorems = reader.theorems()
                texts = [text_of(theorem.statement) for theorem in theorems]
            check(theorems, reader)
    except (UnreadableError, OSError) as error:
        print(f"unreadable: {error}", file=sys.stderr)
        return 2
    except CertificateError as error:
        print(f"not proved: {error}", file=sys.stderr)
        return 1
    for text, theorem in zip(texts, theorems, strict=True):
        print(f"{text}\nproved:    {claim_of(theorem.statement, theorem.bound)}")
    return 0


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
