"""The stop test, and the best answer so far."""

import logging
import time
from collections import deque
from dataclasses import replace

import numpy as np

from sos_rational.sdp.block.newton import Iterate
from sos_rational.sdp.program import Array, Outcome, Settings, Solution
from sos_rational.sdp.residual import audit, weights

logger = logging.getLogger(__name__)

RAY_TOLERANCE = 1e-9
MAX_ITERATIONS = 120
# Iterations without progress before giving up: usually, and once the factorization is failing.
PATIENCE, SHORT_PATIENCE = 5, 1
# Beyond this, rounding alone costs too much, and the bound rests on absorbing the residual.
USEFUL_LIMIT = 1e9
REMEMBERED = 4
# Projections are tried once the gap is this small. Before that the iterate is far from optimal.
PROJECTION_GAP = 1e-4
# A projection is well centred if it takes no more than this share off any eigenvalue.
CENTRED = 0.9
# An interior that is not found above this gap is so thin that the moments are of interest.
INTERIOR_GAP = 1e-7


class Monitor:
    """Judges the SOS side by its value net of the residual's charge, which is what users get."""

    def __init__(self, iterate: Iterate, settings: Settings) -> None:
        self._iterate, self._settings, self._program = iterate, settings, iterate.program
        self._rigorous = bool(self._program.limits.max() < USEFUL_LIMIT)
        self._limits = self._program.limits if self._rigorous else np.full(len(iterate.y), np.inf)
        self._absorbing = self._program.is_limited and not self._rigorous
        self._earlier: deque[Solution] = deque(maxlen=REMEMBERED * self._absorbing)
        self._best, self._first_mu = Solution.blank(self._program, Outcome.STALLED), iterate.mu
        self._tau = iterate.tau
        self._bound, self._gap, self._idle, self._iteration = -np.inf, np.inf, 0, -1

    def solution(self, outcome: Outcome) -> Solution:
        best = self._best
        if self._absorbing and outcome in (Outcome.SOLVED, Outcome.STALLED):
            best = self._best_after_audit()
        return replace(best, outcome=outcome, iterations=self._iteration)

    def _best_after_audit(self) -> Solution:
        """The last iterates may be too near the boundary to absorb their residual."""
        chosen, bound = self._best, -np.inf
        for candidate in dict.fromkeys([self._best, *reversed(self._earlier)]):
            if self._program.rhs @ candidate.multipliers > bound:
                found = audit(self._program, candidate)
                if found.value - found.charge > bound:
                    chosen, bound = candidate, found.value - found.charge
        return chosen

    def verdict(self) -> Outcome | None:
        """Take note of a new iterate, and say whether to stop."""
        now, program = self._iterate, self._program
        self._iteration, self._idle = self._iteration + 1, self._idle + 1
        if outcome := self._ray():
            return outcome
        # Without an objective, a falling tau is progress towards a ray.
        if not program.rhs.any() and now.tau < 0.5 * self._tau:
            self._idle, self._tau = 0, now.tau
        if self._best.error < PROJECTION_GAP and self._best not in self._earlier:
            self._earlier.append(self._best)
        self._y = now.y / now.tau
        self._weights = weights(self._limits, self._y)
        self._value = float(program.cost @ self._y)
        self._size = max(abs(self._value), self._settings.floor)
        self._gap = now.mu * now.cones.degree / now.tau**2 / self._size
        effect = abs(now.m @ now.link_residual) + abs(now.cones.point @ now.block_residual)
        self._moment_error = max(
            effect / now.tau**2 / self._size, 1e-2 * now.shrinkage / (now.tau + np.abs(now.y).max())
        )
        self._offer(now.m, now.z, now.sos_residual)
        logger.debug(
            "iteration %2d  moment side %+.10e  SOS side %+.10e  gap %.1e  mu %.1e  tau %.1e",
            *(self._iteration, self._value, self._bound, self._gap, now.mu, now.tau),
        )
        self._settings.progress(self._iteration, self._best.error)
        if self.is_solved():
            return Outcome.SOLVED
        if time.monotonic() > self._settings.deadline:
            return Outcome.TIMED_OUT
        return Outcome.STALLED if self._is_stuck() else None

    def _is_stuck(self) -> bool:
        now = self._iterate
        patience = SHORT_PATIENCE if now.has_lost_digits else PATIENCE
        return (
            (self._idle > patience and self._gap < 1e-4)
            or self._gap < 1e-16
            or now.mu < 1e-32 * self._first_mu
            or self._iteration >= self._settings.options.get("max_iterations", MAX_ITERATIONS)
        )

    def resume(self) -> None:
        self._idle = -PATIENCE

    def is_nearly_solved(self) -> bool:
        return self._best.error <= 10 * self._settings.tolerance

    def is_solved(self) -> bool:
        """A constant that cancels most of the value asks for that many more digits."""
        whole = max(abs(self._value + self._settings.constant), self._settings.floor)
        return self._best.error <= self._settings.tolerance * min(whole / self._size, 1.0)

    def try_projection(self) -> None:
        """Absorb the residual into the Gram blocks, if they have the margin."""
        now = self._iterate
        if self._gap > INTERIOR_GAP and not self._program.rhs.any():
            # Without an objective any interior point will do, and zero moments are optimal.
            # Moments of negative value speak against one, and a rough try spares the refinement.
            if self._value < 0 or np.isinf(self._projected(np.inf, CENTRED)[2]).any():
                return
            m, z, residual = self._projected(1e-30, CENTRED)
            if np.abs(residual).max() <= now.tau * self._settings.tolerance:
                self._best = Solution(Outcome.SOLVED, 0 * now.y, m / now.tau, z / now.tau, 0.0)
        elif self._gap <= PROJECTION_GAP or self._settings.deadline < np.inf:
            enough = self._gap * self._size * now.tau / (10 * np.sqrt(len(self._weights)))
            m, z, residual = self._projected(enough, 1.0)
            if np.isfinite(residual).all():
                self._offer(m, z, residual)

    def _projected(self, enough: float, share: float) -> tuple[Array, Array, Array]:
        """Return m, z and their residual, which is infinite if z loses too large a share."""
        now = self._iterate
        dm, dz = now.absorb(now.sos_residual, self._weights, enough)
        if now.cones.least(dz, -share) < -share:
            return now.m, now.z, np.full(1, np.inf)
        z, sos_side = now.adjoint(now.m + dm, now.cones.point + dz)
        return now.m + dm, z, self._program.cost * now.tau - sos_side

    def _offer(self, m: Array, z: Array, residual: Array) -> None:
        tau, best = self._iterate.tau, self._best
        bound = (self._program.rhs @ m - np.abs(residual) @ self._weights) / tau
        known = max(bound, self._bound) if self._rigorous else bound
        error = max(abs(self._value - known) / self._size, self._moment_error)
        # A guessed charge is only as good as the iterate's moments, so it cannot rank iterates.
        if bound > self._bound if self._rigorous else error < best.error:
            self._bound, best = bound, replace(best, multipliers=m / tau, grams=z / tau)
        if error < best.error:
            self._idle = self._idle if error > 0.8 * best.error else 0
            best = replace(best, moments=self._y, error=error)
        self._best = best

    def _ray(self) -> Outcome | None:
        now, program = self._iterate, self._program
        if now.kappa <= now.tau:
            return None
        gain, drop = program.rhs @ now.m, -program.cost @ now.y
        residual = np.abs(now.sos_side)
        charge = 2 * residual @ program.limits if self._rigorous else residual.sum() / RAY_TOLERANCE
        if gain > charge:
            blank = Solution.blank(program, Outcome.INFEASIBLE)
            self._best = replace(blank, multipliers=now.m / gain, grams=now.z / gain)
            return Outcome.INFEASIBLE
        if RAY_TOLERANCE * drop > now.shrinkage + np.abs(program.links @ now.y).max(initial=0):
            self._best = replace(self._best, moments=now.y / drop)
            return Outcome.UNBOUNDED
        return None
