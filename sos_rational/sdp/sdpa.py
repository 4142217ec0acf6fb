"""Write the sparse SDPA file format."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import sparse

from sos_rational.files import write_whole
from sos_rational.sdp.program import Program, offsets


def write_sdpa(program: Program, path: Path, comment: str) -> None:
    """Write the whole file or nothing: it appears under its name only once it is complete."""
    write_whole(path, map(str.encode, _lines(program, comment)))


def _lines(program: Program, comment: str) -> Iterator[str]:
    """Yield the file's lines.

    SDPA minimizes c.y with sum y_a F_a - F_0 semidefinite. A link is two diagonal entries.
    """
    sizes, count = program.block_sizes, len(program.rhs)
    yield f"* {comment}\n{len(program.cost)}\n{len(sizes) + 1}\n"
    yield " ".join(map(str, [*sizes.tolist(), -2 * count])) + "\n"
    yield " ".join(map(repr, program.cost.tolist())) + "\n"

    entries, starts = program.matrix.tocoo(), offsets(sizes**2)
    block = np.searchsorted(starts, entries.row, "right") - 1
    row, column = np.divmod(entries.row - starts[block], sizes[block])
    fields = entries.col + 1, block + 1, row + 1, column + 1, entries.data
    for a, b, i, j, value in zip(*(field[row <= column].tolist() for field in fields), strict=True):
        yield f"{a} {b} {i} {j} {value!r}\n"

    links = sparse.hstack([sparse.csr_array(program.rhs[:, None]), program.links])
    both = sparse.vstack([links, -links], format="coo")
    for a, i, value in zip(both.col.tolist(), both.row.tolist(), both.data.tolist(), strict=True):
        yield f"{a} {len(sizes) + 1} {i + 1} {i + 1} {value!r}\n"
