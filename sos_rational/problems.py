"""Build the test problems of Guo, Wang and Zheng, and a fit from NIST.

Each function but `rayleigh` returns `(objective, constraints)`, as printed in the paper, for use
as ``minimize(*problem)``. Only `rosenbrock_chain` and the Rayleigh sums are to be maximized.
"""

import itertools
from importlib import resources

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from SumOfSquares import basis_inhom

__all__ = [
    "banded",
    "mgh09",
    "motzkin_chain",
    "random_wells",
    "rayleigh",
    "reznick",
    "robinson_chain",
    "rosenbrock_chain",
    "shekel",
    "three_ratios",
]

_Problem = tuple[sp.Expr, list[sp.Rel]]


def _variables(count: int) -> tuple[sp.Symbol, ...]:
    return sp.symbols(f"x1:{count + 1}")


def _table(name: str) -> list[list[float]]:
    with (resources.files("sos_rational") / "data" / name).open(encoding="ascii") as file:
        return np.loadtxt(file, delimiter=",", skiprows=1).tolist()


def three_ratios() -> _Problem:
    """Return three ratios in x, y, z on the unit ball. The minimum is -0.34651012."""
    x, y, z = sp.symbols("x y z")
    objective = (
        (x**2 + y**2 - y * z) / (1 + 2 * x**2 + y**2 + z**2)
        + (y**2 + x**2 * z) / (1 + x**2 + 2 * y**2 + z**2)
        + (z**2 - x + y) / (1 + x**2 + y**2 + 2 * z**2)
    )
    return objective, [x**2 + y**2 + z**2 <= 1]


def reznick(m: int, d: int) -> _Problem:
    """Return m - 1 ratios of Reznick's forms on a sphere.

    The minimum is m - 1, reached at order 3d.
    """
    x = _variables(3)
    u, v, w = (variable ** (2 * d) for variable in x)
    forward, backward = u**2 * v + v**2 * w + w**2 * u, u * v**2 + v * w**2 + w * u**2
    terms = []
    for a in (sp.Rational(i, m) for i in range(1, m)):
        middle = 3 * (1 - 2 * a**2 + a**4 - 2 * a**6 + a**8)
        p = a**4 * (u**3 + v**3 + w**3) + forward + a**8 * backward
        terms.append(p / (2 * a**6 * forward + 2 * a**2 * backward + middle * u * v * w))
    return sp.Add(*terms), [sp.Eq(sum(variable**2 for variable in x), 3)]


def shekel(n: int) -> _Problem:
    """Return Shekel's 30 foxholes in the squares of n <= 10 variables.

    The minimum is -10.40561724 for n = 5 and -10.20879279 for n = 10. The data are from Ali,
    Khompatraporn and Zabinsky (2005), Table 16.
    """
    x = _variables(n)
    terms = [
        -1 / (sum((variable**2 - a) ** 2 for variable, a in zip(x, row[:n], strict=True)) + c)
        for c, *row in _table("shekel_foxholes.csv")
    ]
    return sp.Add(*terms), [60 - sum((variable**2 - 5) ** 2 for variable in x) >= 0]


def random_wells(count: int, n: int, d: int, density: float, *, seed: int = 0) -> _Problem:
    """Return -sum(1 / (f_i^2 + 1)) on the unit ball, for random trinomials f_i.

    The minimum is -count.

    Their monomials come from a pool that holds each one of degree 1 to d with probability
    `density`, and at least three.
    """
    generator, x = np.random.default_rng(seed), _variables(n)
    powers = [row for row in basis_inhom(n, d) if any(row)]
    draws = generator.random(len(powers))
    pool = np.argsort(draws)[: max(3, np.count_nonzero(draws < density))]
    terms = []
    for _ in range(count):
        chosen = [powers[i] for i in generator.choice(pool, 3, replace=False)]
        f = sum(generator.random() * sp.Mul(*map(sp.Pow, x, row)) for row in chosen)
        terms.append(-1 / (f**2 + 1))
    return sp.Add(*terms), [sum(variable**2 for variable in x) <= 1]


def motzkin_chain(count: int) -> _Problem:
    """Return a chain of Motzkin quotients on spheres.

    The minimum is 4 count, reached at order 5.
    """
    squares = [variable**2 for variable in _variables(2 * count + 2)]
    windows = [squares[2 * i : 2 * i + 4] for i in range(count)]
    terms = [((a + b + c) * a * b * c + e**4) / (a * b * c * e) for a, b, c, e in windows]
    return sp.Add(*terms), [sp.Eq(sum(window), 4) for window in windows]


def robinson_chain(count: int, d: int) -> _Problem:
    """Return a chain of Robinson quotients on spheres.

    The minimum is count, reached at order 3d.
    """
    x = _variables(2 * count + 1)
    windows = [x[2 * i : 2 * i + 3] for i in range(count)]
    terms = []
    for window in windows:
        u, v, w = (variable ** (2 * d) for variable in window)
        q = u**2 * v + u * v**2 + u**2 * w + u * w**2 + v**2 * w + v * w**2
        terms.append((u**3 + v**3 + w**3 + 3 * u * v * w) / q)
    return sp.Add(*terms), [sp.Eq(sum(v**2 for v in window), 3) for window in windows]


def rosenbrock_chain(count: int) -> _Problem:
    """Return a chain of Rosenbrock peaks. The maximum is count, reached at order 2."""
    squares = [variable**2 for variable in _variables(count + 1)]
    pairs = itertools.pairwise(squares)
    terms = [1 / (100 * (v - u) ** 2 + (u - 1) ** 2 + 1) for u, v in pairs]
    # Evaluated, each comparison would cost sympy several milliseconds.
    return sp.Add(*terms), [sp.Ge(16 - u, 0, evaluate=False) for u in squares]


def banded(count: int, s: int) -> _Problem:
    """Return ratios of quadratics on windows of s + 1 variables, in the box [-1, 1]."""
    x = _variables(count + s)
    terms = [
        sum(x[i + j] * x[i + j + 1] for j in range(s))
        / (1 + sum((j + 1) * x[i + j] ** 2 for j in range(s + 1)))
        for i in range(count)
    ]
    return sp.Add(*terms), [1 - variable**2 >= 0 for variable in x]


def mgh09() -> _Problem:
    """Return the least-squares fit MGH09 of NIST's StRD, with data from Kowalik and Osborne (1978).

    Every parameter lies in [0, 0.42]. The minimum is 3.0750560385e-4.
    """
    b = b1, b2, b3, b4 = sp.symbols("b1:5")
    terms = [
        (y - b1 * (x**2 + x * b2) / (x**2 + x * b3 + b4)) ** 2 for x, y in _table("nist_mgh09.csv")
    ]
    return sp.Add(*terms), [bound for v in b for bound in (v >= 0, v <= 0.42)]


def rayleigh(
    n: int, count: int, *, seed: int = 0
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return stacks `(A, B)` of `count` random n-by-n Hermitian matrices, with B definite."""
    generator, shape = np.random.default_rng(seed), (count, n, n)
    c, d = (generator.random(shape) + 1j * generator.random(shape) for _ in range(2))
    return c + c.conj().mT, d.conj().mT @ d
