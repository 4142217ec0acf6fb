"""Which 8 of 40 products to offer to five segments of buyers, beside a hand-made MILP."""

import numpy as np
from scipy import optimize, sparse

from sos_rational import maximize, variables

# Made-up prices and tastes. Each segment chooses by a logit model, in which not buying weighs 5.
PRODUCTS, SEGMENTS, SHELF, NOTHING = 40, 5, 8, 5
generator = np.random.default_rng(0)
prices = generator.uniform(1, 3, PRODUCTS).round(2)
tastes = generator.lognormal(0, 1, (SEGMENTS, PRODUCTS)).round(2)

x = variables("x", PRODUCTS, integer=True)
revenues = (tastes * prices) @ x / (NOTHING + tastes @ x)
result = maximize(revenues.sum() / SEGMENTS, [x.sum() <= SHELF], bounds={x: (0, 1)})
print(result.status, f"{result.value:.5f}, offering", np.flatnonzero(result.at(x)))
print("revenue by segment:", result.at(revenues).round(3))
print("no offer brings more than", proved := float(result.certificate.verify()))

# The usual alternative: y = 1/denominator for each segment, and z = x y for each product in it.
count = PRODUCTS * SEGMENTS
each_x = sparse.vstack([sparse.eye_array(PRODUCTS)] * SEGMENTS)
each_y = sparse.kron(sparse.eye_array(SEGMENTS), np.ones((PRODUCTS, 1)))
each_z, ones = sparse.eye_array(count), np.ones((1, PRODUCTS))
rows = sparse.block_array(
    [
        [None, NOTHING * sparse.eye_array(SEGMENTS), sparse.block_diag(tastes[:, None])],
        [None, -SHELF * sparse.eye_array(SEGMENTS), each_y.T],
        [None, -each_y, each_z],
        [-each_x, None, sparse.diags_array(NOTHING + tastes.ravel())],
        [each_x, NOTHING * each_y, -NOTHING * each_z],
        [ones, None, None],
    ]
)
high = np.r_[np.ones(SEGMENTS), np.zeros(SEGMENTS + 2 * count), np.ones(count), SHELF]
low = np.r_[np.ones(SEGMENTS), np.full(len(high) - SEGMENTS, -np.inf)]
found = optimize.milp(
    np.r_[np.zeros(PRODUCTS + SEGMENTS), -(tastes * prices).ravel() / SEGMENTS],
    integrality=np.arange(rows.shape[1]) < PRODUCTS,
    bounds=(0, 1),
    constraints=(rows, low, high),
)
print("the MILP gives", reference := -found.fun)
