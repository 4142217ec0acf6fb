"""Seeded random problems, and a multistart for them that uses nothing of the package."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy import optimize

FAMILIES = ("box", "ball", "sphere", "polytope", "chain", "ring", "scaled", "vanishing")


@dataclass
class Instance:
    """`place` maps any point of the cube [-1, 1]^n onto the feasible set, and reaches all of it."""

    symbols: tuple
    pairs: list
    constraints: list
    place: Callable

    @property
    def objective(self):
        return sp.Add(*(p / q for p, q in self.pairs))

    def _function(self):
        function = sp.lambdify([self.symbols], self.objective, "math")
        return lambda u: function(self.place(u).tolist())

    def sampled_minimum(self, count=300):
        points = np.random.default_rng(0).uniform(-1, 1, (count, len(self.symbols)))
        return min(map(self._function(), points))

    def multistart(self, starts=12):
        function, n = self._function(), len(self.symbols)
        points = sorted(np.random.default_rng(0).uniform(-1, 1, (25 * starts, n)), key=function)
        size = abs(function(points[0])) or 1.0
        found = (
            optimize.minimize(lambda u: function(u) / size, u, bounds=[(-1, 1)] * n, tol=1e-13).x
            for u in points[: starts // 2] + points[:: 2 * len(points) // starts]
        )
        return min(map(function, found))


def _number(generator):
    return sp.Rational(round(100 * generator.normal()), 100)


def _pair(generator, variables, even, gap=None):
    """A ratio of quadratics whose denominator is a constant plus squares."""
    quadratic = [a * b for i, a in enumerate(variables) for b in variables[i:]]
    pool = [sp.S.One, *quadratic] + ([] if even else list(variables))
    chosen = generator.choice(len(pool), min(4, len(pool)), replace=False)
    p = sum(_number(generator) * pool[i] for i in chosen)
    if gap is not None:
        return p, gap + sum((v - _number(generator) / 3) ** 2 for v in variables)
    line = sum(_number(generator) * v for v in variables if generator.random() < 0.6)
    offset = 0 if even else _number(generator)
    squares = sum(abs(_number(generator)) * v**2 for v in variables)
    return p, sp.Rational(int(generator.integers(1, 20)), 10) + (line + offset) ** 2 + squares


def instance(family, seed):
    generator = np.random.default_rng([FAMILIES.index(family), seed])
    long = family in ("chain", "ring")
    n = int(generator.integers(4, 8) if long else generator.integers(2, 4))
    x, even = sp.symbols(f"x:{n}"), generator.random() < 0.4
    if long:
        groups = [(x[i], x[(i + 1) % n]) for i in range(n - (family == "chain"))]
    else:
        groups = [x] * int(generator.integers(1, 5))
    gap = sp.Rational(1, 10 ** int(generator.integers(2, 7))) if family == "vanishing" else None
    pairs = [_pair(generator, group, even, gap) for group in groups]
    cube = [bound for v in x for bound in (v >= -1, v <= 1)]

    if family == "ball":
        ball = [sum(v**2 for v in x) <= 1]
        return Instance(x, pairs, ball, lambda u: u / max(1, np.linalg.norm(u)))
    if family == "sphere":
        sphere = [sp.Eq(sum(v**2 for v in x), 1)]
        return Instance(x, pairs, sphere, lambda u: (u + 1e-100) / np.linalg.norm(u + 1e-100))
    if family == "polytope":
        faces = sp.Matrix(3, n, lambda i, j: _number(generator))
        rows, cuts = np.array(faces, float), [side <= 1 for side in faces * sp.Matrix(x)]
        return Instance(x, pairs, cube + cuts, lambda u: u / max(1, (rows @ u).max()))
    if family == "scaled":
        return _scaled(generator, x, pairs)
    return Instance(x, pairs, cube, np.asarray)


def _scaled(generator, x, pairs):
    """Variables in units from 1e-4 to 1e4, off the origin, and an objective from 1e-8 to 1e8."""
    units = [sp.Integer(10) ** int(power) for power in generator.integers(-4, 5, len(x))]
    centres = [unit * int(generator.choice([0, 0, 3, 1000])) for unit in units]
    change = {v: (v - c) / unit for v, c, unit in zip(x, centres, units, strict=True)}
    factor = sp.Integer(10) ** int(generator.integers(-8, 9))
    pairs = [(factor * p.xreplace(change), q.xreplace(change)) for p, q in pairs]
    box = [bound for t in change.values() for bound in (t >= -1, t <= 1)]
    scale, shift = np.array([units, centres], float)
    return Instance(x, pairs, box, lambda u: shift + scale * u)
