"""Keep the block solver's best answer so far."""

from collections import deque

import numpy as np

from sos_rational.sdp.block.directions import Iterate
from sos_rational.sdp.program import Array, Outcome, Program, Solution
from sos_rational.sdp.residual import audit, prices

# Beyond this, rounding alone costs too much, and the bound rests on absorbing the residual.
USEFUL_LIMIT = 1e9
# So many answers are kept for the audit, from the time that their error is below CLOSE_GAP.
REMEMBERED, CLOSE_GAP = 4, 1e-4


class Incumbent:
    """Rank answers by what users get: the SOS side's value less the charge.

    That is `bound`. `value` is the moment side's at the last iterate, and gaps are relative to its
    `size`. `prices` are those of the residual: the moments' limits if it `has_limits`, or a guess.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.has_limits = program, bool(program.limits.max() < USEFUL_LIMIT)
        self._limits = program.limits if self.has_limits else np.full(len(program.cost), np.inf)
        self._needs_audit = program.is_limited and not self.has_limits
        self._earlier: deque[Solution] = deque(maxlen=REMEMBERED * self._needs_audit)
        self.best, self.bound = Solution.blank(program, Outcome.STALLED), -np.inf

    def look_at(self, now: Iterate, shrinkage: float, least_size: float) -> None:
        """Take the moment side of a new iterate."""
        if self.best.error < CLOSE_GAP and self.best not in self._earlier:
            self._earlier.append(self.best)
        self._y = now.y / now.tau
        self.prices = self._limits if self.has_limits else prices(self._limits, self._y)
        self.value = float(self._program.cost @ self._y)
        self.size = max(abs(self.value), least_size)
        effect = abs(now.m @ now.link_residual) + abs(now.point @ now.block_residual)
        self._moment_error = max(
            effect / now.tau**2 / self.size, 1e-2 * shrinkage / (now.tau + np.abs(now.y).max())
        )

    def offer(self, m: Array, z: Array, residual: Array, tau: float) -> bool:
        """Take an answer of the SOS side if it is better. Say whether the error fell clearly."""
        bound = (self._program.rhs @ m - np.abs(residual) @ self.prices) / tau
        known = max(bound, self.bound) if self.has_limits else bound
        error = float(max(abs(self.value - known) / self.size, self._moment_error))
        best, before = self.best, self.best.error
        # A guessed charge is only as good as the iterate's moments, so it cannot rank iterates.
        if is_higher := bound > self.bound if self.has_limits else error < before:
            self.bound, m, z = bound, m / tau, z / tau
        else:
            m, z = best.multipliers, best.grams
        if error < before:
            self.best = Solution(best.outcome, self._y, m, z, error)
        elif is_higher:
            self.best = Solution(best.outcome, best.moments, m, z, before)
        return bool(error < before and error <= 0.8 * before)

    def after_audit(self) -> Solution:
        """Return the best answer. The last ones may lack the margin to absorb their residual."""
        chosen, bound = self.best, -np.inf
        candidates = dict.fromkeys([self.best, *reversed(self._earlier)])
        for candidate in candidates if self._needs_audit else ():
            if self._program.rhs @ candidate.multipliers > bound:
                found = audit(self._program, candidate)
                if found.value - found.charge > bound:
                    chosen, bound = candidate, found.value - found.charge
        return chosen
