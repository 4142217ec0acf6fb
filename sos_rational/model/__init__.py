"""From sympy to sparse polynomials: reading, bounds, scaling, signs and local search."""
