"""Sparse Fisher discriminant analysis, on synthetic data.

The direction w maximizes w'Bw / w'Ww - penalty * |w|_1 over unit vectors, where B and W are the
scatter between and within classes. Reweighting replaces |w|_1 by a quadratic w'Dw / w'w. Each step
is then a sum of two Rayleigh quotients, which is solved globally.
"""

import numpy as np

from sos_rational import maximize_rayleigh

generator = np.random.default_rng(1)
# Only the first two of four features tell the classes apart.
classes = [generator.standard_normal((40, 4)) + mean for mean in ([0, 0, 0, 0], [2, -1.5, 0, 0])]
difference = classes[1].mean(axis=0) - classes[0].mean(axis=0)
between = np.outer(difference, difference)
within = sum(np.cov(points.T) for points in classes)

result = maximize_rayleigh([between], [within])
print("Fisher's direction:", np.abs(result.vector).round(3))

penalty = 1.5
for _ in range(6):
    weights = np.diag(0.5 / (np.abs(result.vector) + 1e-3))
    result = maximize_rayleigh([between, -penalty * weights], [within, np.eye(4)])
print("The sparse one:    ", np.abs(result.vector).round(3), f"({result.status})")
