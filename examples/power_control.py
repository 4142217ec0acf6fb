"""Give the worst of 5 wireless users the best signal, beside bisection on that level."""

import numpy as np
import sympy as sp

from sos_rational import maximize

# Made-up gains, from each sender to each receiver.
generator, noise = np.random.default_rng(0), 0.1
direct = generator.uniform(0.5, 1.5, 5).round(2)
cross = generator.uniform(0.02, 0.3, (5, 5)).round(2) * (1 - np.eye(5))

p = np.array(sp.symbols("p:5"))
result = maximize(sp.Min(*(direct * p / (noise + cross @ p))), bounds=dict.fromkeys(p, (0, 1)))
print(result)
print("proved:", proved := float(result.certificate.verify()))

# A level can be reached if the powers that give it to everyone are within their limits.
low, high = 0.0, 100.0
for _ in range(60):
    level = (low + high) / 2
    powers = np.linalg.solve(np.diag(direct) - level * cross, np.full(5, level * noise))
    low, high = (level, high) if ((powers >= 0) & (powers <= 1)).all() else (low, level)
print("bisection gives", low)
