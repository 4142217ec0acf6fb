"""A SumOfSquares program with one line changed: it was `from SumOfSquares import ...`."""

import sympy as sp

from sos_rational import SOSProblem, poly_opt_prob

x, y, t = sp.symbols("x y t")
camel = 4 * x**2 - 21 * x**4 / 10 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4

problem = SOSProblem()
constraint = problem.add_sos_constraint(camel - t, [x, y])
problem.set_objective("max", problem[t])
problem.solve()
print(f"The six-hump camel function is at least {problem.value:.6f}.")
print(f"Its Gram matrix of size {len(constraint.basis)} split into {constraint.block_sizes}.")

# The same call now takes ratios.
rational = poly_opt_prob([x, y], camel + x / (1 + y**2), ineqs=[4 - x**2 - y**2], deg=4)
rational.solve()
print(f"With x / (1 + y**2) added, it is at least {rational.value:.6f} on the disc.")
