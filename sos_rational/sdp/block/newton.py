"""The iterate of the homogeneous self-dual embedding, and its Newton directions.

The embedding asks for  E'm + B'z = c tau,  E y = e tau,  B y = s,  e.m - c.y = kappa,  with s, z,
tau and kappa in their cones. A solution with tau > 0 solves the program, and one with kappa > 0
shows one side to be infeasible.
"""

from dataclasses import dataclass

import numpy as np

from sos_rational.sdp.block.cones import Cones
from sos_rational.sdp.block.schur import Schur
from sos_rational.sdp.program import Array, Program
from sos_rational.sdp.threads import Map

MAX_REFINEMENTS = 6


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
    def __init__(self, program: Program, run: Map, threads: int) -> None:
        self.program = program
        self.cones = Cones(program, run, threads)
        self._schur = Schur(program, self.cones.order, run, threads)
        self._b = program.matrix[self.cones.order]
        self._b_transposed, self._e_transposed = self._b.T, program.links.T
        self.y, self.m = np.zeros(len(program.cost)), np.zeros(len(program.rhs))
        self.tau = self.kappa = 1.0
        # s is not stored. Its residual B y - s is this multiple of the first one, -I.
        self.shrinkage = 1.0
        self._measure()

    def _measure(self) -> None:
        program, point = self.program, self.cones.point
        self.z = self.cones.unscale(point)
        self.sos_residual = program.cost * self.tau - self.adjoint(self.m, self.z)
        self.link_residual = program.rhs * self.tau - program.links @ self.y
        self.block_residual = self.cones.scale(self._b @ self.y) - point
        self.mu = (point @ point + self.tau * self.kappa) / (self.cones.degree + 1)

    def adjoint(self, m: Array, z: Array) -> Array:
        """E'm + B'z."""
        return self._e_transposed @ m + self._b_transposed @ z

    def factor(self) -> None:
        """Factor the Newton system, and find how a step changes with tau.

        The iterate itself is nearly that direction, so only the difference is solved for.
        """
        self._schur.factor(self.cones.metric())
        point = self.cones.point
        self._affine = self._fixed_tau(1.0, -point)
        self._difference = self._fixed_tau(1.0, -2 * point)
        itself = Direction(self.y, self.m, point, point, self.tau, -self.kappa)
        self._ray = self._difference.plus(1.0, itself)

    def projection(self) -> Direction:
        """The step that removes all residuals and leaves tau and the gap as they are."""
        return self._affine.plus(1.0, self._affine.plus(-1.0, self._difference))

    def predictor(self) -> Direction:
        return self._with_tau(self._affine, 1.0, -self.tau * self.kappa)

    def corrector(self, predictor: Direction, sigma: float) -> Direction:
        wanted = self.cones.correction(sigma * self.mu, predictor.s, predictor.z)
        product = sigma * self.mu - self.tau * self.kappa - predictor.tau * predictor.kappa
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
        """Shrink the residuals by the factor 1 - eta with ds + dz = wanted, refining as needed."""
        y, m, s = np.zeros_like(self.y), np.zeros_like(self.m), eta * self.block_residual
        y_size, m_size = np.abs(self.y) + self.tau, np.abs(self.m) + self.tau
        best, least = (y, m, s), np.inf
        for refinement in range(MAX_REFINEMENTS + 1):
            f = self.adjoint(m, self.cones.unscale(wanted - s)) - eta * self.sos_residual
            g = eta * self.link_residual - self.program.links @ y
            if refinement:
                error = np.abs(f) @ y_size + np.abs(g) @ m_size
                slow = not error < least / 3
                if error < least:
                    best, least = (y, m, s), error
                if slow or error < 1e-4 * self.mu * self.cones.degree or refinement == MAX_REFINEMENTS:
                    break
            dy, dm = self._schur.solve(f, g)
            y, m, s = y + dy, m + dm, s + self.cones.scale(self._b @ dy)
        if not np.isfinite(least):
            raise np.linalg.LinAlgError("the Newton step is not finite")
        return Direction(*best, wanted - best[2])
