"""Draw the pictures. matplotlib is an extra, so it is imported on first use."""

import math
from collections.abc import Sequence
from typing import Any

from sos_rational.errors import import_extra

_MARKERS = "osD^v"


def _two_panels(height: float) -> tuple[Any, Any]:
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, 2, figsize=(9, height), layout="constrained")


def gram_patterns(dense: int, blocks: Sequence[int]) -> Any:
    figure, panels = _two_panels(5.2)
    side = max(dense, sum(blocks))
    for panel, title, sizes in zip(
        panels, ("Without symmetry", "With symmetry"), ([dense], blocks), strict=True
    ):
        start = 0
        for size in sorted(sizes, reverse=True):
            panel.fill_between([start, start + size], start, start + size, color="C0", linewidth=0)
            start += size
        count = "one block" if len(sizes) == 1 else f"{len(sizes)} blocks"
        entries = sum(size * size for size in sizes)
        panel.set(xlim=(0, side), ylim=(side, 0), aspect="equal", xlabel="basis polynomial")
        panel.set_title(
            f"{title}\n{entries:,} entries in {count} (largest: {max(sizes, default=0)})"
        )
        panel.locator_params(integer=True)
    return figure


def comparison(series: dict[str, list[Any]], value: float | None) -> Any:
    """Draw the runs of `compare`.

    Markers are hollow and of falling size, which keeps ties visible.
    """
    figure, (left, right) = _two_panels(4)
    for index, (label, rows) in enumerate(series.items()):
        solved = [row for row in rows if math.isfinite(row.bound)]
        style = {
            "color": f"C{index}",
            "marker": _MARKERS[index % 5],
            "markersize": 12 - 1.5 * index,
            "fillstyle": "none",
        }
        left.plot(
            [row.order for row in solved], [row.bound for row in solved], label=label, **style
        )
        known = [row for row in solved if 0 < row.gap < math.inf]
        right.plot([row.seconds for row in known], [row.gap for row in known], **style)
    if value is not None:
        left.axhline(value, color="black", linestyle=":", label="best point")
    left.set(
        xlabel="order",
        ylabel="bound",
    )
    left.locator_params(axis="x", integer=True)
    left.legend()
    right.set(xlabel="seconds", ylabel="gap to the best point")
    if any(len(line.get_xdata()) for line in right.lines):
        right.set(xscale="log", yscale="log")
        right.xaxis.set_major_formatter("{x:g}")
        if right.get_xlim()[1] < 30 * right.get_xlim()[0]:
            right.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    return figure
