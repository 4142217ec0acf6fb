"""This package solves block semidefinite programs. It knows nothing of polynomials."""
