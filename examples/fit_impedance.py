"""Fit a circuit of two resistors and a capacitor to a complex impedance spectrum."""

import numpy as np
import sympy as sp

from sos_rational import fit

f, Z, R0, R1, C = sp.symbols("f Z R0 R1 C")
circuit = sp.Eq(Z, R0 + R1 / (1 + sp.I * 2 * sp.pi * f * R1 * C))

# Made-up readings, in hertz and ohms, with 1% of noise.
frequencies, generator = np.geomspace(1e3, 1e9, 30), np.random.default_rng(0)
exact = 50 + 2000 / (1 + 2j * np.pi * frequencies * 2000 * 47e-12)
readings = exact * (1 + 0.01 * (generator.normal(size=30) + 1j * generator.normal(size=30)))

bounds = {R0: (0, 1e4), R1: (0, 1e6), C: (0, 1e-6)}
fitted = fit(circuit, {"f": frequencies, "Z": readings}, bounds=bounds, sigma=np.abs(readings))
print(fitted)
