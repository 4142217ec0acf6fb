"""The long-only portfolio of 50 assets with the highest Sharpe ratio, beside its convex form."""

import cvxpy as cp
import numpy as np
import sympy as sp

from sos_rational import equal, maximize, variables

# Made-up returns, and a covariance from three factors.
generator = np.random.default_rng(0)
returns, factors = generator.uniform(0.02, 0.12, 50).round(3), generator.normal(0, 0.1, (50, 3))
covariance = (factors @ factors.T + np.diag(generator.uniform(0.01, 0.05, 50))).round(4)

w = variables("w", 50)
result = maximize(returns @ w / sp.sqrt(w @ covariance @ w), [equal(w.sum(), 1), w >= 0])
print(result)
print("proved:", proved := float(result.certificate.verify()))

y = cp.Variable(50, nonneg=True)
convex = cp.Problem(cp.Minimize(cp.quad_form(y, covariance)), [returns @ y == 1]).solve("CLARABEL")
print("the convex form gives", reference := convex**-0.5)
