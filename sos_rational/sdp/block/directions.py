"""Compute Newton directions and step lengths in the homogeneous self-dual embedding.

The embedding asks for  E'm + B'z = c tau,  E y = e tau,  B y = s,  e.m - c.y = kappa,  with s, z,
tau and kappa in their cones. A solution with tau > 0 solves the program, and one with kappa > 0
shows one side to be infeasible.

These functions run in Python on a `System`. For small programs numba compiles the same code, on the
tables of `compiled/system.py`, so they use only what numba supports.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sos_rational.sdp.program import Array

MAX_REFINEMENTS = 6
# A step may miss its equations by this share of mu.
MISS = 1e-2
# While a step is shorter than LONG_STEP, it gets up to this many more correctors.
EXTRA_CORRECTORS, LONG_STEP = 2, 0.97


class Iterate(NamedTuple):
    """A point of the embedding, with its residuals.

    Both s and z scale to the diagonal `point`.
    """

    y: Array
    m: Array
    point: Array
    tau: float
    kappa: float
    mu: float
    sos_residual: Array
    link_residual: Array
    block_residual: Array


class Direction(NamedTuple):
    """A change of the iterate. `s` and `z` are scaled as in `Cones`.

    `shortfall` is by how many times it misses the accuracy that was asked of it.
    """

    y: Array
    m: Array
    s: Array
    z: Array
    tau: float
    kappa: float
    shortfall: float


def combined(first: Direction, factor: float, second: Direction) -> Direction:
    return Direction(
        added(first.y, factor, second.y),
        added(first.m, factor, second.m),
        added(first.s, factor, second.s),
        added(first.z, factor, second.z),
        first.tau + factor * second.tau,
        first.kappa + factor * second.kappa,
        first.shortfall,
    )


def added(first: Array, factor: float, second: Array) -> Array:
    """Return first + factor * second. One such function compiles faster than many expressions."""
    return first + factor * second


def solved(system: Any, now: Iterate, f: Array, g: Array, weights: Array, enough: float) -> Any:
    """Return y, m and the scaled B y with H y - E'm = f and E y = g, and the shortfall.

    The factored H is only as good as its rounding, so the answer is refined against the blocks
    themselves, by the generalized conjugate residual method.
    """
    sizes, a, b = np.concatenate((weights, np.abs(now.m) + now.tau)), len(f), len(f) + len(g)
    residual = np.concatenate((f, g)) * sizes
    total, effect = system.attempt(residual, sizes)
    residual = added(residual, -1.0, effect)
    steps, effects = [total], [effect]
    error, previous = math.sqrt(residual @ residual), math.inf
    while enough < error < previous / 2 and len(steps) <= MAX_REFINEMENTS:
        step, effect = system.attempt(residual, sizes)
        for k in range(1, len(steps)):
            overlap = (effects[k] @ effect) / (effects[k] @ effects[k])
            step, effect = added(step, -overlap, steps[k]), added(effect, -overlap, effects[k])
        steps.append(step)
        effects.append(effect)
        length = (effect @ residual) / (effect @ effect or 1.0)
        total, residual = added(total, length, step), added(residual, -length, effect)
        previous, error = error, math.sqrt(residual @ residual)
    if not math.isfinite(error):
        raise np.linalg.LinAlgError("the Newton step is not finite")
    return total[:a], total[a:b], total[b:], error / enough


def at_fixed_tau(system: Any, now: Iterate, eta: float, wanted: Array) -> Direction:
    """Return the direction that takes the share eta off the residuals, with ds + dz wanted."""
    rest = added(wanted, -eta, now.block_residual)
    f, weights = added(system.adjoint(rest), -eta, now.sos_residual), np.abs(now.y) + now.tau
    y, m, ds, shortfall = solved(system, now, f, eta * now.link_residual, weights, MISS * now.mu)
    s, z = added(ds, eta, now.block_residual), added(rest, -1.0, ds)
    return Direction(y, m, s, z, 0.0, 0.0, shortfall)


def along_tau(system: Any, now: Iterate) -> Direction:
    """Return how a step changes with tau.

    The iterate itself is nearly that direction, so only the difference is solved for.
    """
    itself = Direction(now.y, now.m, now.point, now.point, now.tau, -now.kappa, 0.0)
    return combined(at_fixed_tau(system, now, 1.0, -2.0 * now.point), 1.0, itself)


def towards(
    system: Any, now: Iterate, ray: Direction, sigma: float, length: float, guess: Direction
) -> Direction:
    """Return the direction towards sigma mu. `ray` is that of `along_tau`.

    It has the second-order term of a step of this length along `guess`.
    """
    eta, target = 1 - sigma, sigma * now.mu
    wanted = system.correction(target, length * guess.s, guess.z) if length else -1.0 * now.point
    fixed = at_fixed_tau(system, now, eta, wanted)
    kappa = (target - now.tau * now.kappa - length * guess.tau * guess.kappa) / now.tau
    # The multiple of the ray must satisfy the embedding's last equation.
    missing = eta * (now.kappa + system.cost @ now.y - system.rhs @ now.m)
    missing += kappa + system.cost @ fixed.y - system.rhs @ fixed.m
    # By skew symmetry the ray's own effect on it is this sum of squares, which cannot cancel.
    slope = now.kappa + ray.s @ ray.s / now.tau
    step = Direction(fixed.y, fixed.m, fixed.s, fixed.z, 0.0, kappa, fixed.shortfall)
    return combined(step, missing / slope, ray)


def longest_step(system: Any, now: Iterate, direction: Direction, share: float) -> float:
    """Return this share of the way to the cones' boundary, or 1 if that is less."""
    steepest = min(-share, direction.tau / now.tau, direction.kappa / now.kappa)
    return -share / system.least(direction.z, system.least(direction.s, steepest))


def next_step(system: Any, now: Iterate, ray: Direction) -> tuple[Direction, float, float]:
    """Return Mehrotra's corrector, the length of its step, and its sigma.

    While the step is short, the second-order term is taken anew from the direction itself. That
    reuses the factorization, and saves a fifth of the iterations.
    """
    predictor = towards(system, now, ray, 0.0, 0.0, ray)
    reach = longest_step(system, now, predictor, 1.0)
    sigma, share = (1 - reach) ** 3, 0.9 + 0.09 * reach
    direction = towards(system, now, ray, sigma, 1.0, predictor)
    step = longest_step(system, now, direction, share)
    for _ in range(EXTRA_CORRECTORS):
        if step > LONG_STEP or direction.shortfall > 1:
            break
        best = towards(system, now, ray, sigma, min(1.0, step / share + 0.2), direction)
        longest = longest_step(system, now, best, share)
        if longest <= LONG_STEP:
            halfway = combined(best, 0.5, combined(direction, -1.0, best))
            other = longest_step(system, now, halfway, share)
            if other > longest:
                best, longest = halfway, other
        is_better = longest >= 1.02 * step
        if longest > step:
            direction, step = best, longest
        if not is_better:
            break
    return direction, step, sigma
