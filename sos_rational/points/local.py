"""Local search in working coordinates, with exact sparse derivatives."""

import math
import time
from collections import deque
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from scipy import optimize
from scipy.linalg import qr
from scipy.linalg.lapack import dposv
from scipy.sparse import vstack
from scipy.sparse.linalg import lsqr

from sos_rational.model.evaluation import Terms
from sos_rational.model.intervals import supremum
from sos_rational.model.polynomial import ONE, Form, Polynomial, remember
from sos_rational.model.scaling import Scaled
from sos_rational.sdp.program import Array

# SLSQP is dense. With more variables than this, an augmented Lagrangian takes over.
DENSE_VARIABLES = 150
# Far enough for any optimizer that floats can tell, near enough that powers do not overflow.
HORIZON = 1e12
BARRIER = 1e100
STAGNATION = 3
ROUNDING = 1e-14

Function = Callable[[Array], tuple[float, Array]]


class LocalSearch:
    def __init__(self, scaled: Scaled, deadline: float = np.inf) -> None:
        problem, size = scaled.problem, scaled.problem.size
        self._deadline = deadline
        self.lower, self.upper = np.clip(scaled.bounds, -HORIZON, HORIZON)
        numerators = [ratio.numerator for ratio in problem.ratios] + list(problem.pieces)
        denominators = [r.denominator for r in problem.ratios] + [ONE] * len(problem.pieces)
        self._ratios = Terms(numerators + denominators, size)
        inequalities = [g for g in problem.inequalities if not _is_bound(g, scaled)]
        self._inequalities = Terms(inequalities, size)
        self._equalities = Terms(problem.equalities, size)
        self._constrained = bool(inequalities or problem.equalities)

    def random_point(self, generator: np.random.Generator, reach: float = 2.0) -> Array:
        """Uniform in the box, or within `reach` of the centre where the box is open."""
        low = np.where(self.lower > -HORIZON, self.lower, np.minimum(self.upper, 0) - reach)
        high = np.where(self.upper < HORIZON, self.upper, np.maximum(self.lower, 0) + reach)
        return generator.uniform(low, high)

    def random_neighbour(self, generator: np.random.Generator, reach: float) -> Array:
        """Uniform in the part of the box that is within `reach` of the centre."""
        return generator.uniform(*np.clip([[-reach], [reach]], self.lower, self.upper))

    def value(self, x: Array) -> float:
        p, q = self._ratios.values(x).reshape(2, -1)
        total = np.sum(p / q)
        return float(total) if np.isfinite(total) and (q > 0).all() else BARRIER

    def magnitude(self, x: Array) -> float:
        """Return the size of all that `value` adds up, which its rounding error is a share of."""
        p, q = np.abs(self._ratios.values(x)).reshape(2, -1)
        above, below = self._ratios.magnitudes(x).reshape(2, -1)
        return float(np.nan_to_num(np.sum((above + p / q * below) / q), nan=np.inf, posinf=np.inf))

    def violation(self, x: Array) -> float:
        wrong = np.concatenate([-self._inequalities.values(x), np.abs(self._equalities.values(x))])
        return float(np.nan_to_num(wrong.max(initial=0.0), nan=np.inf))

    def polish(self, start: Array) -> Array:
        """A local minimizer near the start, if all goes well. The caller judges the point."""
        x = self.restore(start)
        if not len(x) or not self._ratios.count:
            return x
        # The second pass measures progress against the value that the first one reached.
        previous = np.inf
        for _ in range(2):
            value = self.value(x)
            size = max(abs(value), 1e-8) if value < BARRIER else 1.0
            if 0.01 < size / previous < 100:
                break
            previous, moved = size, self.restore(self._descend(x, size))
            if self.violation(x) < 1e-12 and not (
                self.violation(moved) < 1e-9 and self.value(moved) <= value
            ):
                break
            x = moved
        return x

    def restore(self, x: Array) -> Array:
        """Gauss-Newton steps onto the violated constraints."""
        x = np.clip(np.nan_to_num(x), self.lower, self.upper)
        active = np.zeros(self._inequalities.count, bool)
        miss = np.inf
        for _ in range(30 if self._constrained and len(x) else 0):
            g, h = self._inequalities.values(x), self._equalities.values(x)
            previous, miss = miss, np.concatenate([-g, np.abs(h)]).max()
            is_late = time.monotonic() > self._deadline
            if not 1e-16 < miss < np.inf or previous / 2 < miss < ROUNDING or is_late:
                break
            active = (g < 0) | (active & (g < 1e-9))
            step = self._newton_step(x, active, -np.concatenate([g[active], h]))
            moved = np.clip(x + step, self.lower, self.upper)
            if not np.abs(moved - x).max() > 1e-16 * np.abs(x).max():
                break
            x = moved
        return x

    def _newton_step(self, x: Array, active: Array, wanted: Array) -> Array:
        g, h = self._inequalities, self._equalities
        if len(x) <= DENSE_VARIABLES:
            matrix = np.vstack([g.dense_jacobian(x)[active], h.dense_jacobian(x)])
        else:
            matrix = vstack([g.jacobian(x)[active], h.jacobian(x)], format="csr")
        return bounded_step(matrix, wanted, x <= self.lower, x >= self.upper)

    def _descend(self, x: Array, size: float) -> Array:
        def objective(x: Array) -> tuple[float, Array]:
            p, q = self._ratios.values(x).reshape(2, -1)
            value = np.sum(p / q) / size
            gradient = self._ratios.gradient(x, np.concatenate([1 / q, -p / q**2])) / size
            if np.isfinite(value) and np.isfinite(gradient).all() and (q > 0).all():
                return float(value), gradient
            return BARRIER, np.zeros(len(x))

        if len(x) <= DENSE_VARIABLES:
            return self._slsqp(objective, x)
        return self._lagrangian(objective, x) if self._constrained else self._lbfgs(objective, x)

    def _minimize(self, objective: Function, x: Array, **how: object) -> Array:
        box = np.array([self.lower, self.upper])
        box[np.abs(box) == HORIZON] *= np.inf
        return minimized(objective, x, box, self._deadline, **how)

    def _slsqp(self, objective: Function, x: Array) -> Array:
        # SLSQP gives up on dependent equalities, so it gets an independent set.
        rows = independent_rows(self._equalities.dense_jacobian(x))
        constraints = [
            {
                "type": "ineq",
                "fun": self._inequalities.values,
                "jac": self._inequalities.dense_jacobian,
            },
            {
                "type": "eq",
                "fun": lambda x: self._equalities.values(x)[rows],
                "jac": lambda x: self._equalities.dense_jacobian(x)[rows],
            },
        ]
        counts = self._inequalities.count, len(rows)
        used = [constraint for constraint, n in zip(constraints, counts, strict=True) if n]
        options = {"maxiter": 100 + 2 * len(x), "ftol": 1e-12}
        return self._minimize(objective, x, method="SLSQP", constraints=used, options=options)

    def _lbfgs(self, objective: Function, x: Array) -> Array:
        options = {"maxiter": 500, "ftol": 1e-14, "gtol": 1e-12}
        return self._minimize(objective, x, method="L-BFGS-B", options=options)

    def _lagrangian(self, objective: Function, x: Array) -> Array:
        g, h = self._inequalities, self._equalities
        prices, penalty = (np.zeros(g.count), np.zeros(h.count)), 100 / len(x)

        def updated(x: Array) -> tuple[Array, Array]:
            return np.maximum(prices[0] - penalty * g.values(x), 0), prices[1] - penalty * h.values(
                x
            )

        def merit(x: Array) -> tuple[float, Array]:
            (value, gradient), (a, b) = objective(x), updated(x)
            return value + (a @ a + b @ b) / (2 * penalty), gradient - g.gradient(
                x, a
            ) - h.gradient(x, b)

        for _ in range(10):
            x = self._lbfgs(merit, x)
            if self.violation(x) < 1e-8 or time.monotonic() > self._deadline:
                break
            prices, penalty = updated(x), 4 * penalty
        return x


def minimized(objective: Function, x: Array, box: Array, deadline: float, **how: object) -> Array:
    """Run one of scipy's methods until it ends, stands still or is late."""
    recent = deque([x], STAGNATION)

    def watch(now: Array) -> None:
        # SLSQP goes on for ever where rounding keeps it from its own test.
        still = len(recent) == STAGNATION and (abs(now - recent[0]) <= 1e-9 * (1 + abs(now))).all()
        if still or time.monotonic() > deadline:
            raise StopIteration
        recent.append(now.copy())

    bounds = optimize.Bounds(*box)
    return optimize.minimize(objective, x, jac=True, bounds=bounds, callback=watch, **how).x


def _is_bound(g: Polynomial, scaled: Scaled) -> bool:
    """Whether the box already enforces this constraint."""
    if len(g.variables) > 1:
        return False
    return _holds_on(g.form, *scaled.bounds[:, g.variables[0]].tolist())


@remember
def _holds_on(form: Form, low: float, high: float) -> bool:
    interval = tuple(Fraction(end) if math.isfinite(end) else end for end in (low, high))
    return supremum(Form(-form.exact), (interval,)) <= 1e-11


def bounded_step(matrix: Array, wanted: Array, at_lower: Array, at_upper: Array) -> Array:
    """Return a short step with `matrix @ step = wanted` that takes no variable past its bound."""
    free, step = np.ones(len(at_lower), bool), np.zeros(len(at_lower))
    for _ in range(3):
        step[:] = 0
        step[free] = _least_norm(matrix[:, free], wanted)
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            break
        free &= ~blocked
    return step


def _least_norm(matrix: Array, wanted: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        return lsqr(matrix, wanted, atol=1e-12, btol=1e-12, iter_lim=200)[0]
    if not np.isfinite(matrix).all():
        return np.zeros(matrix.shape[1])
    norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    matrix, wanted = matrix / norms[:, None], wanted / norms
    if 0 < len(matrix) <= matrix.shape[1]:
        factor, solution, failed = dposv(matrix @ matrix.T, wanted)
        if not failed and factor.diagonal().min() > 1e-3:
            return solution @ matrix
    return np.linalg.lstsq(matrix, wanted, rcond=1e-10)[0]


def independent_rows(matrix: Array) -> Array:
    if len(matrix) < 2 or not np.isfinite(matrix).all():
        return np.arange(len(matrix))
    triangle, order = qr(matrix.T, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(pivots > 1e-9 * pivots[0])])
