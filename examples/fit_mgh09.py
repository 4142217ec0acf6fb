"""Fit NIST's MGH09 data globally, where a local solver can stop short."""

import numpy as np
import sympy as sp
from scipy import optimize

from sos_rational import minimize, problems

squares, box = problems.mgh09()
result = minimize(squares, box)
print(result)
print(f"\nNo fit in the box is better than {float(result.certificate.verify()):.7e}.")

# From a corner of the box, with its default settings, SLSQP reports success at a worse fit.
function = sp.lambdify([list(result.point)], squares)
local = optimize.minimize(function, np.zeros(4), method="SLSQP", bounds=[(0, 0.42)] * 4)
print(f"SLSQP from (0, 0, 0, 0) stops at {local.fun:.7e}, success = {local.success}.")
