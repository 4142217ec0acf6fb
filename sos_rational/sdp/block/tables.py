"""Name the columns of the integer tables that the kernels read.

Each class describes one row of a table. The constant of the same name has each column's number, as
in `row[BLOCK.size]`, and its length is the table's width.
"""

from typing import NamedTuple


class Block(NamedTuple):
    """A semidefinite block, with where it starts in z and where its measure starts in y."""

    size: int
    start: int
    first_moment: int
    first_entry: int
    end_entry: int


class Entry(NamedTuple):
    """An entry of B in a block's upper triangle.

    Its moment is counted within the measure.
    """

    moment: int
    row: int
    column: int


class Group(NamedTuple):
    """One moment's entries in one block. They end where the next group's begin."""

    moment: int
    first_entry: int


class Batch(NamedTuple):
    """A run of groups that follow each other, one for each SIMD lane.

    `block` is counted within the measure, and `end_group` is the end of that block's groups. `rank`
    is the most rows that one of the batch's groups has. Its tiles are the squares of 2 by 2 entries
    that these or later groups touch.
    """

    block: int
    first_group: int
    end_group: int
    rank: int
    first_tile: int
    tiles: int


class Measure(NamedTuple):
    """A measure's sizes, and its starts in y, the functionals, `h` and `g`."""

    moments: int
    functionals: int
    first_moment: int
    first_functional: int
    h_start: int
    g_start: int


class Front(NamedTuple):
    """A symmetric matrix on some links, the pivots, and the later ones that they touch.

    The pivots' rows are the panel, which stays in the pool. The rest is there only until another
    front has taken it up.
    """

    pivots: int
    width: int
    panel_start: int
    first_link: int
    first_later: int
    first_update: int
    end_update: int
    rest_start: int


class Update(NamedTuple):
    """A matrix that is added to a front: a measure's G, or the rest of an earlier front.

    Its entry (take_i, take_j) goes to (place_i, place_j), times sign_i sign_j. Those three lists
    have `length` items from `first` on.
    """

    is_rest: int
    start: int
    width: int
    first: int
    length: int


BLOCK, ENTRY, GROUP, BATCH = Block(*range(5)), Entry(*range(3)), Group(*range(2)), Batch(*range(6))
MEASURE, FRONT, UPDATE = Measure(*range(6)), Front(*range(8)), Update(*range(5))
