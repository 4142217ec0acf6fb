"""The block solver's stop test."""

import logging
import time
from dataclasses import replace

import numpy as np

from sos_rational.sdp.block.incumbent import CLOSE_GAP, Incumbent
from sos_rational.sdp.block.path import Path
from sos_rational.sdp.program import Array, Outcome, Settings, Solution

logger = logging.getLogger(__name__)

RAY_TOLERANCE = 1e-9
MAX_ITERATIONS = 120
# Iterations without progress before giving up: usually, and once the factorization is failing.
PATIENCE, SHORT_PATIENCE = 5, 1
# Exact steps lower mu. The path is lost if `PATIENCE` of them do not bring it to this share.
DESCENT = 0.9
# A projection is well centred if it takes no more than this share off any eigenvalue.
CENTRED = 0.9
# An interior that is not found above this gap is so thin that the moments are of interest.
INTERIOR_GAP = 1e-7


class Monitor:
    """Offer each iterate and its projection to the incumbent, and say when to stop."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path, self._settings, self._program = path, settings, path.program
        self._incumbent, self._has_objective = Incumbent(path.program), path.program.rhs.any()
        self._first_mu, self._tau = path.now.mu, path.now.tau
        self._gap, self._idle, self._iteration = np.inf, 0, -1
        self._low_mu, self._low_iteration, self._least_gap = np.inf, 0, np.inf

    def solution(self, outcome: Outcome) -> Solution:
        is_final = outcome in (Outcome.SOLVED, Outcome.STALLED)
        best = self._incumbent.after_audit() if is_final else self._incumbent.best
        return replace(best, outcome=outcome, iterations=self._iteration)

    def outcome(self) -> Outcome | None:
        """Take note of a new iterate, and return how the solve ends if it does."""
        path, now, incumbent = self._path, self._path.now, self._incumbent
        self._iteration, self._idle = self._iteration + 1, self._idle + 1
        if found := _ray(path, incumbent):
            incumbent.best = found
            return found.outcome
        if now.mu < DESCENT * self._low_mu:
            self._low_mu, self._low_iteration = now.mu, self._iteration
        # Without an objective, a falling tau is progress towards a ray.
        if not self._has_objective and now.tau < 0.5 * self._tau:
            self._idle, self._tau = 0, now.tau

        incumbent.look_at(now, path.shrinkage, self._settings.least_size)
        self._gap = now.mu * path.cones.degree / now.tau**2 / incumbent.size
        self._least_gap = min(self._least_gap, self._gap)
        self._offer(now.m, path.z, now.sos_residual)
        logger.debug(
            "iteration %2d  moment side %+.10e  SOS side %+.10e  gap %.1e  mu %.1e  tau %.1e",
            *(self._iteration, incumbent.value, incumbent.bound, self._gap, now.mu, now.tau),
        )
        self._settings.progress(self._iteration, incumbent.best.error)
        if self.is_solved():
            return Outcome.SOLVED
        if time.monotonic() > self._settings.deadline:
            return Outcome.TIMED_OUT
        return Outcome.STALLED if self._is_stuck() else None

    def _offer(self, m: Array, z: Array, residual: Array) -> None:
        if self._incumbent.offer(m, z, residual, self._path.now.tau):
            self._idle = 0

    def _is_stuck(self) -> bool:
        patience = SHORT_PATIENCE if self._path.has_lost_digits else PATIENCE
        return bool(
            (self._idle > patience and self._gap < CLOSE_GAP)
            or self._has_strayed
            or self._gap < 1e-16
            or self._path.now.mu < 1e-32 * self._first_mu
            or self._iteration >= self._settings.options.get("max_iterations", MAX_ITERATIONS)
        )

    @property
    def _has_strayed(self) -> bool:
        """Say whether the steps came near an optimum and then lost the path.

        Further out, or without an objective, they often find it again.
        """
        is_flat = min(self._idle, self._iteration - self._low_iteration) > PATIENCE
        return bool(is_flat and self._has_objective and self._least_gap < CLOSE_GAP)

    def resume(self) -> None:
        self._idle, self._low_mu = -PATIENCE, np.inf

    def is_solved(self) -> bool:
        """Say whether the error is small.

        A constant that cancels the value asks for more digits.
        """
        incumbent, settings = self._incumbent, self._settings
        whole = max(abs(incumbent.value + settings.constant), settings.least_size)
        return incumbent.best.error <= settings.tolerance * min(whole / incumbent.size, 1.0)

    def try_projection(self) -> None:
        """Absorb the residual into the Gram blocks, if they have the margin."""
        now, incumbent = self._path.now, self._incumbent
        if self._gap > INTERIOR_GAP and not self._has_objective:
            # Without an objective any interior point will do, and zero moments are optimal.
            # Moments of negative value speak against one, and a rough try spares the refinement.
            if incumbent.value < 0 or np.isinf(self._projected(np.inf, CENTRED)[2]).any():
                return
            m, z, residual = self._projected(1e-30, CENTRED)
            if np.abs(residual).max() <= now.tau * self._settings.tolerance:
                incumbent.best = Solution(Outcome.SOLVED, 0 * now.y, m / now.tau, z / now.tau, 0.0)
        elif self._gap <= CLOSE_GAP or self._settings.deadline < np.inf:
            enough = self._gap * incumbent.size * now.tau / (10 * np.sqrt(len(now.y)))
            m, z, residual = self._projected(enough, 1.0)
            if np.isfinite(residual).all():
                self._offer(m, z, residual)

    def _projected(self, enough: float, share: float) -> tuple[Array, Array, Array]:
        """Return m, z and their residual, which is infinite if z loses too large a share."""
        path, now = self._path, self._path.now
        dm, dz = path.absorb(self._incumbent.prices, enough)
        if path.cones.least(dz, -share) < -share:
            return now.m, path.z, np.full(1, np.inf)
        z, sos_side = path.adjoint(now.m + dm, now.point + dz)
        return now.m + dm, z, self._program.cost * now.tau - sos_side


def _ray(path: Path, incumbent: Incumbent) -> Solution | None:
    """Return the ray that the iterate has become, if it shows one side to be infeasible."""
    now, program = path.now, path.program
    if now.kappa <= now.tau:
        return None
    gain, drop, residual = program.rhs @ now.m, -program.cost @ now.y, np.abs(path.sos_side)
    has_limits = incumbent.has_limits
    if gain > (2 * residual @ program.limits if has_limits else residual.sum() / RAY_TOLERANCE):
        blank = Solution.blank(program, Outcome.INFEASIBLE)
        return replace(blank, multipliers=now.m / gain, grams=path.z / gain)
    miss = np.abs(program.rhs * now.tau - now.link_residual).max(initial=0)
    if RAY_TOLERANCE * drop > path.shrinkage + miss:
        return replace(incumbent.best, outcome=Outcome.UNBOUNDED, moments=now.y / drop)
    return None
