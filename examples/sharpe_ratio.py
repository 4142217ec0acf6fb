"""The long-only portfolio of 10 assets with the highest Sharpe ratio, beside its convex form."""

import cvxpy as cp
import numpy as np
import sympy as sp

from sos_rational import maximize

# Made-up returns, and a covariance from three factors.
generator = np.random.default_rng(0)
returns, factors = generator.uniform(0.02, 0.12, 10).round(3), generator.normal(0, 0.1, (10, 3))
covariance = (factors @ factors.T + np.diag(generator.uniform(0.01, 0.05, 10))).round(4)

w = np.array(sp.symbols("w:10", nonnegative=True))
result = maximize(returns @ w / sp.sqrt(sp.expand(w @ covariance @ w)), [sp.Eq(sum(w), 1)])
print(result)
print("proved:", proved := float(result.certificate.verify()))

y = cp.Variable(10, nonneg=True)
convex = cp.Problem(cp.Minimize(cp.quad_form(y, covariance)), [returns @ y == 1]).solve("CLARABEL")
print("the convex form gives", reference := convex**-0.5)
