"""Solvers for block semidefinite programs, which know nothing of polynomials."""
