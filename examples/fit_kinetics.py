"""Fit enzyme kinetics with substrate inhibition, with no starting values."""

import warnings

import numpy as np
import sympy as sp
from scipy.optimize import curve_fit

from sos_rational import fit

s, v, vmax, km, ki = sp.symbols("s v vmax km ki")
rate = vmax * s / (km + s + s**2 / ki)

# Made-up rates with 3% of noise.
law, substrate = sp.lambdify([s, vmax, km, ki], rate), np.geomspace(2e-5, 2e-2, 18)
measured = law(substrate, 80, 3e-4, 4e-3) * (1 + 0.03 * np.random.default_rng(0).normal(size=18))

bounds = {vmax: (0, 1e4), km: (0, 1), ki: (1e-6, 1)}
fitted = fit(sp.Eq(v, rate), {"s": substrate, "v": measured}, bounds=bounds)
print(fitted)
print("no fit has a sum of squares below", float(fitted.certificate.verify()))

with warnings.catch_warnings(action="ignore"):
    local = np.sum((measured - law(substrate, *curve_fit(law, substrate, measured)[0])) ** 2)
print("curve_fit from its default start reaches", local)
