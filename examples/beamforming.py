"""Multi-user beamforming: the best unit vector for 10 users on 4 channels.

The objective is a sum of generalized Rayleigh quotients. Its peak is so narrow that random starts
of a local solver rarely find it.
"""

import numpy as np
from scipy import optimize

from sos_rational import maximize_rayleigh, problems

A, B = problems.rayleigh(4, 10)


def total(parts):
    z = parts[:4] + 1j * parts[4:]
    return ((A @ z @ z.conj()) / (B @ z @ z.conj())).real.sum()


starts = np.random.default_rng(0).standard_normal((20, 8))
multistart = max(-optimize.minimize(lambda v: -total(v), start).fun for start in starts)
print(f"The best of 20 random starts of BFGS: {multistart:.4f}")

result = maximize_rayleigh(A, B, order=3)
print(f"sos-rational finds {result.value:.4f}, and no vector gives over {result.bound:.4f}.")
print("The vector:", result.vector.round(3))
