"""A Lyapunov function with rational coefficients, and its proof in a form fit for a paper."""

import sympy as sp

from sos_rational import SOSProblem, poly_variable

x, y = sp.symbols("x y")
flow = [-x + 2 * y - x**3, -3 * x - y - y**3 + x**2]
unknown = poly_variable("V", [x, y], 2, hom=True)
decay = -unknown.diff(x) * flow[0] - unknown.diff(y) * flow[1]

problem = SOSProblem()
problem.add_sos_constraint(unknown - (x**2 + y**2) / 100, [x, y])
decays = problem.add_sos_constraint(decay - (x**2 + y**2) / 100, [x, y])
problem.solve()

values, squares = problem.verify(), decays.exact_decomposition()
print("V =", unknown.subs(values))
print("-dV/dt - (x**2 + y**2)/100 =", " + ".join(f"{w} * ({s})**2" for w, s in squares))
difference = sp.expand(decay.subs(values) - (x**2 + y**2) / 100 - sum(w * s**2 for w, s in squares))
print("The two sides differ by", difference)

problem.save_proof("lyapunov.json")
print("A referee can run: sos-rational check lyapunov.json")
