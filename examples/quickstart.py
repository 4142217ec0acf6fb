"""Minimize a sum of three ratios on the unit ball, and prove the answer."""

import sympy as sp

from sos_rational import minimize

x, y, z = sp.symbols("x y z")
f = (
    (x**2 + y**2 - y * z) / (1 + 2 * x**2 + y**2 + z**2)
    + (y**2 + x**2 * z) / (1 + x**2 + 2 * y**2 + z**2)
    + (z**2 - x + y) / (1 + x**2 + y**2 + 2 * z**2)
)
result = minimize(f, [x**2 + y**2 + z**2 <= 1])
print(result)

proved = result.certificate.verify()
print(f"\nProved in exact arithmetic: f >= {float(proved):.9f} on the ball.")
