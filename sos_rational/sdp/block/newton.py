"""The iterate of the homogeneous self-dual embedding, and its Newton directions.

The embedding asks for  E'm + B'z = c tau,  E y = e tau,  B y = s,  e.m - c.y = kappa,  with s, z,
tau and kappa in their cones. A solution with tau > 0 solves the program, and one with kappa > 0
shows one side to be infeasible.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sos_rational.sdp.block.cones import BaseCones
from sos_rational.sdp.block.engine import engine_for
from sos_rational.sdp.block.schur import Schur
from sos_rational.sdp.program import Array, Program, for_products
from sos_rational.sdp.threads import Workers

MAX_REFINEMENTS = 6
# A step may miss its equations by this share of mu. When it misses by LOST times as much, the
# factorization has run out of digits.
MISS = 1e-2
LOST = 1e2
# Starting beyond the solution leaves the Gram blocks the margin to absorb their residual.
HEAD_START = 3.0


@dataclass(frozen=True)
class Direction:
    """A step. `s` and `z` are scaled as in `Cones`."""

    y: Array
    m: Array
    s: Array
    z: Array
    tau: float = 0.0
    kappa: float = 0.0

    def plus(self, factor: float, other: "Direction") -> "Direction":
        return Direction(
            self.y + factor * other.y,
            self.m + factor * other.m,
            self.s + factor * other.s,
            self.z + factor * other.z,
            self.tau + factor * other.tau,
            self.kappa + factor * other.kappa,
        )


class Iterate:
    def __init__(self, program: Program, workers: Workers, least_start: float = 0.0) -> None:
        self.program, engine = program, engine_for(program)
        self.cones: BaseCones = engine.Cones(program, workers)
        self._schur = Schur(program, self.cones, engine, workers)
        self._e, self._e_transposed = for_products(program.links)
        self.y, self.m = np.zeros(len(program.cost)), np.zeros(len(program.rhs))
        moment, gram = self._schur.anchors.starting_sizes()
        moment, gram = moment * HEAD_START, np.maximum(gram, least_start)
        self.tau, self.kappa = 1.0, float((moment * gram).max()) or 1.0
        root = np.sqrt(self.kappa)
        self.cones.start_at(root, np.repeat(root / moment, np.diff(program.gram_starts)))
        # s is not stored. Its residual B y - s is a multiple of the first one, of this size.
        self.shrinkage = float(moment.max())
        self._checkpoint: tuple[Any, ...] | None = None
        self._measure()

    def _measure(self) -> None:
        program, point = self.program, self.cones.point
        self.z, self.sos_side = self.adjoint(self.m, point)
        self.sos_residual = program.cost * self.tau - self.sos_side
        self.link_residual = program.rhs * self.tau - self._e @ self.y
        self.block_residual = self.cones.scale(self.y) - point
        self.mu = float(point @ point + self.tau * self.kappa) / (self.cones.degree + 1)

    def adjoint(self, m: Array, scaled: Array) -> tuple[Array, Array]:
        """z from its scaled form, and E'm + B'z."""
        z, image = self.cones.unscale(scaled)
        return z, self._e_transposed @ m + image

    def factor(self) -> None:
        """Factor the Newton system, and find how a step changes with tau.

        The iterate itself is nearly that direction, so only the difference is solved for.
        """
        point = self.cones.point
        self._schur.factor()
        difference = self._fixed_tau(1.0, -2 * point)
        if self._shortfall > LOST and self._checkpoint is None:
            self._checkpoint = (
                self.y,
                self.m,
                self.tau,
                self.kappa,
                self.shrinkage,
                (point.copy(), self.cones.r.copy()),
            )
        self._ray = difference.plus(
            1.0, Direction(self.y, self.m, point, point, self.tau, -self.kappa)
        )

    @property
    def is_precise(self) -> bool:
        """Whether the last direction met its equations as well as was asked."""
        return self._shortfall <= 1

    @property
    def has_lost_digits(self) -> bool:
        return self._checkpoint is not None and not self._schur.is_sharp

    def go_back(self) -> bool:
        """Return to where the factorization ran out of digits, if a better one is affordable."""
        if self._checkpoint is None or not self._schur.sharpen():
            return False
        self.y, self.m, self.tau, self.kappa, self.shrinkage, cones = self._checkpoint
        self.cones.point, self.cones.r = cones
        self._measure()
        return True

    def predictor(self) -> Direction:
        return self._with_tau(self._fixed_tau(1.0, -self.cones.point), 1.0, -self.tau * self.kappa)

    def corrector(self, guess: Direction, sigma: float, length: float = 1.0) -> Direction:
        """Towards sigma mu, with the second-order term of a step of this length along `guess`."""
        wanted = self.cones.correction(sigma * self.mu, length * guess.s, guess.z)
        product = sigma * self.mu - self.tau * self.kappa - length * guess.tau * guess.kappa
        return self._with_tau(self._fixed_tau(1 - sigma, wanted), 1 - sigma, product)

    def advance(self, direction: Direction, step: float, sigma: float) -> None:
        self.cones.move(step * direction.s, step * direction.z)
        self.y, self.m = self.y + step * direction.y, self.m + step * direction.m
        self.tau += step * direction.tau
        self.kappa += step * direction.kappa
        self.shrinkage *= 1 - step * (1 - sigma)
        self._measure()

    def _excess(self, y: Array, m: Array, kappa: float) -> float:
        return float(kappa + self.program.cost @ y - self.program.rhs @ m)

    def _with_tau(self, fixed: Direction, eta: float, product: float) -> Direction:
        """Add the multiple of the ray that satisfies the embedding's last equation."""
        step = Direction(fixed.y, fixed.m, fixed.s, fixed.z, 0.0, product / self.tau)
        missing = eta * self._excess(self.y, self.m, self.kappa)
        missing += self._excess(step.y, step.m, step.kappa)
        # By skew symmetry the ray's excess is this sum of squares, which cannot cancel.
        slope = self.kappa + self._ray.s @ self._ray.s / self.tau
        return step.plus(missing / slope, self._ray)

    def _fixed_tau(self, eta: float, wanted: Array) -> Direction:
        """Shrink the residuals by the factor 1 - eta, with ds + dz = wanted."""
        s = eta * self.block_residual
        f = self.cones.unscale(wanted - s)[1] - eta * self.sos_residual
        y_size = np.abs(self.y) + self.tau
        y, m, ds = self._solve(f, eta * self.link_residual, y_size, MISS * self.mu)
        return Direction(y, m, s + ds, wanted - s - ds)

    def absorb(self, residual: Array, weights: Array, enough: float) -> tuple[Array, Array]:
        """The least change of m and the scaled z that takes up a residual of the SOS side."""
        _, m, ds = self._solve(-residual, np.zeros_like(self.m), weights, enough)
        return m, -ds

    def _solve(
        self, f: Array, g: Array, weights: Array, enough: float
    ) -> tuple[Array, Array, Array]:
        """y, m and the scaled B y, with H y - E'm = f and E y = g.

        The factored H is only as good as its rounding, so the answer is refined against the blocks
        themselves, by the generalized conjugate residual method.
        """
        size = np.concatenate([weights, np.abs(self.m) + self.tau])
        a, b = len(f), len(size)

        def attempt(residual: Array) -> tuple[Array, Array]:
            y, m = self._schur.solve(residual[:a] / weights, residual[a:] / size[a:])
            s = self.cones.scale(y)
            effect = self.adjoint(-m, s)[1], self._e @ y
            return np.concatenate([y, m, s]), np.concatenate(effect) * size

        residual = np.concatenate([f, g]) * size
        total, effect = attempt(residual)
        residual -= effect
        history: list[tuple[Array, Array]] = []
        error, previous = math.sqrt(residual @ residual), np.inf
        while enough < error < previous / 2 and len(history) < MAX_REFINEMENTS:
            step, effect = attempt(residual)
            for old_step, old_effect in history:
                overlap = (old_effect @ effect) / (old_effect @ old_effect)
                step, effect = step - overlap * old_step, effect - overlap * old_effect
            history.append((step, effect))
            length = (effect @ residual) / (effect @ effect or 1.0)
            total, residual = total + length * step, residual - length * effect
            previous, error = error, math.sqrt(residual @ residual)
        if not math.isfinite(error):
            raise np.linalg.LinAlgError("the Newton step is not finite")
        self._shortfall = error / enough
        return total[:a], total[a:b], total[b:]
