"""Locate a point in space from its noisy images in four cameras, with a proof of optimality."""

import numpy as np
import sympy as sp

from sos_rational import minimize

generator = np.random.default_rng(0)
truth = np.array([0.3, -0.2, 0.5])
point = x, y, z = sp.symbols("x y z")

reprojection = 0
for angle in (0.0, 0.9, 2.1, 4.0):
    # Each camera stands 4 from the origin and looks at it.
    cos, sin = np.cos(angle), np.sin(angle)
    camera = np.array([[cos, 0, -sin, 0], [0, 1, 0, 0], [sin, 0, cos, 4]])
    *seen, distance = camera @ [*truth, 1]
    image = np.array(seen) / distance + 0.01 * generator.standard_normal(2)
    u, v, depth = camera @ [*point, 1]
    reprojection += (u / depth - image[0]) ** 2 + (v / depth - image[1]) ** 2

result = minimize(reprojection, [x**2 + y**2 + z**2 <= 4])
print(result)
print(f"\nThe true point is {truth}.")
