"""This module works on one region: it narrows the box, bounds it, and chooses where to split it."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sos_rational.sdp.program import Array
from sos_rational.tree.branching import Split, Splitter
from sos_rational.tree.least_squares import SquaredRatios
from sos_rational.tree.lifted import Lifted
from sos_rational.tree.program import CALL_SECONDS, ENTRY_SECONDS, Combination, RegionProgram, Shared, Solved
from sos_rational.tree.propagation import is_progress
from sos_rational.tree.propagators import Narrowed, Propagation
from sos_rational.tree.relaxation import LinearRelaxation

Event = Narrowed | Combination


@dataclass(frozen=True)
class Effort:
    """This says how often a region is bounded anew or moves its tangents, and how many ranges it
    solves.
    """

    passes: int
    cut_rounds: int
    variables: int


ROOT_EFFORT, USUAL_EFFORT = Effort(12, 20, 100), Effort(3, 4, 0)
NARROWING_EFFORT = Effort(3, 4, 4)
# The tangents move again while that closes this share of the gap to the cutoff.
TANGENT_GAIN = 0.05
# A region is bounded anew if the ranges that cost its bound have shrunk by this share.
SHRINKAGE = 0.25
# After this much estimated work on one region, it is split.
REGION_SECONDS = 1.0


@dataclass
class Region:
    """This is a box with what its work starts from.

    Its split has `moved` one `side` of a variable.
    """

    box: Array
    memories: list[Array]
    basis: Any = None
    bound: float = -math.inf
    moved: int | None = None
    side: int = 0

    def parts(self, split: Split) -> Iterator["Region"]:
        """Yield the part below a split, and then the one above it."""
        for side in (1, 0):
            box = self.box.copy()
            box[side, split.variable] = split.point + split.is_integer * (0.5 - side)
            memories = [memory.copy() for memory in self.memories]
            yield Region(box, memories, self.basis, self.bound, split.variable, side)


@dataclass
class Explored:
    """This class holds what was learnt of a region.

    `x` is the relaxation's solution, and `seconds` an estimate.

    `parts` has the work on those parts of the split that a helper has gone on to, by their place.
    """

    region: Region
    events: list[Event] = field(default_factory=list)
    is_closed: bool = False
    split: Split | None = None
    x: Array | None = None
    seconds: float = 0.0
    tries: int = 0
    gains: float = 0.0
    parts: dict[int, "Explored"] = field(default_factory=dict)


class Explorer:
    """This class narrows and bounds single regions. `guess` has a likely value of each variable."""

    def __init__(self, lifted: Lifted, guess: Array, deadline: float) -> None:
        self.relaxation, self._deadline = LinearRelaxation(lifted, guess), deadline
        self.propagation, self._guess = Propagation(lifted), guess
        self._is_denominator = np.isin(np.arange(lifted.size), list(lifted.nonzero))
        box = lifted.box.copy()
        self.propagation(box, math.inf)
        widths = np.nan_to_num(box[1] - box[0], posinf=1.0)
        self._lengths = np.where(
            np.abs(guess) > 1e-6 * np.minimum(widths, 1), np.abs(guess), np.clip(widths, 1e-30, 1)
        )
        # A value near zero says little about a variable that may have either sign.
        spans_zero = (box[0] < 0) & (box[1] > 0)
        self._lengths[spans_zero] = np.maximum(self._lengths, np.minimum(widths, 1))[spans_zero]
        self._shared = Shared(self.relaxation, self._lengths, deadline)
        self.rescale(box)

    def recentre(self, guess: Array) -> None:
        """Shift the squared ratios to a new best point, so that floats resolve them there."""
        if (facts := self.relaxation.facts).squared:
            facts.squared = SquaredRatios(self.relaxation.lifted, facts.columns, guess)

    def rescale(self, box: Array) -> None:
        """Measure ranges against this box from now on."""
        self.splitter = Splitter(self.relaxation, box, self._lengths)

    @property
    def root_seconds(self) -> float:
        """Estimate the work on the root, which bounds each nonlinear variable from both sides."""
        programs = 2 * min(int(self.splitter.is_nonlinear.sum()), ROOT_EFFORT.variables)
        each = CALL_SECONDS + 50 * ENTRY_SECONDS * len(self.relaxation.entry_rows)
        return min(programs * each, REGION_SECONDS)

    def root(self) -> Region:
        memories = [s.start(self._guess, self._lengths) for s in self.relaxation.separators]
        return Region(self.relaxation.lifted.box.copy(), memories)

    def explore(self, region: Region, cutoff: float, effort: Effort) -> Explored:
        """Work on one region. Its box and memories change in place."""
        found = Explored(region)
        moved = None if region.moved is None else np.array([region.moved])
        if self._narrow(found, cutoff, moved):
            return found
        for _ in range(effort.passes):
            program = self._program(region, cutoff)
            solved = self._lowest(program, cutoff, effort)
            found.seconds, region.basis = found.seconds + program.seconds, program.basis
            if self._note(found, solved.combination, cutoff):
                return found
            found.x = found.x if solved.values is None else program.at(solved.values)
            scores = self.splitter.scores(program, solved, cutoff - solved.level)
            self._extremes(found, scores, cutoff, effort, program.least is None)
            moved = np.flatnonzero((region.box != program.box).any(axis=0))
            if found.is_closed or (len(moved) and self._narrow(found, cutoff, moved)):
                return found
            if _shrinkage(program.box, region.box, scores) < SHRINKAGE or self._is_over(found):
                break
        left = np.nan_to_num(np.diff(region.box, axis=0) / np.diff(program.box, axis=0), nan=1.0)[0]
        found.split = self.splitter.split(region.box, scores * np.maximum(left, 1e-3), found.x)
        return found

    def _is_late(self) -> bool:
        return time.monotonic() > self._deadline

    def _is_over(self, found: Explored) -> bool:
        return found.seconds > REGION_SECONDS or self._is_late()

    def _program(self, region: Region, cutoff: float) -> RegionProgram:
        return RegionProgram(self._shared, region.box, region.memories, cutoff, region.basis)

    def _narrow(self, found: Explored, cutoff: float, moved: Array | None) -> bool:
        events, found.is_closed = self.propagation(found.region.box, cutoff, moved)
        found.events += events
        found.seconds += 1e-4
        return found.is_closed

    def _lowest(self, program: RegionProgram, cutoff: float, effort: Effort) -> Solved:
        solved = program.lowest()
        for _ in range(effort.cut_rounds):
            before = solved
            if solved.level > cutoff or self._is_late():
                break
            if not program.separate(solved):
                break
            solved = program.lowest()
            gap = cutoff - before.level if cutoff < math.inf else abs(before.level)
            if not solved.level - before.level >= TANGENT_GAIN * gap:
                return (
                    solved
                    if solved.level >= before.level
                    else solved._replace(combination=before.combination)
                )
        return solved

    def _extremes(
        self, found: Explored, scores: Array, cutoff: float, effort: Effort, is_linear: bool
    ) -> None:
        """Bound the variables that cost most, each side by a program of its own."""
        if not effort.variables:
            return
        region, box, program, x = found.region, found.region.box, None, found.x
        ranks = scores + 1e-9 * self.splitter.is_nonlinear + 1e-10 * np.isinf(box).any(axis=0)
        ranks += self._is_denominator & (box[0] <= 0) & (box[1] >= 0)
        chosen = [v for v in np.argsort(-ranks, kind="stable")[: effort.variables] if ranks[v] > 0]
        # An end that some solution comes near to cannot move far.
        is_reached, before = np.zeros(box.shape, bool), box.copy()
        for v, side in ((v, side) for v in chosen for side in (0, 1)):
            if x is not None:
                is_reached |= ~is_progress(box, np.array([[0], [1]]), x)
            if is_reached[side, v] or box[0, v] == box[1, v] or self._is_over(found):
                continue
            program = program or self._program(region, cutoff)
            solved = program.extreme(v, side)
            # A denominator that is kept off zero bounds its ratio, which is worth more tangents.
            is_pole = self._is_denominator[v] and box[0, v] <= 0 <= box[1, v]
            for _ in range(effort.cut_rounds * is_pole):
                if solved.values is None or (1 - 2 * side) * program.at(solved.values)[v] > 0:
                    break
                if not program.separate(solved):
                    break
                solved = program.extreme(v, side)
            region.basis = program.basis
            x = program.at(solved.values) if solved.values is not None and is_linear else None
            found.seconds, found.tries = found.seconds + program.seconds, found.tries + 1
            program.seconds = 0.0
            if self._note(found, solved.combination, cutoff):
                found.gains += len(chosen)
                return
            # A combination is checked on the ranges of its time, so the program follows them.
            program = None if solved.combination and len(solved.combination.values) else program
        found.gains += sum(_shrinkage(before[:, [v]], box[:, [v]], np.ones(1)) for v in chosen)

    def _note(self, found: Explored, combination: Combination | None, cutoff: float) -> bool:
        """Apply a combination, and say whether it closes the region."""
        region = found.region
        if combination is None or not (combination.level > region.bound or len(combination.values)):
            return False
        found.events.append(combination)
        region.bound = max(region.bound, combination.level)
        at = combination.variables, combination.sides
        region.box[at[::-1]] = self.relaxation.lifted.rounded(*at, combination.values)
        is_closed = combination.level > cutoff or combination.level == math.inf
        found.is_closed = is_closed or bool((region.box[0] > region.box[1]).any())
        return found.is_closed


def _shrinkage(before: Array, after: Array, scores: Array) -> float:
    """Return the share by which the ranges have shrunk, in a mean that is weighted by scores."""
    old, new = before[1] - before[0], after[1] - after[0]
    if (np.isinf(before) != np.isinf(after)).any():
        return 1.0
    left = np.where((old > 0) & (old < np.inf), new / old, 1.0)
    return float((1 - left) @ scores / max(scores.sum(), 1e-300))
