"""Block semidefinite programs and their solvers. Knows no polynomials."""
