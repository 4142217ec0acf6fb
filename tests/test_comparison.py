import pandas as pd
import pytest
from support import THREE_RATIOS, box, x

from sos_rational import ModelError, compare, problems


def test_table_of_three_ratios():
    comparison = compare(*problems.three_ratios(), orders=[1, 2, 12, 200], time_limit=3)
    table = pd.DataFrame(comparison.rows)
    assert (
        " ".join(table.columns)
        == "method symmetry cliques order bound gap status largest_block seconds note"
    )
    solved = table[table.order == 2]
    assert list(solved.bound) == pytest.approx(
        [-0.356346, -0.356346, -0.451323, -0.356346, THREE_RATIOS], abs=1e-6
    )
    assert list(solved.gap) == pytest.approx(list(THREE_RATIOS - solved.bound), abs=1e-7)
    assert list(solved.status) == ["bounded"] * 4 + ["optimal"]
    for order, note in ((1, "too low"), (12, "too "), (200, "too large")):
        assert all(
            row.status is None and row.note.startswith(note)
            for row in comparison.rows
            if row.order == order
        )
    assert comparison.rows[2].note.startswith("too slow")
    assert len(repr(comparison).splitlines()) == comparison._repr_html_().count("<tr>") == 21
    assert [axes.get_xlabel() for axes in comparison.plot().axes] == ["order", "seconds"]


def test_maximum():
    rows = compare(x / (1 + x**2), box(x), orders=[2], sense="max").rows
    assert [row.bound for row in rows] == pytest.approx([0.5] * 5, rel=1e-5)


@pytest.mark.parametrize("orders", [[], [2.5], "2"])
def test_bad_orders(orders):
    with pytest.raises(ModelError, match="order"):
        compare(x, box(x), orders=orders)
