"""Design with decision symbols inside rational constraints.

Two low-pass sections with fixed poles are mixed with weights a and b, so that their sum follows a
steeper target on the band [0, 2] with the least worst-case error t.
"""

import sympy as sp

from sos_rational import SOSProblem

w, a, b, t = sp.symbols("w a b t")
error = a / (1 + w**2) + b / (1 + 4 * w**2) - 1 / (1 + w**4)

problem = SOSProblem()
for side in (error, -error):
    problem.add_rational_constraint(t - side, [w], ineqs=[4 - w**2], deg=10)
problem.add_constraint(problem[a] <= 1.5)
problem.set_objective("min", problem[t])
problem.solve()

designed = problem.subs_with_sol(error)
sampled = max(abs(designed.subs(w, i / 100)) for i in range(201))
print(f"a = {problem[a].value:.4f}, b = {problem[b].value:.4f}")
print(f"The error is at most {problem.value:.5f}. The largest one sampled is {sampled:.5f}.")
