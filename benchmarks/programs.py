"""Seeded SOS programs of the kinds that people publish, each solvable or infeasible by design.

A program takes the package to build with, SumOfSquares or sos_rational, and uses the host's
interface alone.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

import picos
import sympy as sp

T = sp.Symbol("t")


@dataclass
class Built:
    """A problem, the polynomials that it should make nonnegative, and its optimum if it has one."""

    problem: picos.Problem
    nonnegative: list = field(default_factory=list)
    optimum: float | None = None


@dataclass
class Program:
    build: Callable
    variables: list
    centre: list


class _Draw:
    """Random data around a centre, which is the origin in half of the cases."""

    def __init__(self, generator, low, high):
        self.generator, self.size = generator, generator.randint(low, high)
        self.x = list(sp.symbols(f"x:{self.size}"))
        reach = generator.choice([0, 0, 0, 1, 30, 300])
        self.centre = [sp.Rational(generator.randint(-10, 10) * reach, 10) for _ in self.x]
        self.u = sp.Matrix(self.x) - sp.Matrix(self.centre)
        self.square = self.u.dot(self.u)
        self._kind = generator.choice(["rational", "typed", "computed"])
        self._expands = generator.random() < 0.5

    def number(self, low=-1.0, high=1.0):
        value = self.generator.uniform(low, high)
        forms = {"rational": sp.Rational(round(100 * value), 100), "typed": round(value, 2)}
        return forms.get(self._kind, value)

    def power(self, low, high):
        power = self.generator.randint(low, high)
        return sp.Integer(10) ** power if self._kind == "rational" else float(f"1e{power}")

    def matrix(self, rows, columns):
        return sp.Matrix(rows, columns, lambda *_: self.number())

    def polynomial(self, degree):
        """A polynomial without a constant term."""
        terms = sorted(sp.itermonomials(self.x, degree, 1), key=str)
        shifted = dict(zip(self.x, self.u, strict=True))
        return sum(self.number() * m.xreplace(shifted) for m in terms)

    def decay(self, function, flow):
        return -sum(function.diff(x) * f for x, f in zip(self.x, flow, strict=True))

    def stated(self, package, polynomials, optimum=None):
        problem = package.SOSProblem()
        for p in polynomials:
            problem.add_sos_constraint(sp.expand(p) if self._expands else p, self.x)
        return Built(problem, list(polynomials), optimum)

    def program(self, build):
        return Program(build, self.x, self.centre)


def _lyapunov(generator, is_solvable, degrees=(2,), sizes=(2, 6)):
    """A rotated triangular system with cubic damping. One eigenvalue decides its stability."""
    draw = _Draw(generator, *sizes)
    n, v = draw.size, sp.Matrix([generator.randint(0, 2) for _ in range(draw.size - 1)] + [1])
    mirror = sp.eye(n) - 2 * v * v.T / v.dot(v)
    triangle = draw.matrix(n, n).upper_triangular(1) / n - sp.eye(n)
    triangle[0, 0] = -draw.number(0.5, 1) if is_solvable else draw.number(0.02, 1)
    flow = mirror * triangle * mirror * draw.u - draw.number(0.2, 1) * draw.square * draw.u
    margin, is_strict, loose = draw.power(-8, 4), generator.random() < 0.5, None
    if generator.random() < 0.5 and degrees == (2,):
        loose = max(draw.power(0, 8), 1000 * margin)

    def build(package):
        energy = sum(package.poly_variable(f"V{k}", list(draw.u), k, hom=True) for k in degrees)
        rate = draw.decay(energy, flow) - int(is_strict) * margin * draw.square
        above = [] if loose is None else [loose * draw.square - energy]
        return draw.stated(package, [energy - margin * draw.square, rate, *above])

    return draw.program(build)


def _quartic_lyapunov(generator, is_solvable):
    return _lyapunov(generator, is_solvable, (2, 3, 4), (2, 4))


def _barrier(generator, is_solvable):
    """The flow leads to the centre, which is in the unsafe set if there is to be no barrier."""
    draw = _Draw(generator, 1, 4)
    flow, degree = -draw.number(0.1, 1) * draw.u, generator.choice([2, 4, 6][: 3 - (draw.size > 3)])
    margin, ahead = draw.power(-8, 8), draw.u[0]
    start = 1 - draw.square + 4 * ahead - 4 if is_solvable else 1 - draw.square + 8 * ahead - 16
    unsafe = 1 - draw.square + 12 * ahead - 36 if is_solvable else 1 - draw.square

    def build(package):
        barrier = package.poly_variable("B", draw.x, degree)
        s = [package.poly_variable(f"s{i}", draw.x, degree - 2) for i in range(3)]
        conditions = [
            -barrier - margin - s[0] * start,
            barrier - margin - s[1] * unsafe,
            draw.decay(barrier, flow) - s[2] * (100 - draw.square),
        ]
        return draw.stated(package, [*s, *conditions])

    return draw.program(build)


def _attraction(generator, is_solvable):
    """Is a ball in the region of attraction? Its edge is at the distance `radius`."""
    draw = _Draw(generator, 2, 4)
    radius, turn = draw.number(0.5, 2) * draw.power(-1, 1), draw.matrix(draw.size, draw.size)
    flow = (turn - turn.T) * draw.u - draw.u * (1 - draw.u[0] / radius)
    level = (radius * (draw.number(0.3, 0.9) if is_solvable else draw.number(1.1, 2))) ** 2
    margin, degrees = draw.power(-8, -2), generator.choice([(2,), (2, 3, 4)])

    def build(package):
        s = sum(package.poly_variable(f"s{k}", list(draw.u), k, hom=True) for k in degrees)
        rate = draw.decay(draw.square, flow) - margin * draw.square
        return draw.stated(package, [s, rate - s * (level - draw.square)])

    return draw.program(build)


def _bound(generator, is_solvable):
    """The minimum on a ball is at its centre. The infeasible program asks for more than that."""
    draw = _Draw(generator, 1, 4)
    least, ball = draw.number(1, 5), draw.power(0, 4) - draw.square
    objective = least + draw.square + draw.polynomial(2) ** 2 + draw.polynomial(1) ** 2
    degree = generator.choice([2, 3])

    def build(package):
        if is_solvable:
            problem = package.poly_opt_prob(draw.x, objective, ineqs=[ball], deg=degree)
            return Built(problem, optimum=float(least))
        return Built(
            package.poly_cert_prob(draw.x, objective - 1.05 * least, ineqs=[ball], deg=degree)
        )

    return draw.program(build)


def _matrix(generator, is_solvable):
    """L L' is singular at the centre, so L L' + t I is semidefinite only for t >= 0."""
    draw = _Draw(generator, 1, 3)
    size, margin = generator.randint(2, 4), draw.power(-4, 2)
    factor = sp.Matrix(size, size, lambda i, j: draw.polynomial(1) + int(int(i) == int(j) > 0))
    matrix = factor * factor.T + T * sp.eye(size)

    def build(package):
        problem = package.SOSProblem()
        problem.add_matrix_sos_constraint(matrix, draw.x)
        problem.add_constraint(problem[T] <= float(margin if is_solvable else -margin))
        return Built(problem, [matrix[0, 0], sum(matrix)])

    return draw.program(build)


def _tiny(generator, is_solvable):
    """One step of a bisection on a constant."""
    draw = _Draw(generator, 1, 1)
    gap, u = draw.power(-2, 1) * (1 if is_solvable else -1), draw.u[0]
    well = (u**2 - draw.number(0.5, 2)) ** 2 + gap

    def build(package):
        return draw.stated(package, [well - T * u**2, T * u**2])

    return draw.program(build)


def _bands(generator, is_solvable):
    """A nonnegative quartic within 300 bands, which makes 600 linear constraints."""
    draw = _Draw(generator, 1, 1)
    points = [generator.uniform(-2, 2) for _ in range(300)]
    heights = [(point**2 - 1) ** 2 + 0.1 for point in points]
    heights[0] = heights[0] if is_solvable else -1

    def build(package):
        c = sp.symbols("c:5")
        built = draw.stated(package, [sum(c[k] * draw.u[0] ** k for k in range(5))])
        vector = picos.block([[built.problem[symbol]] for symbol in c])
        for point, height in zip(points, heights, strict=True):
            value = picos.Constant([point**k for k in range(5)]).T * vector
            built.problem.add_constraint(value <= height + 0.2)
            built.problem.add_constraint(value >= height - 0.2)
        return built

    return draw.program(build)


def _on_a_set(draw, package, target, ineqs, eqs, degree, is_by_hand):
    """Maximize t with target >= t on a set, with multipliers from the package or by hand."""
    if not is_by_hand:
        return package.poly_opt_prob(draw.x, target, eqs, ineqs, deg=degree)

    def multiplier(name, g):
        room = 2 * degree - sp.Poly(g, draw.x).total_degree()
        return package.poly_variable(name, list(draw.u), room - room % 2 * (g in ineqs))

    squares = [multiplier(f"s{i}", g) for i, g in enumerate(ineqs)]
    free = [multiplier(f"c{i}", h) for i, h in enumerate(eqs)]
    rest = target - T - sum(m * g for m, g in zip(squares + free, ineqs + eqs, strict=True))
    problem = draw.stated(package, [*squares, rest]).problem
    problem.set_objective("max", problem[T])
    return problem


def _at_least(problem, level):
    """Ask for a value, instead of the best one."""
    problem.add_constraint(problem.objective.function >= float(level))
    problem.set_objective("find")
    return problem


def _far_piece(generator, is_solvable):
    """The set has a piece near the centre, and the minimum lies on another one far away."""
    draw = _Draw(generator, 1, 2)
    far, u = draw.number(1, 9) * draw.power(1, 4), draw.u[0]
    target = u + sum((v - draw.number()) ** 2 for v in draw.u[1:])
    gap, degree = (u - 1) * (u + far), generator.randint(2, 4)
    kinds = [
        ([], [gap], -far),
        ([gap, (2 * far - u) * (u + 2 * far)], [], -2 * far),
        ([gap, 2 * far - u, u + 2 * far], [], -2 * far),
        ([-gap * (u - 2) * (u + far + far / 10)], [], -far - far / 10),
        ([gap], [], None),
    ]
    (ineqs, eqs, least), is_by_hand = generator.choice(kinds[: 5 - is_solvable]), generator.random()

    def build(package):
        problem = _on_a_set(draw, package, target, ineqs, eqs, degree, is_by_hand < 0.5)
        if is_solvable:
            return Built(problem, optimum=float(least))
        return Built(problem if least is None else _at_least(problem, -far / 2))

    return draw.program(build)


def _no_interior(generator, is_solvable):
    """Few squares with a common zero have only singular Gram matrices, and none if lowered."""
    draw = _Draw(generator, 1, 3)
    squares = sum(draw.polynomial(2) ** 2 for _ in range(generator.randint(1, draw.size)))
    first, has_objective = draw.polynomial(1) ** 2, generator.random() < 0.5
    lowered = squares - int(not is_solvable) * draw.power(-4, 0) * (1 + draw.square)

    def build(package):
        built = draw.stated(package, [lowered + (T - 1) * first])
        built.problem.add_constraint(built.problem[T] <= 2)
        if has_objective:
            built.problem.set_objective("max", built.problem[T])
            built.optimum = 2.0
        return built

    return draw.program(build)


def _weakly_infeasible(generator, is_solvable):
    """Each has a certificate with any slack above zero, and none without."""
    draw = _Draw(generator, 2, 2)
    u, v = sp.Matrix([[1, generator.randint(0, 2)], [-generator.randint(0, 2), 1]]) * draw.u
    slack, kind = int(is_solvable) * draw.power(-2, 0), generator.randrange(4)
    degree, is_by_hand = generator.randint(2, 3), generator.random() < 0.5

    def build(package):
        if kind == 0:
            return draw.stated(package, [T * u**2 + 2 * u * v + slack * v**2])
        if kind == 1:
            return draw.stated(package, [T * (u - v**2) ** 2 + 2 * (u - v**2) + slack])
        ineqs = [[-(u**2), 1 - v**2], [-(u**2) - v**2]][kind - 2]
        return Built(_at_least(_on_a_set(draw, package, u, ineqs, [], degree, is_by_hand), -slack))

    return draw.program(build)


FAMILIES = {
    make.__name__.removeprefix("_").replace("_", " "): make
    for make in (
        _lyapunov,
        _quartic_lyapunov,
        _barrier,
        _attraction,
        _bound,
        _matrix,
        _tiny,
        _bands,
        _far_piece,
        _no_interior,
        _weakly_infeasible,
    )
}


def program(family, seed):
    """Even seeds give a solvable program, and odd ones an infeasible one."""
    return FAMILIES[family](random.Random(f"{family} {seed}"), seed % 2 == 0)
