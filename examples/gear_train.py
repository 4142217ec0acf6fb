"""The teeth of four gears whose ratio is nearest to 1/6.931 (Sandgren), beside enumeration."""

import numpy as np
import sympy as sp

from sos_rational import minimize

teeth = a, b, c, d = sp.symbols("a b c d", integer=True)
error = sp.Abs(1 / sp.Rational("6.931") - a * b / (c * d))
result = minimize(error, bounds=dict.fromkeys(teeth, (12, 60)), abs_tol=0)
print(result)
print("proved:", proved := float(result.certificate.verify()))

products = np.unique(np.outer(np.arange(12, 61), np.arange(12, 61)))
print("enumeration gives", least := np.abs(1 / 6.931 - products[:, None] / products).min())
