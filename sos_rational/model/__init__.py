"""This package turns sympy expressions into sparse polynomials, and bounds and scales them."""
