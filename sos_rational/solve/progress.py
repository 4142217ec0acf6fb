"""Run the progress bar and the log."""

import logging
import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from typing import Any

logger = logging.getLogger("sos_rational")

# Work shorter than this many seconds shows no bar.
DELAY = 2.0
INTERVAL = 0.1


def progress_bar(verbose: bool | None, **options: Any) -> Any:
    """Return a tqdm bar, which by default shows only on long work in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", lambda: False)()
    if verbose is False or not (verbose or watched):
        return None
    # In a notebook without widgets, tqdm.auto would warn before it falls back to text.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
    # Without its monitor, tqdm leaves no thread behind.
    bar = type("Bar", (tqdm,), {"monitor_interval": 0})
    return bar(delay=0 if verbose else DELAY, mininterval=INTERVAL, leave=False, **options)


class Reporter:
    """Send progress to `logging`, to the bar, and if verbose to standard error."""

    def __init__(self, verbose: bool | None) -> None:
        self._verbose, self._lock, self._stage = verbose, threading.Lock(), "signs"
        self._bar = None if verbose else progress_bar(verbose, bar_format="{desc} [{elapsed}]")

    def say(self, message: str) -> None:
        logger.info(message)
        if self._verbose:
            sys.stderr.write(message + "\n")

    def begin(self, stage: str, details: str) -> None:
        self._stage = stage
        self.say(f"{stage}: {details}")

    def iteration(self, number: int, gap: float) -> None:
        line = f"{self._stage}, iteration {number}, gap {gap:.1e}"
        with self._lock:
            if self._verbose:
                sys.stderr.write(line + "\n")
            self._show(line)

    def nodes(self, solved: int, left: int, bound: float, value: float | None, gap: float) -> None:
        if self._bar is not None:
            shown = "none" if value is None else f"{value:.8g}"
            counts = f"{solved:,} nodes, {left:,} open"
            self._show(f"{counts}, bound {bound:.8g}, value {shown}, gap {gap:.1e}")

    def _show(self, line: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(line, refresh=False)
            self._bar.update()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
