"""Look for working coordinates in which a program's verdict holds.

A solution with a margin holds anywhere. Any other verdict counts only in coordinates that its own
moments confirm.
"""

import math
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from sos_rational.model.polynomial import to_fmpq
from sos_rational.sdp.block.work import flops_by_measure
from sos_rational.sdp.checks import RAY_MARGIN, largest
from sos_rational.sdp.program import Array, Outcome, Settings, Solution, offsets
from sos_rational.sdp.verdict import (
    ALIKE,
    SECOND_OPINION_FLOPS,
    SLACK,
    Accuracy,
    Answer,
    Decision,
    Verdict,
)
from sos_rational.sos.affine import Affine
from sos_rational.sos.coordinates import Placed
from sos_rational.sos.frames import (
    OFF_CENTRE,
    STEP,
    Frame,
    Lengths,
    cleaned,
    suggested_shifts,
)
from sos_rational.sos.gram import Gram
from sos_rational.sos.rebasing import MAX_DOUBT, Echelon, Rebased
from sos_rational.sos.rows import Rows, Table, no_objective

MAX_FRAMES = 5
# A wider frame has lengths that are at most this many times those of the last.
WIDER = STEP**2
# A frame resolves what lies within this many of its lengths.
SEEN = 4.0
# Exact elimination on more entries than this would take longer than the solve.
MAX_EXACT_ENTRIES = 3_000_000
# What computed data may be off by, since they often come from an earlier solve.
COMPUTED_DOUBT = 1e-9
# However noisy a shift leaves the data, no constraint may miss by more than this share.
MAX_FEASIBILITY = 1e-5


@dataclass(frozen=True, eq=False)
class SOSProgram:
    """The problem of maximizing `gain` under polynomial constraints and other rows."""

    grams: Sequence[Gram]
    others: Sequence[Rows]
    gain: Rows
    # Frames with the same shifts share their elimination.
    echelons: dict[Any, Echelon] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def cleaned(self) -> tuple[list[Affine], Lengths]:
        return cleaned([gram.polynomial for gram in self.grams])

    @cached_property
    def can_shift(self) -> bool:
        others = [*self.others, self.gain]
        keys = {key for gram in self.grams for key in gram.keys}.union(
            *(other.keys.tolist() for other in others)
        )
        count = sum(len(gram.monomials) for gram in self.grams) + sum(
            other.count for other in others
        )
        return len(keys) * (len(keys) + count) <= MAX_EXACT_ENTRIES


class Working:
    """A statement in one frame.

    Its `table` is in the user's decisions unless the frame shifts.
    """

    def __init__(self, statement: SOSProgram, frame: Frame, keys: Array | None = None) -> None:
        pairs = zip(statement.grams, statement.cleaned[0], strict=True)
        self.placed = [Placed(gram, polynomial, frame.shifts) for gram, polynomial in pairs]
        members = [*(placed.rows for placed in self.placed), *statement.others, statement.gain]
        self._starts = offsets(member.count for member in members)
        self._rebased = None
        if shifts := frozenset(frame.shifts.items()):
            if shifts not in statement.echelons:
                statement.echelons[shifts] = Echelon(self.placed, members)
            self._rebased = Rebased(self.placed, members, statement.echelons[shifts], frame.lengths)
        self.doubt = COMPUTED_DOUBT * any(p.parsed.is_rounded for p in statement.cleaned[0])
        if self._rebased:
            members, self.lengths = self._rebased.members, self._rebased.lengths
            self.doubt = max(self.doubt, self._rebased.doubt)
        else:
            self.lengths = frame.lengths or statement.cleaned[1]
            for index, placed in enumerate(self.placed):
                factors = placed.stretch(self.lengths)[placed.rows.rows]
                members[index] = replace(placed.rows, values=placed.rows.values * factors)
        self.table = Table.of(members[:-1], members[-1], keys)
        self.frame, self._members = frame._replace(lengths=self.lengths), members

    def decide(self, settings: Settings, accuracy: Accuracy) -> Verdict:
        feasibility = max(accuracy.feasibility, min(self.doubt, MAX_FEASIBILITY))
        accuracy = replace(accuracy, feasibility=feasibility, doubt=max(accuracy.doubt, self.doubt))
        settings = replace(settings, constant=self.table.constant)
        self.decision = Decision(self.table.program, self.table.groups, settings, accuracy)
        verdict = self.decision.verdict()
        if self._rebased is None or self.doubt <= MAX_DOUBT:
            is_ray, y = verdict.answer == Answer.INFEASIBLE, verdict.solution.moments
            is_noise = is_ray and self._is_owed_to_noise(y)
            return replace(verdict, answer=Answer.UNKNOWN) if is_noise else verdict
        if verdict.has_margin:
            # A value is about the data as they stand, as in `minimize`. A certificate must hold.
            noise = self._rebased.noise(verdict.solution.multipliers)[:-1]
            is_safe = self.table.program.rhs.any() or self.decision.tolerates(
                verdict.solution, noise
            )
        else:
            # A ray allows for doubt in the constants alone, so other noise must not be its cause.
            is_safe = verdict.answer == Answer.INFEASIBLE and verdict.solution.moments.any()
            if is_safe and self._rebased.has_noisy_decisions:
                is_safe = _is_infeasible(self._rebased.without_noise(), settings, accuracy)
        return (
            verdict if is_safe else Verdict(Answer.UNKNOWN, verdict.solution, scale=verdict.scale)
        )

    def _is_owed_to_noise(self, ray: Array) -> bool:
        """Say whether rounding in the constants could explain a ray's drop.

        A wide frame makes that small beside the largest constant, but a ray may rest on the least.
        """
        if self._rebased is None or not ray.any():
            return False
        noise = self._rebased.noise(np.zeros(1))[:-1]
        return bool(-self.table.program.cost @ ray <= noise @ np.abs(ray))

    def value(self, verdict: Verdict) -> float:
        return float(self.table.program.rhs @ verdict.solution.multipliers) + self.table.constant

    def reach(self) -> Lengths:
        """Return for each variable how many lengths out its highest powers take over the data."""
        logs = dict.fromkeys(self.lengths, 0.0)
        for placed, member in zip(self.placed, self._members, strict=False):
            keys, sizes = np.unique(member.keys, return_inverse=True)[1], np.abs(member.values)
            for v, degrees in zip(placed.variables, placed.exponents[member.rows].T, strict=True):
                below = largest(keys, degrees)[keys] - degrees
                ratios = np.log(sizes / largest(keys, sizes * (below == 0))[keys])
                logs[v] = max(logs[v], (ratios[below > 0] / below[below > 0]).max(initial=0))
        return {v: math.exp(min(log, 700)) for v, log in logs.items()}

    def widened(self, *, at_least: float) -> Frame:
        """Return the next frame on the way out to where the data's leading terms rule."""
        factors = {
            v: min(STEP ** math.ceil(math.log(reach, STEP)), WIDER) if reach > SEEN else 1.0
            for v, reach in self.reach().items()
        }
        least = at_least if max(factors.values(), default=1.0) == 1 else 1.0
        lengths = {v: length * max(factors[v], least) for v, length in self.lengths.items()}
        return self.frame._replace(lengths=lengths)

    def places(self, verdict: Verdict) -> list[dict[sp.Expr, tuple[float, float]]]:
        """Return each variable's mean and spread under the moments of each constraint."""
        moments = self.by_member(self.decision.telling_moments(verdict))
        return [placed.places(its) for placed, its in zip(self.placed, moments, strict=False)]

    def lies_within(self, verdict: Verdict, lengths: Lengths) -> bool:
        """Say whether the moments are known to lie within some lengths of the centre."""
        distances = [
            math.hypot(mean - self.frame.shifts.get(v, 0), spread) / lengths[v]
            for places in self.places(verdict)
            for v, (mean, spread) in places.items()
        ]
        return max(distances, default=math.inf) < 1

    def by_member(self, moments: Array) -> list[Array]:
        """Split a vector over all moments by member."""
        return np.split(moments, self._starts[1:-2])

    def gram_entries(self, entries: Array) -> list[Array]:
        """Split the solver's Gram entries by polynomial constraint."""
        ends = offsets(sum(p.starts[-1] for p in placed.rows.patterns) for placed in self.placed)
        return np.split(entries, ends[1:])[:-1]

    def sizes(self, verdict: Verdict) -> list[float]:
        """Return the size at which each member was solved."""
        decision = Decision(self.table.program, self.table.groups, Settings(), Accuracy())
        return [
            sizes.max(initial=0) or 1.0 for sizes in self.by_member(decision.sizes(verdict.scale))
        ]

    def _by_key(self, solution: Solution) -> dict[int, float]:
        return dict(zip(self.table.keys.tolist(), solution.multipliers.tolist(), strict=True))

    def decisions(self, solution: Solution) -> dict[int, float]:
        """Return the values of the user's decisions, by key."""
        if self._rebased is None:
            return self._by_key(solution)
        return {key: float(value) for key, value in self.exact_decisions(solution).items()}

    def exact_decisions(self, solution: Solution) -> dict[int, Any]:
        """Return the same values as flint rationals, before the way back has rounded them."""
        values = self._by_key(solution)
        if self._rebased:
            return self._rebased.exact_decisions(values)
        return {key: to_fmpq(value) for key, value in values.items()}

    def survives_rounding(self, solution: Solution, exempt: Collection[int]) -> bool:
        """Say whether the solution holds when the user's decisions, but for some, are floats."""
        if self._rebased is None:
            return True
        change = self._rebased.rounding(self._by_key(solution), exempt)
        return self.decision.tolerates(solution, change[:-1])


def _is_infeasible(members: list[Rows] | None, settings: Settings, accuracy: Accuracy) -> bool:
    if members is None:
        return False
    table = Table.of(members[:-1], no_objective())
    verdict = Decision(table.program, table.groups, settings, accuracy).verdict()
    return verdict.answer == Answer.INFEASIBLE


def settle(
    statement: SOSProgram, settings: Settings, accuracy: Accuracy
) -> tuple[Working, Verdict]:
    """Reach a verdict near the moments, and hold one without a margin against wider frames.

    Moments show only the part of the set that the solver resolves, and another may lie far away.
    """
    working, verdict = first = _near_moments(statement, settings, accuracy)
    is_doubtful = verdict.answer == Answer.SOLVED and not verdict.has_margin
    if not is_doubtful or flops_by_measure(working.table.program).sum() > SECOND_OPINION_FLOPS:
        return first
    wide, is_moving, is_disputed = working, False, False
    for step in range(MAX_FRAMES):
        frame, last = wide.widened(at_least=WIDER if is_moving or not step else 1.0), wide
        if frame == wide.frame or time.monotonic() > settings.deadline:
            break
        found = (wide := Working(statement, frame)).decide(settings, accuracy)
        if found.has_margin and wide.decision.is_accurate(found, SLACK):
            return wide, found
        is_moving = False
        # What lies within the last frame was resolved better there.
        if wide.lies_within(found, last.lengths):
            continue
        has_ray = found.solution.outcome == Outcome.UNBOUNDED and found.solution.moments.any()
        if found.answer == Answer.INFEASIBLE and has_ray and _reaches(found, verdict):
            return wide, found
        if found.answer != Answer.SOLVED:
            is_disputed = True
        elif working.value(verdict) - wide.value(found) > SLACK * (verdict.loss + found.loss):
            working, verdict, is_moving, is_disputed = wide, found, True, False
    is_open = is_moving or is_disputed or not working.decision.is_accurate(verdict, SLACK)
    return working, replace(verdict, answer=Answer.UNKNOWN) if is_open else verdict


def _reaches(ray: Verdict, solved: Verdict) -> bool:
    """Say whether the sizes that a ray excludes go well beyond those of a solution.

    A wide frame shrinks the constants beside the decisions' terms, and with them its least scale.
    """
    size = np.abs(solved.solution.multipliers).max(initial=solved.scale)
    return bool(ray.scale / RAY_MARGIN >= ALIKE * size)


def _near_moments(
    statement: SOSProgram, settings: Settings, accuracy: Accuracy
) -> tuple[Working, Verdict]:
    """Solve in one frame after another, until one suits its own moments."""
    shifts = suggested_shifts(statement.cleaned[0])
    frame = Frame(shifts if statement.can_shift else {}, None)
    is_stranded = not statement.can_shift and max(map(abs, shifts.values()), default=0) > OFF_CENTRE
    tried: list[tuple[Working, Verdict]] = []
    centred: list[tuple[Working, Verdict]] = []
    while len(tried) < MAX_FRAMES:
        working = Working(statement, frame)
        tried.append((working, verdict := working.decide(settings, accuracy)))
        is_accurate = working.decision.is_accurate(verdict)
        if verdict.has_margin and is_accurate:
            return working, verdict
        if working.doubt > MAX_DOUBT:
            centred += tried[-1:] * (verdict.answer != Answer.UNKNOWN)
            break
        frame = working.frame
        moved = _next_frame(frame, working, verdict, tried[0][0].lengths)
        if not statement.can_shift and (is_stranded or moved.shifts):
            # An accurate optimum shows that floats resolve the program where it is.
            centred += tried[-1:] * bool(is_accurate and working.table.program.rhs.any())
            break
        is_repeated = len(tried) == MAX_FRAMES and tried[-2][1].answer == verdict.answer
        if moved != frame and time.monotonic() > settings.deadline:
            break
        if moved.shifts == frame.shifts or is_repeated:
            centred.append(tried[-1])
        if moved == frame:
            break
        frame = moved
    return _standing(tried, centred)


def _next_frame(frame: Frame, working: Working, verdict: Verdict, first: Lengths) -> Frame:
    is_ordinary = all(1 / STEP <= length <= STEP for length in working.lengths.values())
    is_firm = verdict.answer == Answer.INFEASIBLE or (verdict.is_tight and is_ordinary)
    # Below a length of 1, unless the data suggest it, round-off would look large.
    least = {variable: min(length, 1.0) for variable, length in first.items()}
    return frame.moved(working.places(verdict), least, zoom=not is_firm)


def _standing(
    tried: Sequence[tuple[Working, Verdict]], centred: Sequence[tuple[Working, Verdict]]
) -> tuple[Working, Verdict]:
    """Choose among the verdicts of all frames, of which those in `centred` are confirmed."""
    working, last = tried[-1]
    with_margin = [pair for pair in tried if pair[1].has_margin]
    solved = [pair for pair in with_margin if pair[0].decision.is_accurate(pair[1], SLACK)]
    if centred and centred[-1][1] is last and last.answer == Answer.SOLVED:
        solved += [pair for pair in centred if pair[1].answer == Answer.SOLVED]
    elif last.answer == Answer.UNKNOWN and last.solution.outcome != Outcome.UNBOUNDED:
        solved += [pair for pair in centred if pair[1].is_tight]
    if solved:
        return min(solved, key=lambda pair: pair[1].loss)
    is_refuted = last.answer == Answer.INFEASIBLE and with_margin
    stands = centred and centred[-1][1] is last and not is_refuted
    return working, last if stands else replace(last, answer=Answer.UNKNOWN)
