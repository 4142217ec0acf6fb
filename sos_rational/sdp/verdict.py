"""Decide a program whose SOS side is the user's own: solved, infeasible, unbounded or unknown.

A solver stops at a tolerance, which hides any constant that is small beside the decisions. So the
program is scaled for decisions of ordinary size first. Unless that gives a solution with a margin,
or a ray, it is scaled for the least constant and for the largest one as well.
"""

import time
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy import sparse

from sos_rational.sdp import checks, margin, presolve
from sos_rational.sdp.block.work import flops_by_measure
from sos_rational.sdp.checks import largest
from sos_rational.sdp.program import Array, Outcome, Program, Settings, Solution
from sos_rational.sdp.solve import solve, solve_parts

# Scales within this factor of each other show the same.
ALIKE = 100.0
# A residual below this share of its constraint's terms is what rounding in a solver leaves.
ROUNDING = 1e-11
# What a solve that has stalled may leave at most.
STALLED = 10 * ROUNDING
# The largest residual and relative gap in a scaled program that can count as solved.
ACCEPTABLE = 1e-6
# A value that nothing makes accurate may miss the tolerance by this factor.
SLACK = 100.0
# The moments of a constraint that plays no part are below this share of the others.
TELLING = 1e-6
# Up to this work an iteration, the block solver repeats a solve that only met a tolerance.
SECOND_OPINION_FLOPS = 1e9


class Answer(StrEnum):
    """What is known of a program, told from the SOS side."""

    SOLVED = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Accuracy:
    """The tolerances of a verdict.

    A constraint may miss by the share `feasibility` of its terms, and the data may be off by the
    share `doubt`. The value should be good to the share `gap`, or to within `abs_gap`.
    """

    feasibility: float = 1e-8
    doubt: float = 1e-14
    gap: float = 1e-7
    abs_gap: float = 1e-8

    def allowed_loss(self, value: float) -> float:
        return max(self.gap * abs(value), self.abs_gap)


@dataclass(frozen=True, eq=False)
class Verdict:
    """An answer, with the solution, the ray or the last iterate behind it.

    A solution `has_margin` if its Gram blocks can absorb its residual, and `is_tight` if that is
    only rounding. `loss` estimates the error of its value.
    """

    answer: Answer
    solution: Solution
    has_margin: bool = False
    is_tight: bool = False
    loss: float = np.inf
    solver: str = "block"
    scale: float = 1.0


class Decision:
    """One program, whose moments belong to the constraints numbered by `groups`."""

    def __init__(
        self, program: Program, groups: Array, settings: Settings, accuracy: Accuracy
    ) -> None:
        self._program, self._groups, self._accuracy = program, groups, accuracy
        self._settings = replace(settings, least_size=0.1, least_start=1.0)
        links = program.links
        self._rows = np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        self._constants, self._units = largest(groups, program.cost), np.ones(links.shape[0])
        # Each decision gets the unit in which it weighs as much as the others of some constraint.
        self._slopes = self._find_slopes()
        shares = np.abs(links.data) / self._slopes[groups[links.indices]]
        self._units = 1 / _or_one(np.bincount(self._rows, shares**2, links.shape[0]) ** 0.5).clip(
            max=1
        )
        self._slopes = self._find_slopes()
        both = (self._constants > 0) & (self._slopes > 0)
        self._ratios = self._constants[both] / self._slopes[both] if both.any() else np.ones(1)

    def _find_slopes(self) -> Array:
        links, slopes = self._program.links, np.zeros(len(self._constants))
        np.maximum.at(
            slopes, self._groups[links.indices], np.abs(links.data) * self._units[self._rows]
        )
        return slopes

    def verdict(self) -> Verdict:
        found = self._over_scales(self._settings)
        if found.answer in (Answer.SOLVED, Answer.INFEASIBLE) or not self._program.rhs.any():
            return found
        program = replace(self._program, rhs=0 * self._program.rhs)
        start = Decision(program, self._groups, self._settings, self._accuracy).verdict()
        # A ray shows nothing unless there is a point to start from.
        is_baseless = found.answer == Answer.UNBOUNDED and start.answer != Answer.SOLVED
        return start if is_baseless or start.answer == Answer.INFEASIBLE else found

    def tolerates(self, solution: Solution, change: Array) -> bool:
        """Say whether a solution still does when c changes by this much."""
        program = replace(self._program, cost=self._program.cost + change)
        terms = checks.misses(program, self._groups, solution)[1]
        is_slight = largest(self._groups, change) <= ACCEPTABLE * terms
        return bool(is_slight.all()) or margin.has_margin(program, solution, ACCEPTABLE)

    def is_accurate(self, verdict: Verdict, slack: float = 1.0) -> bool:
        value = self._program.rhs @ verdict.solution.multipliers + self._settings.constant
        return verdict.loss <= slack * self._accuracy.allowed_loss(value)

    def _over_scales(self, settings: Settings) -> Verdict:
        least, most = float(self._ratios.min()), float(self._ratios.max())
        scales = [max(least, 1.0)]
        scales += [least] * (least < scales[0] / ALIKE) + [most] * (most > scales[0] * ALIKE)
        tried: list[Verdict] = []
        for scale in scales:
            tried.append(found := self._attempt(scale, settings))
            solved = [verdict for verdict in tried if verdict.answer == Answer.SOLVED]
            has_margin = any(verdict.has_margin for verdict in solved)
            is_refuted = found.answer == Answer.INFEASIBLE and all(
                checks.excludes(self._program, found.solution.moments, v.solution) for v in solved
            )
            if found.answer == Answer.UNBOUNDED or (is_refuted and not has_margin):
                return found
            # Without a margin, only the least scale shows that no small constant was swamped.
            is_shown = has_margin or any(v.scale <= least * ALIKE for v in solved)
            best = min(solved, key=lambda verdict: verdict.loss, default=found)
            if is_shown and self._is_final(best, scales):
                return best
            if time.monotonic() > settings.deadline:
                return best if is_shown else replace(found, answer=Answer.UNKNOWN)
        # A ray that failed its check still speaks against a solution without a margin.
        rays = [verdict for verdict in tried if verdict.solution.outcome == Outcome.UNBOUNDED]
        is_undisputed = best.is_tight and not rays and "max_iterations" not in settings.options
        return (
            best
            if is_shown or is_undisputed
            else replace([*rays, *tried][0], answer=Answer.UNKNOWN, is_tight=False)
        )

    def _is_final(self, verdict: Verdict, scales: list[float]) -> bool:
        """Say whether the value is accurate, also if it is only as large as the least constant."""
        value = abs(self._program.rhs @ verdict.solution.multipliers)
        is_resolved = verdict.scale == min(scales) or verdict.loss <= self._accuracy.gap * value
        return bool(is_resolved) and self.is_accurate(verdict)

    def sizes(self, scale: float) -> Array:
        """Return the size of each moment's constraint, for decisions of a size."""
        return _or_one(np.maximum(self._constants, scale * self._slopes))[self._groups]

    def _scaled(self, scale: float) -> tuple[Program, Array, Array, float]:
        """Return the program for decisions of a size, and the units of c, of m and of the value."""
        program, links = self._program, self._program.links
        sizes = self.sizes(scale)
        data = links.data / sizes[links.indices]
        units = 1 / _or_one(np.bincount(self._rows, data**2, links.shape[0]) ** 0.5)
        units = np.minimum(units, scale * self._units)
        gain = np.abs(program.rhs * units).max(initial=0) or 1.0
        matrix = sparse.csr_array(
            (data * units[self._rows], links.indices, links.indptr), links.shape
        )
        cost, rhs = program.cost / sizes, program.rhs * units / gain
        return replace(program, cost=cost, links=matrix, rhs=rhs), sizes, units, gain

    def _attempt(self, scale: float, settings: Settings) -> Verdict:
        program, sizes, units, gain = self._scaled(scale)
        found = self._judged(program, replace(settings, constant=0.0))
        if found.answer == Answer.SOLVED and not found.has_margin:
            found = self._with_margin(program, found, gain)
        scaled = found.solution
        solution = replace(
            scaled,
            moments=scaled.moments * gain / sizes,
            multipliers=scaled.multipliers * units,
            grams=scaled.grams * self._program.by_entry(sizes),
        )
        return replace(found, solution=solution, loss=found.loss * gain, scale=scale)

    def _with_margin(self, program: Program, found: Verdict, gain: float) -> Verdict:
        """Look for a solution with a margin, at the cost of half the tolerance on the value."""
        is_outside = self._settings.solver != "block"
        if is_outside and flops_by_measure(program).sum() > SECOND_OPINION_FLOPS:
            return found
        value = gain * float(program.rhs @ found.solution.multipliers) + self._settings.constant
        room = (
            max(self._accuracy.allowed_loss(value) / gain / 2, 2 * found.loss) * program.rhs.any()
        )
        settings = self._for_block_solver(replace(self._settings, constant=0.0))
        solution = margin.with_margin(program, found.solution, room, settings, self._accuracy.doubt)
        if solution is None:
            return found
        # Whoever names a solver gets its numbers, which are now known to be nearly right.
        solution = found.solution if is_outside else solution
        return replace(found, solution=solution, has_margin=True, loss=found.loss + room)

    @staticmethod
    def _for_block_solver(settings: Settings) -> Settings:
        tolerance = min(settings.tolerance, STALLED)
        return replace(settings, solver="block", options={}, tolerance=tolerance)

    def _judged(self, program: Program, settings: Settings) -> Verdict:
        """Solve a scaled program. The block solver settles what an outside one leaves in doubt."""
        found = self._checked(program, settings)
        is_firm = (
            found.has_margin
            or found.is_tight
            or found.answer not in (Answer.SOLVED, Answer.UNKNOWN)
        )
        if settings.solver == "block" or is_firm:
            return found
        if found.answer == Answer.SOLVED and flops_by_measure(program).sum() > SECOND_OPINION_FLOPS:
            return found
        second = self._checked(program, self._for_block_solver(settings))
        if second.answer in (Answer.INFEASIBLE, Answer.UNBOUNDED):
            return second
        if second.answer == Answer.UNKNOWN:
            return found
        is_near = found.loss < np.inf and self._meets(program, found.solution, ACCEPTABLE)
        return replace(found, answer=Answer.SOLVED) if is_near else found

    def _checked(self, program: Program, settings: Settings) -> Verdict:
        reduced, restore = presolve.reduce_fully(program)
        if reduced is None:
            return Verdict(Answer.INFEASIBLE, Solution.blank(program, Outcome.UNBOUNDED))
        raw = solve_parts(reduced, settings)
        solution, loss = restore(raw), 0.0
        if reduced.rhs.any():
            is_optimal = raw.error <= max(ACCEPTABLE, self._accuracy.gap)
            size = max(abs(float(reduced.rhs @ raw.multipliers)), settings.least_size)
            loss = raw.error * size if is_optimal else np.inf
        verdict = Verdict(
            Answer.UNKNOWN,
            solution,
            loss=loss,
            solver=settings.options.get("solver", settings.solver),
        )
        if raw.outcome == Outcome.INFEASIBLE:
            is_shown = checks.shows_unbounded(program, self._groups, solution)
            return replace(
                verdict, answer=Answer.UNBOUNDED if is_shown else Answer.UNKNOWN, loss=np.inf
            )
        # Decisions so large that doubt about their terms outweighs the constants show nothing.
        if not reduced.rhs.any() and np.abs(raw.grams).max(initial=0) * self._accuracy.doubt > 1:
            loss = np.inf
        is_candidate = loss < np.inf and raw.outcome != Outcome.UNBOUNDED
        if is_candidate and margin.has_margin(program, solution, self._accuracy.doubt):
            return replace(verdict, answer=Answer.SOLVED, has_margin=True)
        if checks.shows_infeasible(reduced, raw.moments, self._accuracy.doubt):
            return replace(verdict, answer=Answer.INFEASIBLE)
        share = self._accuracy.feasibility
        if raw.outcome != Outcome.SOLVED:
            # A solver that stalls short of rounding may have met a sign of infeasibility.
            share = min(share, max(STALLED, self._accuracy.doubt))
        if loss < np.inf and self._meets(program, solution, share):
            residuals, terms = checks.misses(program, self._groups, solution)
            is_tight = bool((residuals <= ROUNDING * terms).all())
            return replace(verdict, answer=Answer.SOLVED, is_tight=is_tight)
        return verdict

    def _meets(self, program: Program, solution: Solution, share: float) -> bool:
        """Say whether each constraint of a scaled program holds to within a share of its terms."""
        residuals, terms = checks.misses(program, self._groups, solution)
        # A constraint whose terms must all vanish has only the decisions' size to go by.
        usual = min(float(np.abs(solution.multipliers).max(initial=0)), 1.0)
        allowed = np.minimum(
            share * np.maximum(terms, usual), max(min(ALIKE * share, ACCEPTABLE), share)
        )
        return bool((residuals <= allowed).all())

    def telling_moments(self, verdict: Verdict) -> Array:
        """Return the moments, with zeros for those that are noise beside the largest."""
        moments = verdict.solution.moments
        scaled = np.abs(moments) * self.sizes(verdict.scale)
        is_noise = largest(self._groups, scaled) <= TELLING * scaled.max(initial=0)
        return moments * ~is_noise[self._groups]

    def whole_moments(self, verdict: Verdict) -> Array:
        """Return moments that are semidefinite also in the rows which the presolve drops."""
        program, sizes, _, gain = self._scaled(verdict.scale)
        moments = verdict.solution.moments * sizes / gain
        if verdict.answer == Answer.SOLVED and not program.rhs.any():
            return 0 * moments
        if verdict.answer != Answer.UNKNOWN and presolve.drop_zero_rows(program)[0] is not program:
            settings = replace(self._settings, solver="block", options={}, constant=0.0)
            whole = solve(program, settings, reduce_faces=False)
            miss = abs(program.cost @ (whole.moments - moments)) + whole.error
            is_ray = verdict.answer == Answer.INFEASIBLE and whole.outcome == Outcome.UNBOUNDED
            moments = whole.moments if is_ray or miss <= 10 * ACCEPTABLE else moments
        return moments * gain / sizes


def _or_one(values: Array) -> Array:
    return np.where(values > 0, values, 1.0)
