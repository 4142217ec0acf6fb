"""Sign symmetries, cliques, monomials and equalities. Pure functions of polynomial data."""
