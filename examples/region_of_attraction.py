"""A region of attraction of the reversed Van der Pol oscillator, by bisection on a level."""

import numpy as np
import picos
import sympy as sp

from sos_rational import SOSProblem, poly_variable, round_sympy_expr

x, y = sp.symbols("x y")
square = x**2 + y**2


def decay(v, flow):
    return -v.diff(x) * flow[0] - v.diff(y) * flow[1]


# A Lyapunov function for the linearization.
problem, unknown = SOSProblem(), poly_variable("V", [x, y], 2, hom=True)
problem.add_sos_constraint(unknown - 1e-6 * square, [x, y])
problem.add_identity(decay(unknown, [-y, x - y]) - square, [x, y])
problem.solve()
energy = problem.subs_with_sol(unknown)
rate = decay(energy, [-y, x + (x**2 - 1) * y])


def decays_within(level):
    step = SOSProblem()
    step.add_sos_constraint(rate - 1e-6 * square, [x, y], ineqs=[level - energy], deg=3)
    try:
        step.solve()
    except picos.SolutionFailure:
        return False
    return True


low, high = 0.0, 10.0
while high - low > 1e-4:
    middle = (low + high) / 2
    low, high = (middle, high) if decays_within(middle) else (low, middle)
print(f"Every start with {round_sympy_expr(energy)} <= {low:.4f} goes to the origin.")

grid = np.meshgrid(*[np.linspace(-3, 3, 1000)] * 2)
levels, rates = sp.lambdify([x, y], [energy, rate])(*grid)
touching = levels[rates <= 0].min()
print(f"On a grid, that function first fails to decay at the level {touching:.4f}.")
