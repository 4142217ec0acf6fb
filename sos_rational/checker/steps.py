"""The kinds of step that each version of the file has."""

from collections.abc import Callable
from typing import Any

from sos_rational.checker import boxes, reforms
from sos_rational.checker.limits import get
from sos_rational.checker.region import Region

_SINCE_VERSION_2: dict[str, Callable[[Region, Any], None]] = {
    "clear": reforms.clear,
    "abbreviate": reforms.abbreviate,
    "tangents": reforms.tangents,
    "normalize": reforms.normalize,
    "propagate": boxes.propagate,
    "combine": boxes.combine,
    "line": boxes.line,
}


def take(region: Region, step: Any) -> None:
    """Check a step, and add what it shows to the region."""
    later = _SINCE_VERSION_2 if region.statement.version > 1 else {}
    later.get(get(step, "step", str), Region.take)(region, step)
